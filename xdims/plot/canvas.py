"""What all pictures share: their axes, labels and data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import UsageError, listing, require, warn
from xdims.events.kinds import Intervals
from xdims.events.spans import check_overlap, spans_of
from xdims.model.masks import EVENT_TIME, is_aligned, masked
from xdims.timing import spans
from xdims.timing.seconds import are_dates, origin_of, seconds, stated_unit, states_unit
from xdims.timing.timeline import Timeline, is_timed, stated_fs, timeline

_SHADE = (0.9, 0.65, 0.1)


def axes_for(ax: Any) -> Any:
    if ax is None:
        return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    return ax


def with_units(name: object, units: object) -> str:
    return f"{name} ({units})" if units else str(name)


def label_of(array: xr.DataArray) -> str:
    return with_units(str(array.name or "value").replace("_", " "), array.attrs.get("units"))


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def line_with_band(ax: Any, x: Any, centre: Any, reach: Any, **style: Any) -> None:
    """``reach`` is half of the band's width, or None for no band."""
    (line,) = ax.plot(x, centre, **style)
    if reach is not None:
        ax.fill_between(x, centre - reach, centre + reach, color=line.get_color(), alpha=0.25, lw=0)


@dataclass(frozen=True)
class TimeAxis:
    """Where each sample is drawn: in seconds, unless its clock counts something else."""

    index: pd.Index
    label: str
    #: None unless it is a clock of times that increase.
    line: Timeline | None = None


def time_axis(obj: xr.Dataset | xr.DataArray) -> TimeAxis:
    """Warns as `timeline` does, so call it once for a picture."""
    index = obj.get_index("time")
    if "time" not in obj.coords:
        return TimeAxis(index, "time (bins)")
    time = obj["time"].variable
    if not is_timed(obj):
        return TimeAxis(index, with_units("time", stated_unit(time)))
    label = "time (s)" if states_unit(time) else "time (s), unit assumed"
    if not index.is_monotonic_increasing:
        return TimeAxis(pd.Index(seconds(time, "time", origin=origin_of(obj))), label)
    if states_unit(time):  # then a rate that went stale, as after coarsen, misleads nobody
        obj = without_rate(obj)
    line, stated = timeline(obj), stated_fs(obj)
    return TimeAxis(line.index, "time (s)" if stated and stated == line.rate else label, line)


def running_dim(data: object) -> str:
    """The dim that a picture has across: ``phase`` for warped data, and otherwise ``time``."""
    dims = getattr(data, "dims", ())
    return "phase" if "phase" in dims and "time" not in dims else "time"


def phase_axis(array: xr.DataArray) -> TimeAxis:
    return TimeAxis(array.get_index("phase"), "phase")


def mark_events(ax: Any, array: xr.DataArray) -> None:
    """A line and a name at each event of warped data."""
    phase = array["phase"]
    if "phase" not in array.coords or not phase.size:
        return
    events = range(math.floor(phase.values.min()), math.ceil(phase.values.max()) + 1)
    names = dict(enumerate(phase.attrs.get("events", ())))
    ax.vlines(events, 0, 1, "grey", "dotted", lw=0.8, transform=ax.get_xaxis_transform())
    ax.set_xticks(events, [f"{k}\n{names.get(k, '')}".strip() for k in events])


def shade(ax: Any, data: Any, array: xr.DataArray, axis: TimeAxis, given: Intervals | None) -> None:
    """Shade intervals, the darker the more trials lie in them. ``array`` is a part of ``data``."""
    if given is None or not len(axis.index):
        return
    found, count = _on_axis(spans_of(data, given), array, axis, _is_plain(given))
    edges, places = np.unique(found.ravel(), return_inverse=True)
    shares = np.bincount(places, np.tile([1, -1], len(found))).cumsum()[:-1] / count
    if (shown := shares > 0).any():
        bars = np.c_[edges[:-1], np.diff(edges)][shown]
        colours = [(*_SHADE, 0.3 * share) for share in shares[shown]]
        place = {"transform": ax.get_xaxis_transform(), "zorder": 0}
        ax.broken_barh(bars, (0, 1), facecolors=colours, lw=0, label="_intervals", **place)


def _is_plain(given: Intervals) -> bool:
    """Whether they are pairs of numbers, as opposed to a table."""
    return isinstance(given, list | tuple | np.ndarray | xr.DataArray) and not are_dates(given)


def _on_axis(
    found: np.ndarray, array: xr.DataArray, axis: TimeAxis, is_plain: bool
) -> tuple[np.ndarray, int]:
    """The spans to draw, and the number of trials that they come from.

    Around events, plain numbers are places on the axis, and tables are in session time. Where only
    the other reading shows anything, that one is taken, with a warning.
    """
    is_warped, ends = running_dim(array) == "phase", np.array([axis.index.min(), axis.index.max()])
    ends = np.array([np.floor(ends[0]), np.ceil(ends[1])]) if is_warped else ends
    direct = spans.intersection(found, ends)
    if not is_plain and not (
        is_aligned(array) if is_warped else "time" in array.dims and is_timed(array)
    ):
        raise UsageError(
            f"intervals= is a table of times, which have no place on the axis {axis.label!r}. "
            "Give pairs of numbers on that axis."
        )
    if not is_aligned(array) or (is_plain and len(direct)):
        check_overlap(found, ends[0], ends[1], "the picture")
        return direct, 1
    places, times = _warped_edges(array) if is_warped else (ends, _event_times(array) + ends)
    times = times[~np.isnan(times).any(axis=1)]
    each = [np.interp(spans.intersection(found, row[[0, -1]]), row, places) for row in times]
    moved = np.concatenate([spans.NEVER, *each])
    if len(moved) and is_plain:
        warn("intervals is taken in session time, as it misses the picture's own axis.")
    elif not len(moved) and len(direct):
        warn("intervals is taken on the picture's own axis, as it misses the trials' session time.")
        return direct, 1
    elif times.size:
        check_overlap(found, times.min(), times.max(), "the trials")
    return moved, len(times)


def _event_times(array: xr.DataArray) -> np.ndarray:
    return array[EVENT_TIME].values.reshape(-1, 1)


def _warped_edges(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The bins' edges as phases, and in each trial's session time."""
    steps = array["phase"].attrs.get("steps", ())
    places = np.concatenate([*(k + np.arange(n) / n for k, n in enumerate(steps)), [len(steps)]])
    centres = (places[:-1] + places[1:]) / 2
    is_whole = len(centres) == array.sizes["phase"] and np.allclose(centres, array["phase"])
    if not is_whole or "bin_size" not in array.coords:
        raise UsageError(
            "To place intervals= that are in session time, it needs every bin that warp gave, "
            "and bin_size. Draw them all and use ax.set_xlim, or give pairs of phases."
        )
    sizes = seconds(array["bin_size"].transpose(..., "phase"), "bin_size").reshape(-1, len(centres))
    return places, _event_times(array) + np.pad(sizes.cumsum(axis=1), ((0, 0), (1, 0)))


def without_rate(obj: Any) -> Any:
    obj = obj.drop_vars("fs", errors="ignore")
    obj.attrs = {key: value for key, value in obj.attrs.items() if key != "fs"}
    return obj


def array_on(data: Any, *dims: str, source: str = "open") -> xr.DataArray:
    """The DataArray, or a Dataset's one variable on ``dims``, with NaN in masked cells."""
    if isinstance(data, xr.Dataset):
        names = [name for name, x in data.data_vars.items() if set(dims) <= set(x.dims)]
        if len(names := [name for name in names if name == "signal"] or names) > 1:
            raise UsageError(f"Pass one of the Dataset's variables: {listing(names)}.")
        data = data[names[0]] if names else data
    if not isinstance(data, xr.DataArray) or not set(dims) <= set(data.dims):
        found = f" on ({listing(data.dims)})" if isinstance(data, xr.DataArray) else ""
        raise UsageError(
            f"Expected a DataArray on ({listing(dims)}), as from {source}; "
            f"got a {type(data).__name__}{found}."
        )
    return masked(data)


def mean_onto(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """The mean over all other dims, without NaN and bad channels."""
    if not (others := [dim for dim in array.dims if dim not in dims]):
        return array
    array = array.where(array["bad"] != 1) if "bad" in array.coords else array
    return array.sum(others) / array.count(others).where(lambda n: n > 0)


def picked(obj: Any, dim: str, labels: Any) -> Any:
    if labels is None:
        return obj
    if dim not in obj.dims:
        raise UsageError(f"There is no {dim} {labels!r}. It has no dim {dim}.")
    for label in np.atleast_1d(labels).tolist():
        if label not in (index := obj.get_index(dim)):
            raise UsageError(f"There is no {dim} {label!r}. Choose from: {listing(index, 10)}.")
    return obj.sel({dim: np.asarray(labels) if np.ndim(labels) else labels})
