"""Count spikes in bins around events."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, warn
from xdims.events.kinds import Events, Window
from xdims.events.resolving import resolve
from xdims.model.memory import check_fits
from xdims.model.threads import for_each
from xdims.spikes.trains import Session, result_dtype, spikes_of
from xdims.timing.arguments import check_duration, check_increasing, check_window
from xdims.timing.clock import Clock, coords_for

_SMALLER = "Use wider bins, or fewer units or trials at a time."


@method
def bin_spikes(
    session: Session,
    events: Events,
    window: Window | None = None,
    bin_size: float | None = None,
    *,
    edges: Any = None,
    until: Events | None = None,
    fill_value: float = np.nan,
    spikes: str | None = None,
) -> xr.DataArray:
    """Spike counts on (trial, time, unit). A spike on an edge goes to the later bin.

    Parameters
    ----------
    session : Dataset, list or dict
        A Dataset with ``spike_times`` for each unit or each (trial, unit), or arrays of
        spike times in seconds, sorted or not.
    events, until, fill_value
        As for `epoch`.
    window, bin_size : (start, stop) and float
        In seconds from the event.
    edges : array, optional
        In their place, for uneven bins.
    spikes : str, optional
        The name of the spike times in a Dataset, if it is not ``spike_times``.

    Returns
    -------
    DataArray
        int32, or float64 if NaN is needed. ``time`` holds the bins' centres. ``valid`` is
        false for a bin that is not wholly before ``until`` and within ``obs_intervals``.
    """
    trials = resolve(session, events, until)
    trains = spikes_of(session, trials, spikes)
    bounds, time = _bins(window, bin_size, edges, (len(trials), len(trains)))
    start, stop, bins = float(bounds[0]), float(bounds[-1]), len(bounds) - 1
    trains.warn_if_missed(trials, (start, stop))
    valid = trains.valid(trials, bounds[:-1], bounds[1:])
    counts = np.empty((len(trains), len(trials), bins), result_dtype(np.int32, valid, fill_value))
    one = counts.dtype.type(1)
    # Every edge moves down by its rounding, so that a spike on one is never just below it.
    slack = trials.slack(max(abs(start), abs(stop)))
    low, high = trials.times + (start - slack), trials.times + (stop - slack)
    first_cells, inner_edges = np.arange(len(trials)) * bins, bounds[1:-1] - start

    def count(unit: int) -> None:
        sizes, times = trains.between(unit, low, high)
        if edges is None:
            times *= bins / (stop - start)
            cells = np.minimum(times, bins - 1, out=times).astype(np.int64)
        else:
            cells = inner_edges.searchsorted(times, "right")
        cells += first_cells.repeat(sizes)
        counts[unit] = 0  # here, so that it is still in the cache
        np.add.at(counts[unit].reshape(-1), cells, one)

    for_each(count, len(trains), cells=counts.size)
    return trains.labelled(counts, trials, time, valid, fill_value, "spike_counts")


def _bins(
    window: Any, bin_size: Any, edges: Any, others: tuple[int, int]
) -> tuple[np.ndarray, dict[Hashable, xr.Variable]]:
    """The edges, and the coordinates on ``time``."""
    if (edges is None) == (window is None) or (edges is None) == (bin_size is None):
        raise UsageError("Give either window and bin_size, or edges.")
    trials, units = (max(n, 1) for n in others)
    if edges is not None:
        bounds = check_increasing(edges, "edges", 2)
        check_fits((trials, len(bounds) - 1, units), 4, _SMALLER)
        widths = xr.Variable("time", np.diff(bounds), {"units": "s"})
        return bounds, coords_for((bounds[:-1] + bounds[1:]) / 2) | {"bin_size": widths}
    (start, stop), size = check_window(window), check_duration(bin_size, "bin_size")
    exact = (stop - start) / size
    bins = math.floor(min(exact, 1e30) + 1e-6)
    if not bins:
        raise UsageError(f"bin_size {size:g} is longer than the window {window}.")
    check_fits((trials, bins, units), max(4, 32 // units), _SMALLER)
    if exact - bins > 1e-6:
        warn(f"window {window} is no whole number of bins, so it ends at {start + bins * size:g}.")
    fs = 1 / size
    clock = Clock.starting_at(start + size / 2, round(fs) if round(fs, 9) % 1 == 0 else fs, bins)
    width = xr.Variable((), size, {"units": "s"})
    return start + size * np.arange(bins + 1), clock.coords() | {"bin_size": width}
