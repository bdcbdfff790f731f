"""What every reader must do. Each writer saves the same samples in one format."""

import functools
import gzip
import pickle
import shutil

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

import xdims
from tests.readers.pipelines.test_kinds import OUTPUTS
from tests.readers.recordings import (
    mne_writers,
    neo_writers,
    spikeglx_open_ephys_writers,
    vendor_writers,
    writers,
)
from xdims.files.source import Source
from xdims.readers.registry import choose, readers

T = np.arange(300) / 100
COUNTS = np.random.default_rng(0).integers(-999, 999, (300, 4))
X = COUNTS * 1e-6
TABLE = pd.DataFrame({"t": T, "signal": X[:, 0], "b": X[:, 1], "c": X[:, 2], "d": X[:, 3]})
ARRAYS = {"t": T, "signal": X}
LABELLED = xr.Dataset({"signal": (("time", "channel"), X, {"units": "V"})}, {"time": T})
SESSION = {"identifier": "a", "session_description": "b", "session_start_time": "2024-01-01T00:00Z"}


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(ARRAYS)


def write_bare_zarr(path):
    group = zarr.create_group(path)
    for name, values in ARRAYS.items():
        group.create_array(name, data=values)


def write_npy(path):
    np.save(path, np.rec.fromarrays([T, X], [("t", "f8"), ("signal", "f8", 4)]))


WRITERS = {
    "v4.mat": ("mat", lambda p: scipy.io.savemat(p, ARRAYS, format="4")),
    "v5.mat": ("mat", lambda p: scipy.io.savemat(p, ARRAYS)),
    "v7.mat": ("mat", lambda p: scipy.io.savemat(p, ARRAYS, do_compression=True)),
    "v73.mat": ("mat", lambda p: matio.save_to_mat(str(p), dict(ARRAYS))),
    "ours.mat": ("mat", lambda p: xdims.save(LABELLED, p)),
    "ours73.mat": ("mat", lambda p: xdims.save(LABELLED, p, version="7.3")),
    "a.pkl": ("pickle", lambda p: p.write_bytes(pickle.dumps(ARRAYS))),
    "old.pickle": ("pickle", lambda p: p.write_bytes(pickle.dumps(ARRAYS, 0))),
    "a.pkl.gz": ("pickle", lambda p: p.write_bytes(gzip.compress(pickle.dumps(ARRAYS)))),
    "a.npy": ("npy", write_npy),
    "a.npz": ("npz", lambda p: np.savez_compressed(p, **ARRAYS)),
    "a.h5": ("hdf5", write_hdf5),
    "fixed.h5": ("hdfstore", lambda p: TABLE.to_hdf(p, key="a")),
    "table.h5": ("hdfstore", lambda p: TABLE.to_hdf(p, key="a", format="table")),
    "a.nwb": ("nwb", lambda p: xdims.save(LABELLED, p, **SESSION)),
    "theirs.nc": ("netcdf", lambda p: LABELLED.to_netcdf(p)),
    "classic.nc": ("netcdf", lambda p: LABELLED.to_netcdf(p, format="NETCDF3_CLASSIC")),
    "ours.nc": ("netcdf", lambda p: xdims.save(LABELLED, p)),
    "two.zarr": ("zarr", lambda p: LABELLED.to_zarr(p, zarr_format=2)),
    "three.zarr": ("zarr", lambda p: LABELLED.to_zarr(p, consolidated=False)),
    "bare.zarr": ("zarr", write_bare_zarr),
    "ours.zarr": ("zarr", lambda p: xdims.save(LABELLED, p)),
    "a.edf": ("mne", lambda p: writers.edf(p, {100: COUNTS})),
    "a_raw.fif": ("mne", lambda p: writers.raw(X, 100).save(p, verbose="error")),
    "a.xdf": ("xdf", lambda p: mne_writers.xdf(p, X, 100)),
    "a.set": ("mat", lambda p: writers.eeglab(p, X, 100)),
    "a.dat": ("neuroscope", lambda p: writers.neuroscope(p, COUNTS, 100)),
    "a.bin": ("binary", COUNTS.astype("<i2").tofile),
    "record": ("neo", lambda p: writers.open_ephys(p, COUNTS, 100)),
    "a.json": ("json", lambda p: pd.Series(ARRAYS).to_json(p, double_precision=15)),
    "a.csv": ("text", lambda p: TABLE.to_csv(p, index=False)),
    "a.xlsx": ("xlsx", lambda p: TABLE.to_excel(p, index=False)),
    "a.parquet": ("parquet", TABLE.to_parquet),
}
#: These have no signature, so a suffix that names another format wins.
UNSIGNED = ("v4.mat", "old.pickle", "a.csv")
#: These are known only by their sidecar, or through options.
BARE = ("a.dat", "a.bin")
TABLES = ("fixed.h5", "table.h5", "a.csv", "a.xlsx", "a.parquet")
OPTIONS = {"a.bin": {"dtype": "<i2", "n_channels": 4, "fs": 100, "gain": 1e-6}}


def opened(path, *group, how=xdims.open, **options):
    return how(path, *group, **OPTIONS.get(path.name, {}), **options)


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    """Each format is written once, and a test gets a copy."""

    @functools.cache
    def written(name):
        folder = tmp_path_factory.mktemp("written")
        WRITERS[name][1](folder / name)
        return folder

    return written


@pytest.fixture(params=WRITERS)
def path(request, tmp_path, folder_of):
    shutil.copytree(folder_of(request.param), tmp_path, dirs_exist_ok=True)
    return tmp_path / request.param


def files(path):
    return [path] if path.is_file() else [p for p in sorted(path.rglob("*")) if p.is_file()]


def check(ds):
    assert ds.signal.dims[0] == "time"
    np.testing.assert_array_equal(ds.time, T)
    values = ds.signal if ds.signal.ndim == 2 else ds.to_dataarray().T
    np.testing.assert_allclose(values, X, rtol=1e-6, atol=1e-12)


def test_every_reader_is_covered(tmp_path):
    """Those of pipelines' outputs hold no plain samples, and have a suite of their own."""
    covered = {name for name, _ in WRITERS.values()}
    for name, write in OUTPUTS.items():
        (tmp_path / name).mkdir()
        covered.add(choose(Source.at(write(tmp_path / name)[0]), None).name)
    assert covered == set(readers())


def test_reads_without_writing(path):
    before = [(p, p.read_bytes(), p.stat().st_mtime_ns) for p in files(path)]
    check(opened(path))
    (node,) = [
        node for node in opened(path, how=xdims.open_tree).subtree if "signal" in node.data_vars
    ]
    check(node.to_dataset())
    assert [(p, p.read_bytes(), p.stat().st_mtime_ns) for p in files(path)] == before


@pytest.mark.parametrize("path", [x for x in WRITERS if x not in BARE], indirect=True)
@pytest.mark.parametrize("name", ["no suffix", "é misleading.NPZ"])
def test_content_beats_suffix(path, name):
    moved = shutil.move(path, path.with_name(name))
    check(xdims.open(moved, format=WRITERS[path.name][0]))
    if "." not in name or path.name not in UNSIGNED:
        check(xdims.open(moved))


@pytest.mark.parametrize("path", [x for x in WRITERS if x not in TABLES], indirect=True)
def test_dims_schema_and_chunks(path):
    dims = {"signal": ("time", "space")}
    assert opened(path, dims=dims).signal.dims == ("time", "space")
    pos = {"aliases": "signal", "dims": ["channel", "time"], "dtype": "float32"}
    ds = opened(path, schema={"variables": {"pos": pos}}, chunks={"time": 100})
    assert ds.pos.chunks == ((4,), (100, 100, 100))
    np.testing.assert_allclose(ds.pos, X.T, rtol=1e-6, atol=1e-12)
    assert opened(path, chunks=None).signal.chunks is None


def check_arithmetic(ds):
    """Only what was measured changes, and the rest is still there."""
    assert all("time" in variable.dims for variable in ds.data_vars.values())
    spread, centred, top = ds.std("time"), ds - ds.mean("time"), ds.max()
    for name, variable in ds.data_vars.items():
        values, axis = variable.values, variable.dims.index("time")
        close = {"rtol": 1e-4, "atol": 1e-5 * np.nanmax(np.abs(values))}
        np.testing.assert_allclose(spread[name], np.nanstd(values, axis), **close)
        wanted = values - np.nanmean(values, axis, keepdims=True)
        np.testing.assert_allclose(centred[name], wanted, **close)
        assert top[name] == np.nanmax(values)
    for name, variable in ds.coords.variables.items():
        assert centred.variables[name].identical(variable)
        assert "time" in variable.dims or spread.variables[name].identical(variable)


def test_plain_xarray_works(path):
    check_arithmetic(opened(path))


HEADER = {"gains": [1.0, 2, 4], "notes": np.array(["left", "right"], object)}


def write_fieldtrip(path):
    trial, time = np.empty((2, 1), object)
    trial[0], time[0] = X.T, T
    struct = {"label": np.array([*"abcd"], object), "trial": trial, "time": time}
    scipy.io.savemat(path, {"data": struct | {"hdr": HEADER}})


def write_nwb_with_header(path):
    xdims.save(LABELLED, path, **SESSION)
    with h5py.File(path, "r+") as file:
        file["acquisition/signal/hdr.gains"] = HEADER["gains"]
        file["acquisition/signal/control"] = np.arange(300, dtype="u1") % 2


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.mat", write_fieldtrip),
        ("a.set", lambda p: writers.eeglab(p, X, 100, hdr=HEADER)),
        ("a.nwb", write_nwb_with_header),
    ],
)
def test_plain_xarray_spares_a_header(tmp_path, name, write):
    write(tmp_path / name)
    ds = xdims.open(tmp_path / name)
    check_arithmetic(ds)
    assert list(ds.data_vars) == ["signal"]
    assert (ds - ds.mean("time"))["hdr.gains"].values.tolist() == HEADER["gains"]


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
@pytest.mark.parametrize(
    "pattern",
    ["nwb/*.nwb", "matlab/fieldtrip*", "ieeg/**/*.vhdr", "ieeg/*.edf", "ieeg/*.fif", "ieeg/*.dat"],
)
def test_plain_xarray_works_on_public_recordings(samples, pattern):
    nodes = [node for path in samples.glob(pattern) for node in xdims.open_tree(path).subtree]
    recordings = [node.to_dataset() for node in nodes if "time" in node.dims]
    assert recordings
    for ds in recordings:
        check_arithmetic(ds)


def eeglab_pulses(folder, start, name="a.set"):
    values, onsets = np.zeros((300, 2)), [50, 171]
    values[np.add.outer(onsets, range(3)), 0] = 1
    events = np.array([("go", x + 1.0) for x in onsets], [("type", object), ("latency", object)])
    writers.eeglab(folder / name, values, 100, xmin=start, event=events)
    return folder / name, None


def bids_pulses(folder, start):
    (folder / "sub-1_events.tsv").write_text("onset\tduration\n0.5\t0\n1.71\t0\n")
    return eeglab_pulses(folder, start, "sub-1_eeg.set")


PULSES = {"EEGLAB": eeglab_pulses, "BIDS": bids_pulses}
for module in (mne_writers, neo_writers, spikeglx_open_ephys_writers, vendor_writers):
    PULSES |= module.PULSES


@pytest.mark.parametrize("start", [0, 3.7, 1000])
@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_at_a_marker_lies_at_zero_in_its_epoch(tmp_path, capfd, name, start):
    path, group = PULSES[name](tmp_path, start)
    for file in files(tmp_path):  # as macOS leaves them
        file.with_name(f"._{file.name}").write_bytes(bytes.fromhex("0005160700020000") + bytes(99))
        file.with_name(".DS_Store").write_bytes(bytes(99))
    ds = xdims.open(path, group)
    step = 1 / xdims.get_fs(ds)
    before, at = xdims.epoch(ds, "onset", (-step, step)).signal[..., 0].values.T
    assert len(at)
    assert (at > 0).all()
    assert (np.abs(before) < at / 100).all()
    assert capfd.readouterr() == ("", "")


def test_the_result_can_be_pickled(path):
    check(pickle.loads(pickle.dumps(opened(path))))


def test_an_unknown_option_or_group_is_an_error(path):
    with pytest.raises(xdims.XdimsError, match=f"{path.name}.*no option 'colour'"):
        opened(path, colour="red")
    with pytest.raises(xdims.XdimsError, match=f"{path.name}.*no group 'eye'"):
        opened(path, "eye")


@pytest.mark.parametrize("path", [x for x in WRITERS if x != "a.csv"], indirect=True)
@pytest.mark.parametrize(
    "keep", [lambda n: 0, lambda n: min(60, n // 3), lambda n: n // 2 + 1, lambda n: n - 9]
)
def test_a_cut_file_is_named(path, keep):
    for file in files(path):
        content = file.read_bytes()
        file.write_bytes(content[: max(0, keep(len(content)))])
    with pytest.raises(xdims.FormatError, match=path.name):
        opened(path).load()


def test_a_replaced_file_is_never_mixed_in(path):
    ds = opened(path)
    for file in files(path):
        file.write_bytes(b"something else")
    if ds.signal.chunks is None:
        check(ds)
    else:
        with pytest.raises(xdims.FormatError, match=f"{path.name}.*Open it again"):
            ds.load()


def test_results_may_be_saved_beside_its_files(path):
    ds, folder = opened(path), files(path)[0].parent
    (folder / ".DS_Store").write_bytes(bytes(9))
    xdims.save(ds, folder / "result.nc")
    xr.testing.assert_equal(xdims.open(folder / "result.nc").signal, ds.signal)


def test_missing_unknown_and_wrong_files(tmp_path):
    with pytest.raises(xdims.FormatError, match="nope.mat: there is no such file"):
        xdims.open(tmp_path / "nope.mat")
    (tmp_path / "a.xyz").write_bytes(bytes(range(256)))
    with pytest.raises(xdims.FormatError, match="a.xyz: its format is unknown.*format="):
        xdims.open(tmp_path / "a.xyz")
    for name in readers():
        with pytest.raises(xdims.FormatError, match="a.xyz"):
            xdims.open(tmp_path / "a.xyz", format=name)
    with pytest.raises(xdims.FormatError, match="no Zarr store"):
        xdims.open(tmp_path)
