"""The DataFrame that a FlyRigLoader column configuration describes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import SchemaError, listing, warn
from xdims.exporters.times import with_clock_in_seconds
from xdims.model import ragged
from xdims.schema.coercion import coerce_dataset
from xdims.schema.columns import FIRST_COLUMN, TO_ROWS, clock_column
from xdims.schema.spec import Column, Schema

_SKIP = object()


def configured_frame(ds: xr.Dataset, schema: Schema) -> pd.DataFrame:
    """A row for each time, and the configuration's columns in its order."""
    clock = clock_column(schema)
    _require_clock(ds, schema)
    ds = with_clock_in_seconds(coerce_dataset(ds, schema))
    (dim,) = ds.variables["time"].dims
    length = ds.sizes[dim]
    columns: dict[str, Any] = {} if clock else {"t": ds.variables["time"].values}
    for name, column in schema.columns.items():
        value = _value(ds, "time" if name == clock else name, name, column, length)
        if value is not _SKIP:
            columns[name] = value
    ragged_parts = ragged.all_members(ds)
    present = [*(key for key in ds.data_vars if key not in ragged_parts), *ragged.names(ds)]
    if unlisted := [name for name in present if name not in schema.columns]:
        warn(f"left out, as the column configuration does not list them: {listing(unlisted)}.")
    return pd.DataFrame(columns, index=pd.RangeIndex(length))


def _require_clock(ds: xr.Dataset, schema: Schema) -> None:
    if any(name in ds.variables for name in ("time", *schema.coords["time"].aliases)):
        return
    handled = [n for n, c in schema.columns.items() if c.special_handling == TO_ROWS and n in ds]
    subject = f"the {handled[0]} transformation" if handled else "a table by time"
    raise SchemaError(f"{subject} requires 't' (time), and the data has no such array. Add it.")


def _repeated(value: Any, length: int) -> Any:
    return value if np.isscalar(value) else np.fromiter([value] * length, object, length)


def _value(ds: xr.Dataset, key: str, name: str, column: Column, length: int) -> Any:
    """Check the type, the number of dims, the handler and the length, in that order."""
    if key in ds.variables and ds.variables[key].ndim:
        return _array(ds.variables[key], name, column, length)
    if key in ragged.names(ds):
        warn(f"{name}: expected array, got rows of unequal length; skipping it.")
        return _SKIP
    if key not in ds.variables and key not in ds.attrs:
        has_default = "default_value" in column.model_fields_set
        return _repeated(column.default_value, length) if has_default else _SKIP
    value = ds.variables[key].values.item() if key in ds.variables else ds.attrs[key]
    if column.is_array and not column.is_metadata:
        warn(f"{name}: expected array, got {type(value).__name__}; skipping it.")
        return _SKIP
    return _repeated(value, length)


def _array(variable: xr.Variable, name: str, column: Column, length: int) -> Any:
    shape, handler = variable.shape, column.special_handling
    if column.is_metadata and shape != (length,):
        return _repeated(variable.values, length)
    if column.is_array and column.dimension and column.dimension != len(shape):
        warn(f"{name}: config specifies {column.dimension}D, but data is {len(shape)}D.")
    if handler == TO_ROWS and len(shape) != 2:
        raise SchemaError(
            f"{name} must be 2D for {TO_ROWS}, got shape {shape}. Reshape it, or drop the handler."
        )
    if len(shape) > 2:
        warn(
            f"Column {name!r} has dimension {len(shape)}, which is not supported in a DataFrame; "
            "skipping it. The Dataset keeps it."
        )
        return _SKIP
    if len(shape) == 2 and handler is None:
        warn(
            f"Column {name!r} is 2D but has no special_handling; skipping it. "
            f"Set {TO_ROWS} or {FIRST_COLUMN} to keep it."
        )
        return _SKIP
    if length not in shape:
        raise SchemaError(
            f"No dimension of {name} {shape} matches time dimension ({length}). "
            "Check that it was recorded on this clock."
        )
    values = variable.values if shape[0] == length else variable.values.T
    if values.ndim == 1:
        return values
    return values[:, 0] if handler == FIRST_COLUMN else np.fromiter(values.copy(), object, length)
