"""Columns that were passed one by one, and must describe the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xdims.model.labels import is_only_numbered, rows_by_label


def _index_of(column: object) -> pd.Series | None:
    """A Series on the labels of ``column``, if it has any."""
    if isinstance(column, xr.DataArray) and column.ndim == 1 and column.dims[0] in column.indexes:
        return column.indexes[column.dims[0]].to_series()
    return column if isinstance(column, pd.Series) else None


def in_order_of(column: Any, labels: pd.Index | None, name: str, other: str) -> Any:
    """A Series or 1-D DataArray at the ``labels`` of ``other``. Anything else stays as it is."""
    own = _index_of(column)
    if own is None or labels is None or is_only_numbered(own, labels):
        return column
    rows = rows_by_label(own.index, labels, name, other)
    return column.iloc[rows] if isinstance(column, pd.Series) else column[rows]


def in_one_order(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Those that have labels, in the order of the first. Unequal lengths are left to the caller."""
    result = dict(columns)
    labelled = {name: own for name, x in columns.items() if (own := _index_of(x)) is not None}
    lead = next(iter(labelled), "")
    for name, own in labelled.items():
        if len(own) != len(labelled[lead]):
            continue
        if is_only_numbered(labelled[lead], own.index):
            lead = name
        result[name] = in_order_of(columns[name], labelled[lead].index, name, lead)
    return result
