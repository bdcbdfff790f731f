"""Clocks: the one formula for regular time, and what makes timestamps a clock."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import warn
from xdims.model.axes import free_name, rebuild, relabel

#: Names that make a vector the clock, in order of preference.
CLOCK_NAMES = ("time", "t", "times", "time_s", "timestamps")

#: The share of a sample that still counts as rounding.
_ROUNDING = 1e-6
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Clock:
    """The regular times ``(k0 + arange(n)) / fs``, in seconds."""

    k0: float
    fs: float
    n: int

    @classmethod
    def starting_at(cls, start: float, fs: float, n: int, slack: float = 0.0) -> Clock:
        """Snap the start to a whole or half sample if it is within rounding of one.

        Clocks with different starts then share their labels bit for bit. ``slack`` is
        the known uncertainty of ``start``, in seconds.
        """
        k0 = float(start) * float(fs)
        snapped = round(2 * k0) / 2
        near = abs(k0 - snapped) <= _ROUNDING + 4 * _EPS * abs(k0) + slack * fs
        return cls(snapped if near else k0, float(fs), int(n))

    def at(self, positions: np.ndarray) -> np.ndarray:
        return (self.k0 + positions) / self.fs

    def values(self) -> np.ndarray:
        return self.at(np.arange(self.n))


def find_clock(times: np.ndarray, eps: float = _EPS) -> Clock | None:
    """The regular clock that equals ``times`` to within rounding, if there is one.

    ``eps`` is the relative precision of the type that the times were stored in.
    """
    n = len(times)
    if n < 2 or not 0 < (span := float(times[-1] - times[0])) < np.inf:
        return None
    period = span / (n - 1)
    slack = 2 * eps * float(max(abs(times[0]), abs(times[-1])))
    if slack > 0.1 * period:  # too coarse to tell jitter from rounding
        slack = 0.0
    tolerance = _ROUNDING * period + slack
    few = np.linspace(0, n - 1, min(n, 17)).astype(np.int64)
    for fs in _plain_rates(period):
        clock = Clock.starting_at(times[0], fs, n, slack)
        if np.abs(clock.at(few) - times[few]).max() <= tolerance and (
            np.abs(clock.values() - times).max() <= tolerance
        ):
            return clock
    return None


def _plain_rates(period: float) -> Iterator[float]:
    """Rates near ``1 / period``, those that a person would have typed first."""
    for digits in range(1, 18):
        yield float(f"{1 / period:.{digits}g}")
        yield 1 / float(f"{period:.{digits}g}")


def precision(dtype: np.dtype) -> float:
    return max(float(np.finfo(dtype).eps), _EPS) if dtype.kind == "f" else _EPS


def clock_fault(times: np.ndarray) -> str | None:
    """Why timestamps are no clock, or None if they are one."""
    missing = np.flatnonzero(~np.isfinite(times))
    if missing.size:
        return f"{missing.size} of {times.size} are NaN or infinite (first: sample {missing[0]})"
    back = np.flatnonzero(times[1:] < times[:-1])
    if back.size:
        return f"{back.size} of {times.size} run backwards (first: sample {back[0] + 1})"
    return None


def is_timestamps(variable: xr.Variable) -> bool:
    return variable.ndim == 1 and variable.dtype.kind in "iufmM"


def set_clock(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Make the vector ``name`` the ``time`` coordinate, and its axis the ``time`` dim.

    Timestamps that are no clock stay as they are, unsorted, on the dim ``sample``.
    Dates become seconds from the first, and stay available as ``datetime``.
    """
    stamps = ds.variables[name].to_base_variable().compute()
    (dim,) = stamps.dims
    attrs = dict(stamps.attrs)
    added: dict[Hashable, xr.Variable] = {}
    values = stamps.data
    if stamps.dtype.kind == "M":
        added[free_name("datetime", ds.variables)] = stamps
        dates = pd.DatetimeIndex(values)
        values = (dates - dates.min()).to_numpy() if dates.notna().any() else dates.isna() * np.nan
    if values.dtype.kind == "m":
        values, attrs["units"] = values / np.timedelta64(1, "s"), "s"
    values = np.asarray(values)
    if values.dtype.kind in "iu" and np.abs(values.astype(float)).max(initial=0) > 2**53:
        added[free_name("time_exact", ds.variables)] = stamps  # float64 would round these
    if str(name).rpartition(".")[2].lower() == "time_s":
        attrs.setdefault("units", "s")
    eps, values = precision(values.dtype), values.astype(np.float64)

    fault = clock_fault(values)
    if fault:
        warn(
            f"{name}: these timestamps are no clock, as {fault}. The data is unsorted on the "
            "dim 'sample', with 'time' as a plain coordinate."
        )
    elif (repeats := np.flatnonzero(values[1:] == values[:-1])).size:
        warn(
            f"{name}: {repeats.size} timestamps repeat the one before "
            f"(first: sample {repeats[0] + 1}), so sel(time=…) may give several samples."
        )
    elif attrs.get("units") == "s":
        values = _snap(values, eps, ds, added)

    variables = {key: var for key, var in ds.variables.items() if key != name}
    if "time" in variables:
        aside = free_name("time_values", variables)
        warn(f"time: renamed to {aside!r}, because {name!r} is the clock.")
        variables[aside] = variables.pop("time")
    added["time"] = xr.Variable(dim, values, attrs)
    ds = rebuild(ds, {**variables, **added}, {*ds.coords, *added})
    return relabel(ds, {dim: "sample" if fault else "time"}, {"time": "time"})


def _snap(
    values: np.ndarray, eps: float, ds: xr.Dataset, added: dict[Hashable, xr.Variable]
) -> np.ndarray:
    clock = find_clock(values, eps)
    if clock is None:
        return values
    if "fs" not in ds.variables or ds.variables["fs"].ndim == 0:
        added["fs"] = fs_variable(clock.fs)
    return clock.values()


def fs_variable(fs: float) -> xr.Variable:
    return xr.Variable((), float(fs), {"units": "Hz"})


def regularize(ds: xr.Dataset, eps: float = _EPS) -> xr.Dataset:
    """Put a regular clock, known to be in seconds, on the one formula, and record ``fs``."""
    added: dict[Hashable, xr.Variable] = {}
    time = ds.variables["time"]
    values = _snap(time.values, eps, ds, added)
    added["time"] = xr.Variable("time", values, time.attrs)
    return rebuild(ds, {**ds.variables, **added}, {*ds.coords, *added})
