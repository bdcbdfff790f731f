"""NWB's extension ndx-pose, in which each keypoint is a series."""

from __future__ import annotations

from collections.abc import Mapping
from posixpath import basename, dirname

import numpy as np
import xarray as xr

from xdims.errors import FormatError, UsageError, collected_warnings, listing
from xdims.files.source import Source
from xdims.model.axes import relabel
from xdims.readers.contract import Contents, find_group
from xdims.readers.nested.contents import Nested
from xdims.readers.pipelines.pose_folders import Results


def suits(ds: xr.Dataset) -> bool:
    return ds.attrs.get("neurodata_type") == "PoseEstimationSeries" and "signal" in ds


def to_pose(ds: xr.Dataset) -> xr.Dataset:
    return _joined(ds, {ds.attrs.get("series", "keypoint"): ds})


def gather(source: Source, contents: Contents, group: str | None) -> xr.Dataset | None:
    """The series of one PoseEstimation, with the session's trials and units."""
    if isinstance(contents, Nested | Results):
        return None
    with collected_warnings():  # they may concern any other series
        nodes = contents.nodes()
    series = {path: ds for path, ds in nodes.items() if suits(ds)}
    if not series:
        return None
    under = find_group(group or "", nodes)
    paths = [path for path in series if not under or path.startswith(f"{under}/")]
    if not paths:
        return None
    homes = list(dict.fromkeys(map(dirname, paths)))
    if under in homes:  # 3-D estimates hold each camera's own
        homes, paths = [under], [path for path in paths if dirname(path) == under]
    if len(homes) > 1:
        raise UsageError(
            f"it holds several pose estimates, as for several animals or cameras: "
            f"{listing(homes)}. Open one with open(path, {homes[0]!r}, schema='pose') (--group)."
        )
    attrs = nodes[homes[0]].attrs if homes[0] in nodes else {}
    order = [f"{homes[0]}/{name}" for name in np.ravel(attrs.get("nodes", ()))]
    paths = order if sorted(order) == sorted(paths) else paths
    ds = _joined(contents.dataset(paths[0]), {path: series[path] for path in paths})
    return ds.assign_attrs({key: x for key, x in attrs.items() if key != "neurodata_type"})


def _joined(base: xr.Dataset, series: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """``base`` is the first of the series, with whatever comes with it."""
    first, one = next(iter(series.items()))
    for path, ds in series.items():
        if _layout(ds) != _layout(one) or not ds["signal"].coords.equals(one["signal"].coords):
            raise FormatError(
                f"{first} and {path} differ in their clock, shape or unit, so they make no one "
                "array. Open each by its name, as the group."
            )
    pose = base.drop_vars(["signal", "confidence"], errors="ignore")
    pose["position"] = xr.Variable.concat(
        [ds["signal"].variable for ds in series.values()], "keypoint"
    )
    if any("confidence" in ds for ds in series.values()):
        clock = one["signal"].dims[0]
        unknown = xr.Variable(clock, np.full(one.sizes[clock], np.nan))
        scores = [ds.variables.get("confidence", unknown) for ds in series.values()]
        pose["likelihood"] = xr.Variable.concat(scores, "keypoint")
    pose = pose.assign_coords(keypoint=[basename(path) for path in series])
    own = ("neurodata_type", "series", "description", "comments")
    pose.attrs = {key: value for key, value in base.attrs.items() if key not in own}
    if "sample" in pose.dims:  # the reader has warned that its timestamps are no clock
        pose = relabel(pose, {"sample": "time"}, {"time": "timestamps"})
    return pose.transpose("time", "keypoint", ...)


def _layout(ds: xr.Dataset) -> tuple[object, ...]:
    return ds["signal"].shape, ds["signal"].attrs.get("units")
