"""Cut a signal into trials."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError
from xdims.events.kinds import Events, Window
from xdims.events.resolving import Trials, check_window, misses, resolve
from xdims.model import axes, ragged
from xdims.model.arrays import is_lazy, unwrapped, wrapped
from xdims.model.masks import with_fill
from xdims.model.memory import check_fits
from xdims.timing import rates
from xdims.timing.clock import Clock, clock_of
from xdims.trials.cutting import Cut, cut_array, cut_lazily

T = TypeVar("T", xr.Dataset, xr.DataArray)

#: The share of a sample by which a time may miss a tie or an end through rounding.
_TIE = 1e-6
_SMALLER = "Use fewer events or a shorter window, or call .chunk() first to make it lazy."


@method
def epoch(
    data: T,
    events: Events,
    window: Window,
    *,
    until: Events | None = None,
    fill_value: Any = np.nan,
) -> T:
    """Cut ``data`` around each event, onto (trial, time, …). Lazy data stays lazy.

    Each cell holds the nearest sample; nothing is interpolated. An irregular clock is cut
    at its usual rate, and samples more than 1.5 usual steps apart have a gap between them.

    Parameters
    ----------
    data : DataArray or Dataset
        In a Dataset, every variable on ``time`` is cut. One that is on ``trial`` too is
        aligned anew, trial by trial.
    events : array, DataArray, str or EventCatalog
        Times in seconds, or the name of a trial coordinate. Each gives one trial, in order.
    window : (start, stop)
        Seconds from the event. ``stop`` is not included.
    until : like ``events``, optional
        When each trial ends, on the same clock as ``events``. NaN masks the whole trial.
    fill_value : number
        What stands in masked cells. Integers become floats only if NaN is needed.

    Returns
    -------
    DataArray or Dataset
        The boolean coordinate ``valid`` is false outside the recording, in gaps, from
        ``until`` on, and for NaN events.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise UsageError(f"epoch takes a DataArray or Dataset; got a {type(data).__name__}.")
    trials = resolve(data, events, until)
    cut, clock = _plan(data, trials, check_window(window))
    return unwrapped(_cut_dataset(wrapped(data), trials, cut, clock, fill_value), data)


def _plan(
    data: xr.Dataset | xr.DataArray, trials: Trials, window: tuple[float, float]
) -> tuple[Cut, Clock]:
    index, regular = rates.time_index(data), None
    if index is None or len(index) < 2:
        start = index[0] if index is not None and len(index) else 0.0
        regular = Clock.starting_at(start, rates.get_fs(data), data.sizes["time"])
        index = regular.index()
    if len(index) and (fault := misses(trials, window, (index[0], index[-1]))):
        raise UsageError(f"No window touches the signal: {fault}")
    regular = regular or clock_of(index)
    fs = regular.fs if regular else rates.usual_rate(index.to_numpy())
    if fs is None:
        raise UsageError("All its timestamps are the same, so it has no rate. Correct them.")
    first, end = (math.ceil(edge * fs - _TIE) for edge in window)
    if end <= first:
        raise UsageError(f"window {window} holds no sample at {fs:g} Hz. Widen it.")
    check_fits((max(len(trials), 1), end - first), 9, _SMALLER)
    clock = Clock(float(first), fs, end - first)
    ends = trials.until - (_TIE / fs + trials.slack(0))
    stops = np.where(np.isnan(ends + trials.times), 0, index.searchsorted(ends))
    if regular is None:
        return _irregular(index.to_numpy(), trials.times, stops, clock), clock
    nearest = (np.nan_to_num(trials.times) + trials.slack(0)) * fs - regular.k0 + (0.5 + _TIE)
    firsts = np.floor(np.clip(nearest, -(2**60), 2**60)).astype(np.int64) + first
    low = np.clip(-firsts, 0, clock.n)
    return Cut(clock.n, firsts, low, np.clip(stops - firsts, low, clock.n)), clock


def _irregular(times: np.ndarray, events: np.ndarray, stops: np.ndarray, clock: Clock) -> Cut:
    wanted = np.nan_to_num(events)[:, None] + (clock.values() + _TIE / clock.fs)
    after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
    early, late = wanted - times[after - 1], times[after] - wanted
    positions = after - (early < late)
    between = (early >= 0) & (late >= 0) & (early + late <= rates.GAP / clock.fs)
    close = np.minimum(np.abs(early), np.abs(late)) <= 0.5 / clock.fs
    return Cut.of(np.where((between | close) & (positions < stops[:, None]), positions, -1))


def _cut_dataset(
    ds: xr.Dataset, trials: Trials, cut: Cut, clock: Clock, fill_value: Any
) -> xr.Dataset:
    ds = _on_the_events_trials(ds, trials)
    valid = xr.Variable(("trial", "time"), cut.valid())
    is_complete = bool(valid.values.all())
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.variables.items():
        if name in ("time", "fs"):
            continue
        if "time" not in variable.dims:
            variables[name] = variable
        elif name == "valid":
            valid = valid & _cut(variable.to_base_variable() == 1, cut, False, is_complete)
        else:
            fill = fill_value if name in ds.data_vars else False if name == "valid_y" else np.nan
            variables[name] = _cut(variable, cut, fill, is_complete)
    own = {name for name in ds.coords if ds.variables[name].dims == ("trial",)}
    added = trials.coords({*variables, *ds.dims} - own) | clock.coords() | {"valid": valid}
    attrs = {**ds.attrs, "fs": clock.fs} if "fs" in ds.attrs else ds.attrs
    return axes.rebuild(ds, variables | added, {*ds.coords, *added}, attrs)


def _on_the_events_trials(ds: xr.Dataset, trials: Trials) -> xr.Dataset:
    """Keep the Dataset's own trial variables where they belong to these events."""
    if "trial" not in ds.dims:
        return ds.drop_vars("trial", errors="ignore")
    is_aligned = any({"trial", "time"} <= set(v.dims) for v in ds.variables.values())
    own = ds.get_index("trial")
    is_own = trials.is_labelled and trials.table.indexes["trial"].isin(own).all()
    if is_aligned or (is_own and _shares_columns(ds, trials)):
        ds = ds.isel(trial=trials.rows_of(ds, "data"))
        if not trials.is_labelled and "trial" in ds.coords:
            trials.table["trial"] = ds.variables["trial"]
        columns = [name for name in ds.data_vars if name in trials.table.variables]
        return ds.set_coords(columns)
    rows = [name for name in ragged.names(ds) if "trial" in ds[ragged.parts(name)[2]].dims]
    return ds.drop_vars([key for name in rows for key in ragged.members(ds, name)]).drop_dims(
        "trial", errors="ignore"
    )


def _shares_columns(ds: xr.Dataset, trials: Trials) -> bool:
    """Labels alone could be another table's, such as a catalog's ids."""
    return any(
        name in ds.variables and ds.variables[name].dims == ("trial",)
        for name in trials.table.variables
        if name != "trial"
    )


def _cut(variable: xr.Variable, cut: Cut, fill_value: Any, is_complete: bool) -> xr.Variable:
    lead = [dim for dim in ("trial", "time") if dim in variable.dims]
    variable = variable.to_base_variable().transpose(*lead, ...)
    data = variable.data if is_lazy(variable) else variable.values
    dtype, fill = with_fill(data.dtype, fill_value)
    dtype = data.dtype if is_complete else dtype
    if len(lead) == 2:  # lay the trials end to end, and let each event read its own
        shift = np.arange(len(cut)) * data.shape[1]
        listed = (
            None if cut.listed is None else np.where(cut.valid(), cut.listed + shift[:, None], -1)
        )
        cut = Cut(cut.width, cut.first + shift, cut.low, cut.high, listed)
        data = data.reshape(data.shape[0] * data.shape[1], *data.shape[2:])
    if not is_lazy(data):
        check_fits((len(cut), cut.width, *data.shape[1:]), dtype.itemsize, _SMALLER)
    values = (cut_lazily if is_lazy(data) else cut_array)(data, cut, dtype, fill)
    attrs = {key: value for key, value in variable.attrs.items() if key != "fs"}
    return xr.Variable(("trial", "time", *variable.dims[len(lead) :]), values, attrs)
