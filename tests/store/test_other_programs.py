"""What other programs read in our stores, and what we make of their edits."""

import shutil
import struct
import warnings
import zlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

import xdims
from tests.files.test_remote import Server


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4"])
def test_extreme_integers_are_not_missing(tmp_path, dtype, lazy):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = np.array([low + 1, high, 5, high - 1, low + 2, low], dtype)
    ds = xr.Dataset({"x": ("n", values), "one": values[0], "calm": ("m", values[2:3])})
    xdims.save(ds.chunk(2) if lazy else ds, path := tmp_path / "a.nc", chunks=2)
    with netCDF4.Dataset(path) as file:
        assert (file["x"][:].tolist(), file["one"][:].tolist()) == (values.tolist(), low + 1)
    plain = xr.load_dataset(path)
    assert (plain.x.values.tolist(), plain.calm.dtype) == (values.tolist(), dtype)
    xr.testing.assert_identical(back := xdims.open(path), ds)
    assert back.x.dtype == dtype
    assert xdims.verify(path).ok


@pytest.mark.parametrize(
    ("text", "kind", "codec"),
    [("µV", 17, "utf-16-le"), ("плохой канал", 17, "utf-16-le"), ("a🐭", 18, "utf-32-le")],
)
def test_mat_text_has_one_unit_for_each_character(tmp_path, text, kind, codec):
    """Octave reads as many units as the size says."""
    ds = xr.Dataset({"x": ("n", [1.0, 2], {"units": text})}, {"n": [text, "plain"]})
    xdims.save(ds, path := tmp_path / "a.mat")
    rest, elements = path.read_bytes()[128:], b""
    while rest:
        end = 8 + struct.unpack_from("<II", rest)[1]
        elements, rest = elements + zlib.decompress(rest[8:end]), rest[end:]
    wide = text.encode(codec)
    assert struct.pack("<II", kind, len(wide)) + wide in elements
    assert text.encode() not in elements
    assert scipy.io.loadmat(path, simplify_cells=True)["xdims_attrs"]["x"]["units"] == text
    xr.testing.assert_identical(xdims.open(path), ds)


DS = xr.Dataset(
    {"x": ("trial", [7.0, 8, 9], {"units": "V"}), "none": ("empty", np.zeros(0))},
    {"trial": pd.RangeIndex(3)},
    {"animal": "a"},
)


def edit_mat(path, edit):
    content = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    edit(content)
    scipy.io.savemat(path, content, long_field_names=True)


def seen_or_warned_of(path, is_seen, recwarn):
    ds = xdims.open(path)
    return any("another program" in str(w.message) for w in recwarn) or is_seen(ds)


@pytest.mark.parametrize("name", ["a.nc", "7.mat", "7.3.mat"])
def test_changed_labels(tmp_path, name, recwarn):
    xdims.save(DS, path := tmp_path / name, **({} if name == "a.nc" else {"version": name[:-4]}))
    if name == "7.mat":
        edit_mat(path, lambda content: content.update(trial=np.array([[0], [5], [2]])))
    else:
        with (netCDF4.Dataset if name == "a.nc" else h5py.File)(path, "r+") as file:
            file["trial"][..., 1] = 5
    assert seen_or_warned_of(path, lambda ds: ds.trial.values.tolist() == [0, 5, 2], recwarn)


def test_data_appended_to_netcdf(tmp_path):
    xdims.save(DS, path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file["none"][:2] = [1, 2]  # a dim of length 0 is unlimited
    with pytest.warns(xdims.XdimsWarning, match="another program"):
        assert xdims.open(path)["none"].values.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["x", "none", "added"])
def test_data_appended_to_a_mat_file(tmp_path, name):
    xdims.save(DS, path := tmp_path / "a.mat")
    edit_mat(path, lambda content: content.update({name: np.arange(4.0)[:, None]}))
    with pytest.warns(xdims.XdimsWarning, match="another program"):
        assert xdims.open(path)[name].values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("name", ["xdims_attrs", "xdims_dims"])
def test_attrs_and_dims_changed_in_a_mat_file(tmp_path, name):
    def edit(content):
        if name == "xdims_attrs":
            content[name][0, 0]["x"][0, 0]["units"] = np.array(["mV"])
        else:
            content[name][0, 0]["x"][0, 0] = np.array(["unit"])

    xdims.save(DS, path := tmp_path / "a.mat")
    edit_mat(path, lambda content: None)
    xr.testing.assert_identical(xdims.open(path), DS)
    edit_mat(path, edit)
    with pytest.warns(xdims.XdimsWarning, match=f"another program.*{name}"):
        xdims.open(path)


def to_zarr(ds, path, **options):
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not in the spec
        ds.to_zarr(path, **options)


@pytest.mark.parametrize("options", [{"mode": "a"}, {"append_dim": "n"}])
@pytest.mark.parametrize("values", [[1, 2], [1.5, 2], ["a", "b"]])
def test_xarray_replaces_the_roots_attrs(tmp_path, values, options):
    ds = xr.Dataset({"x": ("n", values)}, attrs={"rig": {"gain": None}})
    xdims.save(ds, path := tmp_path / "a.zarr")
    to_zarr(xr.load_dataset(path).drop_attrs(), path, **options)
    with Server(tmp_path) as server:
        for place in (path, f"{server.url}/a.zarr"):
            with pytest.warns(xdims.XdimsWarning, match="replaced its root's attrs"):
                assert xdims.open(place).x.values.tolist()[-2:] == values


@pytest.mark.parametrize("kind", ["v1", "v2", "scalar", "group"])
def test_xarray_adds_a_variable_at_the_root(tmp_path, kind):
    path = tmp_path / "a.zarr"
    if kind == "scalar":
        xdims.save(xr.Dataset({"x": 1.5}), path)
    elif kind == "group":
        xdims.save(xr.Dataset({"x": 1}), path, group="raw")
    else:
        shutil.copytree(Path(__file__).parent / f"pinned/{kind}.zarr", path)
    to_zarr(xr.Dataset({"added": 5}), path, mode="a")
    with pytest.warns(xdims.XdimsWarning, match="replaced its root's attrs"):
        assert xdims.open_tree(path)["added"] == 5


def test_xarrays_copy_and_a_groups_folder_are_no_edits(tmp_path):
    ds = xr.Dataset({"x": ("n", [1.5, 2]), "k": ("n", [1, 2]), "one": 1.5, "two": 2})
    xdims.save(xr.DataTree.from_dict({"raw": ds}), path := tmp_path / "a.zarr")
    copy = xr.load_dataset(path, group="raw")
    copy.attrs = {}
    to_zarr(copy, tmp_path / "b.zarr")
    xr.testing.assert_equal(xdims.open(tmp_path / "b.zarr"), ds)
    xr.testing.assert_equal(xdims.open(path / "raw"), ds)


def test_a_cell_masked_in_netcdf(tmp_path):
    ds = xr.Dataset({"x": ("n", np.array([-32767, 1, 2], "i2"))})
    xdims.save(ds, path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file["x"][1] = 7
    assert xdims.open(path).x.values.tolist() == [-32767, 7, 2]
    with netCDF4.Dataset(path, "r+") as file:
        file["x"][2] = np.ma.masked
    with pytest.warns(xdims.XdimsWarning, match=r"a\.nc.*'x' holds -32768.*x != -32768"):
        x = xdims.open(path).x.load()
    xr.testing.assert_equal(x.where(x != -32768), xr.load_dataset(path).x)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_a_float_masked_in_netcdf_is_nan(tmp_path, dtype):
    xdims.save(xr.Dataset({"x": ("n", np.array([1, 2, 3], dtype))}), path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file["x"][1] = np.ma.masked
    np.testing.assert_array_equal(xdims.open(path).x, np.array([1, np.nan, 3], dtype), strict=True)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i8", "M8[s]"])
def test_any_other_masked_cell_is_warned_of(tmp_path, dtype):
    xdims.save(xr.Dataset({"x": ("n", np.zeros(3, dtype))}), path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file["x"][1] = np.ma.masked
    with pytest.warns(xdims.XdimsWarning, match="mark of a masked cell"):
        xdims.open(path).load()


def edit(path, name, value):
    if path.suffix == ".zarr":
        zarr.open_array(path / name)[1] = value
        return
    with netCDF4.Dataset(path, "r+") as file:
        file[name][1] = value


@pytest.mark.parametrize(
    ("column", "value"), [(pd.CategoricalIndex([*"abc"]), "z"), (pd.array([1, None, 3]), 2.5)]
)
def test_a_value_that_the_saved_type_cannot_hold(store, column, value):
    xdims.save(xr.Dataset(coords={"n": column}), store)
    edit(store, "n", value)
    with pytest.warns(xdims.XdimsWarning, match="another program has changed"):
        assert xdims.open(store).n.values.tolist() == [column[0], value, column[2]]


def test_plain_text_among_json(store):
    xdims.save(xr.Dataset(coords={"o": ("n", np.array([1, "x", None], object))}), store)
    edit(store, "o", "left")
    with pytest.raises(xdims.FormatError, match="wrote 'left'.*double quotes"):
        xdims.open(store)
    edit(store, "o", '"left"')
    assert xdims.open(store).o.values.tolist() == [1, "left", None]


def test_a_shard_that_zarr_deleted_for_being_all_zeros(tmp_path):
    xdims.save(xr.Dataset({"x": ("n", [1.0, 2])}), path := tmp_path / "a.zarr")
    zarr.open_array(path / "x")[:] = 0
    with pytest.raises(xdims.FormatError, match="c/0 is missing.*all of it to 0.*export it again"):
        xdims.open(path).load()
    xdims.save(xr.load_dataset(path), tmp_path / "b.zarr")
    assert xdims.open(tmp_path / "b.zarr").x.values.tolist() == [0, 0]


def test_a_groups_folder_whose_labels_lie_above_it(tmp_path):
    nodes = {"/": xr.Dataset(coords={"trial": [7, 1]}), "a/b": xr.Dataset({"x": ("trial", [3, 4])})}
    xdims.save(xr.DataTree.from_dict(nodes), path := tmp_path / "a.zarr")
    with pytest.warns(xdims.XdimsWarning, match=r"labels of trial lie above.*zarr', 'a/b'\)"):
        xdims.open(path / "a/b")
    assert xdims.open(path, "a/b").x.sel(trial=1) == 4


def test_a_variable_that_a_tree_would_hide(tmp_path):
    xr.Dataset(coords={"time": [0.0, 1]}).to_netcdf(path := tmp_path / "a.nc")
    xr.Dataset({"x": 3}, {"time": 0.5}).to_netcdf(path, "a", group="peak")
    with pytest.warns(xdims.XdimsWarning, match="/peak: .*take the place of its time"):
        xdims.open_tree(path)
    assert xdims.open(path, "peak").time == 0.5


def test_a_group_with_its_own_clock_does_not_take_the_rate_above_it(tmp_path):
    root = xr.Dataset(coords={"time": [0, 0.1], "fs": 10.0, "channel": [4], "day": 3})
    root.to_netcdf(path := tmp_path / "a.nc")
    xr.Dataset({"x": ("time", [1, 2, 3])}, {"time": [0, 1, 5]}).to_netcdf(path, "a", group="slow")
    assert set(xdims.open(path, "slow").coords) == {"time", "channel", "day"}


@pytest.mark.parametrize("values", [(1, 2), ("a", "b")])
def test_a_scalar_from_another_save(tmp_path, values):
    for name, value in zip(("old", "new"), values, strict=True):
        xdims.save(xr.Dataset({"one": value, "same": 0}), tmp_path / f"{name}.zarr", group="g")
    for name in ("one", "same"):
        shutil.copy(tmp_path / f"old.zarr/g/{name}/c", tmp_path / f"new.zarr/g/{name}/c")
    with Server(tmp_path) as server:
        for place in (tmp_path / "new.zarr", f"{server.url}/new.zarr"):
            with pytest.warns(xdims.XdimsWarning, match="g/one: it is not the one"):
                xdims.open_tree(place)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_text_made_longer_is_whole(tmp_path, name):
    ds = xr.Dataset({"x": ("n", ["a", "b", "c"])})
    xdims.save(ds, path := tmp_path / name, chunks=1)
    assert xdims.open(path).x.chunks
    if name == "a.nc":
        with netCDF4.Dataset(path, "r+") as file:
            file["x"][2] = "longer"
    else:
        zarr.open_array(path / "x", mode="r+")[2:] = np.array(["longer"])
    assert xdims.open(path).x.values.tolist() == ["a", "b", "longer"]


def test_text_made_longer_is_cut_with_a_warning_through_a_url(tmp_path):
    xdims.save(xr.Dataset({"x": ("n", ["a", "b"])}), path := tmp_path / "a.zarr")
    zarr.open_array(path / "x", mode="r+")[1:] = np.array(["longer"])
    with Server(tmp_path) as server, pytest.warns(xdims.XdimsWarning, match="'x' longer.*cut"):
        xdims.open(f"{server.url}/a.zarr").load()
