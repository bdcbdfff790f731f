"""Anipose's triangulated CSV, with six columns for each keypoint."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xdims.model.axes import relabel

_MEASURES = {"score": "likelihood", "error": "error", "ncams": "ncams"}
#: The rotation and shift that the positions have had already. Every row repeats them.
_TRANSFORM = {
    "M": [f"M_{i}{j}" for i in range(3) for j in range(3)],
    "center": [f"center_{i}" for i in range(3)],
}


def _keypoints(ds: xr.Dataset) -> list[str]:
    stems = [str(name)[:-2] for name in ds.variables if str(name).endswith("_x")]
    return [stem for stem in stems if {f"{stem}_y", f"{stem}_z"} <= set(ds.variables)]


def suits(ds: xr.Dataset) -> bool:
    return any(f"{key}_{end}" in ds.variables for key in _keypoints(ds) for end in _MEASURES)


def to_pose(ds: xr.Dataset) -> xr.Dataset:
    keypoints = _keypoints(ds)
    ds = relabel(ds, {ds[f"{keypoints[0]}_x"].dims[0]: "time"})
    columns = {end: [f"{key}_{end}" for key in keypoints] for end in (*"xyz", *_MEASURES)}
    columns = {end: names for end, names in columns.items() if set(names) <= set(ds.variables)}
    arrays = {
        end: np.stack([ds[name].values for name in names], axis=-1).astype(float)
        for end, names in columns.items()
    }
    rest = ds.drop_vars([name for names in columns.values() for name in names])
    for attr, names in _TRANSFORM.items():
        if set(names) <= set(ds.variables) and ds.sizes["time"]:
            rest = rest.drop_vars(names).assign_attrs({attr: [float(ds[x][0]) for x in names]})
    if "fnum" in rest.variables:
        rest = rest.drop_vars("fnum").assign_coords(frame=ds.variables["fnum"])
    position = np.stack([arrays.pop(axis) for axis in "xyz"], axis=-1)
    rest = rest.assign(position=(("time", "keypoint", "space"), position))
    rest = rest.assign({_MEASURES[end]: (("time", "keypoint"), x) for end, x in arrays.items()})
    return rest.assign_coords(keypoint=keypoints, space=[*"xyz"])
