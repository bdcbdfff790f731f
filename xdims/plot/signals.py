"""Traces, maps of a grid, and spectrograms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.ecog.grids import to_flat
from xdims.ecog.power import normalize_spectrogram
from xdims.errors import UsageError, collected_warnings, listing
from xdims.events.kinds import Intervals
from xdims.model.arrays import is_lazy
from xdims.model.masks import is_aligned
from xdims.plot.canvas import (
    TimeAxis,
    array_on,
    axes_for,
    label_of,
    mark_events,
    mean_onto,
    phase_axis,
    running_dim,
    shade,
    time_axis,
    value_text,
    with_units,
    without_rate,
)
from xdims.timing import observed
from xdims.timing.timeline import timeline

#: About as many as a screen has pixels across.
_COLUMNS = 2000
_MOST_LABELS = 20


def _extremes(block: np.ndarray, first: int, step: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The lowest and highest value in each run of ``step`` rows. ``block`` starts at ``first``."""
    starts = np.maximum(np.arange(first // step * step, first + len(block), step) - first, 0)
    return first // step, np.fmin.reduceat(block, starts), np.fmax.reduceat(block, starts)


def envelope(data: Any, step: int) -> np.ndarray:
    """(run, low or high, channel). Lazy data passes through a chunk at a time."""
    if is_lazy(data):
        import dask

        blocks, firsts = data.rechunk({1: -1}).to_delayed().ravel(), np.cumsum([0, *data.chunks[0]])
        tasks = [
            dask.delayed(_extremes)(x, int(i), step) for x, i in zip(blocks, firsts, strict=False)
        ]
        parts = dask.compute(*tasks)
    else:
        parts = (_extremes(data, 0, step),)
    out = np.full((-(-len(data) // step), 2, data.shape[1]), np.nan)
    for first, low, high in parts:
        rows = out[first : first + len(low)]
        rows[:, 0], rows[:, 1] = np.fmin(rows[:, 0], low), np.fmax(rows[:, 1], high)
    return out


def _visible_gaps(axis: TimeAxis, step: int) -> np.ndarray:
    """The first sample after each gap that is wide enough to see."""
    if (line := axis.line) is None:
        if not axis.index.is_monotonic_increasing or isinstance(axis.index, pd.RangeIndex):
            return np.empty(0, np.int64)
        with collected_warnings():  # frames have gaps as seconds do
            line = timeline(xr.Dataset(coords={"time": np.asarray(axis.index, np.float64)}))
    # Where every few steps are a gap, only the wide ones break the line, or little would be left.
    if line.rate is None or (step == 1 and len(line.gaps) < len(line) / 20):
        return line.gaps
    return line.gaps[(line.at(line.gaps) - line.at(line.gaps - 1)) * line.rate > 3 * step]


def _mark(ax: Any, index: pd.Index, invalid: np.ndarray, cuts: np.ndarray) -> None:
    place = {"transform": ax.get_xaxis_transform()}
    if len(invalid):
        ends = np.asarray(index[np.minimum(invalid.ravel(), len(index) - 1)], np.float64)
        bars = np.c_[ends[::2], ends[1::2] - ends[::2]]
        ax.broken_barh(bars, (0, 1), color="C3", alpha=0.15, label="not valid", **place)
    if len(cuts):
        ax.vlines(np.asarray(index[cuts]), 0, 1, "grey", "dashed", label="cut", lw=0.8, **place)


def traces(
    signal: Any, *, spacing: float | None = None, intervals: Intervals | None = None, ax: Any = None
) -> Any:
    """Each channel against time, one above the other, with bad ones in grey.

    A long signal is drawn as the lowest and highest value under each pixel, and never loaded
    whole. ``spacing`` is the distance between traces, in the signal's units. The line breaks
    in gaps. Spans that are not ``valid`` are shaded, and cuts are dashed. Warped data is drawn
    against ``phase``, with its events marked. ``intervals`` are shaded too, as in `psth`.
    """
    clock = "sample" if "sample" in getattr(signal, "dims", ()) else running_dim(signal)
    invalid = np.empty((0, 2), np.int64)
    # What is masked in an epoch is filler, whereas bad samples are worth a look.
    if isinstance(signal, xr.Dataset | xr.DataArray) and not is_aligned(signal):
        invalid = observed.invalid_runs(signal)
    array = array_on(signal.drop_vars("valid") if len(invalid) else signal, clock)
    array = to_flat(array) if {"AP", "ML"} <= set(array.dims) else array
    others = [dim for dim in array.dims if dim != clock]
    if not array.size:
        raise UsageError(f"There is nothing to draw: its sizes are {dict(array.sizes)}.")
    data = array.variable.transpose(clock, ...).data.reshape(array.sizes[clock], -1)
    step = 1 if len(data) <= 2 * _COLUMNS else -(-len(data) // _COLUMNS)
    is_labelled = clock == "time" and clock in array.coords
    axis = time_axis(array) if is_labelled else TimeAxis(array.get_index(clock), "sample")
    axis = phase_axis(array) if clock == "phase" else axis
    times = np.asarray(axis.index[::step], np.float64)
    values = np.array(data, np.float64)[:, None] if step == 1 else envelope(data, step)
    breaks = np.empty(0, int) if clock == "phase" else -(-_visible_gaps(axis, step) // step)
    times, values = np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)
    times, values = times.repeat(values.shape[1]), values.reshape(-1, data.shape[1])
    ax = axes_for(ax)
    ax.set(xlabel=axis.label, xmargin=0)
    _mark(ax, axis.index, invalid, observed.cut_positions(array))
    shade(ax, signal, array, axis, intervals)
    if clock == "phase":
        mark_events(ax, array)
    if values.shape[1] == 1:
        ax.plot(times, values[:, 0], linewidth=0.7)
        ax.set_ylabel(label_of(array))
        return ax
    sizes = {dim: array.sizes[dim] for dim in others}
    bad = (
        array.coords["bad"].variable.set_dims(sizes).values.ravel() == 1
        if "bad" in array.coords
        else np.zeros(values.shape[1], bool)
    )
    table = pd.DataFrame(values).replace([np.inf, -np.inf], np.nan)
    spans = (table.quantile(0.99) - table.quantile(0.01))[~bad | bad.all()]
    spacing = spacing or float(f"{np.nan_to_num(spans[spans > 0].quantile(0.75), nan=1):.2g}")
    for row, (_, column) in enumerate((table - table.median()).items()):
        colour = "0.8" if bad[row] else "C0"
        ax.plot(
            times, column.to_numpy() + row * spacing, colour, linewidth=0.6, zorder=2 - bad[row]
        )
    names = pd.MultiIndex.from_product([array.get_index(dim) for dim in others])
    rows = range(0, len(names), -(-len(names) // _MOST_LABELS))
    ax.set_yticks(
        [row * spacing for row in rows], [" ".join(map(value_text, names[row])) for row in rows]
    )
    named = " × ".join(str(dim) for dim in others if "_dim_" not in str(dim)) or array.name
    ax.set_ylabel(
        with_units(named, f"{spacing:g} {array.attrs.get('units', '')}".strip() + " apart")
    )
    ax.set_ylim(-spacing, len(names) * spacing)
    return ax


def grid_map(values: Any, *, ax: Any = None, **style: Any) -> Any:
    """One value for each electrode, with anterior up. Bad electrodes are blank and crossed.

    ``style`` goes to ``pcolormesh``.
    """
    array = array_on(values, "AP", "ML", source="ecog.to_grid")
    if array.ndim != 2:
        raise UsageError(
            f"A map has only AP and ML, and this has {listing(array.dims)}. Reduce it first."
        )
    array = (
        array.assign_coords(AP=array["AP"], ML=array["ML"])
        .sortby(["AP", "ML"])
        .transpose("AP", "ML")
    )
    marks = array.coords["bad"] == 1 if "bad" in array.coords else xr.zeros_like(array, bool)
    bad, ax = marks.broadcast_like(array).transpose("AP", "ML").values, axes_for(ax)
    across, along = array["ML"].values, array["AP"].values
    mesh = ax.pcolormesh(
        across, along, np.where(bad, np.nan, array.values), shading="nearest", **style
    )
    rows, columns = bad.nonzero()
    ax.scatter(across[columns], along[rows], s=18, color="grey", marker="x", linewidths=0.8)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(array))
    ax.set(xlabel="ML (medial → lateral)", ylabel="AP (posterior → anterior)", aspect="equal")
    ax.locator_params(integer=True)
    return ax


def spectrogram(power: Any, *, db: bool = True, ax: Any = None, **style: Any) -> Any:
    """The result of `xdims.ecog.spectrogram`, averaged over any other dims, without bad channels.

    ``db`` shows a density in decibels. ``style`` goes to ``pcolormesh``.
    """
    clock = "time" if "time" in getattr(power, "dims", ()) else "time_win"
    array = array_on(power, clock, "freq", source="ecog.spectrogram")
    # Any rate that it states is the signal's, and not that of its windows.
    array, clock = without_rate(array), "time"
    if "time" not in array.dims:
        array = array.drop_vars("time", errors="ignore").rename(time_win="time")
    axis = time_axis(array)
    array = array.assign_coords(time=np.asarray(axis.index))
    label, is_density = label_of(array), db and "normalization" not in array.attrs
    array = mean_onto(array, clock, "freq")
    if (step := -(-array.sizes[clock] // _COLUMNS)) > 1:
        array = (
            array.reset_coords(drop=True).coarsen({clock: step}, boundary="trim").reduce(np.mean)
        )
    array = array.transpose("freq", clock).compute()
    if is_density:
        if (array < 0).any():
            raise UsageError("It has negative values, so it is no power density. Pass db=False.")
        array = normalize_spectrogram(array, "db")
        label = label.replace("(", "(dB re 1 ", 1) if "(" in label else f"{label} (dB)"
    ax, values = axes_for(ax), np.ma.masked_invalid(array.values)
    mesh = ax.pcolormesh(
        array[clock], array["freq"], values, shading="nearest", **{"rasterized": True, **style}
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(
        xlabel=axis.label, ylabel=with_units("frequency", array["freq"].attrs.get("units", "Hz"))
    )
    return ax
