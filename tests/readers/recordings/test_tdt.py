import pickle

import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.recordings.vendor_writers import NOON, TdtBlock
from xdims.errors import UsageError

FS = 24414.0625
VOLTS = np.random.default_rng(0).normal(0, 1e-4, (256, 2)).astype("f4")
SHAPES = np.random.default_rng(1).normal(0, 1e-4, (3, 30)).astype("f4")


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-7)  # a date's last bit


@pytest.fixture
def block(tmp_path):
    return TdtBlock(tmp_path / "block").stream("Wav1", VOLTS, FS)


def test_a_block(block, store):
    block.snippets("eNe1", [0.001, 0.002, 0.003], [2, 1, 2], [1, 0, 1], SHAPES)
    folder = block.values("Tick", [0.004], [2.5]).write()
    (folder / "._a.tsq").write_bytes(b"\0\5\x16\7")
    ds = pickle.loads(pickle.dumps(xdims.open(folder)))
    (folder / ".DS_Store").write_bytes(b"\0")
    np.testing.assert_array_equal(ds.signal, VOLTS, strict=True)
    np.testing.assert_array_equal(ds.signal[70:131, 1], VOLTS[70:131, 1])
    assert (ds.signal.units, ds.fs, ds.time[0], ds.channel[1]) == ("V", FS, 0, "Wav1 2")
    assert ds.attrs["timestamps_reference_time"] == "2024-03-01T12:00:00+00:00"
    assert (ds.trial_type.item(), ds.value.item()) == ("Tick", 2.5)
    assert ds.unit.values.tolist() == ["ch1#0", "ch2#1"]
    close(xdims.ragged.rows(ds, "spike_times")[1], [0.001, 0.003])
    assert (ds.waveforms_flat.chunks is not None, ds.waveforms_flat.units) == (True, "V")
    np.testing.assert_array_equal(ds.waveforms_flat, SHAPES[[1, 0, 2]])
    for ending in (".tsq", ".tev"):
        xr.testing.assert_equal(xdims.open(block.stem.with_suffix(ending)), ds)
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_a_store_by_its_name(block):
    block.values("PtA/", [0.001], [1]).values("Tick", [0.002], [1])
    folder = block.snippets("eNe1", [0.001] * 3, [1] * 3, [0] * 3, SHAPES).write()
    assert xdims.open(folder, "Wav1").sizes["trial"] == 2
    assert xdims.open(folder, "PtA/").trial_type.item() == "PtA/"
    assert xdims.open(folder, "PtA_").trial_type.item() == "PtA/"
    assert xdims.open(folder, "eNe1").spike_times_count.item() == 3
    block.stream("465A", -VOLTS[:64], 1000).write()
    np.testing.assert_array_equal(xdims.open(folder, "_465A").signal, -VOLTS[:64])
    assert set(xdims.open_tree(folder).children) == {"Wav1", "465A", "trials", "units"}


def test_epocs_last_until_their_ends(block):
    block.values("PtA/", [2, 5], [7, 8]).values("PtA\\", [1, 2.5], [0, 0], 0x102, b"PtA/")
    folder = block.values("Freq", [2], [440], head="Freq|PtA/").write()
    ds = xdims.open(folder, "PtA/")
    close([ds.onset, ds.duration, ds.value], [[0, 2, 5], [1, 0.5, np.nan], [np.nan, 7, 8]])
    close(xdims.open(folder, "Freq").duration, [0.5])


def test_scalars(block):
    folder = block.values("Levl", [1, 3], [4, 5], 0x201, b"\1").write()
    close(xdims.open(folder, "Levl").signal.sel(time=3), [5])
    with pytest.warns(xdims.XdimsWarning, match="left out: the scalars .*Levl"):
        assert xdims.open(folder).fs == FS


def test_integers_have_no_stated_scale(block):
    counts = np.arange(128, dtype="i2")[:, None]
    folder = block.stream("LFP1", counts, 1000).write()
    with pytest.warns(xdims.XdimsWarning, match="1 µV.*scaled=False"):
        np.testing.assert_allclose(xdims.open(folder, "LFP1").signal, counts * 1e-6, 1e-6)
    np.testing.assert_array_equal(xdims.open(folder, "LFP1", scaled=False).signal, counts)
    assert xdims.open(folder, "Wav1").signal.units == "V"


def test_sev_files_belong_to_their_own_store(block):
    folder = block.stream("RSn1", -VOLTS, FS, sev=True, hours=2).write()
    np.testing.assert_array_equal(xdims.open(folder, "RSn1").signal, -VOLTS)
    np.testing.assert_array_equal(xdims.open(folder, "Wav1").signal, VOLTS)
    for path in folder.glob("*.sev"):
        path.unlink()
    with pytest.warns(xdims.XdimsWarning, match="RSn1, whose .sev files are missing"):
        xdims.open(folder)


def test_a_streamer_without_an_index(tmp_path):
    TdtBlock(tmp_path).stream("RSn1", VOLTS, FS / 2, sev=True)
    log = "recording started at sample: 3\n"
    log += "gap detected. last saved sample: 102, new saved sample: 203"
    (tmp_path / "RSn1_log.txt").write_text(log)
    ds = xdims.open(next(tmp_path.glob("*.sev")))
    np.testing.assert_array_equal(ds.signal, VOLTS)
    close(ds.time, np.r_[2:102, 202:358] / (FS / 2))


def test_a_stream_that_pauses(tmp_path):
    folder = TdtBlock(tmp_path).stream("Wav1", VOLTS, 1000, [0, 0.064, 2, 2.064]).write()
    close(xdims.open(folder).time, np.r_[0:128, 2000:2128] / 1000)


def test_a_tank_is_on_its_first_blocks_clock(tmp_path):
    TdtBlock(tmp_path / "a", NOON + 100).stream("Wav2", VOLTS, FS).values("Tick", [1], [0]).write()
    TdtBlock(tmp_path / "b").stream("Wav1", VOLTS, FS).write()
    tree = xdims.open_tree(tmp_path)
    later = tree["segment_1/Wav2"]
    close([tree["segment_0/Wav1"].time[0], later.time[0], later.onset[0]], [0, 100, 101])
    assert later.attrs["block"] == "a"


def test_an_offline_sorting(tmp_path):
    folder = TdtBlock(tmp_path).snippets("eNe1", [1, 2, 3], [1] * 3, [0] * 3, SHAPES).write()
    (folder / "sort/mine").mkdir(parents=True)
    (folder / "sort/mine/eNe1.SortResult").write_bytes(bytes(1024) + bytes([0, 4, 5, 4]))
    with pytest.warns(xdims.XdimsWarning, match="sortings .*mine.*sortname"):
        assert xdims.open(folder).unit.item() == "ch1#0"
    ds = xdims.open(folder, io_options={"sortname": "mine"})
    close(xdims.ragged.rows(ds.sel(unit=["ch1#4"]), "spike_times")[0], [1, 3])
    with pytest.raises(UsageError, match="no sorting 'mien'"):
        xdims.open(folder, io_options={"sortname": "mien"})


def test_missing_and_truncated_files(block):
    folder, data = block.write(), block.stem.with_suffix(".tev")
    data.write_bytes(data.read_bytes()[:-300])
    with pytest.raises(xdims.FormatError, match="tev file is truncated.*allow_truncated"):
        xdims.open(folder)
    with pytest.warns(xdims.XdimsWarning, match="whole samples"):
        np.testing.assert_array_equal(xdims.open(folder, allow_truncated=True).signal, VOLTS[:192])
    block.stem.with_suffix(".tsq").unlink()
    with pytest.raises(xdims.FormatError, match="tsq file, is missing"):
        xdims.open(folder)
