import numpy as np
import pytest
import xarray as xr

import xdims

SCHEMA = {
    "dims": {"trial": {"aliases": "rep"}},
    "coords": {"time": {"aliases": "t", "units": "s"}, "gain": {"dims": "trial", "default": 1.0}},
    "variables": {
        "lfp": {
            "aliases": "x",
            "dims": ["trial", "time", "channel"],
            "units": "V",
            "dtype": "float32",
        }
    },
    "attrs": {"rig": {"default": "A"}, "day": {"aliases": "d", "type": "int"}},
}
RAW = xr.Dataset(
    {"x": (("t", "rep"), np.arange(6).reshape(3, 2), {"units": "mV"})},
    {"t": ("t", [8, 9, 10], {"units": "ms"})},
    {"d": 3.0},
)


def test_coerce_does_everything_lazily_and_once(no_compute):
    lazy = RAW.chunk()
    with no_compute():
        ds = xdims.coerce(lazy, SCHEMA)
        again = xdims.coerce(ds, SCHEMA)
    assert lazy.identical(RAW)
    xr.testing.assert_identical(again, ds)
    assert ds.lfp.dims == ("trial", "time", "channel")
    np.testing.assert_array_equal(ds.lfp.values[..., 0], (RAW.x.T / 1000).astype("f4"), strict=True)
    assert (ds.time.values.tolist(), ds.fs) == ([0.008, 0.009, 0.01], 1000)
    assert (ds.gain.values.tolist(), ds.attrs) == ([1, 1], {"day": 3, "rig": "A"})


def test_a_data_array_stays_one():
    array = xdims.coerce(RAW.x.assign_attrs(d=1), SCHEMA)
    assert (array.name, array.units, array.day, array.shape) == ("lfp", "V", 1, (2, 3, 1))
    xr.testing.assert_identical(xdims.coerce(array, SCHEMA), array)


def test_a_selected_label_returns_as_a_dim():
    ds = xr.Dataset({"y": (("a", "b"), np.eye(2))}, {"a": [5, 6]})
    back = xdims.coerce(ds.sel(a=6), {"variables": {"y": {"dims": ["a", "b"]}}})
    xr.testing.assert_identical(back, ds.sel(a=[6]))


def cast(values, dtype):
    return xdims.coerce(xr.Dataset({"x": ("i", values)}), {"variables": {"x": {"dtype": dtype}}}).x


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        (np.nan, "int"),
        (0.5, "int"),
        (300, "uint8"),
        (-1, "uint64"),
        (2.0**63, "int64"),
        (2**53 + 1, "float64"),
        (1e300, "float32"),
        (2, "bool"),
        (np.nan, "bool"),
        (1j, "float"),
        ("007", "int"),
    ],
)
def test_lossy_casts_are_refused(value, dtype):
    import dask.array as da

    with pytest.raises(xdims.SchemaError, match="x: .*cast"):
        cast([value], dtype)
    with pytest.raises(xdims.SchemaError, match="x: .*cast"):
        cast(da.from_array(np.array([value])), dtype).compute()


@pytest.mark.parametrize(
    ("values", "dtype"), [([255.0], "uint8"), ([0.0, 1.0], "bool"), ([0.1], "f4")]
)
def test_faithful_casts(values, dtype):
    np.testing.assert_array_equal(cast(values, dtype).values, np.array(values, dtype), strict=True)


def test_units_with_an_offset_and_units_that_do_not_convert():
    ds = xr.Dataset({"x": ("i", [0, 10], {"units": "degC"})})
    assert xdims.coerce(ds, {"variables": {"x": {"units": "K"}}}).x.values.tolist() == [
        273.15,
        283.15,
    ]
    with pytest.raises(xdims.SchemaError, match="'degC' cannot be converted to 'V'"):
        xdims.coerce(ds, {"variables": {"x": {"units": "V"}}})


def oriented(shape, dims, **known):
    coords = {dim: {"dims": dim} for dim in known}
    data = {"y": np.zeros(shape), **{dim: np.arange(size) for dim, size in known.items()}}
    return xdims.from_dict(data, schema={"variables": {"y": dims}, "coords": coords}).y


def test_orientation_rests_on_lengths_then_on_the_declared_order():
    two = {"dims": ["trial", "time"]}
    assert oriented((9, 4), two, time=9).shape == (4, 9)
    assert oriented((9, 4), two).shape == (9, 4)
    assert oriented((9,), two, time=9).shape == (1, 9)
    assert oriented((9, 1), {"dims": ["time"]}).shape == (9,)
    assert oriented((2, 9, 3), {"dims": ["...", "time"]}, time=9).shape == (2, 3, 9)
    assert oriented((4, 4), two | {"source_dims": ["time", "trial"]}).dims == ("trial", "time")


@pytest.mark.parametrize(
    ("shape", "dims", "message"),
    [
        ((9, 9), ["trial", "time"], "cannot decide.*dims="),
        ((9, 4, 3), ["trial", "time", "unit"], "cannot decide"),
        ((8, 4), ["trial", "time"], r"\(8, 4\) does not fit"),
    ],
)
def test_an_orientation_in_doubt_is_refused(shape, dims, message):
    with pytest.raises(xdims.SchemaError, match=message):
        oriented(shape, {"dims": dims}, time=9)


def test_ragged_arrays_are_renamed_and_converted():
    spec = {"aliases": "st", "dims": "unit", "units": "s", "source_units": "ms"}
    ds = xdims.from_dict({"st": [[9], [1, 2]]}, schema={"coords": {"spike_times": spec}})
    assert xdims.ragged.rows(ds.isel(unit=0), "spike_times") == [0.009]
