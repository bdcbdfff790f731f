"""xdims inside xarray, and other packages inside xdims."""

import pytest
import xarray as xr

import xdims
from tests.readers.test_contract import LABELLED, WRITERS, check
from xdims.engine import Engine
from xdims.readers.registry import readers


@pytest.mark.parametrize("name", ["v7.mat", "a.nwb", "a.edf", "ours.zarr"])
def test_the_engine(tmp_path, name):
    WRITERS[name][1](path := tmp_path / name)
    ds = xr.open_dataset(path, engine="xdims", dims={"signal": ("time", "channel")})
    assert ds.signal.chunks is None
    xr.testing.assert_equal(
        ds[["signal"]].isel(time=[5, 1]), ds[["signal"]].load().isel(time=[5, 1])
    )
    check(xr.open_dataset(path, engine="xdims", chunks={}).compute())
    assert "signal" not in xr.open_dataset(path, engine="xdims", drop_variables="signal")
    assert xr.open_datatree(path, engine="xdims").groups == xdims.open_tree(path).groups


def test_it_leaves_xarrays_files_alone(tmp_path):
    for name in ("a.nc", "netcdf.mat"):
        LABELLED.to_netcdf(tmp_path / name)
        assert not Engine().guess_can_open(tmp_path / name)
    WRITERS["v7.mat"][1](tmp_path / "a.mat")
    check(xr.open_dataset(tmp_path / "a.mat"))


def test_arviz(samples):
    ds = xdims.open(samples / "posterior/centered_eight.nc")
    assert ds.theta.sizes == {"chain": 4, "draw": 500, "school": 8}
    assert "sample_stats" in ds.attrs["groups"]
    assert len(xdims.open_tree(samples / "posterior/centered_eight.nc").children) == 8


def test_another_package_adds_a_reader(tmp_path, monkeypatch, request):
    (tmp_path / "rig.py").write_text(
        "probe = lambda head: head.startswith(b'RIG')\n"
        "def read(path, gain=1):\n"
        "    with open(path, 'rb') as file:\n"
        "        return {'t': [0, 1], 'x': [gain * x for x in file.read()[3:]]}\n"
    )
    (info := tmp_path / "rig-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: rig\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[xdims.readers]\nrig = rig\nbroken = absent\n")
    (tmp_path / "a").write_bytes(b"RIG\x01\x02")
    monkeypatch.syspath_prepend(tmp_path)
    readers.cache_clear()
    request.addfinalizer(readers.cache_clear)
    with pytest.warns(xdims.XdimsWarning, match="'broken'"):
        assert xdims.open(tmp_path / "a", gain=2).x.sel(time=1) == 4
    with pytest.raises(xdims.XdimsError, match="Did you mean 'gain'"):
        xdims.open(tmp_path / "a", gane=2)
