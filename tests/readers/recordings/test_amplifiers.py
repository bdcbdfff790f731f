import shutil

import edfio
import mne
import neo
import numpy as np
import pybv
import pytest
import xarray as xr

import xdims
from tests.readers.recordings import writers

COUNTS = np.random.default_rng(0).integers(-999, 999, (256, 4))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_flat_binary(tmp_path):
    path, how = tmp_path / "a.xyz", {"dtype": ">i2", "n_channels": 4, "fs": 50}
    path.write_bytes(b"head" + COUNTS.T.astype(">i2").tobytes())
    options = how | {"layout": "blocked", "header_bytes": 4, "gain": [1, 2, 3, 4], "offset": 1}
    ds = xdims.open(path, **options, channel_names=list("abcd"))
    close(ds.signal, COUNTS * [1, 2, 3, 4] + 1)
    assert (ds.signal.dtype, ds.signal.units, ds.fs, ds.bad.sel(channel="b")) == ("f4", "V", 50, 0)
    assert xdims.open(path, **options, scaled=False).signal.dtype == np.int16
    with pytest.raises(xdims.FormatError, match="2,052 bytes .* 4 channels × 2 bytes"):
        xdims.open(path, **how)
    with pytest.warns(xdims.XdimsWarning, match="4 bytes over"):
        assert "units" not in xdims.open(path, **how, allow_truncated=True).signal.attrs
    with pytest.raises(xdims.FormatError, match="a.dat.*a.xml.*n_channels="):
        xdims.open(path.rename(tmp_path / "a.dat"))


@pytest.mark.parametrize(("suffix", "fs"), [(".dat", 100), (".lfp", 25), (".EEG", 25)])
@pytest.mark.parametrize("bits", [16, 32])
def test_neuroscope(tmp_path, suffix, fs, bits):
    path = tmp_path / f"a{suffix}"
    writers.neuroscope(path, COUNTS, 100, [[3, 1, 0], [2]], skip=[1], bits=bits)
    close(xdims.open(path).signal, COUNTS * 1e-6)
    grid = xdims.open(path, schema="ecog_grid")
    np.testing.assert_array_equal(grid.channel, [[3, 2], [1, np.nan], [0, np.nan]])
    assert (grid.fs, grid.bad.values.tolist()) == (fs, [[0, 0], [1, 1], [0, 1]])


def test_xml_sidecars(tmp_path):
    writers.neuroscope(tmp_path / "a.dat", COUNTS, 100)
    text = (tmp_path / "a.xml").read_text()
    for encoding in ("utf-8-sig", "utf-16", "cp1251"):
        (tmp_path / "a.xml").write_text(f"\r\n{text}<!-- ж -->", encoding)
        assert xdims.open(tmp_path / "a.dat").fs == 100
    (tmp_path / "a.xml").write_text(text.replace("\n", '<!DOCTYPE p [<!ENTITY a "1">]>', 1))
    with pytest.raises(xdims.FormatError, match="a.xml.*entities"):
        xdims.open(tmp_path / "a.dat")


@pytest.mark.parametrize(("unit", "factor"), [("uV", 1e-6), ("UV", 1e-6), ("nV", 1e-9), ("K", 1)])
def test_edf_keeps_each_rate(tmp_path, unit, factor):
    notes = [edfio.EdfAnnotation(0.5, 1, "go")]
    writers.edf(tmp_path / "a.EDF", {128: COUNTS, 16: COUNTS[:32, :1]}, unit, notes)
    slow = xdims.open(tmp_path / "a.EDF", "16Hz")
    close(slow.signal / factor, COUNTS[:32, :1])
    assert (slow.fs, slow.trial_type.item(), slow.onset.item()) == (16, "go", 0.5)
    assert slow.signal.units == ("K" if unit == "K" else "V")
    stored = xdims.open_tree(tmp_path / "a.EDF", scaled=False)["128Hz"].signal
    np.testing.assert_array_equal(stored[5:200, 1:3], COUNTS[5:200, 1:3].astype("i2"), strict=True)


def test_edf_with_a_gap(tmp_path):
    path = tmp_path / "a.edf"
    writers.edf(path, {128: COUNTS}, annotations=[edfio.EdfAnnotation(1.5, None, "go")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+1\x14\x14", b"+7\x14\x14")
    path.write_bytes(content.replace(b"+1.5\x14", b"+7.5\x14"))
    ds = xdims.open(path)
    assert ds.time[127:129].values.tolist() == [127 / 128, 7]
    close(xdims.epoch(ds.signal, ds.onset, (0, 0.25))[0], COUNTS[192:224] * 1e-6)


def test_bdf(tmp_path):
    raw = writers.raw(COUNTS * 1e-6, 128)
    raw.export(tmp_path / "a.bdf", verbose="error")
    expected = mne.io.read_raw(tmp_path / "a.bdf", verbose="error").get_data().T
    close(xdims.open(tmp_path / "a.bdf").signal, expected)


@pytest.fixture
def vhdr(tmp_path):
    pybv.write_brainvision(
        data=COUNTS.T * 1e-6,
        sfreq=128,
        ch_names=["1", "2", "é", "4"],
        fname_base="sub-1_task-a_ieeg",
        folder_out=tmp_path,
        events=np.array([[64, 7]]),
    )
    return tmp_path / "sub-1_task-a_ieeg.vhdr"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_brainvision(vhdr, encoding):
    vhdr.write_text(vhdr.read_text("utf-8"), encoding, newline="\r\n")
    ds = xdims.open(vhdr)
    close(ds.signal, COUNTS * 1e-6)
    assert (ds.channel[2], ds.onset.values.tolist()) == ("é", [0.5])
    xr.testing.assert_identical(xdims.open(vhdr.with_suffix(".eeg")), ds)


def test_brainvision_files_elsewhere(vhdr, tmp_path):
    (tmp_path / "inner").mkdir()
    inner = tmp_path / "inner/a.vhdr"
    inner.write_text(vhdr.read_text("utf-8").replace("File=", "File=../"), "utf-8")
    with pytest.raises(xdims.FormatError, match="outside.*follow_outside"):
        xdims.open(inner)
    close(xdims.open(inner, follow_outside=True).signal, COUNTS * 1e-6)
    vhdr.with_suffix(".eeg").unlink()
    with pytest.raises(xdims.FormatError, match="ieeg.eeg, which it names, is missing"):
        xdims.open(vhdr)


def test_bids_sidecars(vhdr, tmp_path):
    files = {
        "task-a_channels.tsv": "Name\ttype\tstatus\n4\tECOG\tbad\n1\tSEEG\tgood\n2\tECOG\tn/a\n"
        "é\tECOG\tgood\n",
        "task-b_channels.tsv": "name\nother\n",
        "task-a_events.tsv": "onset\tduration\ttrial_type\n1\tn/a\t007\n",
        "space-A_electrodes.tsv": "name\tx\ttype\n2\t1.5\tdepth\n",
        "space-B_electrodes.tsv": "name\tx\n2\t9\n",
        "space-A_coordsystem.json": '{"iEEGCoordinateUnits": "mm"}',
    }
    for name, text in files.items():
        (tmp_path / f"sub-1_{name}").write_text(text, "utf-16")
    with pytest.warns(xdims.XdimsWarning, match="spaces A, B.*space="):
        assert "x" not in xdims.open(vhdr).coords
    ds = xdims.open(vhdr, space="A")
    assert ds.bad.values.tolist() == [0, 0, 0, 1]
    assert (ds.type[0], ds.electrode_type[1], ds.x[1], ds.x.units) == ("SEEG", "depth", 1.5, "mm")
    assert (ds.onset.item(), ds.trial_type.item()) == (1, "007")


def test_fif_with_a_trigger_channel(tmp_path):
    raw = writers.raw(COUNTS * 1e-6, 128, ["ecog"] * 3 + ["stim"])
    raw.info["bads"] = ["G1"]
    raw.set_annotations(mne.Annotations([1.5], [0], ["go"])).crop(1)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    ds = xdims.open(tmp_path / "a_raw.fif")
    assert (ds.onset.item(), ds.bad.values.tolist()) == (0.5, [0, 1, 0, 0])
    assert ds.coords["units"].values.tolist() == ["V", "V", "V", ""]


def test_spikeglx(tmp_path):
    ap = writers.spikeglx(tmp_path, "ap", COUNTS, 30000)
    writers.spikeglx(tmp_path, "lf", COUNTS[:20], 2500)
    ds = xdims.open(ap)
    close(ds.signal, COUNTS[:, :3] * 0.6 / 512 / 500)
    assert (ds.fs, ds.time[0], ds.channel[0]) == (30000, 2, "AP0")
    assert xdims.open_tree(tmp_path)["imec0.lf"].fs == 2500
    ap.write_bytes(ap.read_bytes()[:800])
    with pytest.raises(xdims.FormatError, match="Open it again"):
        ds.load()
    with pytest.raises(xdims.FormatError, match="should have 2,048 bytes, and has 800"):
        xdims.open(ap)


@pytest.mark.parametrize(
    ("name", "write", "step"), [("a.ns2", writers.blackrock, 0.25), ("a.rhd", writers.intan, 0.195)]
)
def test_other_vendors(tmp_path, name, write, step):
    write(tmp_path / name, COUNTS, 1000)
    ds = xdims.open(tmp_path / name)
    np.testing.assert_allclose(ds.signal * 1e6, COUNTS * step, atol=1e-3)
    assert (ds.fs, ds.signal.units, ds.signal.dtype) == (1000, "V", np.float32)


def test_segments_events_and_spikes(tmp_path):
    (tmp_path / "a.fake").write_bytes(b"neo simulates this format")
    tree = xdims.open_tree(tmp_path / "a.fake", io="Example")
    reader = neo.rawio.ExampleRawIO("a.fake")
    reader.parse_header()
    node = next(iter(tree["segment_1"].children.values())).to_dataset()
    assert len(tree.children) == 5
    assert node.time[0] == reader.get_signal_t_start(0, 1, 0)
    assert node.sizes["trial"] == reader.event_count(0, 1, 0) + reader.event_count(0, 1, 1)
    assert node.spike_times_count[0] == reader.spike_count(0, 1, 0)


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
def test_public_recordings_equal_the_peers(samples, store):
    folder = samples / "ieeg"
    for path in [*folder.rglob("*.vhdr"), folder / "sample_ecog_ieeg.fif"]:
        ds, raw = xdims.open(path), mne.io.read_raw(path, verbose="error")
        close(ds.signal, raw.get_data().T)
        assert (ds.channel.values.tolist(), ds.fs) == (raw.ch_names, raw.info["sfreq"])
        xdims.save(ds, store, overwrite=True)
        xr.testing.assert_identical(xdims.open(store), ds)
    tree = xdims.open_tree(folder / "test_uneven_samp.edf")
    assert [float(node.fs) for node in tree.leaves] == [100, 12.8]
    for node, signal in zip(
        tree.leaves, edfio.read_edf(folder / "test_uneven_samp.edf").signals, strict=True
    ):
        close(node.signal[:, 0], signal.data * (1e-6 if signal.physical_dimension == "uV" else 1))
    reader = neo.rawio.NeuroScopeRawIO(str(folder / "sample_signal.xml"))
    reader.parse_header()
    millivolts = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(), "float64")
    close(xdims.open(folder / "sample_signal.dat").signal, millivolts / 1000)
    miller = xdims.open(next(folder.rglob("sub-bp*.eeg")), space="ACPC")
    assert (miller.sizes["trial"], miller.x.sel(channel="1").round(2)) == (60, -38.24)


def test_a_folder_that_was_moved(tmp_path):
    writers.open_ephys(tmp_path / "a", COUNTS, 100)
    ds = xdims.open(next(tmp_path.rglob("continuous.dat")))
    close(ds.signal, COUNTS * 1e-6)
    shutil.move(tmp_path / "a", tmp_path / "b")
    with pytest.raises(xdims.FormatError, match="Open it again"):
        ds.load()
