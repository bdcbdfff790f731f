"""The sampling rate of an object, from what it states and from its clock."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, listing, warn
from xdims.model.units import Conversion, conversion
from xdims.timing import clock

T = TypeVar("T", xr.Dataset, xr.DataArray)

#: Two samples further apart than this many usual steps have a gap between them.
GAP = 1.5


def seconds(values: Any, units: object, name: str) -> Any:
    """Times as float64 seconds. Those without a unit are taken to be in seconds."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf":
        raise UsageError(f"{name} must be times in seconds; it holds {values.dtype}.")
    change = (conversion(units, "s") if units else None) or Conversion()
    return change(values if values.dtype == np.float64 else values.astype(np.float64))


def time_index(obj: xr.Dataset | xr.DataArray) -> pd.Index | None:
    """The labels of ``time`` in seconds; None if it has none."""
    if "time" not in obj.dims:
        if "sample" in obj.dims:
            raise UsageError(
                "Its timestamps are no clock, so it lies on 'sample'. If they are only out of "
                "order: obj.sortby('time').swap_dims(sample='time')."
            )
        raise UsageError(f"It has no dim 'time', only {listing(obj.dims)}. Name it with dims=.")
    if "time" not in obj.coords:
        return None
    index = obj.indexes["time"] if "time" in obj.xindexes else pd.Index(obj["time"].values)
    if not index.is_monotonic_increasing:
        raise UsageError("Its times do not increase. Drop any NaN, and use sortby('time').")
    if index.dtype.kind == "f" and index.dtype != np.float64 and (found := clock.clock_of(index)):
        index = found.index()
    return seconds(index, obj["time"].attrs.get("units"), "time")


def usual_rate(times: np.ndarray) -> float | None:
    """The plainest rate that fits the steps of an irregular clock, gaps aside."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not steps.size:
        return None
    steps = steps[steps <= GAP * np.quantile(steps, 0.5, method="lower")]
    period = float(steps.mean())
    doubt = max(1e-9, 2 * float(steps.std()) / period / np.sqrt(steps.size))
    return next(fs for fs, _ in clock.plain_rates(period) if abs(fs * period - 1) <= doubt)


def check_rate(value: Any, name: str) -> float:
    try:
        fs = float(np.asarray(value).item())
    except (TypeError, ValueError):
        fs = np.nan
    if not 0 < fs < np.inf:
        raise UsageError(f"{name} must be a positive rate in Hz; it is {value!r}.")
    return fs


def stated_fs(obj: xr.Dataset | xr.DataArray) -> float | None:
    if "fs" in obj.coords and obj.coords["fs"].ndim == 0:
        return check_rate(obj.coords["fs"].item(), "The coordinate fs")
    return check_rate(obj.attrs["fs"], "attrs['fs']") if "fs" in obj.attrs else None


def _against_clock(obj: xr.Dataset | xr.DataArray, fs: float | None) -> float | None:
    """``fs`` if the clock allows it; else the clock's rate; None if neither gives one."""
    index = time_index(obj) if "time" in obj.dims else None
    if index is None:
        return fs
    if (regular := clock.clock_of(index)) is not None:
        return fs if fs and abs(regular.fs / fs - 1) < 1e-6 else regular.fs
    usual = usual_rate(index.to_numpy()) if fs else None
    return usual if fs and usual and abs(usual / fs - 1) > 0.02 else fs


@method
def get_fs(obj: xr.Dataset | xr.DataArray) -> float:
    """The sampling rate in Hz: the scalar coordinate ``fs``, the attr, or a regular clock's.

    Where the stated rate contradicts the clock, as after decimation, the clock wins, with a
    warning.
    """
    stated = stated_fs(obj)
    fs = _against_clock(obj, stated)
    if fs is None:
        raise UsageError(
            "It states no fs, and has no regular clock to give one. Set it with "
            "ensure_fs(obj, fs), or interpolate onto a regular clock."
        )
    if stated not in (None, fs):
        warn(f"fs is {stated:.10g} Hz, but the clock runs at {fs:.10g} Hz, so that is used.")
    return fs


@method
def ensure_fs(obj: T, fs: float | None = None) -> T:
    """``obj`` with the scalar coordinate ``fs``: the rate given, or else `get_fs`.

    A given rate that contradicts the clock is an error.
    """
    if fs is None:
        fs = get_fs(obj)
    elif (found := _against_clock(obj, fs := check_rate(fs, "fs="))) != fs:
        raise UsageError(
            f"fs={fs:.10g} contradicts the clock, which runs at {found:.10g} Hz. Leave out fs=, "
            "or correct the times or their units."
        )
    obj = obj.assign_coords(fs=clock.fs_variable(fs))
    return obj.assign_attrs(fs=fs) if "fs" in obj.attrs else obj
