"""pynapple's signals, spike groups and intervals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.bridges.tables import columns_on, coords_on
from xdims.errors import UsageError, require, warn
from xdims.model import axes, ragged
from xdims.model.masks import masked
from xdims.timing.clock import coords_for, find_clock
from xdims.timing.seconds import labels_in_seconds as time_index

#: pynapple rounds times to this.
_NANOSECOND = 1e-9


def to_pynapple(obj: xr.Dataset | xr.DataArray) -> Any:
    """A DataArray on ``time`` as a Tsd, TsdFrame or TsdTensor; a Dataset as a dict of objects.

    The dict has each variable on ``time``, the spikes as the TsGroup ``"units"``, and the trials
    as the IntervalSet ``"trials"``. Tables become metadata. Trials that pynapple would merge or
    drop are left out, with a warning.
    """
    nap = require("pynapple", "pynapple", "to_pynapple")
    if isinstance(obj, xr.DataArray):
        return _signal(nap, obj)
    found = {name: _signal(nap, x) for name, x in obj.data_vars.items() if "time" in x.dims}
    if "spike_times" in ragged.names(obj):
        found["units"] = _group(nap, obj)
    if "trial" in obj.dims and (intervals := _intervals(nap, columns_on(obj, "trial"))) is not None:
        found["trials"] = intervals
    return found


def _metadata(table: pd.DataFrame, dim: str, kind: type, index: Any) -> pd.DataFrame | None:
    """pynapple's metadata may not share a name with an attribute of its class."""
    reserved = {*dir(kind), "rate", "index", "start", "end", "columns", "values", "t", "data"}
    table = table.rename(columns=lambda name: f"{dim}_{name}" if name in reserved else name)
    return table.set_axis(index) if table.shape[1] else None


def _signal(nap: Any, array: xr.DataArray) -> Any:
    if (index := time_index(array)) is None:
        raise UsageError("pynapple needs times, and its dim 'time' has none. Assign them first.")
    array, times = masked(array).transpose("time", ...), np.array(index)
    if array.ndim != 2:
        return (nap.Tsd if array.ndim == 1 else nap.TsdTensor)(times, np.array(array))
    dim = array.dims[1]
    labels, table = array.get_index(dim), columns_on(array, dim).drop(columns=dim, errors="ignore")
    metadata = _metadata(table, str(dim), nap.TsdFrame, labels)
    return nap.TsdFrame(times, np.array(array), columns=labels, metadata=metadata)


def _group(nap: Any, ds: xr.Dataset) -> Any:
    if ds["spike_times_count"].dims != ("unit",):
        raise UsageError("pynapple needs the spikes of each unit on one clock for the session.")
    rows = [
        np.empty(0) if x is None else np.sort(x[~np.isnan(x)])
        for x in ragged.rows(ds, "spike_times")
    ]
    table, keys = columns_on(ds, "unit"), ds.get_index("unit")
    if keys.dtype.kind in "iu" and keys.is_unique:
        table = table.drop(columns="unit", errors="ignore")
    else:  # pynapple's keys are integers, so the labels go into the metadata
        keys = pd.RangeIndex(len(rows))
    ends = [end for row in rows for end in row[[0, -1] if len(row) else []]] or [0.0]
    spans = np.array([[min(ends), max(*ends, min(ends) + 1e-3)]])
    if "obs_intervals" in ragged.names(ds):
        each = ragged.rows(ds, "obs_intervals")
        if all(x is not None and len(x) and np.array_equal(x, each[0]) for x in each):
            spans = each[0]
        else:
            warn(
                "its units differ in obs_intervals, so pynapple takes unobserved time for silence."
            )
    support = nap.IntervalSet(spans)
    members = {int(keys[i]): nap.Ts(rows[i], time_support=support) for i in keys.argsort()}
    metadata = _metadata(table, "unit", nap.TsGroup, keys)
    return nap.TsGroup(
        members, support, metadata=None if metadata is None else metadata.sort_index()
    )


def _intervals(nap: Any, table: pd.DataFrame) -> Any:
    if {"start_time", "stop_time"} <= set(table):
        start, stop = table.pop("start_time").to_numpy(), table.pop("stop_time").to_numpy()
    elif {"onset", "duration"} <= set(table):
        start = table.pop("onset").to_numpy()
        stop = start + table.pop("duration").to_numpy()
    else:
        warn("its trials have no start_time and stop_time, so they are left out.")
        return None
    order = np.argsort(start)
    start, stop = start[order], stop[order]
    if not ((stop > start).all() and (start[1:] >= stop[:-1]).all()):
        warn("its trials overlap or lack a duration, which pynapple forbids. They are left out.")
        return None
    # pynapple parts intervals that touch in just this way, but warns.
    stop = np.minimum(stop, np.append(start[1:] - 1e-6, np.inf))
    return nap.IntervalSet(
        start,
        stop,
        metadata=_metadata(table.iloc[order], "trial", nap.IntervalSet, range(len(order))),
    )


def from_pynapple(obj: Any) -> xr.Dataset:
    """A Dataset from a Tsd, TsdFrame, TsdTensor, Ts, TsGroup or IntervalSet, or a dict of them.

    A signal is called ``signal``, or by its key. A group's time support becomes ``obs_intervals``,
    unless it is just the span of its spikes.
    """
    nap = require("pynapple", "pynapple", "from_pynapple")
    if isinstance(obj, Mapping) and not isinstance(obj, nap.TsGroup):
        ds = xr.Dataset()
        for name in obj:  # the items() of pynapple's files are not what they hold
            part = from_pynapple(obj[name])
            if "signal" in part:
                part = part.rename(signal=name)
                if "time" in ds.dims and not ds.indexes["time"].equals(part.indexes["time"]):
                    raise UsageError(f"{name} has a clock of its own. Convert it on its own.")
                ds = ds.merge(part, compat="no_conflicts", join="exact")
            elif (dim := "unit" if "unit" in part.dims else "trial") in ds.dims:
                raise UsageError(f"{name} is a second set of {dim}s. Convert it on its own.")
            else:
                ds = axes.attach(ds, part, dim)
        return ds
    if isinstance(obj, nap.IntervalSet):
        return _trials(obj)
    if isinstance(obj, nap.Ts | nap.TsGroup):
        return _units(
            obj if isinstance(obj, nap.TsGroup) else nap.TsGroup({0: obj}, obj.time_support)
        )
    if not isinstance(obj, nap.Tsd | nap.TsdFrame | nap.TsdTensor):
        raise UsageError(f"Expected one of pynapple's objects; got a {type(obj).__name__}.")
    times = np.array(obj.t)
    clock = find_clock(times, _NANOSECOND / np.abs(times).max(initial=1))
    coords: dict[Hashable, Any] = dict(clock.coords() if clock else coords_for(times))
    dims = ["time", *(axes.neutral_dim("signal", axis) for axis in range(1, obj.ndim))]
    if isinstance(obj, nap.TsdFrame):
        dims[1] = "channel"
        coords["channel"] = np.asarray(obj.columns)
        coords |= coords_on("channel", obj.metadata, ("time", "fs"))
    return xr.Dataset({"signal": (dims, np.array(obj.values))}, coords)


def _trials(intervals: Any) -> xr.Dataset:
    coords: dict[Hashable, Any] = {"trial": np.arange(len(intervals))}
    for name, times in (("start_time", intervals.start), ("stop_time", intervals.end)):
        coords[name] = ("trial", np.array(times), {"units": "s"})
    return xr.Dataset(coords=coords | coords_on("trial", intervals.metadata, (*coords,)))


def _units(group: Any) -> xr.Dataset:
    rows = [np.asarray(group[key].t) for key in group.keys()]  # noqa: SIM118
    counts, times = np.array(list(map(len, rows)), int), np.concatenate([np.empty(0), *rows])
    coords: dict[Hashable, Any] = {"unit": np.asarray(group.index)}
    coords |= ragged.build("spike_times", times, counts, ["unit"], attrs={"units": "s"})
    spans = np.array(group.time_support.values)
    if not np.isin(spans, times).all():
        repeated, each = np.tile(spans, (len(rows), 1)), np.full(len(rows), len(spans))
        coords |= ragged.build("obs_intervals", repeated, each, ["unit"], after=["bound"])
    return xr.Dataset(coords=coords | coords_on("unit", group.metadata.drop(columns="rate")))
