"""Put a decoder's input and output into a session."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.clicks.tables import values_of
from xdims.clicks.trains import SECONDS
from xdims.errors import SchemaError, UsageError, listing, warn
from xdims.model.masks import masked
from xdims.timing.arguments import check_increasing
from xdims.timing.seconds import seconds, states_unit
from xdims.timing.timeline import is_timed


@method
def with_decision_variables(
    session: xr.Dataset, dvs: Any, time_bins: Any = None, accuracies: Any = None
) -> xr.Dataset:
    """The session with ``decision_variable`` on (trial, time_bin), and ``model_accuracy``.

    Parameters
    ----------
    dvs : array or DataArray
        A bare array is (time, trial). A DataArray has ``trial`` and ``time_bin`` or ``time``,
        in any order, and its trials are matched by label.
    time_bins : array
        Seconds from ``clicks_on``. A DataArray may bring its own.
    accuracies : array, optional
        The decoder's accuracy in each bin.
    """
    array = _labelled(session, dvs, time_bins, "dvs", "time_bins", ("time", "trial"))
    bins = array["time"].values
    if accuracies is None:
        accuracies = array.coords.get("model_accuracy", np.full(len(bins), np.nan))
    accuracies = np.asarray(accuracies, np.float64)
    if accuracies.size != len(bins) or accuracies.size not in (1, *accuracies.shape):
        raise SchemaError(
            f"accuracies: its shape is {accuracies.shape}, and there are {len(bins)} time bins. "
            "Give one for each."
        )
    return (
        _without(session, "time_bin")
        .assign(decision_variable=(("trial", "time_bin"), array.data.astype(np.float64)))
        .assign_coords(
            time_bin=("time_bin", bins, SECONDS),
            model_accuracy=("time_bin", accuracies.flatten()),
        )
    )


@method
def with_neural_data(session: xr.Dataset, neural_data: Any, times: Any = None) -> xr.Dataset:
    """The session with ``neural_data`` on (trial, time, unit), and NaN where that is masked.

    Parameters
    ----------
    neural_data : array or DataArray
        A bare array is (neuron, time, trial). A DataArray, such as the result of
        ``firing_rates(session, "clicks_on", …)``, is matched by its trial and unit labels.
    times : array, optional
        Seconds from ``clicks_on``. By default the DataArray's own, or the session's time bins.
    """
    if isinstance(neural_data, xr.DataArray):
        neural_data = (
            neural_data.rename(neuron="unit") if "neuron" in neural_data.dims else neural_data
        )
    elif times is None and "time_bin" in getattr(session, "indexes", ()):
        times = session["time_bin"]
    dims = ("unit", "time", "trial")
    array = _labelled(session, neural_data, times, "neural_data", "times", dims)
    session = _without(_without(session, "time"), "neuron")
    coords = {"time": array["time"].variable}
    if "unit" in array.indexes and "unit" in session.indexes:
        if len(foreign := array.indexes["unit"].difference(session.indexes["unit"])):
            raise SchemaError(
                f"neural_data: the session has no units {listing(foreign, 5)}. "
                "Select the same units in both."
            )
        array = array.reindex(unit=session.indexes["unit"])
    elif session.sizes.get("unit", array.sizes["unit"]) != array.sizes["unit"]:
        warn(
            f"neural_data has {array.sizes['unit']} neurons, and the session "
            f"{session.sizes['unit']} units, so they lie on a dim of their own, 'neuron'. To "
            "match them, pass a DataArray with unit labels."
        )
        array = array.rename(unit="neuron")
    elif "unit" not in session.dims:
        coords |= {str(k): v for k, v in array.coords.variables.items() if v.dims == ("unit",)}
    variable = xr.Variable(array.dims, array.data.copy(), array.attrs)
    return session.assign(neural_data=variable).assign_coords(coords)


def _without(session: xr.Dataset, dim: str) -> xr.Dataset:
    """Make way for new data on ``dim``, which nothing but the old may use."""
    ours = {dim, "decision_variable", "model_accuracy", "neural_data"}
    users = [k for k, variable in session.variables.items() if dim in variable.dims or k == dim]
    if others := [name for name in users if name not in ours]:
        raise UsageError(f"These already lie on {dim}: {listing(others)}. Drop or rename them.")
    return session.drop_vars(users)


def _labelled(
    session: xr.Dataset, data: Any, times: Any, name: str, times_name: str, dims: tuple[str, ...]
) -> xr.DataArray:
    """``data`` on the reverse of ``dims``, with the session's trials and with times."""
    onsets = values_of(session, "clicks_on")
    if isinstance(data, xr.DataArray) and "trial" in data.dims:
        array = masked(data.rename(time_bin="time") if "time_bin" in data.dims else data)
        if set(array.dims) != set(dims):
            raise SchemaError(f"{name}: expected dims ({listing(dims)}), found {data.dims}.")
        array = _on_trials(session, array, name)
    else:
        values = np.asarray(data)
        if values.ndim != len(dims) or values.dtype.kind not in "biuf":
            raise SchemaError(
                f"{name}: expected numbers on ({listing(dims)}); found {values.dtype} of shape "
                f"{values.shape}."
            )
        array = xr.DataArray(values, dims=dims)
    if times is None and "time" not in array.coords:
        raise UsageError(f"{name} has no times of its own. Pass {times_name}, in seconds.")
    times = seconds(array["time"] if times is None else times, times_name)
    times = check_increasing(np.squeeze(times), times_name, 1)
    wanted = {**array.sizes, "time": len(times), "trial": len(onsets)}
    if wanted != array.sizes:
        found, count = tuple(array.sizes[dim] for dim in dims), array.sizes["trial"]
        first = (
            f" (first affected: trial {min(count, len(onsets))})" if count != len(onsets) else ""
        )
        raise SchemaError(
            f"{name}: its shape is {found}, and ({listing(dims)}) needs "
            f"{tuple(wanted[dim] for dim in dims)}{first}. Check the order of its axes, and "
            "select the same trials in the session, as with valid_trials."
        )
    own = array.coords.get("time")
    # Labels that count bins or frames make way for the times that were given.
    if own is not None and is_timed(array) and (own.dtype.kind == "f" or states_unit(own)):
        if not np.allclose(seconds(own, "time"), times, 0, 1e-9):
            raise SchemaError(f"{name}: its own times differ from {times_name}. Pass only one.")
    if "event_time" in array.coords:
        events = seconds(array["event_time"], "event_time")
        if (other := ~np.isclose(events, onsets, 0, 1e-9, True)).any():
            raise SchemaError(
                f"{name}: it is not aligned to clicks_on (first: trial {other.argmax()}). "
                "Align it with events='clicks_on'."
            )
    return array.assign_coords(time=("time", times, SECONDS)).transpose(*dims[::-1])


def _on_trials(session: xr.Dataset, array: xr.DataArray, name: str) -> xr.DataArray:
    own, wanted = array.indexes.get("trial"), session.indexes.get("trial")
    if own is None or wanted is None or own.equals(wanted):
        return array
    rows = own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1)
    if (rows < 0).any():
        raise SchemaError(
            f"{name}: it has no one entry for {(rows < 0).sum()} of the session's trials (first: "
            f"trial {wanted[rows < 0][0]}). Select the same trials in both."
        )
    return array.isel(trial=rows)
