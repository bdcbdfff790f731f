"""A few words on the values of an index, a scalar or a text column. Nothing lazy is read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xdims.describing import records
from xdims.describing.words import printable, value_text, width

#: A text column's values are given if it has no more rows, distinct values and letters than these.
_MOST_ROWS, _MOST_KINDS, _MOST_WIDTH = 100_000, 6, 60
#: So many rows are enough to tell most columns that have too many values.
_FIRST_ROWS = 50


def summary(ds: xr.Dataset, name: Hashable) -> str:
    """Such as ``0 to 4.99``, ``0 to 100 (unsorted)`` or ``good x5, mua x3``, or else nothing."""
    variable = ds.variables[name]
    if not (ends := records.span(ds, name)[: variable.size]):
        return "" if name in ds.xindexes else _tally(variable)
    if len(ends) == 2 and variable.dtype.kind in "iufmM":
        index = ds.xindexes[name].to_pandas_index()
        if not isinstance(index, pd.MultiIndex) and not _is_sorted(index):
            return f"{value_text(index.min())} to {value_text(index.max())} (unsorted)"
    return " to ".join(map(value_text, ends))


def _is_sorted(index: pd.Index) -> bool:
    return index.is_monotonic_increasing or index.is_monotonic_decreasing


def _tally(variable: xr.Variable) -> str:
    if variable.ndim != 1 or variable.dtype.kind not in "UTO" or variable.size > _MOST_ROWS:
        return ""
    # xarray has lazy arrays of its own, besides dask's, and no public way to tell them.
    if not getattr(variable, "_in_memory", False):
        return ""
    values = variable.values
    if not _few_words(values[:_FIRST_ROWS].tolist()):
        return ""
    counts = _few_words(values.tolist())
    text = ", ".join(f"{_word(value)} x{count}" for value, count in counts.most_common())
    return text if width(text) <= _MOST_WIDTH else ""


def _few_words(values: list[object]) -> Counter[str | None]:
    """How often each occurs, with None for the missing. Empty if they are many, or not text."""
    counts: Counter[str | None] = Counter()
    for value in values:
        if isinstance(value, str):
            counts[value] += 1
        elif pd.isna(value) is True:
            counts[None] += 1
        else:
            return Counter()
        if len(counts) > _MOST_KINDS:
            return Counter()
    return counts


def _word(value: str | None) -> str:
    """In quotes where a reader could not tell its ends, since it must be typed exactly."""
    if value is None:
        return "(missing)"
    text = printable(value[: _MOST_WIDTH + 1])
    return text if value and value == value.strip() and "," not in value else f"'{text}'"
