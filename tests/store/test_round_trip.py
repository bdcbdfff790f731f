"""What is saved comes back identical, and plain xarray can read it."""

import datetime as dt
import json
import tempfile
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import xdims


def same_value(a, b):
    assert type(a) is type(b), (a, b)
    if isinstance(a, dict):
        assert list(a) == list(b)
        same_value(list(a.values()), list(b.values()))
    elif isinstance(a, list | tuple):
        assert len(a) == len(b)
        for x, y in zip(a, b, strict=True):
            same_value(x, y)
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        same_value(a.tolist(), b.tolist())
    else:
        assert a is b or a == b or (a != a and b != b), (a, b)


def same(back, ds):
    """Stricter than xarray's identical: dtypes, types of attrs, and order count too."""
    back, ds = back.compute(), ds.compute()
    assert list(back.variables) == list(ds.variables)
    assert set(back.coords) == set(ds.coords)
    same_value(back.attrs, ds.attrs)
    for name, variable in ds.variables.items():
        assert (back[name].dims, back[name].dtype) == (variable.dims, variable.dtype)
        same_value(back[name].attrs, variable.attrs)
        if name not in ds.xindexes:
            same_value(back[name].values, variable.values)
    assert set(back.xindexes) == set(ds.xindexes)
    for name in ds.xindexes:
        pd.testing.assert_index_equal(back.indexes[name], ds.indexes[name], exact=False)


def plain(path):
    with xr.open_zarr(path) if path.suffix == ".zarr" else xr.open_dataset(path) as ds:
        return ds.load()


def round_trip(ds, path):
    xdims.save(ds, path, overwrite=True)
    same(xdims.open(path), ds)
    return plain(path)


BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
COLUMNS = {
    "str": pd.Index(["a", None, ""], dtype="str"),
    "string": pd.Index(["a", None, "b"], dtype="string"),
    "categorical": pd.Categorical(["b", None, "a"], categories=["b", "a", "unused"], ordered=True),
    "int categories": pd.Categorical([10, 30, 10]),
    "binned": pd.cut([1.0, 5.0, np.nan], [0, 2, 6]),
    "Int64": pd.array([1, None, 2**62 + 1], dtype="Int64"),
    "UInt8": pd.array([1, None, 3], dtype="UInt8"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "Float32": pd.array([0.5, None, 1], dtype="Float32"),
    "zoned": pd.DatetimeIndex(["2024-03-31 01:00", None, "2024-03-31 04:00"], tz=BERLIN),
    "intervals": pd.IntervalIndex.from_breaks([0, 1, 2.5, 4], closed="left"),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "none in text": np.array(["a", None, ""], dtype=object),
    "nan in text": np.array(["a", np.nan, "<NA>"], dtype=object),
    "mixed": np.array([1, "a", (2.5, None)], dtype=object),
    "nul": np.array(["a\0b", "é", "\ud800"]),
    "bytes": np.array([b"a", b"\xff\x00x", b""]),
    "variable text": np.array(["a", "bb", ""], dtype="T"),
    "complex64": np.array([1j, np.nan, complex(np.inf, -1)], dtype="c8"),
    "float16": np.array([0.1, np.nan, 6e4], dtype="f2"),
    "big-endian": np.arange(3, dtype=">i4"),
    "default fill": np.array([255, 0, 1], dtype="u1"),
    "uint64": np.array([2**64 - 1, 2**64 - 2, 0], dtype="u8"),
    "bool": np.array([True, False, True]),
    "dates": np.array(["2024-01-01T00:00:00.000000001", "NaT", "1900"], dtype="M8[ns]"),
    "durations": np.array([1, "NaT", -5], dtype="m8[ms]"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_kind_of_column(kind, store):
    ds = xr.Dataset({"x": ("row", COLUMNS[kind])}, {"c": ("row", COLUMNS[kind])})
    round_trip(ds, store)
    round_trip(ds.isel(row=slice(0, 0)), store)


@pytest.mark.parametrize("kind", ["str", "categorical", "Int64", "zoned", "intervals", "dates"])
def test_every_kind_of_index(kind, store):
    round_trip(xr.Dataset({"x": ("row", [1, 2, 3])}, {"row": COLUMNS[kind]}), store)


@pytest.mark.parametrize("kind", ["bool", "dates", "durations", "uint64", "default fill"])
def test_plain_xarray_sees_the_values(kind, store):
    seen = round_trip(xr.Dataset({"x": ("row", COLUMNS[kind])}), store)
    np.testing.assert_array_equal(seen.x.values, COLUMNS[kind])


def test_plain_xarray_sees_labels_and_attrs(store):
    ds = xr.Dataset(
        {"x": (("trial", "time"), np.eye(2), {"units": "V"})},
        {"time": [0.0, 0.5], "side": ("trial", pd.Categorical(["L", "R"])), "fs": 2.0},
        {"subject": "m1"},
    )
    seen = round_trip(ds, store)
    assert set(seen.coords) == {"time", "side", "fs"}
    assert seen.side.values.tolist() == ["L", "R"]
    assert (seen.x.units, seen.subject) == ("V", "m1")


def test_indexes_of_every_shape(store):
    ds = xr.Dataset({"x": (("a", "b"), np.eye(2, 3))}, {"a": ["u", "v"], "b": [3, 1, 2]})
    round_trip(ds.stack(z=["a", "b"]), store)
    assert xdims.open(store).sel(a="v", b=1).x == 1
    round_trip(ds.drop_indexes("b"), store)
    round_trip(ds.assign_coords(code=("b", [7, 8, 9])).set_xindex("code"), store)
    round_trip(ds.assign_coords(b=pd.RangeIndex(10, 4, -2)), store)
    round_trip(ds.isel(a=0, b=0), store)


ATTRS = {
    "dict": {"a": {1: np.float32(2)}, "b": np.arange(3, dtype="i2")},
    "none": None,
    "bool": True,
    "datetime": dt.datetime(2024, 1, 2, 3, tzinfo=BERLIN),
    "date": dt.date(2024, 1, 2),
    "timestamp": pd.Timestamp("2024-01-01 00:00:00.000000001", tz="UTC"),
    "bytes": b"\xff",
    "one": ["a"],
    "mixed": [1, "a"],
    "empty": [],
    "blank": "",
    "tuple": (1, 2),
    "nan": float("nan"),
    "huge": 2**80,
    "matrix": np.eye(2),
    "coordinates": "x",
    "scale_factor": 10,
    "add_offset": 1,
    "missing_value": 1,
    "_FillValue": 2,
    "dtype": "bool",
    "units": "seconds since stimulus onset",
    "xdims_format_version": 99,
    "NAME": "n",
    "a/b": 1,
    3: "three",
}


def test_attrs_keep_their_types_and_are_not_acted_on(store):
    ds = xr.Dataset({"x": ("row", [1, 2, 3], ATTRS)}, attrs=ATTRS)
    assert round_trip(ds, store).x.values.tolist() == [1, 2, 3]


def test_zarr_metadata_is_strict_json(tmp_path):
    xdims.save(xr.Dataset({"x": ("row", [np.nan], ATTRS)}, attrs=ATTRS), tmp_path / "a.zarr")
    files = list((tmp_path / "a.zarr").rglob("zarr.json"))
    assert len(files) == 2
    for file in files:
        json.loads(file.read_text(), parse_constant=pytest.fail)


def test_awkward_names_stay_inside_the_store(store):
    names = ["a/b", "a_b", "A_B", "../../up", "..", "", " ", "zarr.json", "__x", "é", "n" * 300, 5]
    ds = xr.Dataset({name: ("a dim/", [i]) for i, name in enumerate(names)})
    ds = ds.assign_coords({"my coord": ("a dim/", [1.0]), "a dim/": ["z"]})
    seen = round_trip(ds, store)
    assert (len(seen.data_vars), len(seen.coords)) == (len(names), 2)
    assert list(store.parent.iterdir()) == [store]


def test_a_variable_named_like_a_dim(store):
    ds = xr.Dataset({"x": (("a", "b"), np.eye(2))}, {"b": (("a", "b"), np.ones((2, 2)))})
    round_trip(ds, store)


def test_stale_encodings_do_not_cut_labels_or_values(store, tmp_path):
    first = xr.Dataset({"x": ("area", np.array([1], "i2"))}, {"area": ["V1"]})
    first.to_netcdf(tmp_path / "theirs.nc")
    xdims.save(first, store)
    more = xr.Dataset({"x": ("area", [0.5, 70000, np.nan])}, {"area": ["CA1", "CA3", "DG"]})
    for reopened in (plain(tmp_path / "theirs.nc"), xdims.open(store).load()):
        round_trip(xr.concat([reopened, more], "area").compute(), store)


def test_saving_off_the_chunk_grid_over_the_lazy_source(store):
    ds = xr.Dataset({"x": (("time", "ch"), np.arange(600.0).reshape(100, 6))})
    for change in (
        lambda d: d.isel(time=slice(3, None, 2)),
        lambda d: d.transpose(),
        lambda d: d.chunk(time=(1, 50, 49), ch=4),
    ):
        xdims.save(ds, store, overwrite=True, chunks={"time": 7})
        lazy = xdims.open(store)
        assert lazy.x.chunks is not None
        xdims.save(change(lazy), store, overwrite=True, chunks={"time": 10, "ch": 3})
        same(xdims.open(store), change(ds))


def test_zarr_2_to_3(tmp_path):
    ds = xr.Dataset({"x": ("time", [1.0, np.nan])}, {"time": [0.0, 1.0], "n": ("time", ["a", "b"])})
    ds.to_zarr(tmp_path / "two.zarr", zarr_format=2)
    for opened in (xr.open_zarr(tmp_path / "two.zarr"), xdims.open(tmp_path / "two.zarr")):
        xdims.save(opened, tmp_path / "three.zarr", overwrite=True)
        xr.testing.assert_identical(xdims.open(tmp_path / "three.zarr").compute(), ds)


def test_data_arrays(store):
    array = xr.DataArray([1, 2], {"time": [0.0, 1.0]}, attrs={"units": "V"})
    for name, stored in ((None, "data"), ("lfp", "lfp")):
        xdims.save(array.rename(name), store, overwrite=True)
        same(xdims.open(store), array.to_dataset(name=stored))


def test_trees(store):
    nodes = {
        "/": xr.Dataset(coords={"unit": [4, 5]}, attrs={"lab": None}),
        "/z last": xr.Dataset({"x": (("time", "unit"), np.eye(3, 2))}, {"time": [0.0, 1, 2]}),
        "/a/deep": xr.Dataset({"x": ("time", [1])}, {"time": [9.0]}),
        "/empty": xr.Dataset(),
    }
    tree = xr.DataTree.from_dict(nodes, name="session")
    xdims.save(tree, store)
    back = xdims.open_tree(store)
    xr.testing.assert_identical(back.compute(), tree)
    assert list(back.children) == list(tree.children)
    xr.testing.assert_identical(xdims.open(store, "z last").compute(), tree["z last"].to_dataset())
    with xr.open_datatree(store) as theirs:
        assert theirs["a/deep"].x.values == [1]
    with pytest.raises(xdims.FormatError, match="z last, a/deep.*open_tree"):
        xdims.open(store)


def test_unused_ragged_values_are_left_out(store):
    ds = xdims.from_dict({"spikes": [np.arange(3.0), np.arange(50.0), np.ones(2)]})
    xdims.save(ds.isel(spikes_dim_0=[2, 0]), store)
    back = xdims.open(store)
    assert back.spikes_flat.size == 5
    assert [row.tolist() for row in xdims.ragged.rows(back, "spikes")] == [[1, 1], [0, 1, 2]]


NAMES = st.text(max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=5,
)
DTYPES = st.sampled_from([*"?bHqQefdFD", ">i4", "U3", "S3", "M8[ns]", "m8[ns]"])


@st.composite
def datasets(draw):
    names = draw(st.lists(NAMES, min_size=2, max_size=7, unique=True))
    sizes = {dim: draw(st.integers(0, 3)) for dim in names[:2]}
    attrs = st.dictionaries(NAMES, VALUES, max_size=3)
    variables = {}
    for name in names[2:]:
        dims = draw(st.permutations(list(sizes)))[: draw(st.integers(0, 2))]
        data = draw(npst.arrays(DTYPES, [sizes[dim] for dim in dims]))
        variables[name] = xr.Variable(dims, data, draw(attrs))
    ds = xr.Dataset(variables, {names[0]: np.arange(sizes[names[0]]) / 2}, draw(attrs))
    return ds.set_coords([name for name in variables if draw(st.booleans())])


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@given(ds=datasets())
def test_any_dataset(suffix, ds):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"any{suffix}"
        xdims.save(ds, path)
        same(xdims.open(path), ds)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_mat_files_hold_as_much(version, tmp_path):
    ds = xr.Dataset({kind: ("row", column) for kind, column in COLUMNS.items()}, attrs=ATTRS)
    ds = ds.assign(end=(("row", "b", "c"), np.ones((3, 2, 1))), one=7, word="é", wide="😀 ")
    for part in (ds, ds.isel(row=slice(0, 0)), ds.isel(row=[0])):
        xdims.save(part, tmp_path / "a.mat", version=version, overwrite=True)
        same(xdims.open(tmp_path / "a.mat"), part)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidated_metadata_is_as_zarr_writes_it(tmp_path):
    nodes = {path: xr.Dataset({"x": ("n", [1.0])}) for path in ("/", "a", "a b", "a/c", "a b/c/d")}
    xdims.save(xr.DataTree.from_dict(nodes), store := tmp_path / "a.zarr")
    ours = json.loads((store / "zarr.json").read_bytes())
    assert xr.open_datatree(store, consolidated=True)["a b/c/d"].x == 1
    zarr.consolidate_metadata(store)
    assert ours == json.loads((store / "zarr.json").read_bytes())
