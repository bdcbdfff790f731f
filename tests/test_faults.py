"""Kills, full disks, races and damage. ``XDIMS_KILLS=200`` runs the long campaign."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from xdims.cli.main import main
from xdims.files import atomic

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")

#: For each line, a child saves that number's data; the delay, if any, ends in a kill.
SAVER = """
import json, os, resource, signal, sys, time
import numpy as np, xarray as xr, xdims, xdims.store.zarr, xdims.store.netcdf
from xdims.files import atomic

save = xdims.save
xr.Variable("x", [0]).to_numpy()  # xarray's late imports, which each child would repeat
for line in sys.stdin:
    store, swap, number, delay, room = json.loads(line)
    ds = xr.Dataset({name: ("time", np.arange(40_000) / 7 + number) for name in "abc"})
    if (child := os.fork()) == 0:
        if swap == "two steps":
            atomic._exchange = lambda *paths: False
        try:
            if room:
                resource.setrlimit(resource.RLIMIT_FSIZE, (int(room), int(room)))
            save(ds.assign_attrs(number=number), store, overwrite=True, chunks=10_000)
        except xdims.XdimsError as error:
            print(error, end=" ", flush=True)
        os._exit(0)
    if delay:
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    print(os.waitpid(child, 0)[1], flush=True)
"""


@pytest.fixture(scope="module")
def process():
    with subprocess.Popen([sys.executable, "-c", SAVER], stdin=-1, stdout=-1, text=True) as started:
        yield started


@pytest.fixture(params=["one step", "two steps"])
def saver(request, process, store):
    def save(number, delay=0, room=0):
        line = json.dumps([str(store), request.param, number, delay, room])
        print(line, file=process.stdin, flush=True)
        return process.stdout.readline().strip()

    return save


def whole_number(store):
    ds = xdims.open(store)
    for name in "abc":
        np.testing.assert_array_equal(ds[name], np.arange(40_000) / 7 + ds.attrs["number"])
    return ds.attrs["number"]


@posix
def test_a_kill_or_a_full_disk_loses_nothing(saver, store):
    saver(0)
    start = time.perf_counter()
    saver(0)
    duration, rng, last = time.perf_counter() - start, random.Random(0), 0
    for number in range(1, 1 + int(os.environ.get("XDIMS_KILLS", 4))):
        saver(number, delay=rng.uniform(0.01, 1.1) * duration)
        found = whole_number(store)
        assert found in (last, number)
        last = found
    for room in (200, 2000):
        assert f"{store.name}: cannot write it" in saver(-1, room=room)
        assert whole_number(store) == last
    assert saver(7) == "0"
    assert list(store.parent.iterdir()) == [store]


def test_two_saves_give_one_whole_winner(store):
    def save(number):
        ds = xr.Dataset({name: ("time", np.arange(40_000) / 7 + number) for name in "abc"})
        xdims.save(ds.assign_attrs(number=number), store, overwrite=True, chunks=10_000)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(8)))
    assert whole_number(store) in range(8)
    assert list(store.parent.iterdir()) == [store]


def test_racing_writes_neither_fail_nor_leave_anything(tmp_path):
    def write(target):
        with atomic.staged(str(target), overwrite=True) as aside:
            os.makedirs(os.path.join(aside, "a", "b"))

    with ThreadPoolExecutor(4) as pool:
        for number in range(100):
            list(pool.map(write, [tmp_path / str(number)] * 4))
    assert sorted(os.listdir(tmp_path)) == sorted(map(str, range(100)))


DS = xr.Dataset(
    {"a b/c": ("time", np.arange(40) + 0.5), "fine": ("time", np.ones(40)), "one": 123.456},
    {"label": ("trial", ["unmistakable", "b"])},
)


@pytest.mark.parametrize("damage", ["removed", "emptied", "zeroed", "flipped", "folder gone"])
def test_damaged_zarr_chunks(tmp_path, damage):
    xdims.save(DS, store := tmp_path / "a.zarr", chunks=10)
    chunk = store / "a b_c/c/0"
    data = chunk.read_bytes()
    changes = {"emptied": b"", "zeroed": bytes(len(data)), "flipped": data[:20] + b"?" + data[21:]}
    if damage in changes:
        chunk.write_bytes(changes[damage])
    else:
        chunk.unlink() if damage == "removed" else shutil.rmtree(store / "a b_c")
    with pytest.raises(xdims.FormatError, match="a.zarr.*'a b/c'"):
        xdims.open(store).load()
    result = CliRunner().invoke(main, ["verify", str(store)])
    assert (result.exit_code, "a b/c" in result.output, "fine" in result.output) == (1, True, False)


@pytest.mark.parametrize("name", ["a b/c", "one", "label"])
def test_damage_that_hdf5_does_not_notice(tmp_path, name):
    xdims.save(DS, store := tmp_path / "a.nc", chunks=10)
    assert xdims.verify(store) == xdims.Report()
    content = store.read_bytes()
    with h5py.File(store) as file:
        chunk = file["a b_c"].id.get_chunk_info(2)
    start, size = {
        "a b/c": (chunk.byte_offset, chunk.size),
        "one": (content.index(np.float64(123.456).tobytes()), 2),
        "label": (content.index(b"unmistakable") + 5, 2),
    }[name]
    store.write_bytes(content[:start] + bytes(size) + content[start + size :])
    with pytest.raises(xdims.FormatError, match=f"a.nc.*'{name}'"):
        xdims.open(store).load()
    assert [problem.where for problem in xdims.verify(store).problems] == [name]


def test_an_edit_in_place_is_no_damage(tmp_path):
    xdims.save(DS, tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["fine"][0] = 9
    assert xdims.open(tmp_path / "a.nc").fine[0] == 9


def test_verify_reads_other_files_whole(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones(10**5))
    assert "checksums" in str(xdims.verify(path))
    path.write_bytes(path.read_bytes()[:999])
    assert "truncated" in xdims.verify(path).problems[0].message
