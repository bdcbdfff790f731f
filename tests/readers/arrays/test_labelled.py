"""Zarr and netCDF that other programs wrote."""

import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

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


def with_a_short_variable(path, values, dtype, rows=None):
    """Its dims grow to 4 by 5 through another variable."""
    with netCDF4.Dataset(path, "w") as file:
        group = file.createGroup("a")
        group.createDimension("trial", rows)
        group.createDimension("lag", None)
        group.createVariable("long", "f4", ["trial", "lag"])[:4, :5] = 1
        kind = group.createVLType("f4", "row") if dtype == "rows" else dtype
        x = group.createVariable("x", kind, ["trial", "lag"])
        for place in np.ndindex(values.shape):
            x[place] = values[place]
    return path


@pytest.mark.parametrize("rows", [None, 4])
@pytest.mark.parametrize(("dtype", "gap"), [("f4", np.nan), (str, "")])
def test_a_short_variable_keeps_its_places(tmp_path, rows, dtype, gap):
    values = np.arange(6).reshape(3, 2).astype(dtype).astype(object)
    expected = np.pad(values, [(0, 1), (0, 3)], constant_values=gap).astype(dtype)
    x = xdims.open(with_a_short_variable(tmp_path / "a.nc", values, dtype, rows), "a").x
    for key in (..., np.s_[1], np.s_[::-2, 1::2], np.s_[3:, 2:], np.s_[[2, 0], 1]):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(x))[key], expected[key])


def test_the_rest_of_short_bytes_is_warned_of(tmp_path):
    path = with_a_short_variable(tmp_path / "a.nc", np.ones((3, 2), "u1"), "u1")
    x = xdims.open(path, "a").x
    with pytest.warns(xdims.XdimsWarning, match=r"only to the shape \(3, 2\).*reads as 255"):
        assert (x.values == 255).sum() == 14
    assert x[:3, :2].values.tolist() == [[1, 1]] * 3


def test_rows_of_any_length_are_ragged(tmp_path):
    cells = np.fromiter(map(np.float32, ([1, 2], [3], [], [4, 5, 6])), object).reshape(2, 2)
    ds = xdims.open(with_a_short_variable(tmp_path / "a.nc", cells, "rows"), "a")
    assert ds.x_flat.values.tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_array_equal(ds.x_count, np.pad([[2, 1], [0, 3]], [(0, 2), (0, 3)]))


def as_stored(path, values, dtype, **attrs):
    """Without xarray's encoding."""
    values = np.array(values, dtype)
    if path.suffix == ".zarr":
        attrs = {key: np.asarray(value).tolist() for key, value in attrs.items()}
        group = zarr.create_group(path)
        group.create_array("x", data=values, dimension_names=["n"], attributes=attrs)
        return path
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", len(values))
        file.createVariable("x", dtype, ["n"])[:] = values
        file["x"].setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("values", "dtype", "attrs", "expected"),
    [
        ([1, -999.9], "f4", {"missing_value": -999.9}, [1, np.nan]),
        ([1, -999], "i2", {"missing_value": "-999"}, [1, np.nan]),
        ([1, -2], "i2", {"_Unsigned": "True"}, [1, 65534]),
        ([-3, -2], "i2", {"_Unsigned": "true", "missing_value": np.int16(-2)}, [65533, np.nan]),
        ([2**30 + 1], "i4", {"scale_factor": np.float32(2)}, [2**31 + 2]),
        ([2**53, -1], "i8", {"missing_value": -1}, [2**53, np.nan]),
        ([0, 10, -1], "f8", {"valid_range": [0, 10], "missing_value": -1}, [0, 10, np.nan]),
        ([0, -2], "i2", {"valid_range": np.int16([0, -2]), "_Unsigned": "true"}, [0, 65534]),
    ],
)
def test_marks_and_scales_apply_however_they_are_typed(store, values, dtype, attrs, expected):
    x = xdims.open(as_stored(store, values, dtype, **attrs)).x
    np.testing.assert_array_equal(x.values.tolist(), expected)


@pytest.mark.parametrize("attrs", [{"valid_range": [0, 9]}, {"valid_min": 0}, {"valid_max": 9}])
def test_values_outside_the_valid_range_are_warned_of(store, attrs):
    x = xdims.open(as_stored(store, [-1, 5, 10], "f4", **attrs)).x
    with pytest.warns(xdims.XdimsWarning, match="'x' holds values outside its valid_range"):
        assert x.values.tolist() == [-1, 5, 10]


def test_labels_and_scalars_may_have_a_valid_range(store):
    valid = {"valid_min": 0}
    ds = xr.Dataset({"weight": ((), 2.0, valid)}, {"depth": ("depth", [0.0, 1], valid)})
    write(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated metadata")
@pytest.mark.parametrize(("dtype", "value"), [("i8", -(2**53) - 1), ("u8", 2**63 + 1)])
def test_the_rounding_of_large_integers_is_warned_of(store, dtype, value):
    x = xdims.open(as_stored(store, [value, 0], dtype, missing_value=0)).x
    with pytest.warns(xdims.XdimsWarning, match="round its integers.*mask_and_scale=False"):
        x.load()
    assert xr.load_dataset(store, mask_and_scale=False).x.values.tolist() == [value, 0]


def test_a_missing_date_of_another_calendar_is_not_its_first_day(store):
    attrs = {"units": "days since 2020-01-01", "calendar": "noleap"}
    with pytest.warns(xdims.XdimsWarning, match="'x' stays numbers.*xarray.decode_cf"):
        ds = xdims.open(as_stored(store, [1, np.nan, 59], "f8", **attrs)).load()
    np.testing.assert_array_equal(ds.x, [1, np.nan, 59])
    assert xr.decode_cf(ds.dropna("n")).x.dt.month.values.tolist() == [1, 3]


def test_threads_may_open_netcdf_at_once(tmp_path):
    def is_read(n):
        return xdims.open(tmp_path / f"{n}.nc").compute(scheduler="sync").identical(ds + n)

    ds = xr.Dataset({name: ("n", np.arange(9.0)) for name in "abcdefgh"}, {"n": np.arange(9)})
    for n in range(8):
        (ds + n).to_netcdf(tmp_path / f"{n}.nc")
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_read, [*range(8)] * 2))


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
