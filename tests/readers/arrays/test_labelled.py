"""Zarr and netCDF that other programs wrote."""

import json
import os
import pickle

import netCDF4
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


def with_gaps(path, dtype, format="NETCDF4", **attrs):
    """Its second cell is masked and its last unwritten, and no attribute names their mark."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("n", 4)
        x = file.createVariable("x", dtype, ["n"])
        x[:3] = np.ma.array([1, 2, 3], mask=[False, True, False])
        x.setncatts(attrs)
    return path


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({}, [1, np.nan, 3, np.nan]),
        ({"scale_factor": np.float32(2)}, [2, np.nan, 6, np.nan]),
        ({"missing_value": np.float32(3)}, [1, np.nan, np.nan, np.nan]),
        ({"units": "days since 2024-01-01"}, np.array(["2024-01-02", "", "2024-01-04", ""], "M8")),
    ],
)
def test_a_masked_or_unwritten_float_is_missing(tmp_path, format, dtype, attrs, expected):
    x = xdims.open(with_gaps(tmp_path / "a.nc", dtype, format, **attrs)).x
    assert x.chunks
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(x)), expected)


def test_unwritten_labels_and_scalars_are_missing(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("depth", 2)
        file.createVariable("depth", "f8", ["depth"])[0] = 5
        file.createVariable("weight", "f4")
    expected = xr.Dataset({"weight": np.nan}, {"depth": [5, np.nan]})
    xr.testing.assert_identical(xdims.open(path), expected)


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8"])
def test_a_masked_or_unwritten_integer_is_warned_of(tmp_path, dtype):
    x, fill = xdims.open(with_gaps(tmp_path / "a.nc", dtype)).x, netCDF4.default_fillvals[dtype]
    with pytest.warns(xdims.XdimsWarning, match=rf"a\.nc.*'x' holds {fill}.*x != {fill}"):
        x = x.load()
    assert x.dtype == dtype
    np.testing.assert_array_equal(x.where(x != fill), [1, np.nan, 3, np.nan])


def test_bytes_and_named_marks_leave_the_default_a_value(tmp_path):
    ds = xr.Dataset({"pixel": ("n", np.array([255], "u1")), "count": ("n", [-32767])})
    ds.to_netcdf(path := tmp_path / "a.nc", encoding={"count": {"dtype": "i2", "_FillValue": 0}})
    xr.testing.assert_equal(xdims.open(path), ds)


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
