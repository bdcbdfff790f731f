"""Phy's ``cluster_*.tsv``, joined by id to the units that the spikes name."""

from __future__ import annotations

import io
import re

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import listing, warn
from xdims.files.source import Source
from xdims.readers.pipelines import parts

_TABLE = re.compile(r"cluster_(.+)\.[ct]sv")
#: What Phy calls a cluster that nobody has labelled.
_UNSORTED = "unsorted"


def cluster_table(folder: Source, ids: np.ndarray, counts: np.ndarray) -> xr.Dataset:
    """A coordinate on ``unit`` for each column. Later tables replace earlier ones' columns."""
    found = [match for name in parts.names_in(folder) if (match := _TABLE.fullmatch(name))]
    columns: dict[str, pd.Series] = {}
    left_out: list[str] = []
    # cluster_info is only an export, and cluster_group may be a copy of another table.
    for match in sorted(found, key=lambda match: (match[1] != "info", match[1] != "group")):
        name, subject = match[0], match[1]
        try:
            table = _read(folder.member(name) or b"").reindex(ids, fill_value="")
        except ValueError as error:
            left_out.append(f"{name} ({str(error).strip()})")
            continue
        if subject == "info" and "n_spikes" in table:
            stated = pd.to_numeric(table["n_spikes"], errors="coerce")
            if (stale := stated.notna() & (stated != counts)).any():
                table.loc[stale] = ""
                left_out.append(
                    f"{stale.sum()} rows of {name} (their n_spikes is not that of the spikes, so "
                    "they are from another sorting; save it again in Phy)"
                )
        if subject == "group" and "KSLabel" in table and "group" not in table:
            if set(columns.pop("group", ())) - {"", _UNSORTED}:
                left_out.append(f"older labels in group (by {name}, this sorting is not curated)")
        columns |= {str(key): column for key, column in table.items()}
    if left_out:
        warn(f"left out: {listing(left_out)}.")
    columns["group"] = columns.get("group", pd.Series("", ids)).replace("", _UNSORTED)
    return xr.Dataset(coords={key: ("unit", _typed(x)) for key, x in columns.items()})


def _read(content: bytes) -> pd.DataFrame:
    """The cells as text, by id. Old versions put tabs in a ``.csv``."""
    text = content.decode("utf-8-sig", "replace")
    separator = "\t" if "\t" in text.partition("\n")[0] else ","
    # Without header=None, pandas would take a row's extra cell for an index.
    cells = pd.read_csv(io.StringIO(text), sep=separator, header=None, dtype=str, na_filter=False)
    cells = cells.fillna("").map(str.strip)
    table = cells[1:].set_axis(cells.iloc[0].tolist(), axis=1)
    table = table.loc[:, table.columns != ""]
    key = next((name for name in ("cluster_id", "id") if name in table), None)
    if key is None:
        raise ValueError("it has no column cluster_id")
    if not table.columns.is_unique:
        raise ValueError("it names a column twice")
    table = table[table[key] != ""].drop_duplicates()
    table.index = pd.Index(pd.to_numeric(table.pop(key)))
    if not table.index.is_unique:
        raise ValueError("it has several rows for one cluster")
    return table


def _typed(column: pd.Series) -> np.ndarray:
    """Numbers if every filled cell is one, with NaN for the others; else text."""
    text = np.array(column.tolist(), str)
    for dtype in (np.int64, np.float64):
        try:
            if (text != "").any() and not np.strings.count(text, "_").any():  # 1_2 is a name
                return np.where(text == "", "nan", text).astype(dtype)
        except (ValueError, OverflowError):
            continue
    return text
