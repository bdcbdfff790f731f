"""Stretch each trial, so that its events fall on the same bins."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import UsageError, warn
from xdims.events.resolving import misses, overshoots
from xdims.model.arrays import is_lazy, unwrapped, wrapped
from xdims.model.masks import MASK_NAMES, filled, is_mask, mask_coords, mask_of, with_fill
from xdims.model.memory import check_fits
from xdims.model.threads import for_each
from xdims.signal import engine, kinds
from xdims.spikes.naming import known_spike_name
from xdims.spikes.trains import Session, result_dtype, spikes_of
from xdims.timing import spans
from xdims.timing.timeline import is_binned, timeline
from xdims.trials.means import Averager, Bins, Sampling
from xdims.trials.phases import SMALLER, EventSequence, Phases, phases_of
from xdims.trials.tables import aligned, has_epochs, on_the_events_trials, without_our_marks


def warp(
    data: Session | xr.DataArray,
    events: EventSequence,
    steps: int | Sequence[int],
    *,
    spikes: str | None = None,
) -> xr.DataArray | xr.Dataset:
    """Cut each trial into equal bins from one event to the next, onto (trial, phase, …).

    ``phase`` is k at the k-th event, from 0. Bins are half-open, and labelled by their centres.

    Parameters
    ----------
    data : Dataset, DataArray, list or dict
        Spikes, as for `bin_spikes`, or a signal or epochs, as for `epoch`. Of a Dataset that has
        both, the spikes are taken: for the signal, pass ``data.signal`` and events such as
        ``data.start_time``.
    events : list, or (trial, event) array
        Two or more events, in the order in which they happen. Each item of a list is one event,
        in any form that `epoch` takes, or one time for all trials. They are matched by their
        labels, and the first that has labels gives the trials and their table.
    steps : int or list of int
        The number of bins between two events, or a number for each pair.
    spikes : str, optional
        The name of the spike times in a Dataset, if it is not ``spike_times``.

    Returns
    -------
    DataArray or Dataset
        Counts on (trial, phase, unit), or each bin's mean of a signal, lazy if that is.
        ``bin_size`` has each bin's seconds, and ``event_time`` the first event. A longer trial has
        more spikes in a bin, so compare rates:
        ``(counts / counts.bin_size).assign_attrs(units="Hz")``.

        ``valid`` is false, and values are NaN, in a trial whose events are missing or out of order
        (which warns), and between two events that coincide. So is a count unless all of its bin
        was observed, and a mean unless half was.

    Notes
    -----
    A mean is over time: a sample stands for the half step to each side, and weighs as much as it
    shares with the bin. So a brief peak is not missed, and a fast wave does not come back as a
    slow one of nearly its size. Gaps and NaN are skipped. A trial is masked from the bin that holds
    a cut. Angles with ``attrs["period"]`` give their mean direction. Booleans, text and trigger
    channels take the last value up to the bin's centre, with a warning if a pulse is lost.

    Examples
    --------
    >>> import xdims
    >>> start, cue, stop = [0, 10], [1, 12], [2, 18]
    >>> counts = xdims.warp([[0.2, 1.1, 1.2, 11, 16]], [start, cue, stop], [1, 2])
    >>> counts.phase.values.tolist()
    [0.5, 1.25, 1.75]
    >>> counts.sel(unit=0).values.tolist()
    [[1, 2, 0], [1, 0, 1]]
    >>> counts.bin_size.values.tolist()
    [[1.0, 0.5, 0.5], [2.0, 3.0, 3.0]]
    """
    if spikes is None and _is_signal(data):
        return _means(data, events, steps)
    return _counts(data, phases_of(data, events, steps), spikes)


def _is_signal(data: object) -> bool:
    if not isinstance(data, xr.Dataset):
        return isinstance(data, xr.DataArray)
    is_sampled = any({"time", "sample"} & set(x.dims) for x in data.data_vars.values())
    return is_sampled and known_spike_name(data) is None


def _counts(session: Session | xr.DataArray, phases: Phases, name: str | None) -> xr.DataArray:
    trials, edges = phases.trials, phases.edges
    trains = spikes_of(session, trials, name)
    shape = (len(trains), *phases.durations.shape)
    check_fits(shape, 8, SMALLER)
    trains.warn_if_missed(trials, phases.window)
    if (span := trains.span()) is not None:
        phases.warn_if_endless(span)
    lags = np.nan_to_num(edges - edges[:, :1])
    valid = trains.valid(trials, lags[:, :-1], lags[:, 1:], "phase")
    valid = valid & xr.Variable(("trial", "phase"), phases.durations > 0)
    counts = np.empty(shape, result_dtype(np.int32, valid, np.nan))
    lowered = spans.lowered(np.nan_to_num(edges))

    def count(unit: int) -> None:
        counts[unit] = np.diff(trains.before(unit, lowered))

    for_each(count, len(trains), cells=counts.size)
    return trains.labelled(counts, trials, phases.coords(), valid, np.nan, "spike_counts", "phase")


def _means(
    data: Any, events: EventSequence, steps: int | Sequence[int]
) -> xr.DataArray | xr.Dataset:
    line, ds = timeline(data), wrapped(data)
    if "phase" in ds.dims:
        raise UsageError("It has a dim 'phase' already, and the result needs that name. Rename it.")
    if not len(line):
        raise UsageError("It has no samples to warp.")
    span = line.index[0], line.index[-1]
    phases = phases_of(data, events, steps, span if has_epochs(ds) else None)
    if fault := misses(phases.trials, phases.window, span):
        raise UsageError(f"No trial touches the signal: {fault}")
    if fault := overshoots(phases.trials, phases.window, span):
        warn(f"Most trials lie far beyond the signal: {fault}")
    else:
        phases.warn_if_endless(span)
    bins = Bins.of(line, phases.edges, phases.durations)
    warper = _Warper(bins, Sampling.of(line), phases.durations.shape, engine.Notes())
    label = None if data is ds else str(data.name or "It")
    result = unwrapped(_warp_dataset(ds, phases, warper, label), data)
    warper.notes.release()
    return engine.with_origin_of(result, data)  # dated trial columns still need it


@dataclass(frozen=True)
class _Warper:
    bins: Bins
    sampling: Sampling
    shape: tuple[int, int]
    notes: engine.Notes

    def valid(self, masks: list[xr.Variable]) -> xr.Variable:
        """``masks`` are those of the data that differ among trials or channels."""
        cells = np.zeros(self.shape, bool)
        cells.flat[self.bins.cell] = True
        valid = xr.Variable(("trial", "phase"), cells)
        for mask in masks:
            ones = xr.DataArray(mask.to_base_variable().astype(np.float32).where(mask == 1))
            valid = valid & self(ones).compute(scheduler="synchronous").notnull()
        return valid

    def __call__(
        self, array: xr.DataArray, name: str | None = None, *, is_label: bool = False
    ) -> xr.Variable:
        lead = [dim for dim in ("trial", "time") if dim in array.dims]
        variable, bins = array.variable.to_base_variable().transpose(*lead, ...), self.bins
        data: Any = variable.data if is_lazy(variable) else variable.values
        others = variable.dims[len(lead) :]
        if len(lead) == 2:  # lay the trials end to end, and let each read its own
            bins = replace(bins, shift=bins.trial * data.shape[1])
            data = data.reshape(data.shape[0] * data.shape[1], *data.shape[2:])
        is_measured = kinds.is_measured(array) and not is_label
        dtype, fill = with_fill(data.dtype)
        if not is_measured and len(bins) == np.prod(self.shape):
            dtype = data.dtype
        codes = np.asarray(kinds.code_channels(array, others) | (not is_measured))
        job = Averager(self.sampling, codes, kinds.period_of(array), dtype, fill, self.notes, name)
        if not is_lazy(data):
            check_fits((*self.shape, *data.shape[1:]), 40, SMALLER)
        average = job.lazily if is_lazy(data) else job.in_memory
        values = average(data, bins, self.shape)
        return xr.Variable(("trial", "phase", *others), values, _without_rate(variable.attrs))


def _without_rate(attrs: dict[Hashable, object]) -> dict[Hashable, object]:
    return {key: value for key, value in attrs.items() if key != "fs"}


def _warp_dataset(ds: xr.Dataset, phases: Phases, warper: _Warper, label: str | None) -> xr.Dataset:
    trials = phases.trials
    old_clock = ["time", "bin_size"] if is_binned(ds) else ["time"]
    old_clock += ["fs"] if "fs" in ds.variables and not ds.variables["fs"].ndim else []
    ds = on_the_events_trials(without_our_marks(ds), trials)
    masks = [name for name in MASK_NAMES if is_mask(ds, name) and "time" in ds[name].dims]
    valid = warper.valid([ds.variables[name] for name in masks])
    step = engine.step_text("warp", steps=phases.steps)
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.variables.items():
        if name in ("trial", *old_clock, *masks):
            continue
        if "time" in variable.dims and name in ds.coords:
            variable = warper(xr.DataArray(variable), is_label=True)
        elif "time" in variable.dims:
            variable = warper(_without_masked(ds[name]), label or str(name))
            variable = filled(variable, valid, np.nan) if masks else variable
            variable.attrs = engine.with_history(_without_rate(ds[name].attrs), step)
        variables[name] = variable
    ours = phases.coords() | mask_coords(valid, "phase")
    return aligned(ds, variables, trials, ours, _without_rate(ds.attrs))


def _without_masked(array: xr.DataArray) -> xr.DataArray:
    mask = mask_of(array)
    if mask is None or (not is_lazy(mask) and mask.all()):
        return array
    return array.copy(data=array.variable.where(mask).transpose(*array.dims).data)
