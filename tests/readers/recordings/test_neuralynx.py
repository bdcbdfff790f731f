import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.recordings.vendor_writers import NOON, ncs, nev, spikes
from xdims.readers.recordings.neo import neuralynx

COUNTS = np.random.default_rng(0).integers(-999, 999, (4, 512))
SHAPES = np.random.default_rng(1).integers(-999, 999, (3, 32, 4))
STEADY = 10**6 + 512_000 * np.arange(4)
PAUSED = STEADY + np.array([0, 0, 2, 2]) * 10**6
STREAM = "stream0_1000Hz_32mVRange_DSPFilter0"
ORIGIN = "timestamps_reference_time"


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_a_folder(tmp_path, store):
    ncs(tmp_path / "CSC1.ncs", COUNTS, STEADY, InputInverted=True)
    ncs(tmp_path / "CSC2.Ncs", COUNTS, STEADY, ADBitVolts=2e-6)
    ncs(tmp_path / "CSC3.ncs", 0, [])
    nev(tmp_path / "Events.nev", [2 * 10**6, 900_000], [b"caf\xe9", b"go\0junk"], [40000, 0])
    spikes(tmp_path / "TT1.ntt", SHAPES, [1_100_000, 1_200_000, 1_300_000], [2, 0, 2])
    (tmp_path / "._CSC1.ncs").write_bytes(b"\0\5\x16\7")
    ds = xdims.open(tmp_path)
    close(ds.signal, COUNTS.reshape(-1, 1) * [-1e-6, 2e-6])
    assert (ds.time[0], ds.fs, ds.channel.values.tolist()) == (0.1, 1000, ["CSC1", "CSC2"])
    assert (ds.onset.values.tolist(), ds.value.values.tolist()) == ([0, 1.1], [0, 40000])
    assert ds.trial_type.values.tolist() == ["go", "café"]
    assert ds.unit.values.tolist() == ["chTT1#1#0", "chTT1#1#2"]
    close(ds.spike_times_flat, [0.3, 0.2, 0.4])
    assert ds.waveforms_flat.chunks is not None
    close(ds.waveforms_flat, SHAPES[[1, 0, 2]] * [1e-6, 2e-6, 3e-6, 4e-6])
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_each_file_opens_by_itself(tmp_path):
    (tmp_path / "CSC3.ncs").write_bytes(b"not a recording")
    ncs(tmp_path / "CSC2.ncs", COUNTS, PAUSED)
    ds = xdims.open(ncs(tmp_path / "CSC1.ncs", COUNTS, STEADY))
    close(ds.signal, COUNTS.reshape(-1, 1) * 1e-6)
    events = nev(tmp_path / "Events.nev", [2 * 10**6, 3 * 10**6], "go")
    for path in (events, tmp_path / "CSC1.ncs"):  # from the folder's first stamp, which is 1 s
        assert xdims.open(path).onset.values.tolist() == [1, 2]
    kept = xdims.open(events, io_options={"keep_original_times": True})
    assert kept.onset.values.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("ending", "shape"), [("nse", (64, 1)), ("nst", (32, 2)), ("ntt", (32, 4))]
)
def test_a_spike_file(tmp_path, ending, shape):
    counts = np.resize(SHAPES, (3, *shape))
    ds = xdims.open(spikes(tmp_path / f"a.{ending}", counts, STEADY[:3], 0), scaled=False)
    close(ds.spike_times_flat, [0, 0.512, 1.024])
    np.testing.assert_array_equal(ds.waveforms_flat, counts.squeeze().astype("i2"), strict=True)


def test_waveforms_of_fewer_wires_are_padded(tmp_path):
    spikes(tmp_path / "SE1.nse", SHAPES[:, :, :1], STEADY[:3], 0)
    spikes(tmp_path / "TT1.ntt", SHAPES, STEADY[:3], 0)
    waveforms = xdims.open(tmp_path).waveforms_flat
    close(waveforms[:3], SHAPES * [1e-6, np.nan, np.nan, np.nan])
    close(waveforms[3:, :, 3], SHAPES[:, :, 3] * 4e-6)


def test_pauses_make_groups_and_lose_nothing(tmp_path):
    ncs(tmp_path / "CSC1.ncs", COUNTS, PAUSED, valid=[512, 100, 512, 7])
    nev(tmp_path / "Events.nev", [10**6, 2 * 10**6, 4_020_000, 10**8], list("abcd"))
    spikes(tmp_path / "TT1.ntt", SHAPES, [1_100_000, 2_500_000, 4_100_000], 0)
    tree = xdims.open_tree(tmp_path)
    first, second = (tree[f"segment_{i}/{STREAM}"] for i in range(2))
    close(first.signal[:, 0], COUNTS.ravel()[:612] * 1e-6)
    close(second.signal[:, 0], COUNTS.ravel()[1024:1543] * 1e-6)
    assert second.time[0] == 3.024
    assert ["".join(x.trial_type.values) for x in (first, second)] == ["ab", "cd"]
    close(first.spike_times_flat, [0.1, 1.5])
    close(second.waveforms_flat[:, :, 0], SHAPES[2:, :, 0] * 1e-6)
    joined = xdims.open(tmp_path, io_options={"gap_tolerance_ms": 3000})
    assert joined.sizes["time"] == 612 + 519


def test_channels_that_pause_apart_or_differ_in_rate(tmp_path):
    ncs(tmp_path / "A.ncs", COUNTS, STEADY)
    ncs(tmp_path / "B.ncs", COUNTS, PAUSED)
    ncs(tmp_path / "C.ncs", COUNTS, 10**6 + 256_000 * np.arange(4), fs=2000)
    fast, slow = "stream0_2000Hz_32mVRange_DSPFilter0", "stream1_1000Hz_32mVRange_DSPFilter0"
    found = {x.path: (x.channel.item(), x.sizes["time"]) for x in xdims.open_tree(tmp_path).leaves}
    assert found == {
        f"/segment_0/{fast}": ("C", 2048),
        f"/segment_0/{slow}": ("A", 2048),
        f"/segment_0/{slow}_B": ("B", 1024),
        f"/segment_1/{slow}_B": ("B", 1024),
    }
    assert xdims.open(tmp_path / "A.ncs", fast).fs == 2000


def test_a_short_record_is_no_pause(tmp_path):
    stamps, valid = [0, 512_000, 612_000, 612_000], [512, 100, 0, 512]
    ds = xdims.open(ncs(tmp_path / "a.ncs", COUNTS, stamps, valid))
    expected = np.r_[COUNTS[0], COUNTS[1, :100], COUNTS[3]] * 1e-6
    close(ds.signal[:, 0], expected)
    close(ds.signal[600:700, 0], expected[600:700])


def test_the_stamps_correct_the_stated_rate_and_their_jitter_is_no_pause(tmp_path):
    true = np.arange(2000) * 512 * 31  # an old system's 31 µs, for a stated 31.25
    stamps = 100 + true + np.random.default_rng(0).integers(-20, 20, 2000)
    ds = xdims.open(ncs(tmp_path / "a.ncs", 0, stamps, fs=32000))
    np.testing.assert_allclose(ds.time[::512], true / 1e6, atol=5e-5)


def test_stamps_that_wander(tmp_path):
    stamps = np.cumsum([512_000] * 50 + [512_300] * 50)
    with pytest.warns(xdims.XdimsWarning, match="wander up to 7.4. ms.*gap_tolerance_ms"):
        xdims.open(ncs(tmp_path / "a.ncs", 0, stamps))


def test_long_files_share_their_timing_only_if_they_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(neuralynx, "_LONG", 1)
    for name, stamps in {"A": PAUSED, "B": PAUSED, "C": STEADY}.items():
        ncs(tmp_path / f"{name}.ncs", COUNTS, stamps)
    shapes = sorted(x.signal.shape for x in xdims.open_tree(tmp_path).leaves)
    assert shapes == [(1024, 2), (1024, 2), (2048, 1)]


def test_dates(tmp_path):
    path = tmp_path / "a.ncs"
    attrs = xdims.open(ncs(path, COUNTS, STEADY + NOON * 10**6)).attrs
    assert attrs[ORIGIN] == "2024-03-01T12:00:01"
    attrs = xdims.open(ncs(path, COUNTS, STEADY)).attrs  # 2 s of the 2 h for which it was open
    assert (attrs["session_start_time"], ORIGIN in attrs) == ("2024-03-01T11:00:00", False)
    ncs(path, COUNTS, STEADY, TimeClosed="2024/03/01 11:00:02")
    attrs = xdims.open(path, io_options={"keep_original_times": True}).attrs
    assert attrs[ORIGIN] == "2024-03-01T10:59:59"


def test_chosen_files_and_those_left_out(tmp_path):
    for name in ("A.ncs", "B.ncs", "VT1.nvt"):
        ncs(tmp_path / name, COUNTS, STEADY, **({"FileType": "Video"} if "VT" in name else {}))
    with pytest.warns(xdims.XdimsWarning, match="left out: VT1.nvt, as video tracking"):
        assert xdims.open(tmp_path, io_options={"exclude_filenames": "A.ncs"}).channel == "B"
    assert xdims.open(tmp_path, io_options={"include_filenames": ["A.ncs"]}).channel == "A"


def test_truncated_and_empty(tmp_path):
    path = ncs(tmp_path / "a.ncs", COUNTS, STEADY)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(xdims.FormatError, match="truncated.*allow_truncated"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="whole samples"):
        assert xdims.open(path, allow_truncated=True).sizes["time"] == 1536
    with pytest.raises(xdims.FormatError, match="nothing was recorded"):
        xdims.open(ncs(path, 0, []))


def test_events_beside_a_clock_that_was_set_back_are_doubted(tmp_path):
    ncs(tmp_path / "CSC1.ncs", COUNTS, STEADY - np.array([0, 0, 15, 15]) * 10**5)
    nev(tmp_path / "Events.nev", [1_200_000], "go")
    with pytest.warns(xdims.XdimsWarning, match="set back"):
        xdims.open_tree(tmp_path)
