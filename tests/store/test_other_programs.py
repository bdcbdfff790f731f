"""What other programs read in our netCDF and MAT-files, and what we make of their edits."""

import struct
import zlib

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import xdims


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
