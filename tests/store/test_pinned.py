"""The stores in ``pinned`` are of each format version. They, and `expected`, must never change."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims


def expected():
    session = xr.Dataset(
        {
            "signal": (
                ("time", "channel"),
                np.arange(12, dtype="f4").reshape(6, 2),
                {"units": "V"},
            ),
            "a:b c": ("time", np.arange(6, dtype="i2"), {"scale_factor": 2.0}),
            "z": ("channel", [1 + 2j, np.nan]),
            "half": ((), np.float16(0.5)),
        },
        {
            "time": ("time", np.arange(6) / 10, {"units": "s"}),
            "fs": 10.0,
            "channel": ["µ1", "µ2"],
            "bad": ("channel", [False, True]),
            "note": ("trial", np.array(["x", None], object)),
            "day": ("trial", np.array(["2024-01-02", "NaT"], "M8[s]")),
            "wait": ("trial", np.array([5, 6], "m8[ms]")),
            "side": ("trial", pd.Categorical(["L", "R"], ordered=True)),
            "n": ("trial", pd.array([1, None], "Int32")),
            "spike_times_entry": pd.RangeIndex(700, 703),
            "spike_times_flat": ("spike_times_entry", [0.1, 0.2, 0.3]),
            "spike_times_start": ("unit", [700, 702]),
            "spike_times_count": ("unit", [2, 1]),
        },
        {
            "rig": {"gain": None, "span": (1, np.inf)},
            "start": dt.datetime(2024, 1, 2),
            "raw": b"\0",
        },
    )
    stacked = xr.Dataset({"x": (("a", "b"), [[1, 2]])}, {"a": ["p"], "b": [3, 4]}).stack(
        c=["a", "b"]
    )
    return xr.DataTree.from_dict({"rat 1/day": session, "stacked": stacked}, name="study")


@pytest.mark.parametrize("name", ["v1.zarr", "v1.nc", "v1.mat", "v2.zarr"])
def test_each_version_opens_identically(name):
    path = Path(__file__).parent / "pinned" / name
    tree = xdims.open_tree(path).compute()
    xr.testing.assert_identical(tree, expected())
    for found, wanted in zip(tree.subtree, expected().subtree, strict=True):
        dtypes = [[(k, v.dtype) for k, v in x.variables.items()] for x in (found, wanted)]
        assert dtypes[0] == dtypes[1]
        assert repr(found.attrs) == repr(wanted.attrs)
    assert xdims.verify(path).ok
