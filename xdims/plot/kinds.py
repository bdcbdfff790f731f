"""Overviews of what pipelines write: poses, imaged cells, and a task's states."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xdims.model import ragged
from xdims.plot import signals
from xdims.plot.canvas import label_of
from xdims.timing.seconds import seconds

_MOST_POINTS = 20_000
_MOST_LABELS = 16
_MOST_TRIALS = 60
_MOST_PIXELS = 2 * 10**8


def panels(ds: xr.Dataset) -> Iterator[Callable[..., Any]]:
    if "position" in ds and {"time", "keypoint", "space"} <= set(ds["position"].dims):
        position = ds["position"].isel(time=slice(None, None, -(-ds.sizes["time"] // _MOST_POINTS)))
        if position.size and position.sizes["space"] > 1:
            yield functools.partial(_paths, position)
            yield functools.partial(_middles, position)
    if "image_mask" in ds.variables and ds["image_mask"].ndim == 3 and ds["image_mask"].size:
        yield functools.partial(_cells, ds["image_mask"])
    visits = [name for name in ragged.names(ds) if name.endswith("_visits")]
    if visits and "start_time" in ds.coords and ds.sizes.get("trial"):
        yield functools.partial(_states, ds.isel(trial=slice(_MOST_TRIALS)), visits)


def _paths(position: xr.DataArray, ax: Any) -> None:
    """A colour for each animal, or for each keypoint if there is only one."""
    dim = "individual" if position.sizes.get("individual", 0) > 1 else "keypoint"
    for label in position.get_index(dim):
        x, y = position.sel({dim: label}).transpose("space", ...).values[:2]
        ax.plot(x.ravel(), y.ravel(), ".", markersize=1.5, label=str(label))
    across, up = (f"{label_of(position)}, {name}" for name in position.get_index("space")[:2])
    ax.set(xlabel=across, ylabel=up, aspect="equal", title="where each point was")
    if position.sizes[dim] <= _MOST_LABELS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", markerscale=6)


def _middles(position: xr.DataArray, ax: Any) -> None:
    count = position.count("keypoint")
    middle = (position.sum("keypoint") / count.where(count > 0)).drop_vars("fs", errors="ignore")
    signals.traces(middle.rename("position"), ax=ax).set_title("mean of the keypoints")


def _cells(masks: xr.DataArray, ax: Any) -> None:
    roi, down, across = masks.dims
    some = masks.isel({roi: slice(max(_MOST_PIXELS // masks[0].size, 1))})
    image = (some / some.max([down, across]).where(lambda top: top > 0)).fillna(0).max([roi])
    ax.imshow(image.values, "magma", interpolation="nearest")
    ax.set(xlabel=across, ylabel=down, title=f"{len(some)} of {len(masks)} ROIs")


def _states(ds: xr.Dataset, names: list[str], ax: Any) -> None:
    starts = seconds(ds["start_time"], "start_time")
    for number, name in enumerate(names):
        entries, _, counts = ragged.gather(ds, name)
        trial = np.arange(len(starts)).repeat(np.nan_to_num(counts.values).astype(int))
        enters, leaves = (seconds(entries, name).reshape(-1, 2) - starts[trial, None]).T
        if len(trial):
            label = name.removesuffix("_visits") if number < _MOST_LABELS else None
            ax.barh(trial, leaves - enters, 0.9, enters, color=f"C{number}", label=label)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    ax.set(xlabel="time from start_time (s)", ylabel="trial", title="states")
