"""What all pictures share: their axes, labels and data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import UsageError, listing, require
from xdims.model.masks import masked
from xdims.timing.seconds import origin_of, seconds, stated_unit, states_unit
from xdims.timing.timeline import Timeline, is_timed, stated_fs, timeline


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


def line_with_band(ax: Any, x: Any, centre: Any, reach: Any, **style: Any) -> None:
    """``reach`` is half of the band's width, or None for no band."""
    (line,) = ax.plot(x, centre, **style)
    if reach is not None:
        ax.fill_between(x, centre - reach, centre + reach, color=line.get_color(), alpha=0.25, lw=0)


@dataclass(frozen=True)
class TimeAxis:
    """Where each sample is drawn: in seconds, unless its clock counts something else."""

    index: pd.Index
    label: str
    #: None unless it is a clock of times that increase.
    line: Timeline | None = None


def time_axis(obj: xr.Dataset | xr.DataArray) -> TimeAxis:
    """Warns as `timeline` does, so call it once for a picture."""
    index = obj.get_index("time")
    if "time" not in obj.coords:
        return TimeAxis(index, "time (bins)")
    time = obj["time"].variable
    if not is_timed(obj):
        return TimeAxis(index, with_units("time", stated_unit(time)))
    label = "time (s)" if states_unit(time) else "time (s), unit assumed"
    if not index.is_monotonic_increasing:
        return TimeAxis(pd.Index(seconds(time, "time", origin=origin_of(obj))), label)
    if states_unit(time):  # then a rate that went stale, as after coarsen, misleads nobody
        obj = without_rate(obj)
    line, stated = timeline(obj), stated_fs(obj)
    return TimeAxis(line.index, "time (s)" if stated and stated == line.rate else label, line)


def without_rate(obj: Any) -> Any:
    obj = obj.drop_vars("fs", errors="ignore")
    obj.attrs = {key: value for key, value in obj.attrs.items() if key != "fs"}
    return obj


def array_on(data: Any, *dims: str, source: str = "open") -> xr.DataArray:
    """The DataArray, or a Dataset's one variable on ``dims``, with NaN in masked cells."""
    if isinstance(data, xr.Dataset):
        names = [name for name, x in data.data_vars.items() if set(dims) <= set(x.dims)]
        if len(names := [name for name in names if name == "signal"] or names) > 1:
            raise UsageError(f"Pass one of the Dataset's variables: {listing(names)}.")
        data = data[names[0]] if names else data
    if not isinstance(data, xr.DataArray) or not set(dims) <= set(data.dims):
        found = f" on ({listing(data.dims)})" if isinstance(data, xr.DataArray) else ""
        raise UsageError(
            f"Expected a DataArray on ({listing(dims)}), as from {source}; "
            f"got a {type(data).__name__}{found}."
        )
    return masked(data)


def mean_onto(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """The mean over all other dims, without NaN and bad channels."""
    if not (others := [dim for dim in array.dims if dim not in dims]):
        return array
    array = array.where(array["bad"] != 1) if "bad" in array.coords else array
    return array.sum(others) / array.count(others).where(lambda n: n > 0)


def picked(obj: Any, dim: str, labels: Any) -> Any:
    if labels is None:
        return obj
    if dim not in obj.dims:
        raise UsageError(f"There is no {dim} {labels!r}. It has no dim {dim}.")
    for label in np.atleast_1d(labels).tolist():
        if label not in (index := obj.get_index(dim)):
            raise UsageError(f"There is no {dim} {label!r}. Choose from: {listing(index, 10)}.")
    return obj.sel({dim: np.asarray(labels) if np.ndim(labels) else labels})
