import gzip
import sys

import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.recordings.mne_writers import xdf, xdf_streams

VALUES = np.random.default_rng(0).integers(-999, 999, (300, 3))


def described(*channels):
    entry = "<channel><label>{}</label><unit>{}</unit><type>{}</type></channel>"
    return f"<channels>{''.join(entry.format(*channel) for channel in channels)}</channels>"


def clock(tmp_path, stamps, fs=100, **more):
    stream = {"values": np.arange(len(stamps), dtype="f4"), "stamps": stamps, "fs": fs, **more}
    return xdims.open(xdf_streams(tmp_path / "a.xdf", [stream]))


def test_streams_share_the_recorders_clock(tmp_path, store):
    desc = described(("C3", "microvolts", "EEG"), ("C4", "mV", "EOG"), ("T", "microvolts", "TRG"))
    amp = {"values": VALUES.astype("i2"), "stamps": 50 + np.arange(300) / 100, "fs": 100}
    eye = {"name": "eye/left", "type": "Gaze", "values": [1.0, 2, 3], "stamps": [7, 7.5, 9]}
    task = {"name": "task", "values": ["fermé", "stop"], "stamps": [900.5, 902]}
    box = {"name": "box", "type": "Markers", "values": np.array([[4, 9]], "i4"), "stamps": [51]}
    others = [eye | {"offsets": [(7, 43)]}, task | {"offsets": [(900, -850)]}, box]
    path = xdf_streams(tmp_path / "a.xdf", [amp | {"desc": desc}, *others])
    assert set(xdims.open_tree(path).children) == {"amp", "eye_left", "trials"}
    ds = xdims.open(path, "amp")
    np.testing.assert_allclose(ds.signal, VALUES * [1e-6, 1e-3, 1], rtol=1e-6)
    assert (ds.signal.dtype, ds.signal.attrs["units"], ds.fs, ds.time[0]) == ("f4", "V", 100, 50)
    assert ds.type.to_series().to_dict() == {"C3": "eeg", "C4": "eog", "T": "stim"}
    assert ds.onset.values.tolist() == [50.5, 51, 52]
    assert ds.trial_type.values.tolist() == ["fermé", "4", "stop"]
    assert (ds.stream.values.tolist(), ds.value_1[1]) == (["task", "box", "task"], 9)
    assert xdims.open(path, "eye_left").time.values.tolist() == [50, 50.5, 52]
    stored = xdims.open(path, "amp", scaled=False).signal
    np.testing.assert_array_equal(stored.values, VALUES.astype("i2"), strict=True)
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_like_names_and_empty_streams(tmp_path):
    one = {"values": [1.0, 2], "stamps": [0, 1], "fs": 1}
    empty = {"name": "idle", "values": np.empty((0, 2)), "stamps": [], "fs": 1}
    path = xdf_streams(tmp_path / "a.xdf", [one, one, one | {"name": "trials"}, empty])
    with pytest.warns(xdims.XdimsWarning, match="no samples.*idle"):
        assert list(xdims.open_tree(path).children) == ["amp_1", "amp_2", "trials_3"]


def test_a_drifting_clock_is_corrected(tmp_path):
    true = 20 + np.arange(3000) / 100
    offsets = [(1.001 * t + 70, t - (1.001 * t + 70)) for t in range(20, 55, 5)]
    ds = clock(tmp_path, 1.001 * true + 70, offsets=offsets)
    np.testing.assert_allclose(ds.time, true, atol=1e-5, rtol=0)


@pytest.mark.parametrize("rate", [100, 99.9])
@pytest.mark.parametrize("packet", [1, 10])
def test_jitter_is_removed(tmp_path, rate, packet):
    true = 1e5 + np.arange(6000) / rate
    jitter = np.random.default_rng(1).normal(0, 0.004, 6000 // packet).repeat(packet)
    ds = clock(tmp_path, true + jitter)
    np.testing.assert_allclose(ds.time, true, atol=1e-3, rtol=0)
    assert ds.fs == (100 if rate == 100 else pytest.approx(rate, abs=0.005))


@pytest.mark.parametrize(("lost", "jitter"), [(1, 0), (1, 3e-4), (20, 3e-3), (2000, 3e-3)])
def test_lost_samples_leave_a_gap(tmp_path, lost, jitter):
    true = np.r_[0:1000, 1000 + lost : 4000 + lost] / 100
    ds = clock(tmp_path, true + np.random.default_rng(2).normal(0, jitter, 4000))
    np.testing.assert_allclose(ds.time, true, atol=1e-3, rtol=0)


def test_late_samples_leave_none(tmp_path):
    true = np.arange(4000) / 100
    stamps = true + np.random.default_rng(3).normal(0, 5e-4, 4000)
    stamps[1000:1020] = true[1020]
    np.testing.assert_allclose(clock(tmp_path, stamps).time, true, atol=2e-3, rtol=0)


def test_an_unsteady_rate_keeps_its_stamps(tmp_path):
    stamps = np.cumsum(np.linspace(0.009, 0.012, 3000))
    np.testing.assert_array_equal(clock(tmp_path, stamps).time, stamps)
    stamps[7] = stamps[5]
    with pytest.warns(xdims.XdimsWarning, match="amp: .* evenly sampled.*by up to"):
        assert "fs" in clock(tmp_path, stamps).coords


def test_a_stream_that_may_drop_samples_keeps_its_stamps(tmp_path):
    stamps = np.arange(300) / 100 + np.random.default_rng(4).uniform(0, 0.004, 300)
    desc = "<synchronization><can_drop_samples>true</can_drop_samples></synchronization>"
    np.testing.assert_array_equal(clock(tmp_path, stamps, desc=desc).time, stamps)


def test_gzipped(tmp_path):
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(xdf(tmp_path / "a", VALUES, 100).read_bytes()))
    np.testing.assert_array_equal(xdims.open(tmp_path / "a.xdfz").signal, VALUES)


def test_a_cut_or_damaged_file(tmp_path, capfd, caplog):
    content = (path := xdf(tmp_path / "a.xdf", VALUES, 100)).read_bytes()
    path.write_bytes(content[:-100])
    with pytest.raises(xdims.FormatError, match="ends within the chunk.*allow_truncated"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="ends within the chunk"):
        np.testing.assert_array_equal(xdims.open(path, allow_truncated=True).signal, VALUES[:256])
    path.write_bytes(content + bytes(40))
    with pytest.raises(xdims.FormatError, match="damaged"):
        xdims.open(path)
    assert (capfd.readouterr(), caplog.records) == (("", ""), [])


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    with pytest.raises(ImportError, match=r"xdims\[xdf\]"):
        xdims.open(xdf(tmp_path / "a.xdf", VALUES, 100))
