"""Rasters and trial averages."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import UsageError, suggestion
from xdims.plot.canvas import array_on, axes_for, label_of, picked, value_text
from xdims.trials.averaging import trial_average
from xdims.trials.events import Events, check_window, resolve
from xdims.trials.spikes import spikes_of

_MASK_STEPS = 1000
_MOST_LABELS = 12


def raster(
    session: Any,
    events: Events,
    window: tuple[float, float],
    *,
    by: str | None = None,
    unit: Any = None,
    until: Events = None,
    ax: Any = None,
) -> Any:
    """A tick for each spike and a row for each trial. Time that was not observed is white.

    The arguments are those of `xdims.bin_spikes`. ``by`` sorts and colours the trials by one of
    their coordinates. ``unit`` is a unit's label; by default all units are drawn together.
    """
    trials, (start, stop) = resolve(session, events, until), check_window(window)
    spikes = spikes_of(session, trials)
    positions = xr.DataArray(np.arange(len(spikes)), {"unit": spikes.coords["unit"].values}, "unit")
    chosen = np.atleast_1d(picked(positions, "unit", unit).values)
    if by is not None and by not in trials.table:
        raise UsageError(
            f"by= names no trial coordinate {by!r}. {suggestion(by, trials.table.coords)}"
        )
    codes, labels = pd.factorize(
        trials.table[by].values if by else np.zeros(len(trials)), sort=True
    )
    order = np.argsort(np.where(codes < 0, len(labels), codes), kind="stable")
    rows, edges = order.argsort(), np.linspace(start, stop, _MASK_STEPS + 1)
    valid = (
        spikes.valid(trials, edges[:-1], edges[1:])
        .set_dims({"trial": len(trials), "time": _MASK_STEPS, "unit": len(spikes)})
        .values
    )
    ticks = [np.empty((2, 0))]
    for position in chosen:
        counts, times = spikes.between(position, trials.times + start, trials.times + stop)
        trial = np.arange(len(trials)).repeat(counts)
        step = np.minimum(times / (stop - start) * _MASK_STEPS, _MASK_STEPS - 1).astype(int)
        ticks.append(np.array([trial, times + start])[:, valid[trial, step, position]])
    trial, times = np.concatenate(ticks, axis=1)
    trial, ax = trial.astype(int), axes_for(ax)
    seen = np.where(valid[..., chosen].any(axis=-1)[order], 0.94, np.nan)
    extent = (start, stop, -0.5, max(len(trials), 1) - 0.5)
    ax.imshow(
        seen,
        "gray",
        vmin=0,
        vmax=1,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    for code in np.unique(codes):
        own = codes[trial] == code
        colour = "black" if by is None else "grey" if code < 0 else f"C{code}"
        label = None if by is None else "missing" if code < 0 else value_text(labels[code])
        height = rows[trial[own]]
        ax.vlines(times[own], height - 0.5, height + 0.5, colour, linewidth=1, label=label)
    _legend(ax, by, len(labels))
    origin = f" from {events}" if isinstance(events, str) else ""
    ax.set(xlabel=f"time{origin} (s)", ylabel=f"trial, sorted by {by}" if by else "trial")
    ax.set(xlim=(start, stop), title=_title(unit, len(spikes)))
    return ax


def psth(data: Any, by: str | None = None, *, unit: Any = None, ax: Any = None) -> Any:
    """The mean over trials, with a band of one standard error, for each value of ``by``.

    ``data`` is on ``trial`` and ``time``. Counts from `xdims.bin_spikes` are shown in Hz. Any
    other dims, such as ``unit`` unless one is chosen, are averaged first.
    """
    array = picked(array_on(data, "trial", "time"), "unit", unit)
    label, units = label_of(array), array.sizes.get("unit", 0)
    if array.name == "spike_counts" and "bin_size" in array.coords:
        array, label = array / array["bin_size"], "firing rate (Hz)"
    if others := [dim for dim in array.dims if dim not in ("trial", "time")]:
        array = array.sum(others) / array.count(others).where(lambda n: n > 0)
    average, ax = trial_average(array, by).compute(), axes_for(ax)
    dim = next((dim for dim in average.dims if dim != "time"), None)
    for part in (
        (average,) if dim is None else (average.isel({dim: i}) for i in range(average.sizes[dim]))
    ):
        name = None if dim is None else value_text(part[dim].item())
        mean, sem, time = part["mean"].values, part["sem"].values, part["time"].values
        (line,) = ax.plot(time, mean, label=name)
        ax.fill_between(
            time, mean - sem, mean + sem, color=line.get_color(), alpha=0.25, linewidth=0
        )
    _legend(ax, dim, average.sizes.get(dim, 0))
    ax.set(xlabel="time (s)", ylabel=label, title=_title(unit, units))
    return ax


def _legend(ax: Any, title: Any, count: int) -> None:
    if title is not None and 0 < count <= _MOST_LABELS:
        ax.legend(title=str(title), loc="upper left", fontsize="small")


def _title(unit: Any, count: int) -> str:
    return f"unit {unit}" if unit is not None else f"{count} units" if count > 1 else ""
