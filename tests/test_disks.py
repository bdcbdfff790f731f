"""Every format on simulated disks: full, without locks, write-protected, or as on Windows."""

import os
import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xdims

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="simulated on Linux")

PRELUDE = """
import gc, os, numpy as np, xarray as xr, xdims
NWB = dict(identifier="a", session_description="b", session_start_time="2020-01-01T00:00:00Z")
WAYS = {"a.zarr": {}, "a.nc": {}, "a.mat": {}, "b.mat": {"version": "7.3"}, "a.nwb": NWB,
        "a.csv": {}, "a.parquet": {}}

def save(name, n, lazy=False):
    signal = (("time", "channel"), np.random.rand(n, 2), {"units": "V"})
    ds = xr.Dataset({"signal": signal}, {"time": np.arange(n) / 1e3, "channel": ["a", "b"]})
    xdims.save(ds.chunk(time=n // 3) if lazy else ds, name, overwrite=True, **WAYS[name])
"""

FULL = """
for name in WAYS:
    save(name, 10)
    before = xdims.open(name).load()
    for left, n, lazy in (0, 10, False), (2**12, 9000, False), (2**19, 60_000, True):
        free = os.statvfs(".").f_bavail
        with open("filler", "wb") as file:
            file.write(bytes(free * os.statvfs(".").f_frsize - left))
        try:
            save(name, n, lazy)
        except xdims.errors.WriteError as error:
            assert "No space left" in str(error), error
            os.remove("filler")
            assert os.statvfs(".").f_bavail == free, name
        else:
            raise AssertionError(name)
        assert xdims.open(name).identical(before)
    save(name, 20)
gc.collect()
assert sorted(os.listdir()) == sorted(WAYS)
"""

NO_LOCKS = """
for name in WAYS:
    save(name, 40_000 if name.endswith(("nc", "mat", "nwb")) else 10)
    xdims.open(name).load()
assert xdims.open("foreign.nc").x.values.tolist() == [1, 2]
"""

PROTECTED = """
save("a.zarr", 10)
os.system("chmod -R a-w a.zarr")
try:
    save("a.zarr", 20)
except xdims.errors.WriteError as error:
    assert "write-protected" in str(error)
assert (os.listdir(), xdims.open("a.zarr").sizes["time"]) == (["a.zarr"], 10)
os.system("chmod u+w a.zarr")
save("a.zarr", 20)
assert os.listdir() == ["a.zarr"]
"""


def run(code, folder, prefix=(), **env):
    pytest.importorskip("pynwb")
    pytest.importorskip("pyarrow")
    if prefix and (not shutil.which(prefix[0]) or subprocess.run([*prefix, "true"]).returncode):
        pytest.skip(f"needs {prefix[0]}, and the right to use it")
    command = [*prefix, sys.executable, "-c", PRELUDE + code]
    done = subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert "Exception ignored" not in done.stderr


def test_a_full_disk_is_named_and_costs_neither_data_nor_space(tmp_path):
    mount = 'mount -t tmpfs -o size=3m tmpfs "$0" && cd "$0" && exec "$@"'
    run(FULL, tmp_path, ["unshare", "-rm", "sh", "-c", mount, str(tmp_path)])


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_share_without_locks(tmp_path):
    """HDF5 calls flock itself, so the C library's is replaced, for files on the share."""
    (tmp_path / "shim.c").write_text("""
        #include <errno.h>
        #include <stdio.h>
        #include <string.h>
        #include <unistd.h>
        int flock(int handle, int how) {
            char link[64], path[4096] = "";
            sprintf(link, "/proc/self/fd/%d", handle);
            readlink(link, path, 4095);
            errno = ENOTSUP;
            return strstr(path, "/share/") ? -1 : 0;
        }""")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "shim.so", "shim.c"], cwd=tmp_path, check=True)
    (share := tmp_path / "share").mkdir()
    xr.Dataset({"x": ("n", [1, 2])}).to_netcdf(share / "foreign.nc")
    run(NO_LOCKS, share, LD_PRELOAD=str(tmp_path / "shim.so"), TMPDIR=str(share))


def test_a_protected_store_is_refused_and_no_copy_stays(tmp_path):
    as_user = ["setpriv", "--bounding-set=-dac_override,-fowner"] if os.geteuid() == 0 else []
    run(PROTECTED, tmp_path, as_user)


@pytest.mark.parametrize("writer", ["xdims", "NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_under_a_folder_that_the_library_cannot_name(tmp_path, monkeypatch, writer):
    def dataset(path, *args, real=netCDF4.Dataset, **kwargs):
        if not path.isascii():
            raise FileNotFoundError(2, "No such file or directory")
        return real(path, *args, **kwargs)

    ds = xr.Dataset({"x": ("n", np.arange(5.0))}, {"n": np.arange(5, dtype="i4")})
    (folder := tmp_path / "Données").mkdir()
    if writer != "xdims":
        ds.to_netcdf(folder / "a.nc", format=writer, engine="netcdf4")
    monkeypatch.setattr("xdims.store.netcdf.netCDF4", library := type(netCDF4)("netCDF4"))
    vars(library).update(vars(netCDF4), Dataset=dataset)
    if writer == "xdims":
        xdims.save(ds, folder / "a.nc")
    xr.testing.assert_identical(xdims.open(folder / "a.nc").load(), ds)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_foreign_netcdf_file_is_closed_after_every_read(tmp_path, format):
    def is_open():
        handles = os.listdir("/proc/self/fd")
        return str(path) in [os.path.realpath(f"/proc/self/fd/{x}") for x in handles]

    ds = xr.Dataset({f"x{i}": ("n", np.arange(999.0) + i) for i in range(20)} | {"one": 1.0})
    ds.to_netcdf(path := tmp_path / "a.nc", format=format, engine="netcdf4")
    opened = xdims.open(path)
    assert not is_open()
    xr.testing.assert_identical(opened.compute(num_workers=4), ds)
    assert not is_open()
