"""Small files that ask for too much are refused quickly, in a process with capped memory."""

import gzip
import os
import pickle
import struct
import subprocess
import sys
import zipfile

import h5py
import matio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr

import xdims
from xdims.model import limits

OPENER = """
import resource, sys, time, warnings, xdims
from pathlib import Path

warnings.simplefilter("ignore")
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (100, 100))
xdims.set_limits(eager_bytes=2e8)
for path in sorted(Path(sys.argv[1]).iterdir()):
    try:
        (xdims.load_schema if path.suffix == ".yaml" else xdims.open)(path)
        print(path.name, "opened")
    except xdims.XdimsError as error:
        print(path.name, " ".join(str(error).split()))
"""


def laughs(kind, levels=40):
    value = kind([1, "a"])
    for _ in range(levels):
        value = kind([value, value])
    return value


class Calls:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


def write_pickles(folder):
    cycle = {}
    cycle["self"] = [cycle]
    contents = {
        "cycle": cycle,
        "objects": laughs(list),
        "objects-hash": Calls(set, ([laughs(tuple)],)),
        "objects-index": Calls(pd.Index, (laughs(list),)),
        "objects-fields": [{"a": 1, str(i): 1} for i in range(10**4)],
        "eager_bytes-range": Calls(list, (range(10**12),)),
        "eager_bytes-shared": [np.zeros(10**5)] * 10**5,
    }
    for name, content in contents.items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(content))
    (folder / "nesting.pkl").write_bytes(b"\x80\x02" + b"]" * 10**5 + b"a" * (10**5 - 1) + b".")
    (folder / "nesting-hash.pkl").write_bytes(b"\x80\x02})" + b"\x85" * 10**6 + b"Ns.")
    (folder / "eager_bytes-claim.pkl").write_bytes(b"\x80\x05]\x96" + struct.pack("<Q", 10**12))


def write_compressed(folder):
    (folder / "eager_bytes.csv.gz").write_bytes(gzip.compress(b"0\n" * 5 * 10**6) * 30)
    with (
        zipfile.ZipFile(folder / "eager_bytes.npz", "w", zipfile.ZIP_DEFLATED, True, 1) as archive,
        archive.open("x.npy", "w") as member,
    ):
        np.save(member, np.broadcast_to(np.uint8(0), 21 * 10**7))


def write_mats(folder):
    scipy.io.savemat(folder / "objects.mat", {"c": np.full((7, 9), 1.0, object)})
    content = (folder / "objects.mat").read_bytes()
    sizes = struct.pack("<2i", 7, 9), struct.pack("<2i", 10**5, 10**5)
    (folder / "objects.mat").write_bytes(content.replace(*sizes))
    depth, cell = 50_000, struct.pack("<8i", 6, 8, 1, 0, 5, 8, 1, 1)
    levels = [
        struct.pack("<2i", 14, 48 * (depth - i)) + cell + struct.pack("<2i", 1, 0)
        for i in range(depth)
    ]
    levels[0] = levels[0][:-8] + struct.pack("<2H4s", 1, 1, b"c")
    (folder / "nesting.mat").write_bytes(
        content[:128] + b"".join(levels) + struct.pack("<2i", 14, 0)
    )
    for name in ("cycle", "objects"):
        matio.save_to_mat(folder / f"{name}-v73.mat", {"x": np.ones((2, 2))}, version="v7.3")
        with h5py.File(folder / f"{name}-v73.mat", "a") as file:
            inner = file["x"]
            for key in [*(f"#refs#/{i}" for i in range(40)), "c"]:
                outer = file.create_dataset(key, (2, 1), h5py.ref_dtype)
                outer.attrs["MATLAB_class"] = np.bytes_("cell")
                outer[0] = outer[1] = (outer if name == "cycle" else inner).ref
                inner = outer


def write_containers(folder):
    with h5py.File(folder / "objects.h5", "w") as file:
        group = file
        for _ in range(40):
            group["b"] = group.create_group("a")
            group = group["a"]
    for name in ("objects-tables.h5", "eager_bytes-table.h5"):
        pd.DataFrame({"x": [1.0]}).to_hdf(folder / name, key="a/" * 40 + "a")
    with h5py.File(folder / "objects-tables.h5", "a") as file:
        for depth in range(1, 40):
            file["a/" * depth + "b"] = file["a/" * depth + "a"]
    with h5py.File(folder / "eager_bytes-table.h5", "a") as file:
        del file[key := "a/" * 41 + "block0_values"]
        file.create_dataset(key, (10**11, 1), "f8", chunks=(10**5, 1))
    with h5py.File(folder / "nesting.h5", "w") as file:
        file.create_group("a/" * 2000)
    for name, dtype in (("time", "f8"), ("labels", "S9")):
        with h5py.File(folder / f"eager_bytes-{name}.h5", "w") as file:
            file.create_dataset(name, (10**11,), dtype, chunks=(10**5,))
    with h5py.File(folder / "objects-lazy.h5", "w") as file:
        file.create_dataset("x", (10**17,), "f8", chunks=(10**5,))
    with netCDF4.Dataset(folder / "eager_bytes.nc", "w") as file:
        file.createDimension("time", 10**11)
        file.createVariable("time", "f8", ["time"], chunksizes=[10**5])
    netCDF4.Dataset(folder / "cycle.nc", "w").close()
    with h5py.File(folder / "cycle.nc", "a") as file:
        file["loop"] = file["/"]
    group = zarr.create_group(folder / "eager_bytes.zarr")
    group.create_array("time", shape=(10**11,), dtype="f8", dimension_names=["time"])
    (folder / "cycle.yaml").write_text("attrs: &a {x: {default: *a}}")


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_refusals(tmp_path):
    for write in (write_pickles, write_compressed, write_mats, write_containers):
        write(tmp_path)
    done = subprocess.run([sys.executable, "-c", OPENER, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    said = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    assert said.keys() == {path.name for path in tmp_path.iterdir()}
    for name, message in said.items():
        kind = name.partition(".")[0].partition("-")[0]
        words = ("cycle.", "cycle or", "contains it") if kind == "cycle" else ("set_limits(",)
        assert name in message
        assert any(word in message.replace(name, "") for word in words), message


def test_limits_can_be_raised(tmp_path, monkeypatch):
    value = [1.0, 2.0]
    for _ in range(120):
        value = {"a": value}
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(value))
    with xdims.set_limits(nesting=130):
        assert len(xdims.open(tmp_path / "a.pkl").data_vars) == 1
    with pytest.raises(xdims.FormatError, match="over 100 levels.*XDIMS_MAX_NESTING"):
        xdims.open(tmp_path / "a.pkl")
    monkeypatch.setenv("XDIMS_MAX_NESTING", "130")
    assert len(xdims.open(tmp_path / "a.pkl").data_vars) == 1


def test_lazy_terabytes_are_free_until_loaded(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9, 20), "f8", chunks=(10**4, 20))
    assert xdims.open(tmp_path / "a.h5").x[5, 5] == 0
    with xdims.set_limits(eager_bytes=1e9), pytest.raises(xdims.FormatError, match="160.0 GB"):
        xdims.open(tmp_path / "a.h5", chunks=None)


def cell(items):
    return np.fromiter(items, object).reshape(1, -1)


def test_each_cell_of_a_mat_counts_once(tmp_path):
    values = np.arange(4000.0).reshape(10, 10, 10, 4)
    cells = cell(cell(cell(c) for c in b) for b in values)
    scipy.io.savemat(tmp_path / "a.mat", {"c": cells})
    with xdims.set_limits(objects=1300):
        np.testing.assert_array_equal(xdims.open(tmp_path / "a.mat").c, values)
    with xdims.set_limits(objects=1100), pytest.raises(xdims.FormatError, match="1,100 objects"):
        xdims.open(tmp_path / "a.mat")


def test_uneven_cells_are_not_padded_without_end(tmp_path):
    """One long branch at each level: 175 values, whose padding would take 729 million places."""
    value = cell(np.arange(30.0))
    for level in range(5):
        twig = np.float64(100 + level)
        for _ in range(level + 1):
            twig = cell([twig])
        value = cell([value, *[twig] * 29])
    scipy.io.savemat(tmp_path / "a.mat", {"c": value})
    with xdims.set_limits(objects=5e6):
        ds = xdims.open(tmp_path / "a.mat")
    found = np.concatenate([x.values.ravel() for x in ds.values()])
    assert sorted(found[~np.isnan(found)]) == [*range(30), *np.repeat(range(100, 105), 29)]


def test_cells_deeper_than_numpy_has_axes(tmp_path):
    value = np.arange(3.0)
    for _ in range(90):
        value = cell([value])
    scipy.io.savemat(tmp_path / "a.mat", {"c": value})
    (found,) = xdims.open(tmp_path / "a.mat").values()
    assert found.values.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize(("memory", "objects"), [(2e9, 5e6), (32e9, 32e6), (2e12, 1e8)])
def test_the_objects_allowed_follow_the_memory(monkeypatch, memory, objects):
    monkeypatch.setattr(limits, "capacity", lambda: int(memory))
    assert limits.limit("objects") == objects
