"""Zarr's files: how many there are, reading parts of them, and what others do to them."""

import math
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xdims
from tests.files.test_remote import Server
from xdims.store import chunks


@pytest.mark.parametrize(
    ("shape", "source", "wanted"),
    [
        ((8_000_000, 64), (131_072, 64), None),
        ((1_400_000, 385), (20_000, 385), None),
        ((2_000_000, 256), (2_000_000, 1), None),
        ((8_000_000, 64), (131_072, 64), {"time": 1000}),
    ],
)
def test_a_gigabyte_is_at_most_40_files(shape, source, wanted):
    data = da.zeros(shape, dtype="i2", chunks=source)
    shard = chunks.shard(data, chunks.choose(("time", "channel"), data, wanted))
    assert math.prod(-(-n // k) for n, k in zip(shape, shard, strict=True)) <= 40
    assert math.prod(shard) * 2 <= chunks.SHARD_BYTES


@pytest.mark.parametrize("lazy", [False, True])
def test_zarr_reads_several_ragged_edged_shards(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(chunks, "_MAX_SHARD_CHUNKS", 4)
    values = np.arange(23 * 17).reshape(23, 17)
    ds = xr.Dataset({"x": (("a", "b"), values), "s": (("a", "b"), values.astype(str))})
    xdims.save(ds.chunk(5) if lazy else ds, path := tmp_path / "a.zarr", chunks=3)
    assert 1 < sum(x.is_file() for x in (path / "x/c").rglob("*")) < 8 * 6
    for name in ds:
        assert zarr.open_array(path / name)[:].tolist() == ds[name].values.tolist()
    xr.testing.assert_equal(
        xdims.open(path)[["x"]].isel(a=slice(4, 20)), ds[["x"]].isel(a=slice(4, 20))
    )


@pytest.mark.parametrize("fault", [None, "no ranges"])
def test_a_chunk_is_fetched_without_its_shard(tmp_path, fault):
    values = np.random.default_rng(0).random(100_000)
    xdims.save(xr.Dataset({"x": ("n", values)}), tmp_path / "a.zarr", chunks=1000)
    with Server(tmp_path) as server:
        x = xdims.open(f"{server.url}/a.zarr").x
        server.sent, server.always = 0, fault
        np.testing.assert_array_equal(x[50_100:50_200], values[50_100:50_200])
        assert fault or server.sent < 12_000


@pytest.mark.parametrize("file", ["a/c/0", "one/c", "zarr.json", "a/zarr.json"])
def test_verify_notices_a_half_copy(tmp_path, file):
    for number in (1, 2):
        ds = xr.Dataset({"a": ("n", np.full(9, number), {"n": number}), "one": number})
        xdims.save(ds, tmp_path / f"{number}.zarr")
    shutil.copy(tmp_path / "2.zarr" / file, tmp_path / "1.zarr" / file)
    assert "older store" in str(xdims.verify(tmp_path / "1.zarr"))


def test_a_copy_that_stopped_between_groups(tmp_path):
    for number in (1, 2):
        nodes = dict.fromkeys("ab", xr.Dataset({"x": ("n", [number])}))
        xdims.save(xr.DataTree.from_dict(nodes), tmp_path / f"{number}.zarr")
    shutil.copytree(tmp_path / "2.zarr/a", tmp_path / "1.zarr/a", dirs_exist_ok=True)
    with pytest.warns(xdims.XdimsWarning, match="1.zarr: a: it is not the one"):
        xdims.open_tree(tmp_path / "1.zarr")
    shutil.copy(tmp_path / "2.zarr/zarr.json", tmp_path / "1.zarr")
    with pytest.warns(xdims.XdimsWarning, match="1.zarr: b: it is not the one"):
        xdims.open_tree(tmp_path / "1.zarr")


def test_a_half_copy_over_version_1(tmp_path):
    shutil.copytree(Path(__file__).parent / "pinned/v1.zarr", old := tmp_path / "old.zarr")
    xdims.save(xdims.open_tree(old), new := tmp_path / "new.zarr")
    shutil.copytree(new, old, dirs_exist_ok=True, ignore=shutil.ignore_patterns("x"))
    with pytest.warns(xdims.XdimsWarning, match="stacked/x: it is not the one"):
        xdims.open_tree(old)
    assert "older store" in str(xdims.verify(old))


def test_edits_by_zarr_are_seen(tmp_path):
    ds = xr.Dataset({"x": ("trial", np.arange(1.0, 7))}, {"trial": pd.RangeIndex(6)})
    xdims.save(ds, path := tmp_path / "a.zarr", chunks=2)
    zarr.open_array(path / "x", mode="r+")[:3] = 0
    zarr.open_array(path / "trial", mode="r+")[2] = 20
    edited = xr.Dataset({"x": ("trial", [0.0, 0, 0, 4, 5, 6])}, {"trial": [0, 1, 20, 3, 4, 5]})
    xr.testing.assert_identical(xdims.open(path).compute(), edited)
    assert [problem.where for problem in xdims.verify(path).problems] == ["trial", "x"]
    for name in ("x", "trial"):
        zarr.open_array(path / name, mode="r+").append(np.array([9]))
    with pytest.warns(xdims.XdimsWarning, match="another program"):
        assert xdims.open(path).x.sel(trial=9) == 9
