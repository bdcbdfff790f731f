import struct

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines.photometry_writers import OUTPUTS, write_frames, write_ppd
from xdims.errors import FormatError, SchemaError, XdimsWarning
from xdims.schema.builders import builder_named

nan = np.nan
PPD = "pipelines/pyphotometry/m17-R-2018-12-12-090409.ppd"
CSV = "pipelines/neurophotometrics/raw_photometry.csv"


@pytest.fixture
def ppd(tmp_path):
    return lambda words, **header: xdims.open(write_ppd(tmp_path / "a.ppd", words, **header))


@pytest.fixture
def frames(tmp_path):
    def opened(*args, **columns):
        return xdims.open(write_frames(tmp_path / "a.csv", *args, **columns), schema="photometry")

    return opened


def markers(ds):
    return list(zip(ds.trial_type.values, ds.onset.values.round(6), strict=True))


def test_three_signals_share_two_detectors_and_one_line(ppd):
    ds = ppd([2, 4, 6, 9, 11, 12], mode="3EX_2EM_pulsed", n_analog_signals=3, n_digital_signals=1)
    assert_allclose(ds.signal * 1000, [[1, 2, 3], [4, 5, 6]], rtol=1e-6)
    assert ds.fibre.values.tolist() == ["detector_1", "detector_2", "detector_1"]
    assert_allclose(ds.delay, [0, 1 / 300, 2 / 300])
    assert markers(ds) == [("digital_1", 0.01)]


def test_a_dark_reading_is_subtracted_with_its_sign(ppd):
    ds = ppd([[20, 30, 40, 10], [20, 2, 41, 10]], version="1.1")
    assert_allclose(ds.signal * 1000, [[-5, 15], [9, 15]], rtol=1e-6)
    assert markers(ds) == [("digital_2", 0.01)]


@pytest.mark.parametrize(
    ("version", "mode", "detectors", "delay"),
    [
        (0.1, "GCaMP/RFP", 2, 0),
        (0.1, "GCaMP/iso", 1, 0.005),
        (0.2, "1 colour time div.", 1, 0.005),
        ("0.3.2", "2 colour time div.", 2, 0.005),
        ("1.0.2", "2EX_1EM_pulsed", 1, 0.005),
        ("1.1", "2EX_2EM_continuous", 2, 0),
    ],
)
def test_modes_under_each_of_their_names(ppd, version, mode, detectors, delay):
    ds = ppd([2, 4, 6, 8], version=version, mode=mode, volts_per_division=[1, 10])
    assert_array_equal(ds.signal, [[1, 20], [3, 40]])
    assert_array_equal(ds.time, [0, 0.01])
    assert (len(set(ds.fibre.values)), ds.delay[1]) == (detectors, delay)


def test_the_header_before_json(tmp_path):
    header = b"twelve_chars2018-05-01T12:00:00\x02" + struct.pack("<HII", 200, 10**6, 10**6)
    (tmp_path / "old").write_bytes(b"\x2a\0" + header + struct.pack("<4H", 2, 4, 6, 8))
    ds = xdims.open(tmp_path / "old")
    assert_allclose(ds.signal * 1000, [[1, 2], [3, 4]], rtol=1e-6)
    assert (ds.fs, ds.subject_ID, ds.attrs["mode"]) == (200, "twelve_chars", "GCaMP/iso")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"mode": "4 colour time div.", "version": "0.3"}, "its mode, '4 colour"),
        ({"version": "1.10"}, "its version, 1.10"),
        ({"n_analog_signals": 3}, "n_analog_signals is 3"),
        ({"sampling_rate": None}, "lacks sampling_rate"),
    ],
)
def test_unknown_layouts_are_refused(ppd, header, message):
    with pytest.raises(FormatError, match=message):
        ppd([2] * 12, **header)


def test_a_cut_file_needs_allow_truncated(tmp_path):
    path = write_ppd(tmp_path / "a.ppd", [2, 4, 6])
    with pytest.raises(FormatError, match="allow_truncated"):
        xdims.open(path)
    with pytest.warns(XdimsWarning, match="whole samples"):
        assert xdims.open(path, allow_truncated=True).sizes["time"] == 1


def test_lost_chunks_are_missing_and_no_edges(ppd):
    ds = ppd([[2, 3], [3, 3], [0, 0], [0, 0], [3, 3], [0, 2]])
    assert_allclose(ds.signal[:, 0] * 1000, [1, 1, nan, nan, 1, 0], rtol=1e-6)
    assert_array_equal(ds.valid, [1, 1, 0, 0, 1, 1])
    assert markers(ds) == [("digital_1", 0.01)]
    assert_allclose(ds.duration, [0.04])


def test_a_long_recording_is_lazy(ppd, no_compute):
    counts = np.random.default_rng(0).integers(1, 2**15, (50_000, 4))
    with no_compute():
        ds = ppd(2 * counts, version="1.1")
    assert ds.signal.chunks
    assert_allclose(ds.signal[7:90, 1] * 1000, counts[7:90, 2] - counts[7:90, 3], rtol=1e-6)


def test_high_bits_are_digital_lines(frames):
    flags = [16, 17, 18, 273, 274, 17, 530]
    stamps = {"Timestamp": 500 + np.arange(7) / 40, "SystemTimestamp": None}
    ds = frames(range(7), None, Flags=flags, **stamps)
    assert ds.led.values.tolist() == ["415nm", "470nm"]
    assert_array_equal(ds.signal - 0.5, [[1, 2], [3, 4], [5, 6]])
    assert markers(ds) == [("Input1", 500.075), ("Input0", 500.15)]
    assert_allclose(ds.duration, [0.05, nan])


def test_lines_in_columns_of_their_own(frames):
    ds = frames(range(5), [7, 2, 1, 2, 1], Stimulation=[0, 0, 1, 0, 0])
    assert markers(ds) == [("Stimulation", 500.05)]


@pytest.mark.parametrize(
    ("states", "leds", "rows"),
    [([7, 6, 1, 6, 1], ["470nm+560nm", "415nm"], 2), ([7] * 5, ["415nm+470nm+560nm"], 5)],
)
def test_leds_that_are_lit_together(frames, states, leds, rows):
    ds = frames(range(5), states)
    assert (ds.led.values.tolist(), ds.sizes["time"]) == (leds, rows)


def test_lost_frames_and_a_lost_cycle_leave_nan(frames):
    numbers = np.array([1, 2, 4, 5, 6, 9, 10, 11])
    ds = frames(numbers, np.where(numbers % 2, 2, 1))
    assert_array_equal(ds.signal - 0.5, [[1, 2], [nan, 4], [5, 6], [nan, nan], [9, 10], [11, nan]])
    assert_allclose(ds.time, 500 + np.arange(1, 12, 2) / 40, rtol=0, atol=1e-9)
    assert_allclose(ds.delay, [0, 0.025])
    assert ds.fs == 20


def test_without_a_counter_the_sequence_pairs_frames(frames):
    numbers = np.array([0, 1, 3, 4, 5, 6, 8, 9, 10, 11, 12])
    states = np.where(numbers, np.array([2, 4, 1])[numbers % 3], 0)
    ds = frames(numbers, states, FrameCounter=None)
    assert ds.led.values.tolist() == ["560nm", "415nm", "470nm"]
    assert_array_equal(ds.signal - 0.5, [[1, nan, 3], [4, 5, 6], [nan, 8, 9], [10, 11, 12]])


def test_every_frame_keeps_its_time_when_the_leds_swap_turns(frames):
    ds = frames(range(11), [2, 1, 2, 1, 2, 1, 1, 2, 1, 2, 1])
    assert ds.signal.count() == 11
    errors = ds.time + ds.delay - (500 + (ds.signal - 0.5) / 40)
    assert abs(errors).max() < 1e-9


def test_added_columns_and_the_computers_clock(frames):
    with pytest.warns(XdimsWarning, match="no fibres, and are left out: speed"):
        ds = frames(range(4), [2, 1] * 2, speed=1.5, R1=0.1, ComputerTimestamp=[9e6, 9e6, 9.1e6, 1])
    assert ds.fibre.values.tolist() == ["G0", "G0", "R1", "R1"]
    assert_allclose(ds.time, [500, 500.05])
    assert_array_equal(ds.ComputerTimestamp, [9e6, 9.1e6])


@pytest.mark.parametrize(
    ("columns", "error", "message"),
    [
        ({"G0": None}, SchemaError, "such as G0"),
        ({"FrameCounter": [0, 1, 0, 1]}, FormatError, "FrameCounter repeats"),
        ({"SystemTimestamp": [1.0, 1.1, 0.1, 0.2]}, FormatError, "no clock"),
        ({"LedState": [2, nan, 2, 1]}, FormatError, "row 1 has nan"),
        ({"LedState": 0}, FormatError, "no frame with an LED"),
    ],
)
def test_faulty_tables(frames, columns, error, message):
    with pytest.raises(error, match=message):
        frames(range(4), [2, 1] * 2, **columns)


def test_doubtful_frames_warn(frames):
    with pytest.warns(XdimsWarning, match="25 apart"):
        frames(range(4), [2, 1] * 2, SystemTimestamp=np.arange(4) * 25.0)
    with pytest.warns(XdimsWarning, match=r"1 frames with no LED.*row 2"):
        frames(range(5), [2, 1, 0, 2, 1])


@pytest.mark.parametrize("tool", OUTPUTS)
def test_the_kind_is_built_once(tmp_path, tool):
    path, options, _ = OUTPUTS[tool](tmp_path)
    ds, suits = xdims.open(path, **options), builder_named("photometry").suits
    xr.testing.assert_identical(xdims.coerce(ds, "photometry"), ds)
    assert not suits(ds)
    assert suits(xdims.open(path)) == bool(options)


def test_markers_cut_epochs_and_move_with_the_clock(tmp_path):
    ds = xdims.open(OUTPUTS["pyPhotometry"](tmp_path)[0])
    assert_array_equal(xdims.epoch(ds, "onset", (0, 0.1)).signal[0], ds.signal[100:110])
    pulses = np.array([0.1, 0.5, 1.7, 3.0])
    moved = xdims.sync(ds, pulses, pulses + 10)
    assert_allclose([moved.onset[0], moved.duration[0], moved.delay[1]], [11, 0.1, 0.005])


def test_a_real_ppd(field, store):
    ds = xdims.open(field / PPD)
    assert (ds.signal.shape, ds.fs) == ((474_192, 2), 130)
    assert ds.trial_type.to_series().value_counts().to_dict() == {
        "digital_1": 127,
        "digital_2": 722,
    }
    words = np.frombuffer((field / PPD).read_bytes()[-4 * 474_192 :], "<u2")
    assert_allclose(ds.signal.values.ravel(), words // 2 * 0.00010122, rtol=1e-6)
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_a_real_table(field, store):
    ds, table = xdims.open(field / CSV, schema="photometry"), pd.read_csv(field / CSV)
    assert ds.signal.shape == (1006, 10)
    for state, name in {1: "G3_415nm", 2: "G3_470nm"}.items():
        rows, channel = table[table.LedState == state], ds.sel(channel=name)
        assert_allclose(channel.signal, rows.G3)
        assert_allclose(channel.time + channel.delay, rows.SystemTimestamp, rtol=0, atol=1e-4)
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


@pytest.mark.parametrize("counted", [True, False])
def test_uneven_turns_and_a_pause_inside_a_cycle_misdate_no_frame(tmp_path, counted):
    numbers = np.arange(24)
    stamps = 100 + numbers / 40 + 60 * (numbers >= 11) * counted
    states = numbers % 2 + 1 if counted else np.tile([1, 2, 2, 2], 6)
    table = pd.DataFrame({"Timestamp": stamps, "LedState": states, "G0": stamps})
    (table.assign(FrameCounter=numbers) if counted else table).to_csv(
        tmp_path / "a.csv", index=False
    )
    ds = xdims.open(tmp_path / "a.csv", schema="photometry")
    assert ds.signal.count() == 24
    assert abs(ds.time + ds.delay - ds.signal).max() < 1e-9
