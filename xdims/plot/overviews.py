"""A first look at any data."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims import ecog
from xdims.errors import UsageError, XdimsError, collected_warnings, require, warn
from xdims.exporters.frames import as_dataset
from xdims.model import ragged
from xdims.plot import kinds, models, signals, trials
from xdims.plot.canvas import label_of, time_axis
from xdims.schema.coercion import coerce
from xdims.spikes.binning import bin_spikes
from xdims.timing.evidence import doubt_about_spikes
from xdims.timing.seconds import origin_of, seconds, stated_unit, states_unit
from xdims.timing.timeline import stated_fs
from xdims.trials.averaging import trial_average

#: Draws on the axes that it is given as ``ax``.
Panel = Callable[..., Any]

_MOST_PANELS = 4
_MOST_TRACES = 32
_MOST_LINES = 4
_MOST_VALUES = 2 * 10**7
#: Each with its window. Many files hold no spikes between trials.
_EVENTS = {"clicks_on": (-0.5, 1.5), "start_time": (0.0, 4.0), "onset": (-0.5, 3.0)}
_CONDITIONS = ("choice", "response", "trial_type", "condition", "type")


def overview(obj: xr.Dataset | xr.DataArray | xr.DataTree, *, figure: Any = None) -> Any:
    """A figure of up to four panels that suit the data. Of long signals it shows the start."""
    if isinstance(obj, xr.DataTree):
        nodes = {node.path.strip("/"): node.to_dataset() for node in obj.subtree}
    else:
        nodes = {"": as_dataset(obj)}
    found: list[tuple[str, Panel]] = []
    for makers in ((_task, _spikes, _posterior, kinds.panels, _series), (_anything,)):
        each = (
            (name, panel) for kind in makers for name, ds in nodes.items() for panel in kind(ds)
        )
        found = found or list(itertools.islice(each, _MOST_PANELS))
    if not found:
        raise UsageError("it holds no array of numbers to draw. `xdims info` shows what it holds.")
    if figure is None:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure()
    columns = min(len(found), 2)
    rows = -(-len(found) // columns)
    figure.set(
        size_inches=(6.4 * columns + 2 * (columns == 1), 4.4 * rows), layout_engine="constrained"
    )
    cells = figure.subfigures(rows, columns, squeeze=False).flat
    for cell, (name, panel) in zip(cells, found, strict=False):
        ax = cell.add_subplot()
        with collected_warnings():
            panel(ax=ax)
        ax.set_title(": ".join(filter(None, (name, ax.get_title()))), fontsize="medium")
    return figure


def _condition(ds: xr.Dataset | xr.DataArray) -> str | None:
    """A trial coordinate with a few values, none of them rare."""
    names = [str(name) for name, x in ds.coords.items() if x.dims == ("trial",)]
    for name in sorted(names, key=lambda name: (*_CONDITIONS, name).index(name)):
        counts = pd.Series(ds[name].values).astype(str).value_counts()
        if 2 <= len(counts) <= 4 and counts.min() >= 3:
            return name
    return None


def _task(ds: xr.Dataset) -> Iterator[Panel]:
    try:
        session = coerce(ds, "clicks_session")
    except XdimsError:
        return
    yield functools.partial(_psychometric, session)
    counts = session["click_side"].count("click").values
    yield functools.partial(
        models.clicks_trial, session.isel(trial=np.argsort(counts)[len(counts) // 2])
    )
    if "click" not in ds.dims:  # else _spikes has its turn
        yield from _spikes(session)
    if "spike_counts" in session:
        yield functools.partial(trials.psth, session["spike_counts"], "choice")


def _psychometric(session: xr.Dataset, ax: Any) -> None:
    evidence = (session["n_right_clicks"] - session["n_left_clicks"]).to_series()
    groups = pd.qcut(evidence, 8, labels=False, duplicates="drop").fillna(0)
    choices = xr.DataArray(session["choice"].values, dims="trial")
    average = trial_average(choices, groups.to_numpy())
    ax.errorbar(evidence.groupby(groups).mean(), average["mean"], average["sem"], fmt="ko-")
    ax.set(xlabel="right − left clicks", ylabel="share of right choices", ylim=(-0.03, 1.03))
    ax.set_title(f"{len(evidence)} trials")


def _spikes(ds: xr.Dataset) -> Iterator[Panel]:
    if "spike_times" not in ragged.names(ds) or not ds.sizes.get("unit"):
        return
    counts, holder = ds["spike_times_count"], ds.variables[ragged.parts("spike_times")[0]]
    units, origin = stated_unit(holder), origin_of(ds)
    cells = (x for x in ragged.row_list(ds, "spike_times")[0] if x is not None)
    rows = [seconds(x, "spike_times", units=units, origin=origin).ravel() for x in cells]
    rows = [np.sort(row[~np.isnan(row)]) for row in rows if not np.isnan(row).all()]
    if doubt := doubt_about_spikes(
        rows, not states_unit(holder)
    ):  # the panels themselves are quiet
        warn(doubt)
    event = next((name for name in _EVENTS if name in ds.coords and ds[name].size > 1), None)
    if event is not None:
        best = counts.sum([dim for dim in counts.dims if dim != "unit"]).values.argmax()
        window, by = _EVENTS[event], _condition(ds)
        unit = ds.get_index("unit")[best]
        yield functools.partial(trials.raster, ds, event, window, by=by, unit=unit)
        yield lambda ax: trials.psth(
            bin_spikes(ds.isel(unit=[best]), event, window, 0.05), by, unit=unit, rate=True, ax=ax
        )
    if counts.dims == ("unit",):
        yield functools.partial(_activity, ds, rows or [np.zeros(1)])


def _activity(ds: xr.Dataset, rows: list[np.ndarray], ax: Any) -> None:
    start, stop = min(row[0] for row in rows), max(row[-1] for row in rows)
    edges = np.linspace(start, max(stop, start + 1), 201)
    rates = bin_spikes(ds, [0], edges=edges)[0].values.T / (edges[1] - edges[0])
    mesh = ax.pcolormesh(edges, np.arange(len(rates) + 1) - 0.5, rates)
    ax.figure.colorbar(mesh, ax=ax, label="firing rate (Hz)")
    ticks = range(0, len(rates), -(-len(rates) // 20))
    ax.set_yticks(ticks, ds.get_index("unit")[ticks])
    ax.set(xlabel="time (s)", ylabel="unit", title="the whole session")


def _posterior(ds: xr.Dataset) -> Iterator[Panel]:
    if "m" in ds and "latent" in ds["m"].dims:
        yield functools.partial(models.latents, ds)


def _numbers(ds: xr.Dataset) -> list[xr.DataArray]:
    """The largest first."""
    arrays = [
        ds[name]
        for name, x in ds.variables.items()
        if name in ds.data_vars and x.dtype.kind in "biuf" and x.size > 1
    ]
    return sorted(arrays, key=lambda array: -array.size)


def _series(ds: xr.Dataset) -> Iterator[Panel]:
    for array in _numbers(ds):
        if {"keypoint", "space"} <= set(array.dims):
            continue  # it has pictures of its own
        clock = next((dim for dim in ("time", "sample") if dim in array.dims), None)
        if "freq" in array.dims and {"time", "time_win"} & set(array.dims):
            yield functools.partial(signals.spectrogram, array)
        elif clock == "time" and "trial" in array.dims:
            yield functools.partial(trials.psth, array, _condition(array))
        elif clock is not None:
            width = array.size // array.sizes[clock]
            yield from _signal(array.isel({clock: slice(max(_MOST_VALUES // width, 2))}), clock)


def _signal(array: xr.DataArray, clock: str) -> Iterator[Panel]:
    with suppress(XdimsError), collected_warnings():
        array = ecog.to_grid(array)
    is_grid = {"AP", "ML"} <= set(array.dims)
    flat = (ecog.to_flat(array) if is_grid else array).transpose(clock, ...)
    others = flat.dims[1:]
    flat = flat.assign_coords({dim: flat[dim] for dim in others})  # so positions outlast thinning
    each = max(int(_MOST_TRACES ** (1 / max(len(others), 1))), 1)
    some = flat.isel({dim: slice(None, None, -(-flat.sizes[dim] // each)) for dim in others})
    yield functools.partial(_some_traces, some, flat.size // flat.sizes[clock])
    if is_grid and array.ndim == 3:
        spread = array.std(clock, keep_attrs=True).rename("standard deviation")
        yield functools.partial(signals.grid_map, spread)
    if flat.shape[1:] == (2,) and not {"channel", "ch"} & set(others):
        yield functools.partial(_path, flat)
    elif array.name == "signal" and array.sizes[clock] >= 64 and (fs := _sure_rate(array)):
        size = min(array.sizes[clock] // 6 / fs, 1.0)
        if size * fs >= 8:
            yield lambda ax: signals.spectrogram(ecog.spectrogram(some, window_size=size), ax=ax)


def _sure_rate(array: xr.DataArray) -> float | None:
    """The clock's rate, if it states one and there is no doubt that it is in Hz."""
    if "fs" not in array.coords or "time" not in array.dims:
        return None
    if "time" not in array.coords:
        return stated_fs(array)
    with collected_warnings() as doubts:
        line = time_axis(array).line
    return None if line is None or doubts else line.rate


def _some_traces(some: xr.DataArray, total: int, ax: Any) -> None:
    count = some.size // len(some)
    signals.traces(some, ax=ax).set_title(f"{count} of {total} traces" if count < total else "")


def _path(position: xr.DataArray, ax: Any) -> None:
    x, y = position[:: -(-len(position) // 50_000)].values.T
    ax.plot(x, y, linewidth=0.4)
    across, up = (f"{label_of(position)}, {name}" for name in _column_names(position))
    ax.set(xlabel=across, ylabel=up, title="path")


def _column_names(matrix: xr.DataArray) -> list[str]:
    labels = matrix.get_index(matrix.dims[1])
    return [name if isinstance(name, str) else f"column {name}" for name in labels]


def _anything(ds: xr.Dataset) -> Iterator[Panel]:
    rows = [ds[ragged.parts(name)[0]].rename(name) for name in ragged.names(ds)]
    columns = [
        ds[name] for name in ds.coords if name not in ds.dims and name not in ragged.bookkeeping(ds)
    ]
    for array in [*_numbers(ds), *(rows or columns)]:
        if array.dtype.kind in "biuf" and array.size > 1:
            yield functools.partial(_plain, array.squeeze(drop=True))


def _plain(array: xr.DataArray, ax: Any) -> None:
    array = array.isel(dict.fromkeys(sorted(array.dims, key=array.sizes.__getitem__)[:-2], 0))
    as_lines = array.ndim == 1 or min(array.shape) <= _MOST_LINES
    array = array.T if as_lines and array.shape[0] < array.shape[-1] else array
    steps = {dim: -(-n // (20_000 if as_lines else 1000)) for dim, n in array.sizes.items()}
    some = array.isel({dim: slice(None, None, n) for dim, n in steps.items()})
    values = some.values.astype(float)
    if as_lines:
        lines = ax.plot(np.arange(len(values)) * steps[array.dims[0]], values, linewidth=0.7)
        ax.set(xlabel=array.dims[0], ylabel=label_of(array))
        if array.ndim == 2:
            ax.legend(lines, _column_names(array), loc="upper right", fontsize="small")
    else:
        extent = (-0.5, array.shape[1] - 0.5, array.shape[0] - 0.5, -0.5)
        image = ax.imshow(values, aspect="auto", extent=extent, interpolation="nearest")
        ax.figure.colorbar(image, ax=ax, label=label_of(array))
        ax.set(xlabel=array.dims[1], ylabel=array.dims[0])
