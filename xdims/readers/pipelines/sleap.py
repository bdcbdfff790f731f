"""SLEAP's analysis files: HDF5, and CSV with a row for each instance."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import FormatError
from xdims.model import limits
from xdims.readers.pipelines.parts import check_lengths

_DIMS = {"frame": "time", "track": "individual", "node": "keypoint", "xy": "space"}
#: Each array's name here, and its axes in a file that does not state them.
_ARRAYS = {
    "tracks": ("position", ["track", "xy", "node", "frame"]),
    "point_scores": ("likelihood", ["track", "node", "frame"]),
    "instance_scores": ("instance_scores", ["track", "frame"]),
    "tracking_scores": ("tracking_scores", ["track", "frame"]),
}


def suits(ds: xr.Dataset) -> bool:
    if {"tracks", "node_names"} <= set(ds.variables):
        return True
    return {"track", "frame_idx"} <= set(ds.variables) and bool(_nodes(ds))


def to_pose(ds: xr.Dataset) -> xr.Dataset:
    pose = _from_arrays(ds) if "tracks" in ds.variables else _from_rows(ds)
    pose["position"].attrs["units"] = "pixels"
    pose = pose.assign_coords(space=["x", "y"]).transpose(*_DIMS.values())
    return pose.assign_attrs(ds.attrs)


def _from_arrays(ds: xr.Dataset) -> xr.Dataset:
    arrays = {name: _named(ds, name) for name in _ARRAYS if name in ds.variables}
    tracks = arrays["tracks"]
    labels = {"keypoint": _texts(ds, "node_names"), "individual": _texts(ds, "track_names")}
    if not labels["individual"]:  # nothing was tracked
        labels["individual"] = [f"track_{i}" for i in range(tracks.sizes["individual"])]
    stated = {
        "space": {"a point": 2},
        "keypoint": {"node_names": len(labels["keypoint"])},
        "individual": {"track_names": len(labels["individual"])},
    }
    for word, dim in _DIMS.items():
        sizes = {name: x.sizes[dim] for name, x in arrays.items() if dim in x.dims}
        check_lengths("coordinates" if word == "xy" else f"{word}s", sizes | stated.get(dim, {}))
    pose = xr.Dataset({_ARRAYS[name][0]: x for name, x in arrays.items()}, labels)
    if edges := _texts(ds, "edge_names"):
        pose.attrs["edge_names"] = edges
    return pose


def _named(ds: xr.Dataset, name: str) -> xr.Variable:
    variable, usual = ds.variables[name], _ARRAYS[name][1]
    axes = variable.attrs.get("dims", usual if ds.attrs.get("transpose", True) else usual[::-1])
    axes = json.loads(axes) if isinstance(axes, str) else list(axes)
    if sorted(axes) != sorted(usual) or variable.ndim != len(usual):
        raise FormatError(
            f"{name} has {variable.ndim} axes, taken to be {axes}, and SLEAP's are {usual} in "
            "some order. Export the analysis file again, or open it without schema=."
        )
    return xr.Variable([_DIMS[axis] for axis in axes], variable.data)


def _texts(ds: xr.Dataset, name: str) -> list[str]:
    return ds[name].values.astype(str).tolist() if name in ds.variables else []


def _nodes(ds: xr.Dataset) -> list[str]:
    stems = [str(name)[:-2] for name in ds.variables if str(name).endswith(".x")]
    return [stem for stem in stems if f"{stem}.y" in ds.variables]


def _from_rows(ds: xr.Dataset) -> xr.Dataset:
    nodes, frames = _nodes(ds), ds["frame_idx"].values
    if frames.dtype.kind not in "iu" or (frames < 0).any():
        raise FormatError("frame_idx must count frames from 0. Export the analysis file again.")
    names = pd.Series(ds["track"].values, dtype=object).fillna("")
    untracked = "track_0" if (names == "").all() else "untracked"
    tracks, individuals = pd.factorize(names.replace("", untracked).astype(str))
    if (again := pd.MultiIndex.from_arrays([frames, tracks]).duplicated()).any():
        raise FormatError(
            f"frame {frames[again][0]} has several instances of one track, or of none. "
            "Track them in SLEAP, or open it without schema= for its rows."
        )
    shape = (int(frames.max(initial=-1)) + 1, len(individuals))
    limits.spend(24 * shape[0] * shape[1] * len(nodes))

    def spread(columns: list[str]) -> np.ndarray:
        """Frames without an instance have no row."""
        cube = np.full((*shape, len(columns)), np.nan)
        cube[frames, tracks] = np.stack([ds[name].values for name in columns], axis=-1)
        return cube

    dims = list(_DIMS.values())
    position = np.stack([spread([f"{node}.{axis}" for node in nodes]) for axis in "xy"], axis=-1)
    pose = xr.Dataset(
        {"position": (dims, position)}, {"individual": list(individuals), "keypoint": nodes}
    )
    if set(scores := [f"{node}.score" for node in nodes]) <= set(ds.variables):
        pose["likelihood"] = dims[:3], spread(scores)
    if "instance.score" in ds.variables:
        pose["instance_scores"] = dims[:2], spread(["instance.score"])[..., 0]
    return pose
