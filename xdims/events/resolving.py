"""The ``events``, ``until`` and ``window`` arguments, as numbers and trial coordinates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import UsageError, listing, suggestion, warn
from xdims.events.kinds import Events
from xdims.model import ragged
from xdims.model.axes import free_name
from xdims.model.masks import MASK_NAMES
from xdims.timing.rates import seconds

_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Trials:
    times: np.ndarray  # NaN where there was no event
    until: np.ndarray  # inf where a trial has no end, NaN where its end is unknown
    table: xr.Dataset  # the coordinates on ``trial``
    is_labelled: bool  # whether the trial labels came with the events

    def __len__(self) -> int:
        return len(self.times)

    def slack(self, reach: float) -> np.ndarray:
        """For each trial, the seconds by which rounding may move ``time - event``."""
        return 4 * _EPS * (np.abs(np.nan_to_num(self.times)) + reach)

    def rows_of(self, obj: xr.Dataset | xr.DataArray, name: str) -> np.ndarray:
        """For each event, its position on the ``trial`` dim of ``obj``."""
        if self.is_labelled and "trial" in obj.indexes:
            own, wanted = obj.indexes["trial"], self.table.indexes["trial"]
            if not own.equals(wanted):
                rows = own.get_indexer(wanted) if own.is_unique else np.full(len(self), -1)
                if (rows < 0).any():
                    raise UsageError(
                        f"{name} has no one trial for these labels of events: "
                        f"{listing(wanted[rows < 0], 5)}. Take both from the same session."
                    )
                return rows
        if obj.sizes["trial"] != len(self):
            raise UsageError(
                f"{name} has {obj.sizes['trial']} trials, and events {len(self)}. "
                "Give one event for each trial."
            )
        return np.arange(len(self))

    def coords(self, taken: set[Hashable]) -> dict[Hashable, xr.Variable]:
        """The table. A column whose name is ``taken`` gets a prefix, and replaces nothing."""
        taken = (taken | {"time", "fs", *MASK_NAMES}) - {"trial"}
        found: dict[Hashable, xr.Variable] = {}
        for name, variable in self.table.variables.items():
            used = {*taken, *found, *self.table.variables}
            found[free_name(f"trial_{name}", used) if name in taken else name] = variable
        return found


def resolve(session: Any, events: Events, until: Events | None = None) -> Trials:
    array = _as_array(session, events, "events")
    (dim,) = array.dims
    array = array.rename({dim: "trial"}) if dim != "trial" and dim != "time" else array
    (dim,) = array.dims
    times = _in_seconds(array, "events")
    times = np.where(np.isfinite(times), times, np.nan)
    _warn_if_unrecorded(events, times)
    hidden = ragged.bookkeeping(array)
    columns = {
        name: xr.Variable("trial", variable.values, variable.attrs)
        if name not in array.xindexes or dim == "time"
        else variable
        for name, variable in array.coords.variables.items()
        if variable.dims == (dim,) and name not in hidden
    }
    is_labelled = "trial" in columns
    columns = {"trial": xr.Variable("trial", pd.RangeIndex(len(times)))} | columns
    columns["event_time"] = xr.Variable("trial", times, {"units": "s"})
    trials = Trials(times, np.full(len(times), np.inf), xr.Dataset(coords=columns), is_labelled)
    if until is None:
        return trials
    _warn_if_unrecorded(until, ends := _ends(session, trials, until))
    return Trials(times, ends, trials.table, is_labelled)


def _warn_if_unrecorded(name: Events, times: np.ndarray) -> None:
    if isinstance(name, str) and len(times) > 1 and np.isnan(times).all():
        warn(f"{name} is NaN on every trial, so all of the result is masked. Choose another event.")


def _as_array(session: Any, given: Any, argument: str) -> xr.DataArray:
    if hasattr(given, "to_dataset") and hasattr(given, "df"):  # an EventCatalog
        table = given.to_dataset()
        return table.set_coords(list(table.data_vars))["t"]
    if isinstance(given, str):
        given = _named(session, given, argument)
    if not isinstance(given, xr.DataArray):
        values = np.atleast_1d(np.asarray(given))
        if values.dtype == object:
            try:
                values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
            except (TypeError, ValueError):
                raise UsageError(f"{argument} must be times in seconds; got {given!r}.") from None
        given = xr.DataArray(values, dims=["trial"] if values.ndim == 1 else None)
    if given.ndim == 0:
        given = given.expand_dims("trial")
    if given.ndim != 1:
        raise UsageError(f"{argument} must be one time for each trial; its shape is {given.shape}.")
    return given


def _named(session: Any, name: str, argument: str) -> xr.DataArray:
    if not isinstance(session, xr.Dataset | xr.DataArray):
        raise UsageError(f"{argument}={name!r} needs a Dataset to look it up in. Pass the times.")
    ds = session if isinstance(session, xr.Dataset) else session.coords.to_dataset()
    if name not in ds.variables:
        known = [key for key, variable in ds.variables.items() if variable.dims == ("trial",)]
        hint = (
            suggestion(name, known)
            if known
            else "It has no trials: pass the whole Dataset or the times, or open with intervals=."
        )
        raise UsageError(f"{argument}= names no trial coordinate {name!r}. {hint}")
    dims = ds.variables[name].dims
    return ds.set_coords([key for key in ds.data_vars if ds.variables[key].dims == dims])[name]


def _in_seconds(array: xr.DataArray, argument: str) -> np.ndarray:
    return seconds(array.values, array.attrs.get("units"), argument)


def _ends(session: Any, trials: Trials, until: Any) -> np.ndarray:
    if isinstance(until, str) and until in trials.table.variables:
        return _in_seconds(trials.table[until], "until")
    if not isinstance(until, str) and not hasattr(until, "df") and np.ndim(until) == 0:
        return np.full(len(trials), _in_seconds(_as_array(session, until, "until"), "until")[0])
    array = _as_array(session, until, "until")
    array = array if array.dims == ("trial",) else array.rename({array.dims[0]: "trial"})
    return _in_seconds(array, "until")[trials.rows_of(array, "until")]


def check_window(window: Any) -> tuple[float, float]:
    try:
        start, stop = (float(end) for end in window)
    except (TypeError, ValueError):
        raise UsageError(f"window is (start, stop) in seconds; got {window!r}.") from None
    if not -np.inf < start < stop < np.inf:
        raise UsageError(f"window must start before it stops, and be finite; got {window!r}.")
    return start, stop


def check_positive(value: Any, argument: str) -> float:
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise UsageError(f"{argument} must be a positive number of seconds; got {value!r}.")
    return float(value)


def check_increasing(values: Any, argument: str, least: int) -> np.ndarray:
    times = seconds(np.atleast_1d(np.asarray(values)), None, argument)
    rises = times.ndim == 1 and np.isfinite(times).all() and (np.diff(times) > 0).all()
    if not rises or len(times) < least:
        raise UsageError(f"{argument} must be at least {least} finite times that increase.")
    return times


def misses(trials: Trials, window: tuple[float, float], span: tuple[float, float]) -> str | None:
    """If no trial's window touches ``span``, a sentence that says so."""
    times = trials.times[~np.isnan(trials.times)]
    if not times.size or ((times + window[1] > span[0]) & (times + window[0] <= span[1])).any():
        return None
    return (
        f"the windows run from {times.min() + window[0]:.6g} to {times.max() + window[1]:.6g} s, "
        f"and the data from {span[0]:.6g} to {span[1]:.6g} s. Check that both are in the same "
        "unit: seconds, not ms or samples."
    )
