"""A table has no place for units, so its clock is in seconds."""

from __future__ import annotations

import xarray as xr

from xdims.model.axes import rebuild
from xdims.model.units import Conversion
from xdims.timing.seconds import is_time_unit, stated_unit, unit_change


def with_clock_in_seconds(ds: xr.Dataset) -> xr.Dataset:
    """Whatever is in the clock's unit goes with it. Frames, dates and timedeltas stay."""
    change = _change(ds.variables["time"]) if "time" in ds.variables else None
    if change is None or change == Conversion():
        return ds
    changed = {
        name: xr.Variable(x.dims, change(x.data.astype(float)), {"units": "s"})
        for name, x in ds.variables.items()
        if _change(x) == change
    }
    return rebuild(ds, {**ds.variables, **changed}, ds.coords)


def _change(variable: xr.Variable) -> Conversion | None:
    units = stated_unit(variable)
    return unit_change(units) if variable.dtype.kind in "iuf" and is_time_unit(units) else None
