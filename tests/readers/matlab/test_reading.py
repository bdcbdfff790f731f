import contextlib
import enum

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from matio.subsystem import MatSubsystem
from matio.utils import matclass

import xdims
from xdims.files import mat_enums
from xdims.ragged import rows


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    def save(**variables):
        matio.save_to_mat(str(tmp_path / "a.mat"), variables, version=request.param)
        return tmp_path / "a.mat"

    return save


def cell(*items):
    return np.fromiter(items, object, len(items)).reshape(1, -1)


def outcomes(*names):
    kind = enum.Enum("Outcome", {name: {"code": np.array([[n]])} for n, name in enumerate(names)})
    return matclass.MatlabEnumerationArray(np.array([list(kind)], object), "Outcome")


def test_enumerations_are_their_names(saved):
    path = saved(seen=outcomes("hit", "miss"), last=outcomes("abort"))
    ds = xdims.open(path)
    assert (ds.seen.values.tolist(), ds.attrs["last"]) == (["hit", "miss"], "abort")
    assert matio.load_from_mat(path)["last"].item().name == "abort"


def test_an_enumeration_in_a_map(saved):
    content = matclass.MatlabContainerMap({"seen": outcomes("hit", "miss"), "n": np.ones((1, 3))})
    path = saved(x=content)
    assert xdims.open(path)["x.seen"].values.tolist() == ["hit", "miss"]
    assert matio.load_from_mat(path)["x"]["seen"][0, 1].name == "miss"


@pytest.mark.parametrize("places", [[0, 0, 1, 2, 1], [2, 0, 1], [1, 1, 0]])
def test_members_of_an_enumeration_repeat_in_any_order(tmp_path, places):
    names = ["hit", "miss", "abort"]
    matio.save_to_mat(path := tmp_path / "a.mat", {"seen": outcomes(*names)}, version="v7.3")
    with h5py.File(path, "r+") as file:
        del file["seen/ValueIndices"]
        file["seen/ValueIndices"] = np.array(places, "u4")[:, None]
        file["seen/ValueIndices"].attrs["MATLAB_class"] = np.bytes_("uint32")
    assert xdims.open(path).seen.values.tolist() == [names[place] for place in places]


def test_a_type_that_a_later_matio_gives_is_left_out(saved, monkeypatch):
    path = saved(seen=outcomes("hit", "miss"), x=np.ones((1, 3)))
    monkeypatch.setattr("xdims.files.mat_enums.as_names", contextlib.nullcontext)
    with pytest.warns(xdims.XdimsWarning, match=r"seen \(a Outcome object\)"):
        assert list(xdims.open(path).variables) == ["x"]


def test_names_that_a_later_matio_numbers_otherwise_are_left_out(saved, monkeypatch, request):
    def load(subsystem, *args, usual=MatSubsystem.load_subsystem, **options):
        usual(subsystem, *args, **options)
        subsystem.mcos_names = subsystem.mcos_names[::-1]

    path = saved(seen=outcomes("hit", "miss"), x=np.ones((1, 3)))
    monkeypatch.setattr(MatSubsystem, "load_subsystem", load)
    mat_enums._reads_rightly.cache_clear()
    request.addfinalizer(mat_enums._reads_rightly.cache_clear)
    with pytest.warns(xdims.XdimsWarning, match=r"left out.*seen"):
        assert list(xdims.open(path).variables) == ["x"]


def test_objects_that_cannot_be_decoded_do_not_pass_for_numbers(tmp_path):
    when = np.array([["2024-01-01", "2024-01-02"]], "M8[s]")
    matio.save_to_mat(path := tmp_path / "a.mat", {"when": when}, version="v7.3")
    with h5py.File(path, "r+") as file:
        file[file["#subsystem#/MCOS"][0, 0]][0, 0] = 99  # a version that is yet to come
    with pytest.warns(xdims.XdimsWarning, match="may come as their raw numbers"):
        xdims.open(path)


def test_shapes_are_matlabs(saved):
    square, cube = np.arange(9.0).reshape(3, 3), np.arange(15.0).reshape(1, 5, 3)
    path = saved(
        square=square, cube=cube, row=np.ones((1, 4)), col=np.ones((4, 1)), no=np.empty((0, 3))
    )
    ds = xdims.open(path)
    np.testing.assert_array_equal(ds.square, square)
    np.testing.assert_array_equal(ds.cube, cube)
    assert (ds.row.shape, ds.col.shape, ds.no.shape) == ((4,), (4,), (0, 3))


def test_declared_dims_restore_axes_of_length_one(saved):
    path = saved(y=np.ones((4, 6)), one=np.ones((1, 6)), rt=np.ones((1, 1)))
    assert xdims.open(path, dims={"y": ("trial", "time", "unit")}).y.shape == (4, 6, 1)
    ds = xdims.open(path, dims={"one": ("trial", "time"), "rt": "trial"})
    assert (ds.one.shape, ds.rt.shape) == ((1, 6), (1,))
    ds = xdims.open(path, schema={"variables": {"y": {"dims": ["trial", "time", "unit"]}}})
    assert ds.y.shape == (4, 6, 1)


def test_classes_are_matlabs(saved):
    arrays = {
        "double": np.array([[1.0, 2.0]]),
        "logical": np.array([[True, False]]),
        "single": np.array([[0.1, 3]], "f4"),
        "complex": np.array([[1 + 2j, 3]]),
        "int16": np.array([[1, -2]], "i2"),
    }
    ds = xdims.open(
        saved(**arrays, sparse=scipy.sparse.csc_array(np.eye(3)), name=np.array(["m1"]))
    )
    for name, array in arrays.items():
        np.testing.assert_array_equal(ds[name].values, array[0], strict=True)
    np.testing.assert_array_equal(ds.sparse, np.eye(3))
    assert ds.attrs == {"name": "m1"}


def test_struct_arrays_with_holes_and_ragged_fields(saved):
    trials = np.empty((1, 3), [("rt", object), ("clicks", object), ("spikes", object)])
    empty = np.empty((0, 0))
    trials["rt"] = cell(np.array([[0.5]]), empty, np.array([[0.7]]))
    trials["clicks"] = cell(np.array([[1.0, 2.0]]), empty, np.array([[3.0]]))
    trials["spikes"] = cell(*(cell(np.ones((n, 1))) for n in (2, 3, 4)))
    ds = xdims.open(saved(trials=trials), dims={"trials.spikes": ("trial", "unit")})
    np.testing.assert_array_equal(ds["trials.rt"], [0.5, np.nan, 0.7])
    assert [row.tolist() for row in rows(ds, "trials.clicks")] == [[1, 2], [], [3]]
    assert ds["trials.spikes_count"].values.tolist() == [[2], [3], [4]]


def test_tables_strings_and_categoricals(saved):
    table = pd.DataFrame({"rt": [0.1, 0.2], "side": pd.Categorical(["L", "R"])})
    ds = xdims.open(saved(trials=table, names=np.array([["a", "bc"]], "T")))
    assert ds["trials.side"].values.tolist() == ["L", "R"]
    assert ds["trials.rt"].dims == ds["trials.side"].dims
    assert ds.names.values.tolist() == ["a", "bc"]


def test_variables_reads_only_some(saved):
    path = saved(first=np.ones((1, 2)), second=np.ones((1, 3)))
    assert list(xdims.open(path, variables=["second"])) == ["second"]
    with pytest.raises(xdims.XdimsError, match="Did you mean 'second'"):
        xdims.open(path, variables="secnd")


def test_large_v73_arrays_are_lazy(tmp_path, no_compute):
    big = np.random.default_rng(0).normal(size=(300, 200, 2))
    variables = {"s": {"big": big * 1j}, "cells": cell(big, big + 1)}
    matio.save_to_mat(str(tmp_path / "a.mat"), variables)
    with no_compute():
        ds = xdims.open(tmp_path / "a.mat")
    assert ds["s.big"].chunks
    np.testing.assert_array_equal(ds["s.big"][250:3:-7, 5], big[250:3:-7, 5] * 1j)
    np.testing.assert_array_equal(ds.cells[1], big + 1)


def test_a_huge_sparse_matrix_is_filled_in_lazily(tmp_path):
    matrix = scipy.sparse.csc_array(([7.0], ([5], [90_000])), shape=(100_000, 100_000))
    scipy.io.savemat(tmp_path / "a.mat", {"m": matrix})
    assert xdims.open(tmp_path / "a.mat").m[5, 89_999:90_001].values.tolist() == [0, 7]


def test_a_function_handle_costs_only_itself(tmp_path):
    import h5py

    path = tmp_path / "a.mat"
    matio.save_to_mat(str(path), {"x": np.ones((1, 3)), "f": {"function": np.array(["sin"])}})
    with h5py.File(path, "a") as file:
        file["f"].attrs.update(MATLAB_class=np.bytes_("function_handle"), MATLAB_object_decode=1)
    with pytest.warns(xdims.XdimsWarning, match=r"f \(a function handle\)") as caught:
        assert list(xdims.open(path)) == ["x"]
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
@pytest.mark.parametrize(
    "name", ["fieldtrip_raw", "matio_basic", "matio_string", "matio_tables", "pymatreader"]
)
def test_public_twins_are_equal(samples, name):
    old, new = (
        xdims.open_tree(samples / f"matlab/{name}_{v}.mat").compute() for v in ("v7", "v73")
    )
    xr.testing.assert_identical(old, new)
    for node in old.subtree:
        assert {k: v.dtype for k, v in node.variables.items()} == {
            k: v.dtype for k, v in new[node.path].variables.items()
        }


def test_public_struct_array_equals_scipys(samples):
    path = samples / "clicks/T103_304258.mat"
    ds, raw = xdims.open(path), scipy.io.loadmat(path)["rawdata"][0]
    for trial, clicks, spikes in zip(
        raw, rows(ds, "rawdata.leftbups"), rows(ds, "rawdata.spike_times"), strict=True
    ):
        np.testing.assert_array_equal(clicks, trial["leftbups"].ravel())
        np.testing.assert_array_equal(spikes[1], trial["spike_times"][0, 1].ravel())


def test_text_beyond_ascii(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"unit": "µV", "rows": np.array(["éa", "b東"])})
    ds = xdims.open(tmp_path / "a.mat")
    assert (ds.attrs["unit"], ds.rows.values.tolist()) == ("µV", ["éa", "b東"])
