"""Sound files that cannot be read yet: the error says why, and its remedy works."""

import errno
import importlib.util
import os
import subprocess
import sys

import h5py
import numcodecs
import numpy as np
import pytest
import xarray as xr

import xdims
from xdims.files import hdf5, lazy
from xdims.files.source import Source

KEY = f"SHA256E-s123456--{'ab' * 32}.dat"
LFS = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'ab' * 32}\nsize 123456\n"
DATA = xr.Dataset({"x": ("n", [1.0, 2.0])})


def refusal(path, match, **options):
    with pytest.raises(xdims.FormatError, match=match) as caught:
        xdims.open(path, **options).load()
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("suffix", ["csv", "pkl", "mat", "nwb", "npy", "edf", "json", "dat"])
def test_pointers_are_named(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    path.write_text(LFS)
    refusal(path, "git lfs pull")
    path.write_text(f"/annex/objects/{KEY}\n")
    refusal(path, "git annex get")


def test_an_annexed_link_opens_once_its_content_is_there(tmp_path):
    content = tmp_path / ".git/annex/objects/Xx/Yy" / KEY
    (tmp_path / "a.csv").symlink_to(content.relative_to(tmp_path))
    refusal(tmp_path / "a.csv", "git annex get")
    content.parent.mkdir(parents=True)
    content.write_text("x\n1\n2\n")
    assert xdims.open(tmp_path / "a.csv").x.values.tolist() == [1, 2]


def test_a_pointer_in_a_store_is_named(tmp_path):
    DATA.to_zarr(tmp_path / "a.zarr", zarr_format=2, consolidated=False)
    chunk = tmp_path / "a.zarr/x/0"
    content = chunk.read_bytes()
    chunk.write_text(LFS)
    refusal(tmp_path / "a.zarr", "0 is a Git LFS pointer")
    chunk.write_bytes(content)
    assert xdims.open(tmp_path / "a.zarr").x.values.tolist() == [1, 2]


@pytest.mark.parametrize(("name", "swmr"), [("a.h5", False), ("a.h5", True), ("a.nc", False)])
def test_a_file_opens_once_its_recording_has_ended(tmp_path, name, swmr):
    code = (
        f"import h5py, sys; f = h5py.File({name!r}, 'w', libver='latest'); f['x'] = [1, 2];"
        f"f.flush(); {'f.swmr_mode = True;' * swmr} print(flush=True); sys.stdin.read(); f.close()"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdin=-1, stdout=-1) as rig:
        rig.stdout.readline()
        refusal(tmp_path / name, "record.*Close it")
    assert xdims.open(tmp_path / name).x.values.tolist() == [1, 2]


def test_a_file_that_grows_is_not_called_damaged(tmp_path):
    path, how = tmp_path / "a.dat", {"dtype": "int16", "n_channels": 2, "fs": 1}
    path.write_bytes(bytes(8))
    ds, source = xdims.open(path, **how), Source.at(path)
    with path.open("ab") as file:
        file.write(bytes(4))
    with pytest.raises(xdims.FormatError, match="still being recorded"):
        ds.load()
    with pytest.raises(xdims.FormatError, match="still being recorded"), source.reading("it"):
        raise EOFError
    assert xdims.open(path, **how).load().sizes["time"] == 3


def test_a_file_that_windows_has_locked(tmp_path, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    (tmp_path / "a.csv").write_text("x\n1\n")
    xdims.open(tmp_path / "a.csv")  # its libraries load before the system changes its name
    monkeypatch.setattr(Source, "open", refuse)
    monkeypatch.setattr(sys, "platform", "win32")
    refusal(tmp_path / "a.csv", "another program has locked it")


def test_hdf5_is_read_on_a_share_without_locks(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = [1, 2]
    start = h5py.File.__init__

    def on_share(self, name, *mode, locking=None):
        if isinstance(name, str) and locking is not False:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        start(self, name, *mode, locking=locking)

    monkeypatch.setattr(h5py.File, "__init__", on_share)
    assert xdims.open(tmp_path / "a.h5").x.values.tolist() == [1, 2]


def test_a_missing_plugin_is_named_and_an_installed_one_is_imported(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:  # 300 is among the codes kept for tests
        x = file.create_dataset("x", (2,), "f8", compression=300, allow_unknown_filter=True)
        x.id.write_direct_chunk((0,), bytes(16))
    refusal(tmp_path / "a.h5", "install hdf5plugin")
    array = hdf5.HDF5Array(Source.at(tmp_path / "a.h5"), "x", (2,), np.dtype("f8"), "x")
    with pytest.raises(xdims.FormatError, match="Install hdf5plugin"):
        array.load()  # as NWB and MAT-files do

    (tmp_path / "hdf5plugin.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "hdf5plugin", raising=False)
    hdf5._load_plugins.cache_clear()
    refusal(tmp_path / "a.h5", "filter 300")
    assert sys.modules.pop("hdf5plugin").__file__ == str(tmp_path / "hdf5plugin.py")


@pytest.mark.skipif(importlib.util.find_spec("hdf5plugin") is not None, reason="it is not missing")
@pytest.mark.parametrize("count", [10, 100_000], ids=["read at once", "lazy"])
def test_a_missing_plugin_is_named_after_netcdf4_has_offered_its_own(tmp_path, count):
    """HDF5 looks up its plugins' folder once, so the order of imports needs a new process."""
    zstd = 32015
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {"chunks": (count,), "compression": zstd, "allow_unknown_filter": True}
        x = file.create_dataset("x", (count,), "f8", **options)
        x.id.write_direct_chunk((0,), bytes(numcodecs.Zstd().encode(np.ones(count))))
    code = "import sys, netCDF4, xdims; xdims.open(sys.argv[1]).load()"
    env = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    run = subprocess.run(
        [sys.executable, "-c", code, path], env=env, capture_output=True, text=True
    )
    offered = "an HDF5 plugin that is missing. Install hdf5plugin.\n"
    not_offered = "compressed with filter 32015: install hdf5plugin.\n"  # by an old netCDF4
    assert run.stderr.endswith((offered, not_offered))


def test_pythons_own_fault_in_threads_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def struck(*args):
        raise SystemError("AST constructor recursion depth mismatch (before=81, after=79)")

    (path := tmp_path / "a.csv").write_text("x\n1\n2\n")
    with monkeypatch.context() as patch:
        patch.setattr(Source, "content", struck)
        refusal(path, "Python before 3.11.8 .* Try again")
    assert xdims.open(path).x.values.tolist() == [1, 2]


def test_the_remedy_for_a_sidecars_encoding_works(tmp_path):
    edfio = pytest.importorskip("edfio")
    path, sidecar = tmp_path / "sub-1_ieeg.edf", tmp_path / "sub-1_channels.tsv"
    edfio.Edf([edfio.EdfSignal(np.sin(np.arange(100)), 100, label="A1")]).write(path)
    table = "name\ttype\tnote\nA1\tECOG\tшумный канал\n"
    sidecar.write_text(table, encoding="cp1251")
    refusal(path, r"1252\. Save it as UTF-8\.$")
    sidecar.write_text(table, encoding="utf-8")
    assert xdims.open(path).note.item() == "шумный канал"


@pytest.mark.parametrize("order", "CF")
def test_a_box_is_read_through_small_mappings(tmp_path, monkeypatch, order):
    values = np.arange(7 * 9 * 11, dtype=">i4").reshape(7, 9, 11)
    (tmp_path / "a").write_bytes(b"abc" + values.tobytes(order))
    monkeypatch.setattr(lazy, "_MAPPED_BYTES", 50)
    source = Source.at(tmp_path / "a")
    array = lazy.FlatArray(source, "a", values.shape, np.dtype("f8"), values.dtype, 3, order == "F")
    np.testing.assert_array_equal(array[2:6, 1:, 3:10], values[2:6, 1:, 3:10])


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("layout", ["interleaved", "blocked"])
def test_a_recording_larger_than_the_address_space(tmp_path, layout):
    import resource

    (path := tmp_path / "a.dat").touch()
    os.truncate(path, 64 * 10**8)  # sparse
    ds = xdims.open(path, dtype="int16", n_channels=16, fs=30000, layout=layout)
    with open("/proc/self/statm") as status:
        used = int(status.read().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, before[1]))
    try:
        last = ds.signal[-10:].compute(scheduler="sync")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert last.shape == (10, 16)
    assert not last.any()
