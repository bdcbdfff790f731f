"""Rasters and trial averages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import UsageError, require, warn
from xdims.events.kinds import Events, Intervals, Window
from xdims.events.resolving import resolve
from xdims.plot.canvas import (
    TimeAxis,
    array_on,
    axes_for,
    label_of,
    line_with_band,
    mark_events,
    mean_onto,
    phase_axis,
    picked,
    running_dim,
    shade,
    time_axis,
    value_text,
)
from xdims.spikes.trains import Session, spikes_of
from xdims.timing.arguments import check_window
from xdims.timing.seconds import seconds
from xdims.trials.averaging import conditions_of, trial_average

_MASK_STEPS = 1000
_MOST_COLOURS = 10


@dataclass(frozen=True)
class _Groups:
    title: str | None
    codes: np.ndarray  # for each trial; -1 where its condition is missing
    labels: list[str]

    @classmethod
    def of(cls, obj: xr.Dataset | xr.DataArray, by: Any) -> _Groups:
        if not (conditions := conditions_of(obj, by)):
            return cls(None, np.zeros(obj.sizes["trial"], int), [""])
        names, codes, values = zip(*conditions, strict=True)
        known, joint = (np.array(codes) >= 0).all(axis=0), np.full(obj.sizes["trial"], -1)
        found, joint[known] = np.unique(np.array(codes).T[known], axis=0, return_inverse=True)
        labels = [
            ", ".join(value_text(own[i]) for own, i in zip(values, row, strict=True))
            for row in found
        ]
        return cls(", ".join(map(str, names)), joint, labels)

    def style(self, code: int) -> dict[str, Any]:
        """Many groups get a gradient of colours, and only some of them a label."""
        count = len(self.labels)
        if code < 0 or self.title is None:
            return {"color": "grey", "label": "missing"} if code < 0 else {"color": "black"}
        if count <= _MOST_COLOURS:
            return {"color": f"C{code}", "label": self.labels[code]}
        colour = require("matplotlib", "plot", "Plotting").colormaps["viridis"](0.9 * code / count)
        is_shown = code % -(-count // _MOST_COLOURS) == 0
        return {"color": colour, "label": self.labels[code] if is_shown else None}

    def legend(self, ax: Any) -> None:
        if self.title is not None and ax.get_legend_handles_labels()[0]:
            ax.legend(title=self.title, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def raster(
    session: Session,
    events: Events,
    window: Window,
    *,
    by: Any = None,
    unit: Any = None,
    until: Events | None = None,
    ax: Any = None,
    spikes: str | None = None,
) -> Any:
    """A tick for each spike and a row for each trial. Time that was not observed is white.

    The arguments are those of `xdims.bin_spikes`. ``by``, as in `xdims.trial_average`, sorts and
    colours the trials. ``unit`` is one or more labels; by default all units are drawn together.
    """
    trials, (start, stop) = resolve(session, events, until), check_window(window)
    trains, groups = spikes_of(session, trials, spikes), _Groups.of(trials.table, by)
    trains.warn_if_missed(trials, (start, stop))
    positions = xr.DataArray(np.arange(len(trains)), {"unit": trains.coords["unit"].values}, "unit")
    chosen = np.atleast_1d(picked(positions, "unit", unit).values)
    order = np.argsort(np.where(groups.codes < 0, len(groups.labels), groups.codes), kind="stable")
    rows, edges = order.argsort(), np.linspace(start, stop, _MASK_STEPS + 1)
    sizes = {"trial": len(trials), "time": _MASK_STEPS, "unit": len(trains)}
    valid = trains.valid(trials, edges[:-1], edges[1:]).set_dims(sizes).values
    ticks = [np.empty((2, 0))]
    for position in chosen:
        counts, times = trains.between(position, trials.times + start, trials.times + stop)
        trial = np.arange(len(trials)).repeat(counts)
        step = np.minimum(times / (stop - start) * _MASK_STEPS, _MASK_STEPS - 1).astype(int)
        ticks.append(np.array([trial, times + start])[:, valid[trial, step, position]])
    trial, times = np.concatenate(ticks, axis=1)
    trial, ax, seen = trial.astype(int), axes_for(ax), valid[..., chosen].any(axis=-1)
    place = {"extent": (start, stop, -0.5, max(len(trials), 1) - 0.5), "origin": "lower"}
    greys = np.where(seen[order], 0.94, np.nan)
    ax.imshow(greys, "gray", vmin=0, vmax=1, aspect="auto", interpolation="nearest", **place)
    for code in np.unique(groups.codes[seen.any(axis=1)]):
        own = groups.codes[trial] == code
        height = rows[trial[own]]
        ax.vlines(times[own], height - 0.5, height + 0.5, linewidth=1, **groups.style(code))
    groups.legend(ax)
    origin = f" from {events}" if isinstance(events, str) else ""
    ax.set(xlabel=f"time{origin} (s)", xlim=(start, stop), title=_title(unit, len(chosen)))
    ax.set_ylabel(f"trial, sorted by {groups.title}" if groups.title else "trial")
    return ax


def psth(
    data: Any,
    by: Any = None,
    *,
    unit: Any = None,
    rate: bool = False,
    intervals: Intervals | None = None,
    ax: Any = None,
) -> Any:
    """The mean over trials, with a band of one standard error, for each condition.

    Parameters
    ----------
    data : DataArray on ``trial`` and ``time`` or ``phase``
        Any other dims are averaged first, without bad channels. Warped data has its events marked.
    by
        As in `xdims.trial_average`.
    unit : label or list, optional
    rate : bool
        Divide counts by the width of their bins, which gives Hz. Warped trials have their own.
    intervals : optional
        To shade. Pairs of numbers are places on the axis. A table, or its name, is in session
        time, and is the darker the more trials lie in it.
    """
    if "spike_bin" in getattr(data, "dims", ()) and "time" not in data.dims:
        data = data.rename(spike_bin="time")
    along = running_dim(data)
    array = array_on(data, "trial", along, source="bin_spikes or epoch")
    array = picked(array, "unit", unit)
    label, units, whole = label_of(array), array.sizes.get("unit", 0), array
    axis = phase_axis(array) if along == "phase" else time_axis(array)
    if rate:
        array, label = array / _bin_widths(array, axis), "firing rate (Hz)"
    elif array.name == "spike_counts" and "units" not in array.attrs:
        label = "spike counts (per bin)"
    groups, array = _Groups.of(array, by), mean_onto(array, "trial", along)
    if len(groups.labels) > max(_MOST_COLOURS, array.sizes["trial"] / 2):
        warn(
            f"{groups.title} has {len(groups.labels)} values in {array.sizes['trial']} trials, so "
            "there is little to average. Group them first, as with pandas.qcut."
        )
    average = trial_average(array, np.where(groups.codes < 0, np.nan, groups.codes)).compute()
    ax, time = axes_for(ax), np.asarray(axis.index)
    for code in np.flatnonzero(average["n"].any(along).values).tolist():
        mean, sem = (average[name].isel(condition=code).values for name in ("mean", "sem"))
        line_with_band(ax, time, mean, sem, **(groups.style(code) if groups.title else {}))
    groups.legend(ax)
    shade(ax, data, whole, axis, intervals)
    if along == "phase":
        mark_events(ax, whole)
    ax.set(xlabel=axis.label, ylabel=label, title=_title(unit, units))
    return ax


def _bin_widths(counts: xr.DataArray, axis: TimeAxis) -> Any:
    """In seconds."""
    if "units" in counts.attrs:
        raise UsageError(f"rate=True is for counts, and these are in {counts.attrs['units']}.")
    if "warp(" in str(counts.attrs.get("history", "")):
        raise UsageError(
            "rate=True is for counts, and these are the means of a warped signal. Warp the spikes "
            "themselves, or turn the counts into rates before warping."
        )
    steps = np.empty(0)
    if "time" in counts.coords:
        if axis.line is None:
            seconds(counts["time"], "time")  # which refuses frames, with the remedy
        steps = np.abs(np.diff(np.asarray(axis.index)))
    if "phase" in counts.dims and "steps" in counts["phase"].attrs:
        _refuse_merged_phases(counts["phase"])
    if "bin_size" not in counts.coords:
        if axis.line is None or not steps.size or not np.allclose(steps, steps[0]):
            raise UsageError("rate=True needs the coordinate bin_size, or regular times.")
        return 1 / axis.line.fs
    widths = xr.Variable(counts["bin_size"].dims, seconds(counts["bin_size"], "bin_size"))
    if steps.size and widths.dims in ((), ("time",)):
        each = np.broadcast_to(widths.values, len(steps) + 1)
        usual = (each[1:] + each[:-1]) / 2
        nearest = (steps / usual).argmin()  # some bins may have been left out
        if not np.isclose(steps[nearest], usual[nearest]):
            raise UsageError(
                f"bin_size is {usual[nearest]:g} s, but the bins lie {steps[nearest]:g} s apart, "
                "as after coarsen. Divide the counts by their width yourself, and leave out "
                "rate=True."
            )
    return widths.where(widths > 0)


def _refuse_merged_phases(phase: xr.DataArray) -> None:
    """``coarsen`` sums the counts, and averages their ``bin_size``."""
    steps = np.take(phase.attrs["steps"], phase.values.astype(int), mode="clip")
    places = phase.values * steps - 0.5
    is_thinned = len(places) > 1 and (np.abs(np.diff(places)) > 1.5).all()
    if is_thinned or not np.allclose(places, places.round()):
        raise UsageError(
            "These are not the bins that warp gave, as after coarsen, so bin_size may not be their "
            "width. Warp with fewer steps, or divide the counts yourself and leave out rate=True."
        )


def _title(unit: Any, count: int) -> str:
    is_one = unit is not None and not np.ndim(unit)
    return f"unit {unit}" if is_one else f"{count} units" if count > 1 else ""
