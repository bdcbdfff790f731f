"""Panels for sorted spikes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import SchemaError, UsageError, warn
from xdims.model import ragged
from xdims.plot import trials
from xdims.plot.canvas import legend_beside
from xdims.plot.panels import drawing
from xdims.plot.panels.panel import MOST_VALUES, Panel, Rank, first_part
from xdims.plot.panels.tables import condition_in, has_times
from xdims.spikes.binning import bin_spikes
from xdims.spikes.trains import Spikes, spikes_of
from xdims.timing import spans
from xdims.timing.evidence import doubt_about_spikes
from xdims.timing.seconds import seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES = "spike_times"
#: The trial columns to align to, the most telling first.
_EVENTS = ("clicks_on", "stimOn_times", "start_time", "onset")
_BINS = 200
#: Up to this many spikes are drawn one by one.
_FEW_SPIKES = 3000
_MOST_TRIALS = 1000
#: The spikes from which a unit's mean waveform is taken.
_MOST_SNIPPETS = 200


def panels(ds: xr.Dataset) -> Iterator[Panel]:
    if _TIMES not in ragged.names(ds) or not ds.sizes.get("unit"):
        return
    counts = ds[ragged.parts(_TIMES)[2]]
    totals = counts.sum([dim for dim in counts.dims if dim != "unit"]).values
    if not totals.any():
        return
    kept = max(int(totals.cumsum().searchsorted(MOST_VALUES, "right")), totals.nonzero()[0][0] + 1)
    note = f"first {kept} of {len(totals)} units" if kept < len(totals) else ""
    ds, totals = ds.assign_coords(unit=ds["unit"]).isel(unit=slice(kept)), totals[:kept]
    busiest = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]

    if counts.dims == ("unit",):
        yield Panel(Rank.MAIN, partial(_activity, ds), [_TIMES], [note], may_warn=True)
    event = next((x for x in _EVENTS if has_times(ds, x) and ds[x].dims == ("trial",)), None)
    if event is not None and ds.sizes["trial"] > 1:
        yield from _around(ds.isel(unit=busiest[:1]), event, len(totals))
    few = ds.isel(unit=np.sort(busiest[: drawing.MOST_NAMED]))
    share = f"the {few.sizes['unit']} busiest units" if few.sizes["unit"] < len(busiest) else ""
    means = few.get("waveform_mean")
    if means is not None and "unit" in means.dims and means.ndim in (2, 3) and means.size:
        yield Panel(Rank.SECOND, partial(_mean_waveforms, means), [means.name], [share])
    elif "waveform_sample" in ds.dims and "waveforms" in ragged.names(ds):
        yield Panel(Rank.SECOND, partial(_snippets, few), ["waveforms"], [share])
    if counts.dims == ("unit",) and totals.max() > 20:
        yield Panel(Rank.DETAIL, partial(_intervals, few), [_TIMES], [share])


def _around(one: xr.Dataset, event: str, units: int) -> Iterator[Panel]:
    """A raster and a PSTH of one unit."""
    _, note = first_part(one[event], "trial", _MOST_TRIALS)
    one = one.isel(trial=slice(_MOST_TRIALS))
    window, by, unit = _window(one, event), condition_in(one), one["unit"].item()
    notes = [f"the busiest of {units}" if units > 1 else "", note]

    try:
        counts = bin_spikes(one, event, window, (window[1] - window[0]) / 40)
    except (SchemaError, UsageError):
        return
    if not (counts > 0).any():  # two empty panels would say nothing
        return

    def draw_psth(ax: Axes) -> None:
        trials.psth(counts, by, unit=unit, rate=True, ax=ax)
        ax.set_xlabel(f"time from {event} (s)")

    def draw_raster(ax: Axes) -> None:
        trials.raster(one, event, window, by=by, unit=unit, ax=ax)

    # Markers may be anything, such as a camera's pulses.
    rank = Rank.DETAIL if event == "onset" else Rank.SECOND
    yield Panel(rank, draw_raster, [_TIMES], notes)
    yield Panel(rank, draw_psth, [_TIMES], notes)


def _window(ds: xr.Dataset, event: str) -> tuple[float, float]:
    """A usual trial from its start, as many files hold no spikes between trials."""
    if event != "start_time":
        return -0.5, 1.5
    if has_times(ds, "stop_time", event):
        lengths = seconds(ds["stop_time"], "stop_time") - seconds(ds[event], event)
        if (lengths > 0).any():
            return 0.0, float(f"{np.median(lengths[lengths > 0]):.2g}")
    return 0.0, 4.0


def _activity(ds: xr.Dataset, ax: Axes) -> None:
    """Each unit through the session. Time at which it was not observed is grey."""
    trains, count = spikes_of(ds), int(ds[ragged.parts(_TIMES)[2]].sum())
    start, stop = trains.span() or (0.0, 0.0)
    edges = np.linspace(start, stop if stop > start else start + 1, _BINS + 1)
    if count <= _FEW_SPIKES:
        _ticks(trains, ds.get_index("unit"), edges, ax)
    else:
        _rates(trains, ds.get_index("unit"), edges, ax)
    label = "time (s), unit assumed" if trains.is_assumed else "time (s)"
    ax.set(xlabel=label, xlim=edges[[0, -1]], title=f"{count:,} spikes")
    if doubt := doubt_about_spikes(trains.with_spikes(), trains.is_assumed):
        warn(doubt)


def _ticks(trains: Spikes, units: pd.Index, edges: np.ndarray, ax: Axes) -> None:
    for row, times in enumerate(trains.trains[0]):
        lost = edges[None, [0, -1]]
        if times is not None:
            ax.vlines(times, row - 0.4, row + 0.4, f"C{row % 2 * 2}", lw=0.7, clip_on=False)
            observed = trains.observed[row]
            lost = spans.difference(lost, spans.ALWAYS if observed is None else observed)
        bars = [(start, stop - start) for start, stop in lost]
        ax.broken_barh(bars, (row - 0.5, 1), color=drawing.MISSING, lw=0, zorder=0)
    drawing.name_rows(ax, units)
    ax.set(ylabel="unit", ylim=(-0.5, len(units) - 0.5))


def _rates(trains: Spikes, units: pd.Index, edges: np.ndarray, ax: Axes) -> None:
    """A unit's spikes in each bin, over the time for which it was observed there."""
    from matplotlib.colors import PowerNorm

    rates = np.full((len(trains), _BINS), np.nan)
    for unit, times in enumerate(trains.only_observed().trains[0]):
        if times is not None:
            watched = _seconds_observed(trains.observed[unit], edges)
            is_enough = watched > 0.05 * (edges[1] - edges[0])
            np.divide(np.histogram(times, edges)[0], watched, out=rates[unit], where=is_enough)
    if len(trains) <= 3:
        for name, rate in zip(units, rates, strict=True):
            ax.stairs(rate, edges, baseline=None, label=f" {drawing.short(name)}")
        legend_beside(ax, "unit")
        ax.set(ylabel="firing rate (Hz)", ylim=(0, None))
    else:
        # The root keeps quiet units visible beside busy ones.
        extent = (edges[0], edges[-1], -0.5, len(rates) - 0.5)
        shown = ax.imshow(rates, norm=PowerNorm(0.5, 0), aspect="auto", origin="lower")
        shown.set(extent=extent, interpolation="nearest" if len(rates) < 300 else "antialiased")
        ax.figure.colorbar(shown, ax=ax, label="firing rate (Hz)")
        drawing.name_rows(ax, units)
        ax.set(ylabel="unit", facecolor=drawing.MISSING)


def _seconds_observed(observed: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
    """In each bin. None stands for all the time."""
    if observed is None:
        return np.diff(edges)
    inside = spans.intersection(observed, edges[[0, -1]])
    if not len(inside):
        return np.zeros(len(edges) - 1)
    so_far = np.append(0, np.diff(inside).cumsum()).repeat(2)[1:-1]
    return np.diff(np.interp(edges, inside.ravel(), so_far))


def _intervals(ds: xr.Dataset, ax: Axes) -> None:
    trains = spikes_of(ds)
    edges = np.geomspace(1e-4, 100, 73)
    for name, times in zip(ds.get_index("unit"), trains.trains[0], strict=True):
        if len(times) > 1:
            shares = np.histogram(np.diff(times), edges)[0] / (len(times) - 1)
            ax.stairs(shares, edges, label=f" {drawing.short(name)}")
    legend_beside(ax, "unit")
    assumed = ", unit assumed" if trains.is_assumed else ""
    ax.set(xscale="log", xlabel=f"interval between spikes (s){assumed}")
    ax.set_ylabel("share of intervals")


def _mean_waveforms(waveforms: xr.DataArray, ax: Axes) -> None:
    """On (unit, sample[, channel]), as NWB and the kind ``sorted_spikes`` have them."""
    values = waveforms.transpose("unit", ...).values.astype(float)
    title = "mean waveforms"
    if values.ndim == 3:
        heights = np.nan_to_num(np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1))
        values = values[np.arange(len(values)), :, heights.argmax(axis=1)]
        title += ", each on its largest channel"
    coords = {"unit": waveforms["unit"].values}
    matrix = xr.DataArray(values.T, coords, ("sample", "unit"), "waveform", waveforms.attrs)
    drawing.lines(matrix, ax)
    ax.set_title(title)


def _snippets(ds: xr.Dataset, ax: Axes) -> None:
    flat, _, count = ragged.parts("waveforms")
    ds = ds.assign_coords({count: np.minimum(ds[count].variable, _MOST_SNIPPETS)})
    means = np.full((ds.sizes["unit"], *ds[flat].shape[1:]), np.nan)
    for position in range(ds.sizes["unit"]):  # one at a time, or all between them would be read
        entries, _, _ = ragged.gather(ds.isel(unit=[position]), "waveforms")
        if len(entries):
            means[position] = entries.values.mean(axis=0)
    dims = ("unit", *ds[flat].dims[1:])
    _mean_waveforms(
        xr.DataArray(means, {"unit": ds["unit"].values}, dims, attrs=ds[flat].attrs), ax
    )
    ax.set_title(f"{ax.get_title()}; from each unit's first {_MOST_SNIPPETS} spikes at most")
