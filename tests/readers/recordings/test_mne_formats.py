import datetime as dt
import gzip
import importlib
import pickle
import struct
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims
from tests.readers.recordings import mne_writers, writers
from xdims.readers.recordings.mne import finding

COUNTS = np.random.default_rng(0).integers(-999, 999, (400, 4))
SMOOTH = np.random.default_rng(0).integers(-20, 21, (400, 4)).cumsum(axis=0)
DATE = dt.datetime(2020, 3, 2, 10, 20, 30, tzinfo=dt.UTC)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_public_egi_file(field):
    path = field / "recordings/egi_simple_binary.raw"
    stored = np.fromfile(path, ">f4", offset=36 + 4 * 6).reshape(77, 256 + 6)
    ds = xdims.open(path)
    close(ds.signal, stored * np.repeat([1e-6, 1], [256, 6]))
    assert (ds.fs, ds.signal.attrs["units"]) == (250, "V")
    assert ds.timestamps_reference_time == "2014-04-08T09:46:44.736000"
    assert ds.trial_type.values.tolist() == ["TRSP", "XXX1"]
    close(ds.onset, np.nonzero(stored[:, 256:])[0] / 250)


def test_public_averages(field, tmp_path):
    path = field / "recordings/evoked-ave.fif.gz"
    ds = xdims.open(path)
    assert ds.signal.sizes == {"trial": 4, "time": 421, "channel": 376}
    assert (ds.time[120], ds.unapplied_projections[:6]) == (0, "PCA-v1")
    content = gzip.decompress(path.read_bytes())
    (plain := tmp_path / "a-ave.fif").write_bytes(content)
    for k, peer in enumerate(mne.read_evokeds(plain, verbose="error")):
        assert (ds.trial_type[k], ds.n_averaged[k]) == (peer.comment, peer.nave)
        # Each average is a tag 302 that holds (channel, time) in float32.
        content = content.partition(struct.pack(">3i", 302, 2**30 + 4, 4 * 376 * 421 + 12))[2]
        stored = np.frombuffer(content, ">f4", 376 * 421, 4).reshape(376, 421).T
        gains = [channel["cal"] for channel in peer.info["chs"]]
        np.testing.assert_allclose(ds.signal[k], stored * gains, rtol=1e-6)


def test_egi_integers_and_long_events(tmp_path):
    events = {"late": np.arange(400) >= 390, "none": np.zeros(400), "tick": np.arange(400) == 0}
    path = mne_writers.egi(tmp_path / "a.raw", COUNTS, 100, events)
    ds = xdims.open(path)
    close(ds.signal[:, :4], COUNTS * 0.25e-6)
    assert ds.trial_type.values.tolist() == ["tick", "late"]
    assert (ds.onset.values.tolist(), ds.duration.values.tolist()) == ([0, 3.9], [0, 0.1])
    assert ds.type.values.tolist() == ["eeg"] * 4 + ["stim"] * 3
    np.testing.assert_array_equal(xdims.open(path, scaled=False).signal[:, :4], COUNTS)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(xdims.FormatError, match="states 400 samples, and it holds 398"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="holds 398"):
        assert xdims.open(path, allow_truncated=True).sizes["time"] == 398
    with pytest.raises(xdims.FormatError, match="EGI file of segments"):
        xdims.open(mne_writers.egi(path, COUNTS, 100, version=3))


def test_bare_samples_are_not_taken_for_egi(tmp_path):
    np.r_[4, 0, 0, 0, 0, COUNTS.ravel() % 99 + 2**16].astype(">i4").tofile(tmp_path / "a.raw")
    with pytest.raises(xdims.FormatError, match="bare samples"):
        xdims.open(tmp_path / "a.raw")


@pytest.fixture
def raw():
    info = mne.create_info(4, 100, "eeg")
    raw = mne.io.RawArray(COUNTS.T * 1e-6, info, 4200, verbose="error").set_meas_date(DATE)
    return raw.set_annotations(mne.Annotations([1.5], [0.25], ["blink"]))


@pytest.fixture
def epochs(raw):
    events = np.array([[4300, 0, 5], [4400, 0, 7], [4500, 0, 5]])
    metadata = pd.DataFrame({"side": ["l", "r", "l"], "rt": [0.3, np.nan, 0.5]})
    how = {"baseline": None, "metadata": metadata, "preload": True, "verbose": "error"}
    return mne.Epochs(raw, events, {"a": 5, "b": 7}, -0.1, 0.2, **how)


def renamed(path, name):
    """The same FIF file under another name, gzipped if that says so."""
    content = path.read_bytes()
    path.with_name(name).write_bytes(gzip.compress(content) if "gz" in name else content)
    return path.with_name(name)


NAMES = ["b.fif", "b.fif.gz", "b", "gzipped.fif"]


@pytest.mark.parametrize("name", NAMES)
def test_the_date_of_a_fif_files_first_sample(tmp_path, raw, name):
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    ds = xdims.open(renamed(tmp_path / "a_raw.fif", name))
    close(ds.signal, COUNTS * 1e-6)
    assert (ds.time[0], ds.timestamps_reference_time) == (0, "2020-03-02T10:21:12+00:00")
    assert ds.session_start_time == DATE.isoformat()


def test_an_anonymised_date_is_none(tmp_path, raw):
    raw.anonymize(verbose="error").save(tmp_path / "a_raw.fif", verbose="error")
    assert "timestamps_reference_time" not in xdims.open(tmp_path / "a_raw.fif").attrs


@pytest.mark.parametrize("name", NAMES)
def test_fif_epochs(tmp_path, epochs, name, store, capfd):
    epochs.decimate(2, verbose="error").save(tmp_path / "a-epo.fif", verbose="error")
    ds = pickle.loads(pickle.dumps(xdims.open(renamed(tmp_path / "a-epo.fif", name))))
    expected = np.stack([COUNTS[k - 10 : k + 21 : 2] for k in (100, 200, 300)]) * 1e-6
    close(ds.signal[1:, 3:, 1:3], expected[1:, 3:, 1:3])
    assert (ds.signal.chunks is not None) == (name == "b.fif")
    assert (ds.time[0], ds.fs, ds.event_time.values.tolist()) == (-0.1, 50, [43, 44, 45])
    assert (ds.trial_type.values.tolist(), ds.side.values.tolist()) == ([*"aba"], [*"lrl"])
    assert (ds.marker_onset.item(), ds.marker_type.item()) == (43.5, "blink")
    assert ds.timestamps_reference_time == DATE.isoformat()
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("private", ["_raw_sfreq", "_unsafe_annot_add"])
def test_epochs_keep_their_samples_if_mne_hides_their_rate(tmp_path, epochs, monkeypatch, private):
    def read_epochs(*args, usual=mne.read_epochs, **options):
        delattr(found := usual(*args, **options).load_data(), private)
        return found

    epochs.decimate(2, verbose="error").save(path := tmp_path / "a-epo.fif", verbose="error")
    monkeypatch.setattr(mne, "read_epochs", read_epochs)
    ds = xdims.open(path)
    assert ds.event_sample.values.tolist() == [4300, 4400, 4500]
    assert "event_time" not in ds.coords


@pytest.mark.parametrize("name", NAMES)
def test_fif_averages(tmp_path, epochs, name):
    path = tmp_path / "a-ave.fif"
    averages = [epochs["a"].average(), epochs["a"].standard_error(), epochs["b"].average().crop(0)]
    mne.write_evokeds(path, averages, verbose="error")
    tree = xdims.open_tree(renamed(path, name))
    both, late = tree["averages_0"], tree["averages_1"]
    close(both.signal[0], (COUNTS[90:121] + COUNTS[290:321]) / 2 * 1e-6)
    assert both.statistic.values.tolist() == ["average", "standard_error"]
    assert (both.time[10], both.n_averaged[0], late.time[0], late.trial_type) == (0, 2, 0, "b")
    with pytest.raises(xdims.XdimsError, match="Leave out scaled=False"):
        xdims.open_tree(path, scaled=False)


def test_a_fif_file_of_something_else_is_not_called_damaged(tmp_path):
    mne.write_events(tmp_path / "a-eve.fif", np.array([[1, 0, 1]]), verbose="error")
    with pytest.raises(xdims.FormatError, match=r"no recording, epochs or averages.*mne\.what"):
        xdims.open(tmp_path / "a-eve.fif")


def test_an_unknown_type_of_channel_is_misc(tmp_path):
    writers.raw(COUNTS * 1e-6, 100).save(path := tmp_path / "a_raw.fif", verbose="error")
    ecog = (902).to_bytes(4)
    path.write_bytes(path.read_bytes().replace(ecog, (9876).to_bytes(4), 1))
    ds = xdims.open(path)
    close(ds.signal, COUNTS * 1e-6)
    assert ds.type.values.tolist() == ["misc", "ecog", "ecog", "ecog"]


@pytest.fixture
def no_ant(monkeypatch):
    monkeypatch.setattr(mne.io, "read_raw_ant", lambda *_, **__: pytest.fail("ANT's reader"))


@pytest.mark.parametrize(
    ("counts", "width", "how"),
    [
        (COUNTS, 2, {"stated": 400}),
        (COUNTS, 4, {"stated": 400}),
        (COUNTS[:399], 2, {}),
        (COUNTS, 2, {"events": [101]}),
        (SMOOTH, 2, {}),
        (SMOOTH[:, :3], 2, {}),
        (SMOOTH, 4, {"events": [101]}),
        (SMOOTH[:, :2] * 900, 4, {}),
        (COUNTS[:, :3], 4, {}),
        (COUNTS + 1000, 4, {}),
        (COUNTS * 1001, 4, {}),
    ],
)
def test_neuroscan_sample_width(tmp_path, no_ant, counts, width, how):
    ds = xdims.open(mne_writers.neuroscan(tmp_path / "a.cnt", counts, width, **how))
    close(ds.signal, counts * 1e-6)
    assert ds.timestamps_reference_time == "2020-03-02T10:20:30"


@pytest.mark.parametrize("counts", [COUNTS, 0 * COUNTS, COUNTS[:, :2] * [1, 0]])
def test_neuroscan_of_unknown_width(tmp_path, no_ant, counts):
    with pytest.warns(xdims.XdimsWarning, match="16 are taken"):
        ds = xdims.open(mne_writers.neuroscan(tmp_path / "a.cnt", counts, 2))
    close(ds.signal, counts * 1e-6)


def test_a_faulty_neuroscan_file_never_reaches_ants_reader(tmp_path, no_ant):
    path = mne_writers.neuroscan(tmp_path / "a.cnt", SMOOTH, 2, stated=300)
    with pytest.warns(xdims.XdimsWarning, match="100 more are left out"):
        close(xdims.open(path).signal, SMOOTH[:300] * 1e-6)
    for content in (path.read_bytes()[:2000], bytes(range(256)) * 9, b"\1" * 30):
        path.write_bytes(content)
        with pytest.raises(xdims.FormatError, match="Neuroscan"):
            xdims.open(path)


@pytest.mark.parametrize("suffix", [".data", ".head"])
def test_nicolet(tmp_path, suffix):
    ds = xdims.open(mne_writers.nicolet(tmp_path / "a.data", COUNTS, 100).with_suffix(suffix))
    close(ds.signal, COUNTS * 0.5e-6)
    assert (set(ds.type.values), ds.signal.units) == ({"misc"}, "V")
    assert ds.timestamps_reference_time == "2020-03-02T10:20:30.250000"


def test_persyst_opens_by_its_samples_and_prints_nothing(tmp_path, capfd):
    close(xdims.open(mne_writers.persyst(tmp_path / "a.dat", COUNTS, 100)).signal, COUNTS * 0.5e-6)
    assert capfd.readouterr() == ("", "")


def test_eyelink(tmp_path):
    ds = xdims.open(mne_writers.eyelink(tmp_path / "a.asc", COUNTS[:, :3] + 1000))
    close(ds.signal, COUNTS[:, :3] + 1000)
    assert (ds.fs, ds.onset.item(), ds.trial_type.item()) == (1000, 0.01, "go")


def test_an_export_that_is_a_table_stays_one(tmp_path):
    path = tmp_path / "a.mul"
    header = "TimePoints= 400 Channels= 4 BeginSweep[ms]= -100 SamplingInterval[ms]= 10 Bins/uV= 1"
    np.savetxt(path, COUNTS, "%d", header=f"{header}\nA B C D", comments="")
    table = xdims.open(path)
    np.testing.assert_array_equal(table["B"], COUNTS[:, 1])
    assert table.attrs["TimePoints="] == 400
    close(xdims.open(path, format="mne").signal[0], COUNTS * 1e-6)


@pytest.mark.parametrize(
    ("files", "package"),
    [
        ({"a.cnt": b"RIFF\0\1\0\0CNT LIST"}, "antio"),
        ({"a.dat": bytes(99), "a.dap": b"DATA_PARAMETERS START\n"}, "curryreader"),
        ({"a.cdt": bytes(99), "a.cdt.dpa": b"DATA_PARAMETERS START\n"}, "curryreader"),
    ],
)
def test_a_further_package_is_named(tmp_path, monkeypatch, files, package):
    monkeypatch.setitem(sys.modules, package, None)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content + b"SampleTimeUsec = 2000\nSampleFreqHz = 500\n")
    with pytest.raises(ImportError, match=f"MNE needs {package}.*pip install"):
        xdims.open(tmp_path / next(iter(files)))


def test_bti_is_told_by_its_last_bytes(tmp_path):
    run = bytes(400) + b"\0\1Bts\0" + bytes(90) + (400).to_bytes(8)
    (tmp_path / "c,rfDC").write_bytes(run)
    with pytest.raises(xdims.FormatError, match="BTi run.*'config' is missing"):
        xdims.open(tmp_path / "c,rfDC")
    for name, content in {"config": b"x", "e,rfDC": run, "._c,rfDC": run}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(xdims.FormatError, match=r"Open one of 'c,rfDC', 'e,rfDC'\."):
        xdims.open(tmp_path)


def test_the_endings_are_those_of_the_installed_mne():
    theirs = importlib.import_module("mne.io._read_raw")._get_supported()
    names = {x: [f.__name__.removeprefix("read_raw_") for f in theirs[x].values()] for x in theirs}
    assert finding.installed_endings() == names


def test_a_format_that_mne_adds_opens(tmp_path, monkeypatch, raw):
    monkeypatch.setitem(finding.installed_endings(), ".new", ["new"])
    monkeypatch.setattr(mne.io, "read_raw_new", lambda path, verbose: raw, raising=False)
    (tmp_path / "a.new").write_bytes(bytes(99))
    close(xdims.open(tmp_path / "a.new").signal, COUNTS * 1e-6)


def test_other_files_open_without_mne(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    code = (
        "import sys, xdims; xdims.open(sys.argv[1]); assert not {'mne', 'pyxdf'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.npy"], check=True)


@pytest.mark.parametrize("name", mne_writers.PULSES)
@pytest.mark.parametrize("start", [0, 3.7, 1000])
def test_markers_lie_on_their_pulses(tmp_path, name, start):
    ds = xdims.open(*mne_writers.PULSES[name](tmp_path, start))
    np.testing.assert_allclose(ds.onset, ds.time[mne_writers.MARKS], atol=1e-4, rtol=0)


def test_what_macos_leaves_in_a_ctf_folder_is_not_read(tmp_path, monkeypatch, raw):
    (folder := tmp_path / "a.ds").mkdir()
    (folder / "._a.pos").write_bytes(b"\0\5\x16\7\xff")

    def read_ctf(path, verbose):
        assert mne.io.ctf.eeg._read_pos(path, {}) == []
        return raw

    monkeypatch.setattr(mne.io, "read_raw_ctf", read_ctf)
    close(xdims.open(folder).signal, COUNTS * 1e-6)


def test_integers_that_mne_hides_are_not_rounded_volts(tmp_path, monkeypatch, raw):
    raw.orig_format = "int"
    monkeypatch.setattr(mne.io, "read_raw_nihon", lambda path, verbose: raw)
    (tmp_path / "a.eeg").write_bytes(b"EEG-1100A V01.00" + bytes(99))
    with pytest.raises(xdims.XdimsError, match="Leave out scaled=False"):
        xdims.open(tmp_path / "a.eeg", scaled=False)
