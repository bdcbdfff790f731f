import struct

import numpy as np
import pyabf
import pytest
import xarray as xr

import xdims
from tests.readers.recordings.vendor_writers import abf

SWEEPS = np.random.default_rng(0).integers(-999, 999, (3, 400, 2))
STARTS = [0, 400_000, 800_000]  # 5 s apart
both = pytest.mark.parametrize("version", [1, 2])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "count"), [("tag_and_60_sweeps", 60), ("abf1_3_sweeps", 3)])
def test_real_sweeps_equal_pyabf(field, store, name, count):
    path = field / "recordings" / f"{name}.abf"
    ds, peer = xdims.open(path), pyabf.ABF(path)
    assert (ds.signal.dims, ds.sizes["trial"]) == (("trial", "time", "channel"), count)
    for sweep in range(count):
        peer.setSweep(sweep)
        close(ds.signal[sweep, :, 0], peer.sweepY)
    close(ds.time, peer.sweepX)
    close(xdims.open(path, "segment_2/Signals").signal, ds.signal[2])
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_real_tag_and_date(field):
    path = field / "recordings/tag_and_60_sweeps.abf"
    ds, peer, tree = xdims.open(path), pyabf.ABF(path), xdims.open_tree(path)
    assert (ds.onset.item(), ds.trial_type.item()) == (180.3776, peer.tagComments[0])
    close(ds.start_time, peer.sweepTimesSec)
    assert ds.attrs["timestamps_reference_time"] == peer.abfDateTime.isoformat()
    assert list(tree.children) == [f"segment_{i}" for i in range(60)]
    node = tree["segment_3/Signals"]
    assert (node.time[0], node.onset.item(), node.channel.item()) == (15, 180.3776, "IN 0")


def test_real_abf1_does_not_say_when_its_sweeps_began(field):
    path = field / "recordings/abf1_3_sweeps.abf"
    ds = xdims.open(path)
    assert "start_time" not in ds.coords
    assert ds.attrs["timestamps_reference_time"] == "2018-06-18T17:34:27"  # written as 180618
    assert "timestamps_reference_time" not in xdims.open(path, "segment_1").attrs
    assert xdims.open_tree(path).signal.shape == (3, 50_000, 1)


@both
def test_sweeps_and_tags(tmp_path, version):
    tags = [(408_000, "10 µM"), (16_000, "")]
    path = abf(tmp_path / "a.abf", SWEEPS, version=version, starts=STARTS, tags=tags)
    ds = xdims.open(path)
    close(ds.signal, SWEEPS * 1e-5)
    close(ds.signal[1:, 7:99, 1], SWEEPS[1:, 7:99, 1] * 1e-5)
    close(ds.signal[0].T * 1000, pyabf.ABF(path).data[:, :400])
    assert (ds.fs, ds.signal.units, ds.signal.dtype) == (1000, "V", "f4")
    assert (ds.onset.values.tolist(), ds.trial_type.values.tolist()) == ([0.2, 5.1], ["1", "10 µM"])
    close([ds.start_time, ds.stop_time], [[0, 5, 10], [0.4, 5.4, 10.4]])
    assert ds.attrs["timestamps_reference_time"] == "2024-03-01T12:00:00"
    np.testing.assert_array_equal(xdims.open(path, scaled=False).signal, SWEEPS.astype("i2"))


@both
def test_epochs_around_tags_come_from_their_sweeps(tmp_path, version):
    tags = [(808_000, "a"), (816_000, "b"), (16_000, "c")]
    ds = xdims.open(abf(tmp_path / "a.abf", SWEEPS, version=version, starts=STARTS, tags=tags))
    cut = xdims.epoch(ds, "onset", (0, 0.01))
    cut = cut.signal if isinstance(cut, xr.Dataset) else cut
    expected = [SWEEPS[0, 200:210], SWEEPS[2, 100:110], SWEEPS[2, 200:210]]
    close(cut.transpose("trial", "time", "channel"), np.array(expected) * 1e-5)


@both
def test_without_a_tick_times_count_the_samples_of_all_channels(tmp_path, version):
    path = abf(tmp_path / "a.abf", SWEEPS, version=version, mode=3, tick=0, tags=[(600, "go")])
    ds = xdims.open(path)
    assert (ds.signal.shape, ds.onset.item()) == ((1200, 2), 0.3)


@pytest.mark.parametrize("length", [400, 200_000])
def test_sweeps_of_unequal_length(tmp_path, length):
    sweeps = [SWEEPS[0, :100], np.resize(SWEEPS[1], (length, 2))]
    ds = xdims.open(abf(tmp_path / "a.abf", sweeps, mode=1, starts=STARTS[:2]))
    assert ds.valid.sum("time").values.tolist() == [100, length]
    close(ds.signal[0, :100], sweeps[0] * 1e-5)
    assert ds.signal[0, 100:].isnull().all()
    close(ds.signal[1], sweeps[1] * 1e-5)


def test_abf1_sweeps_at_a_fixed_period(tmp_path):
    ds = xdims.open(abf(tmp_path / "a.abf", SWEEPS, version=1, period=0.7))
    assert ds.start_time.values.tolist() == [0, 0.7, 1.4]


def test_abf1_changes_its_rate_halfway_through_a_sweep(tmp_path):
    ds = xdims.open(abf(tmp_path / "a.abf", SWEEPS, version=1, second=2000))
    close(np.diff(ds.time), [0.001] * 200 + [0.004] * 199)


def test_abf1_with_a_short_header_has_no_gains_among_its_samples(tmp_path):
    path = abf(tmp_path / "a.abf", np.ones((2, 2000, 1)), version=1)
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, 40, 4)
    path.write_bytes(content[:2048] + content[6144:])
    close(xdims.open(path).signal, 1e-5)


@both
def test_truncated(tmp_path, version):
    path = abf(tmp_path / "a.abf", SWEEPS, version=version, starts=STARTS)
    content = path.read_bytes()
    path.write_bytes(content[: 6144 + 4 * 500])
    with pytest.raises(xdims.FormatError, match="truncated.*has 8,144.*allow_truncated"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="truncated"):
        ds = xdims.open(path, allow_truncated=True)
    close(ds.signal[1, :100], SWEEPS[1, :100] * 1e-5)
    assert ds.valid.sum("time").values.tolist() == [400, 100]
    path.write_bytes(content[:600])
    with pytest.raises(xdims.FormatError, match="truncated: its header"):
        xdims.open(path)
