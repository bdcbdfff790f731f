import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from scipy.io.matlab._mio5 import VarWriter5

import xdims
from xdims import matlab


@pytest.mark.parametrize(
    ("size", "plain", "piped"),
    [((7, 1), (7,), (1, 7)), ((1, 7), (7,), (7, 1)), ((2, 3, 4, 5), (5, 4, 3, 2), (5, 4, 3, 2))],
)
def test_writing(size, plain, piped):
    assert matlab.hdf5_shape(size) == matlab.from_matlab_order(np.ones(size)).shape == plain
    assert matlab.hdf5_shape(size, datapipe=True) == piped
    assert matlab.from_matlab_order(np.ones(size), datapipe=True).shape == piped


def test_a_scalar_max_size():
    assert matlab.hdf5_shape((1, 7), datapipe=True, scalar_max_size=True) == (7,)
    with pytest.raises(xdims.XdimsError, match="needs datapipe"):
        matlab.hdf5_shape((1, 7), scalar_max_size=True)


@pytest.mark.parametrize("datapipe", [False, True])
@pytest.mark.parametrize(
    ("stored", "size"),
    [((7,), (7, 1)), ((7, 1), (1, 7)), ((1, 7), (7, 1)), ((2, 3, 4, 5), (5, 4, 3, 2))],
)
def test_reading(stored, size, datapipe):
    assert matlab.matlab_shape(stored, datapipe) == size
    assert matlab.to_matlab_order(np.ones(stored), datapipe).shape == size


@pytest.mark.parametrize("dims", [("time",), ("time", "channel", "band")])
def test_data_arrays_become_views(dims):
    array = xr.DataArray(np.random.default_rng(0).random((3, 3, 3)[: len(dims)]), dims=dims)
    flipped = matlab.to_matlab_order(array)
    assert flipped.dims[: len(dims)] == dims[::-1]
    assert np.shares_memory(flipped, array)
    xr.testing.assert_identical(matlab.from_matlab_order(flipped), array)


SIGNAL = np.arange(90_000.0).reshape(300, 300)
DS = xr.Dataset({"signal": (("time", "channel"), SIGNAL)}, {"time": np.arange(300) / 10})


def test_what_a_matlab_user_sees(tmp_path):
    xdims.save(DS, tmp_path / "a.mat")
    seen = scipy.io.loadmat(tmp_path / "a.mat")
    np.testing.assert_array_equal(seen["signal"], SIGNAL)
    assert seen["time"].shape == (300, 1)
    assert [name[0] for name in seen["xdims_dims"]["signal"].item()[0]] == ["time", "channel"]

    xdims.save(DS.chunk(time=70), tmp_path / "b.mat", version="7.3")
    with h5py.File(tmp_path / "b.mat") as file:
        np.testing.assert_array_equal(file["signal"], SIGNAL.T)
        assert file["signal"].attrs["MATLAB_class"] == b"double"
    assert xdims.open(tmp_path / "b.mat").signal.chunks is not None


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_trees_become_structs(tmp_path, version):
    tree = xr.DataTree.from_dict({"a/b": DS, "c": DS.isel(time=[1]), "empty": None})
    xdims.save(tree, tmp_path / "a.mat", version=version)
    xr.testing.assert_identical(xdims.open_tree(tmp_path / "a.mat").compute(), tree)


def test_a_file_edited_in_matlab_loses_its_stale_labels(tmp_path):
    xdims.save(DS, tmp_path / "a.mat")
    content = {k: v for k, v in scipy.io.loadmat(tmp_path / "a.mat").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "a.mat", content | {"signal": SIGNAL[:5]})
    with pytest.warns(xdims.XdimsWarning, match="another program has changed"):
        assert xdims.open(tmp_path / "a.mat").signal.shape == (5, 300)


def test_threads_may_save_at_once(tmp_path, monkeypatch):
    def slowly(writer, values, usual=VarWriter5.write_bytes):
        time.sleep(1e-4)  # another thread takes over
        usual(writer, values)

    def save(n):
        xdims.save(xr.Dataset({"x": ("n", np.arange(n + 2.0))}), tmp_path / f"{n}.mat")

    monkeypatch.setattr(VarWriter5, "write_bytes", slowly)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(save, range(16)))
    for n in range(16):
        assert xdims.open(tmp_path / f"{n}.mat").x.values.tolist() == list(range(n + 2))
