"""What all pictures share: their axes, labels and data."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xdims.errors import UsageError, listing, require, suggestion
from xdims.model.masks import masked


def axes_for(ax: Any) -> Any:
    if ax is None:
        return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    return ax


def with_units(name: object, units: object) -> str:
    return f"{name} ({units})" if units else str(name)


def label_of(array: xr.DataArray) -> str:
    return with_units(str(array.name or "value").replace("_", " "), array.attrs.get("units"))


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def array_on(data: Any, *dims: str) -> xr.DataArray:
    """The DataArray, or a Dataset's one variable on ``dims``, with NaN in masked cells."""
    if isinstance(data, xr.Dataset):
        names = [name for name, x in data.data_vars.items() if set(dims) <= set(x.dims)]
        if len(names := [name for name in names if name == "signal"] or names) != 1:
            raise UsageError(
                f"Pass one variable on ({listing(dims)}), of {listing(data.data_vars)}."
            )
        data = data[names[0]]
    if not isinstance(data, xr.DataArray) or not set(dims) <= set(data.dims):
        found = listing(data.dims) if isinstance(data, xr.DataArray) else type(data).__name__
        raise UsageError(f"Expected a DataArray on ({listing(dims)}); got {found}.")
    return masked(data)


def picked(obj: Any, dim: str, label: Any) -> Any:
    if label is None:
        return obj
    if dim not in obj.dims or label not in obj.get_index(dim):
        hint = suggestion(label, obj.get_index(dim)) if dim in obj.dims else f"It has no dim {dim}."
        raise UsageError(f"There is no {dim} {label!r}. {hint}")
    return obj.sel({dim: label})
