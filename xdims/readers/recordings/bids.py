"""The BIDS sidecars beside a recording."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import FormatError, UsageError, listing, suggestion, warn
from xdims.files.source import Source
from xdims.files.text import decode_text
from xdims.model.axes import free_name
from xdims.readers.contract import Request
from xdims.readers.groups import Groups
from xdims.readers.nested.values import pandas_column, scalar_column
from xdims.readers.recordings import markers, streams
from xdims.readers.tables.reading import Style, read_table

_RECORDING = re.compile(r"(sub-.+)_(ieeg|eeg|meg|emg)\.\w+", re.I)
_KNOWN = "name type units status x y z size group onset duration trial_type".split()


def _entities(stem: str) -> dict[str, str]:
    return dict(part.split("-", 1) for part in stem.split("_") if "-" in part)


class _Sidecars:
    def __init__(self, source: Source, stem: str) -> None:
        self.source, self.entities = source, _entities(stem)
        self.names = sorted(os.listdir(os.path.dirname(source.given)))

    def find(self, ending: str) -> dict[str | None, Source]:
        """For each space, the most specific file that applies to the recording."""
        found = {}
        for name in sorted(self.names, key=len):
            if f"_{name}".lower().endswith(f"_{ending}") and not name.startswith("."):
                own = _entities(name[: -len(ending)])
                space = own.pop("space", None)
                if own.items() <= self.entities.items():
                    found[space] = self.source.sibling(name, within=None)
        return found

    def table(self, ending: str, key: str, space: str | None = None) -> pd.DataFrame | None:
        if (file := self.find(ending).get(space)) is None:
            return None
        frame = read_table(file, Style(known=_KNOWN, labels=("name", "trial_type"))).frame
        if key not in frame:
            raise FormatError(f"{file.name}: it has no column {key!r}, only {listing(frame)}.")
        if key == "name" and not frame[key].is_unique:
            twice = frame[key][frame[key].duplicated()]
            raise FormatError(f"{file.name}: it lists {listing(twice)} twice. Keep one row each.")
        if key == "onset" and frame[key].dtype.kind not in "if":
            raise FormatError(f"{file.name}: its onsets are not all numbers. Mend them.")
        return frame

    def metadata(self, ending: str, space: str | None = None) -> dict[str, Any]:
        if (file := self.find(ending).get(space)) is None:
            return {}
        with file.reading("it as JSON"):
            return dict(json.loads(decode_text(file.content()), strict=False))


def _plain(column: pd.Series) -> np.ndarray:
    values = pandas_column(column)
    return scalar_column(values.tolist()) if values.dtype == object and values.size else values


def with_sidecars(
    source: Source,
    found: Mapping[str, xr.Dataset],
    tables: Mapping[str, xr.Dataset],
    request: Request,
    attrs: Mapping[str, Any],
    space: str | None,
) -> Groups:
    """As `streams.contents`. ``events.tsv`` takes the place of the recording's own markers."""
    match = _RECORDING.fullmatch(os.path.basename(source.given))
    if match is None or not source.is_local:
        if space is not None:
            raise UsageError("space= chooses among BIDS sidecars, and its name is no BIDS name.")
        return streams.contents(found, tables, request, attrs)
    sidecars = _Sidecars(source, match[1])
    attrs = {**attrs, **sidecars.entities, **sidecars.metadata(f"{match[2].lower()}.json")}
    _compare(attrs, found)
    if (channels := sidecars.table("channels.tsv", "name")) is not None:
        recorded = [name for ds in found.values() for name in ds["channel"].values.tolist()]
        if odd := set(recorded) ^ set(channels["name"]):
            names = listing(sorted(map(str, odd)))
            warn(f"it and its channels.tsv do not both have the channels {names}.")
        channels = channels.rename(columns={"units": "stored_units"})
        found = {
            k: _joined(
                ds.drop_vars(channels.columns.intersection(["type"]), errors="ignore"),
                channels,
                "channel",
            )
            for k, ds in found.items()
        }
    spaces = list(sidecars.find("electrodes.tsv"))
    if space is not None and space not in spaces:
        raise UsageError(
            f"it has no electrodes in the space {space!r}. {suggestion(space, spaces)}"
        )
    if space is None and len(spaces) > 1:
        warn(
            f"its electrodes are given in the spaces {listing(spaces)}, so their positions are "
            f"left out. Choose with space={spaces[-1]!r}."
        )
    elif spaces:
        space = space or spaces[0]
        electrodes = sidecars.table("electrodes.tsv", "name", space)
        system = sidecars.metadata("coordsystem.json", space)
        attrs = {**attrs, **system, **({"space": space} if space else {})}
        units = next((v for k, v in system.items() if k.endswith("EEGCoordinateUnits")), None)
        found = {k: _placed(ds, electrodes, units) for k, ds in found.items()}
    events = sidecars.table("events.tsv", "onset")
    if events is not None and not any("trial" in ds["signal"].dims for ds in found.values()):
        found = {name: ds.drop_dims("trial", errors="ignore") for name, ds in found.items()}
        found = {name: _with_observed(ds, events) for name, ds in found.items()}
        columns = {str(name): _plain(column) for name, column in events.items()}
        tables = {**tables, "trials": streams.trial_table(columns)}
    return streams.contents(found, tables, request, attrs)


def _with_observed(ds: xr.Dataset, events: pd.DataFrame) -> xr.Dataset:
    """The recording's own marks still hold. A bare "boundary" may be the experiment's word."""
    if "trial_type" not in events:
        return ds
    table = events.reindex(columns=["onset", "duration"]).apply(pd.to_numeric, errors="coerce")
    onsets, durations = table.to_numpy(np.float64, na_value=np.nan).T
    # BIDS calls this column channel, and MNE-BIDS ch_names.
    cells = next((events[name] for name in ("channel", "ch_names") if name in events), None)
    channels = None if cells is None else list(map(_channel_names, cells))
    return markers.with_observed(ds, onsets, durations, events["trial_type"].tolist(), channels)


def _channel_names(cell: object) -> list[str]:
    if pd.isna(cell):
        return []
    text = f"{cell:g}" if isinstance(cell, float) else str(cell)
    return [text, *(name.strip() for name in re.split("[,;|]", text))]


def _compare(attrs: Mapping[str, Any], found: Mapping[str, xr.Dataset]) -> None:
    rates = {float(ds["fs"]): ds.sizes["time"] for ds in found.values() if "fs" in ds.coords}
    fs, duration = attrs.get("SamplingFrequency"), attrs.get("RecordingDuration")
    if rates and isinstance(fs, int | float) and not np.isclose(list(rates), fs, 1e-3).any():
        warn(
            f"its JSON sidecar says {fs} Hz, but the recording {listing(rates)} Hz, which is used."
        )
    if rates and isinstance(duration, int | float):
        if not np.isclose(held := max(n / rate for rate, n in rates.items()), duration, 0.01, 1):
            warn(f"its JSON sidecar says {duration} s, but it holds {held:g} s. It may be cut off.")


def _joined(ds: xr.Dataset, table: pd.DataFrame, prefix: str) -> xr.Dataset:
    rows = table.set_index("name").reindex(ds["channel"].values)
    coords: dict[str, Any] = {}
    for name, column in rows.items():
        taken = {*ds.variables, *ds.dims, *coords, "trial"}
        key = free_name(f"{prefix}_{name}", taken) if name in taken else str(name)
        coords[key] = ("channel", _plain(column))
    if "status" in rows:
        is_bad = rows["status"].astype(str).str.lower().eq("bad").to_numpy(bool)
        coords["bad"] = ("channel", ds["bad"].values | is_bad)
    return ds.assign_coords(coords)


def _placed(ds: xr.Dataset, electrodes: Any, units: str | None) -> xr.Dataset:
    ds = _joined(ds.drop_vars(list("xyz"), errors="ignore"), electrodes, "electrode")
    for axis in "xyz" if units not in (None, "n/a") else "":
        if axis in ds.coords:
            ds.variables[axis].attrs["units"] = units
    return ds
