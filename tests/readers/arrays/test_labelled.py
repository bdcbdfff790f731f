"""Zarr and netCDF that other programs wrote."""

import json
import os
import pickle

import numpy as np
import pytest
import xarray as xr

import xdims


def write(ds, path, **options):
    if path.suffix == ".zarr":
        ds.to_zarr(path, consolidated=False, **options)
    else:
        ds.to_netcdf(path, **options)


def test_conventions_are_decoded_lazily(store):
    ds = xr.Dataset(
        {
            "x": ("day", [0.5, np.nan]),
            "name": ("day", np.array(["a", "bc"], object)),
            "ok": ("day", [True, False]),
        },
        {"day": np.array(["2024-01-01", "2024-01-02"], "M8[ns]")},
    )
    write(ds, store, encoding={"x": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}})
    back = xdims.open(store)
    assert back.x.chunks
    xr.testing.assert_identical(back.compute(), ds)


def test_a_unit_with_since_is_no_date(store):
    ds = xr.Dataset(
        coords={"time": ("time", [0.0, 1.0], {"units": "seconds since stimulus onset"})}
    )
    write(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_a_series_comes_with_the_trials(store):
    lfp = xr.Dataset({"x": ("time", [1.0])}, {"time": [0.0]})
    trials = xr.Dataset(coords={"trial": [1, 2], "x": ("trial", [5, 6])})
    write(xr.DataTree.from_dict({"acq/lfp": lfp, "trials": trials}), store)
    for group in (None, "lfp"):
        ds = xdims.open(store, group)
        assert (ds.x.size, ds.trial_x.values.tolist()) == (1, [5, 6])


def test_the_pickle_codec_never_runs(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = tmp_path / "a.zarr"
    xr.Dataset({"x": ("row", [1]), "evil": ("row", [1])}).to_zarr(path, zarr_format=2)
    metadata = json.loads((path / "evil/.zarray").read_text())
    metadata |= {"filters": [{"id": "pickle"}], "compressor": None}
    (path / "evil/.zarray").write_text(json.dumps(metadata))
    (path / "evil/0").write_bytes(pickle.dumps(Payload()))
    with pytest.warns(xdims.XdimsWarning, match="evil.*pickle codec"):
        assert list(xdims.open(path).load()) == ["x"]
    assert not (tmp_path / "ran").exists()
