import pickle
import shutil
import struct

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.recordings import spikeglx_open_ephys_writers as write
from tests.readers.recordings.spikeglx_open_ephys_writers import Binary

WAVES = np.random.default_rng(0).integers(-999, 999, (4, 2, 6))
BOTH = pytest.mark.parametrize("version", ["0.5.5", "0.6.7"])


def listed(ds, *names):
    return list(zip(*(ds[name].values.tolist() for name in names), strict=True))


def trains(ds):
    rows = xdims.ragged.rows(ds, "spike_times")
    return {unit: row.tolist() for unit, row in zip(ds.unit.values.tolist(), rows, strict=True)}


def waves(ds, unit):
    return xdims.ragged.rows(ds.sel(unit=unit), "waveforms")


def test_public_legacy_recording(field, no_compute, store):
    folder = field / "recordings/open_ephys_legacy"
    with no_compute():
        ds = xdims.open(folder)
    assert (ds.spike_times_count.sum(), ds.sizes["channel"], ds.fs) == (1323, 16, 40000)
    assert ds.timestamps_reference_time == "2025-04-03T11:38:38.741125+00:00"

    data = (folder / "100_example-data_CH10.continuous").read_bytes()
    counts = [struct.unpack_from(">1024h", data, at + 12) for at in range(1024, len(data), 2070)]
    assert_allclose(ds.signal.sel(channel="CH10"), np.ravel(counts) * 0.05e-6, 1e-6)
    assert ds.time[0] == struct.unpack_from("<q", data, 1024)[0] / 40000

    records = struct.iter_unpack(
        "<q4xBB2x", (folder / "100_example-data.events").read_bytes()[1024:]
    )
    wanted = [(number / 40000, state, line + 1) for number, state, line in records]
    assert len(wanted) == 128
    assert listed(ds.sel(trial=ds.line > 0), "onset", "state", "line") == wanted
    texts = listed(ds.sel(trial=ds.event_channel == "messages"), "onset", "trial_type")
    assert (len(texts), texts[-1]) == (15, (263577 / 40000, "TTL Line=64 State=0"))

    for path in folder.glob("*.spikes"):
        rows = np.array(list(struct.iter_unpack("<xq33x80H14x", path.read_bytes()[1024:])))
        assert trains(ds)[f"{path.stem}#0"] == (rows[:, 0] / 40000).tolist()
        volts = (rows[:, 1:].reshape(-1, 2, 40).swapaxes(1, 2) - 32768) * 0.05e-6
        assert_allclose(waves(ds, f"{path.stem}#0"), volts, 1e-6)
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), pickle.loads(pickle.dumps(ds)))


def test_public_binary_recordings(field):
    folder = field / "recordings/open_ephys_binary"
    tree, name = xdims.open_tree(folder), "Neuropix-PXI-100.ProbeA-AP"
    assert list(tree) == ["segment_0", "segment_1"]
    for k in range(2):
        ds, place = (
            tree[f"segment_{k}/{name}"].to_dataset(),
            folder / f"experiment1/recording{k + 1}",
        )
        counts = np.fromfile(place / f"continuous/{name}/continuous.dat", "<i2").reshape(-1, 385)
        assert_allclose(ds.signal, counts[:, :384] * 0.195e-6, 1e-6)
        assert_array_equal(tree[f"segment_{k}/{name}SYNC"].signal[:, 0], counts[:, 384].view("u2"))
        assert_array_equal(ds.time, np.load(place / f"continuous/{name}/sample_numbers.npy") / 3e4)
        assert ds.timestamps_reference_time == "2023-08-31T06:29:28.585800+00:00"

    numbers, states, common = (
        np.load(place / f"events/{name}/TTL/{x}.npy")
        for x in ("sample_numbers", "states", "timestamps")
    )
    is_text = ds.event_channel == "Messages"
    assert_array_equal(ds.onset[~is_text], numbers[states > 0] / 3e4)
    # The messages count another card's samples, which lie 0.13 s off the probe's.
    said = np.load(place / "events/MessageCenter/timestamps.npy")
    assert_allclose(ds.onset[is_text], np.interp(said, common, numbers / 3e4), rtol=0, atol=2e-4)
    assert ds.trial_type[is_text][0] == "NP OPTO 5 2 1 blue 14"


@pytest.mark.parametrize("name", write.PULSES)
def test_markers_lie_on_their_pulses(tmp_path, name):
    ds = xdims.open(*write.PULSES[name](tmp_path, 3.7))
    rises = ds.time.values[1:][np.diff(ds.signal.values[:, 0]) > 0]
    assert ds.onset.values.tolist() == rises.tolist() == [4.5, 5.8]


@BOTH
def test_dropped_samples_leave_a_gap(tmp_path, version):
    numbers = np.r_[500:600, 800:900]
    Binary(tmp_path, version).signal(numbers, numbers, shift=None)
    ds = xdims.open(tmp_path, scaled=False)
    assert_array_equal(ds.time, numbers / 1000)
    cut = xdims.epoch(ds.signal[:, 0], [0.598], (0, 0.204))[0]
    assert_array_equal(cut, [598, 599, *[np.nan] * 200, 800, 801])


def test_zeros_in_place_of_dropped_samples_are_nan(tmp_path):
    Binary(tmp_path, "0.5.5").signal([5, 6, 9], [1, 1, 0, 0, 1])
    ds = xdims.open(tmp_path)
    assert_array_equal(ds.time, np.arange(5, 10) / 1000)
    assert ds.valid.values.tolist() == ds.signal[:, 0].notnull().values.tolist() == [1, 1, 0, 0, 1]


def test_sample_numbers_that_run_backwards(tmp_path):
    Binary(tmp_path / "a").signal([5, 6, 7, 0, 1])
    write.continuous(tmp_path / "b/100_CH1.continuous", [2048, 0], np.arange(2048))
    with pytest.warns(xdims.XdimsWarning, match="no clock"):
        a, b = xdims.open(tmp_path / "a"), xdims.open(tmp_path / "b", scaled=False)
    assert (a.signal.dims, a.time[3], b.time[0], b.time[1024]) == (
        ("sample", "channel"),
        0,
        2.048,
        0,
    )
    assert_array_equal(b.signal[:, 0], np.arange(2048))


@BOTH
def test_every_rise_is_a_marker(tmp_path, version):
    made = Binary(tmp_path, version)
    made.signal(range(100), shift=None)
    words = np.array([0, 1, 513, 512, 513, 513, 512], "<u2")
    words = words.view("u1").reshape(-1, 2) if made.is_old else words.astype("u8")
    made.ttl(range(10, 80, 10), [-1, 1, 10, -1, 1, 1, -1], shift=None, full_words=words)
    made.text([5], ["fermé".encode() + b"\0rest"], shift=None)
    ds = xdims.open(tmp_path)
    assert listed(ds, "onset", "trial_type", "full_word") == [
        (0.005, "fermé", 0),
        (0.02, "1", 1),
        (0.03, "10", 513),
        (0.05, "1", 513),
        (0.06, "1", 513),
    ]
    assert_array_equal(ds.duration, [0, 0.02, np.nan, np.nan, 0.01])


@BOTH
def test_each_stream_has_the_markers_on_its_own_clock(tmp_path, version):
    made = Binary(tmp_path, version)
    made.signal(range(1000, 2000), shift=0.1)
    second = made.signal(range(1000, 2000), stream="B", shift=0.3)
    name = "synchronized_timestamps.npy" if made.is_old else "timestamps.npy"
    np.save(second / name, np.r_[[-1] * 700, np.load(second / name)[700:]])
    made.ttl([1500], [1], shift=None)
    made.ttl([1600], [2], "B", shift=None)
    assert_allclose(xdims.open(tmp_path, "Record Node 101#Acq-100.A").onset, [1.5, 1.8])
    assert_allclose(xdims.open(second / "continuous.dat").onset, [1.3, 1.6])
    assert_allclose(xdims.open_tree(tmp_path)["trials"].onset, [1.5, 1.8])


def test_spikes_from_0_6_on(tmp_path, no_compute):
    made = Binary(tmp_path)
    made.signal(range(100), shift=0.5)
    made.spikes("Stereotrode 1", [10, 20, 30, 40], [0, 2, 0, 2], WAVES, shift=None)
    made.spikes("Electrode 1", [350], [0], WAVES[:1, :1, :4], "B", shift=0.2)
    made.spikes("Electrode 2", [], [], WAVES[:0, :1])
    with no_compute():
        ds = xdims.open(tmp_path)
    assert trains(ds) == {
        "Electrode 1#0": [pytest.approx(0.05)],
        "Electrode 2#0": [],
        "Stereotrode 1#0": [0.01, 0.03],
        "Stereotrode 1#2": [0.02, 0.04],
    }
    assert ds.waveforms_flat.dims == ("waveforms_entry", "waveform_sample", "waveform_channel")
    assert_allclose(waves(ds, "Stereotrode 1#2"), WAVES[1::2].swapaxes(1, 2) * 0.195e-6, 1e-6)
    padded = np.full((1, 6, 2), np.nan)
    padded[0, :4, 0] = WAVES[0, 0, :4] * 0.195e-6
    assert_allclose(waves(ds, "Electrode 1#0"), padded, 1e-6)


def test_spikes_before_0_6(tmp_path):
    made = Binary(tmp_path, "0.5.5")
    made.spike_group([1, 0], [10, 20, 30, 40], [2, 1, 2, 2], [0, 0, 7, 0], WAVES[:, 0])
    alone = xdims.open(tmp_path)
    assert trains(alone) == {"E1#0": [0.02], "E2#0": [0.01, 0.04], "E2#7": [0.03]}
    assert (alone.waveforms_flat.attrs, waves(alone, "E1#0").tolist()) == (
        {},
        WAVES[1:2, 0].tolist(),
    )
    made.signal(range(100), steps={"CH1": 0.195, "CH2": 0.5})
    ds = xdims.open(tmp_path)
    assert_allclose(waves(ds, "E1#0"), WAVES[[1], 0] * 0.5e-6, 1e-6)
    assert_allclose(waves(ds, "E2#0"), WAVES[[0, 3], 0] * 0.195e-6, 1e-6)
    assert ds.waveforms_flat.units == "V"


def test_recordings_and_record_nodes(tmp_path):
    takes = [(1, 2), (1, 10), (2, 1)]
    for k, (experiment, recording) in enumerate(takes):
        for node in (101, 105)[: 2 if k else 1]:
            made = Binary(tmp_path, "0.6.7", node, experiment, recording)
            made.signal(1000 * k + np.arange(9))
            made.text([1000 * k + 5] * 2 + [1000 * k + node], [b"twice", b"twice", b"own"])
            (made.folder / "._structure.oebin").write_bytes(b"\0\5\26\7")
    tree = xdims.open_tree(tmp_path)
    assert [len(node.children) for node in tree.children.values()] == [1, 2, 2]
    node = tree["segment_1/Record Node 105#Acq-100.A"]
    assert (node.time[0], node.recording) == (1, "experiment1/recording10")
    assert node.onset.values.tolist() == [1.005, 1.005, 1.101, 1.105]
    only = xdims.open_tree(tmp_path, io_options={"experiment_names": "experiment2"})
    assert only["trials"].onset[0] == 2.005


def test_inputs_are_in_volts_and_sync_in_bits(tmp_path):
    steps = {"CH1": 0.195, "ADC1": 1.5e-4, "AP_SYNC": 1, "AI0": 3e-4}
    Binary(tmp_path).signal([0, 1], [[1, 1, -32768, 1]] * 2, steps=steps)
    signal, adc, sync = (node.signal[0] for node in xdims.open_tree(tmp_path).leaves)
    assert_allclose([*signal, *adc, *sync], [0.195e-6, 3e-4, 1.5e-4, 32768], 1e-6)
    assert (sync.type.item(), adc.units) == ("digital", "V")


def test_the_date_before_0_6_is_that_of_the_first_recording(tmp_path):
    for recording, first in ((1, 2000), (2, 60_000)):
        made = Binary(tmp_path, "0.5.5", recording=recording)
        made.signal(first + np.arange(9))
    assert "timestamps_reference_time" not in xdims.open(made.folder).attrs
    (made.folder.parents[1] / "settings.xml").write_text("<DATE>1 Mar 2024 12:00:00</DATE>")
    assert xdims.open(made.folder).timestamps_reference_time == "2024-03-01T11:59:58"


def test_what_a_crash_leaves(tmp_path):
    made = Binary(tmp_path)
    made.signal(range(9))
    (made.signal(range(9), stream="B") / "continuous.dat").unlink()
    ttl = made.ttl([1, 2, 3], [1, 2, 3])
    numbers = ttl / "sample_numbers.npy"
    numbers.write_bytes(numbers.read_bytes().replace(b"(3,)", b"(0,)"))
    np.save(ttl / "states.npy", np.array([1, 2], "i2"))
    shutil.copytree(ttl, ttl.with_name("TTL_1"))
    with pytest.warns(xdims.XdimsWarning, match="dat .missing.*last 1 entries.*TTL_1") as said:
        assert xdims.open(tmp_path).onset.values.tolist() == [0.001, 0.002]
    assert len(said) == 1
    (ttl / "states.npy").write_bytes((ttl / "states.npy").read_bytes()[:-2])
    with pytest.raises(xdims.FormatError, match="states.npy: it should have 2 entries"):
        xdims.open(tmp_path)


def test_legacy_spikes_sorted_or_not(tmp_path):
    write.continuous(tmp_path / "100_CH1.continuous", [0])
    write.spikes(tmp_path / "ST1.spikes", [40, 10, 20, 9000], [3, 3, 0, 0], WAVES, [5000, 2000])
    write.spikes(tmp_path / "ST_2.spikes", [], [], WAVES[:0], electrode="'ST_2'")
    ds = xdims.open(tmp_path)
    assert trains(ds) == {"ST1#0": [0.02, 9], "ST1#3": [0.01, 0.04], "ST_2#0": []}
    assert_allclose(waves(ds, "ST1#3"), WAVES[[1, 0]].swapaxes(1, 2) * [0.2e-6, 0.5e-6], 1e-6)
    stored = waves(xdims.open(tmp_path, scaled=False), "ST1#0")
    assert_array_equal(stored, (WAVES[2:].swapaxes(1, 2) + 32768).astype("u2"), strict=True)
    (tmp_path / "ST1.spikes").write_bytes(b"other")
    with pytest.raises(xdims.FormatError, match="Open it again"):
        ds.load()


def test_legacy_experiments(tmp_path):
    for k, ending in enumerate(["", "_2"], 1):
        for name, step in (("CH10", 10), ("CH2", 2), ("ADC1", 1e-4)):
            write.continuous(tmp_path / f"100_{name}{ending}.continuous", [k], bitVolts=step)
        write.events(tmp_path / f"all_channels{ending}.events", [(10 * k, 1, 2)], sampleRate=1e6)
        write.spikes(tmp_path / f"ST1{ending}.spikes", [k], [k], WAVES[:1])
        notes = "0 Software time: 5@1000000Hz\0\n1 Processor: 100 start time: 1@1000Hz\0\n"
        (tmp_path / f"messages{ending}.events").write_text(f"{notes}{20 * k} two\nlines\0\n")
    tree = xdims.open_tree(tmp_path)
    ds = tree["segment_1/Signals CH"].to_dataset()
    assert listed(ds, "onset", "trial_type") == [(0.02, "3#100#2"), (0.04, "two\nlines")]
    assert listed(ds, "channel", "channel_id") == [("CH2", "2"), ("CH10", "10")]
    assert trains(ds) == {"ST1#1": [], "ST1#2": [0.002]}
    assert_allclose(
        [*ds.signal[0], tree["segment_0/Signals ADC"].signal[0, 0]], [2e-6, 1e-5, 1e-4], 1e-6
    )
    assert ds.timestamps_reference_time == "2024-03-01T11:59:59.998000"


def test_legacy_streams_and_nodes(tmp_path):
    node = tmp_path / "Record Node 101"
    for stream, fs, shift in (("A", 1000, 0.1), ("B", 2000, 0.3)):
        write.continuous(node / f"100_{stream}_CH1.continuous", [1000], sampleRate=fs, version=0.6)
        np.array([1000 / fs + shift]).tofile(node / f"100_{stream}.timestamps")
    write.events(node / "100_B.events", [(2000, 1, 0)], sampleRate=None, version=0.6)
    assert_allclose(xdims.open(tmp_path, "A#Signals CH").onset, [1.2])
    shutil.copytree(node, tmp_path / "Record Node 105")
    assert_allclose(xdims.open(tmp_path, "Record Node 105#B#Signals CH").onset, [1])


def test_legacy_channels_keep_all_their_records(tmp_path):
    counts = np.arange(3072)
    write.continuous(tmp_path / "100_1.continuous", [0, 1024, 2500], counts, channel="'CH1'")
    write.continuous(tmp_path / "100_2.continuous", [1024], counts, channel="'CH2'")
    ds = xdims.open(tmp_path)
    wanted = np.full((3524, 2), np.nan)
    wanted[:2048, 0], wanted[2500:, 0] = counts[:2048], counts[2048:]
    wanted[1024:2048, 1] = counts[:1024]
    assert_allclose(ds.signal, wanted * 0.195e-6, 1e-6)
    assert_allclose(ds.signal[2040:2510], wanted[2040:2510] * 0.195e-6, 1e-6)
    assert np.flatnonzero(~ds.valid).tolist() == list(range(2048, 2500))
    assert ds.channel.values.tolist() == ["CH1", "CH2"]


@pytest.mark.parametrize(
    ("time", "wanted"),
    [("93005", "09:30:05"), ("9305", "09:30:05"), ("23:59:01", "23:59:01"), ("13015", None)],
)
def test_legacy_dates_unless_ambiguous(tmp_path, time, wanted):
    write.continuous(tmp_path / "100_CH1.continuous", [0], date_created=f"'7-May-2015 {time}'")
    found = xdims.open(tmp_path).attrs.get("timestamps_reference_time")
    assert found == (wanted and f"2015-05-07T{wanted}")


def test_legacy_files_that_are_cut_or_damaged(tmp_path):
    path = write.continuous(tmp_path / "100_CH1.continuous", [0, 1024, 2048, 3072])
    data = path.read_bytes()
    path.write_bytes(data[:-70])
    with pytest.warns(xdims.XdimsWarning, match="last 2,000 bytes"):
        assert xdims.open(tmp_path).sizes["time"] == 3072
    path.write_bytes(data[:3094] + bytes(2070) + data[5164:])
    with pytest.raises(xdims.FormatError, match="CH1.continuous: it is damaged: record 1 states 0"):
        xdims.open(tmp_path).load()


def test_spikes_that_two_record_nodes_wrote_count_once(tmp_path):
    write.continuous(tmp_path / "Record Node 101/100_CH1.continuous", [0])
    write.spikes(tmp_path / "Record Node 101/SE.spikes", [5, 9], [0, 1], np.zeros((2, 1, 40)))
    shutil.copytree(tmp_path / "Record Node 101", tmp_path / "Record Node 105")
    assert xdims.open_tree(tmp_path)["units"].spike_times_count.sum() == 2
