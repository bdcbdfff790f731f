import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims.model import longclock, ragged
from xdims.timing import observed
from xdims.timing.clock import Clock


def ramp(times, **coords):
    return xr.DataArray(np.arange(len(times), dtype=float), {"time": times, **coords}, "time")


@pytest.mark.parametrize(
    ("fs", "stamp"),
    [
        (30, lambda t: t.round(3)),
        (29.97, lambda t: (12.345 + t).round(3)),
        (256, lambda t: np.floor(t * 1000) / 1000),
        (512, lambda t: (1.7e9 + t).round(4)),
        (2048, lambda t: t.round(3)),
        (500, lambda t: (3000 + t).astype("f4")),
        (500, lambda t: (3000 + t).astype("f4").astype(float)),
    ],
)
def test_rounded_timestamps_give_their_true_rate(fs, stamp):
    times = stamp(np.arange(6000) / fs)
    assert xdims.get_fs(ramp(times)) == fs
    cut = xdims.epoch(ramp(times), [float(times[1000])], (0, 100 / fs))
    assert (cut.fs, set(np.diff(cut[0]))) == (fs, {1})
    assert abs(cut[0, 0] - 1000) <= 1


@pytest.mark.parametrize("pause", [0, 5])
def test_where_rounding_looks_like_lost_samples_the_stated_rate_decides(pause):
    times = (np.arange(3500) / 700 + pause * (np.arange(3500) > 3000)).round(3)
    with pytest.warns(xdims.XdimsWarning, match="700 Hz, rounded"):
        assert xdims.epoch(ramp(times), [1.0], (0, 1)).valid.all()
    assert xdims.epoch(ramp(times, fs=700.0), [1.0], (0, 1)).valid.sum() == 700
    assert xdims.epoch(ramp(times, fs=1000.0), [1.0], (0, 1)).valid.sum() == 700


def test_a_few_lost_samples_are_gaps():
    cut = xdims.epoch(ramp(np.delete(np.arange(1000) / 1000, [333, 666])), [0.0], (0, 1))
    assert (cut.fs, np.flatnonzero(~cut.valid).tolist()) == (1000, [333, 666])


@pytest.mark.parametrize("within", [0, 1e-5])
@pytest.mark.parametrize("jitter", [0, 0.005])
def test_packets(within, jitter):
    k = np.arange(5000)
    late = np.random.default_rng(0).uniform(0, jitter, 500).repeat(10)
    times = 1.7e9 + k // 10 * 0.04 + k % 10 * within + late + 60 * (k >= 4000)
    with pytest.warns(xdims.XdimsWarning, match="packets of about 10"):
        cut = xdims.epoch(ramp(times), [1.7e9 + 2, 1.7e9 + 15.5], (0, 1))
    assert cut.fs == pytest.approx(250, rel=1e-3)
    assert set(np.diff(cut[0])) == {1}
    assert cut.valid[1].sum() == pytest.approx(125, abs=2)
    assert xdims.get_fs(ramp(times, fs=250.0)) == 250


def test_short_stretches_far_apart_are_no_packets():
    times = (np.arange(20)[:, None] * 5 + np.arange(50) / 100).ravel()
    assert xdims.epoch(ramp(times), [5.0], (0, 1)).valid.sum() == 50


def test_a_change_of_rate_is_no_gap():
    times = np.append(np.arange(600) / 60, 10 + np.arange(200) / 20)
    assert xdims.epoch(ramp(times), [9.5, 15], (0, 1)).valid.all()
    with pytest.raises(xdims.XdimsError, match="too irregular.*20 to 60 Hz"):
        xdims.ecog.psd(ramp(times))


@given(
    bad=st.lists(st.tuples(st.integers(-5, 105), st.integers(0, 20)), max_size=4),
    cuts=st.lists(st.integers(0, 100), max_size=3),
    events=st.lists(st.integers(0, 99), min_size=1, max_size=4),
    lost=st.sampled_from([[], [50, 51]]),
    lazy=st.booleans(),
)
def test_epochs_stop_at_cuts_and_skip_bad_spans(bad, cuts, events, lost, lazy):
    runs = np.array([(start, start + n) for start, n in bad]).reshape(-1, 2)
    x = observed.marked(ramp(np.arange(100) / 10), invalid=runs, cuts=np.array(cuts))
    x, events = x[~x.isin(lost)], [event for event in events if event not in lost]
    cut = xdims.epoch(x.chunk(time=13) if lazy else x, np.array(events) / 10, (-1, 1))
    expected = np.full((len(events), 20), np.nan)
    for i, k in np.ndindex(expected.shape):
        at = events[i] + k - 10
        is_joined = not any(min(at, events[i]) < c <= max(at, events[i]) for c in cuts)
        if 0 <= at < 100 and at not in lost and is_joined and not any(a <= at < b for a, b in runs):
            expected[i, k] = at
    np.testing.assert_array_equal(cut, expected)
    np.testing.assert_array_equal(cut.valid, ~np.isnan(expected))
    assert "segment" not in cut.coords


def test_no_window_of_a_spectrum_spans_a_cut():
    x = observed.marked(ramp(np.arange(400) / 100), cuts=np.array([200]))
    assert xdims.ecog.spectrogram(x)[:, 0].isnull().values.tolist() == [0, 0, 0, 1, 0, 0, 0]


def test_marks_on_a_long_clock_are_computed(monkeypatch, store):
    monkeypatch.setattr(longclock, "LONG", 2000)
    monkeypatch.setattr(observed, "_BLOCK", 700)
    ds = xr.Dataset({"x": ("time", np.arange(5000.0))}, Clock(0, 100, 5000).coords())
    ds = observed.marked(ds, invalid=np.array([[690, 1400]]), cuts=np.array([2100, 3000]))
    assert ds.valid.chunks == ds.segment.chunks != None  # noqa: E711
    xdims.save(ds, store)
    for each in (ds, xdims.open(store), ds.sel(time=slice(5, None))):
        cut = xdims.epoch(each, [6.5, 13.5, 20.5, 30], (-0.1, 1))
        assert cut.valid.sum("time").values.tolist() == [50, 50, 60, 100]


def test_a_mask_that_differs_among_channels():
    valid = xr.Variable(("time", "channel"), np.arange(20)[:, None] >= [0, 7])
    x = xr.DataArray(np.ones((20, 2), "i2"), {"fs": 10.0, "valid": valid}, valid.dims)
    assert xdims.epoch(x, [0.5], (0, 0.5)).sum("time").values.tolist() == [[5, 3]]


def test_invalid_times_are_not_silence():
    coords = {
        "invalid_times.start_time": ("invalid_times", [4000.0], {"units": "ms"}),
        "invalid_times.stop_time": ("invalid_times", [7000.0], {"units": "ms"}),
    }
    coords |= ragged.build("spike_times", np.array([1.1, 1.6, 9.0]), [3], ["unit"])
    counts = xdims.bin_spikes(xr.Dataset(coords=coords), [1.0, 5.0, np.nan], (0, 1), 0.5)
    assert counts.mean("trial").values.ravel().tolist() == [1, 1]
    summed = xdims.trial_average(counts.sum("time"))
    assert (summed["mean"].item(), summed["n"].item()) == (2, 1)
    assert xdims.trial_average(counts.sum("time").drop_vars("valid_trial"))["n"] == 2


def test_aligning_anew_to_a_trial_column():
    go = ("trial", [1.5, 10.6])
    cue = xr.DataArray([1.0, 10.2], {"go": go, "delay": ("trial", [0.5, 0.4])}, "trial")
    cut = xdims.epoch(ramp(np.arange(2000) / 100), cue, (-1, 2))
    for events in ("go", cut.go, cut.go + 0, cut.go - cut.event_time, [0.5, 0.4]):
        again = xdims.epoch(cut, events, (0, 0.1), until=cut.go + 0.05)
        assert again[:, 0].values.tolist() == [150, 1060]
        assert again.valid.sum("time").values.tolist() == [5, 5]
        np.testing.assert_allclose(again.event_time, [1.5, 10.6])
    for events in ("delay", cut.go.values):
        with pytest.warns(xdims.XdimsWarning, match="events is taken"):
            assert xdims.epoch(cut, events, (0, 0.1))[:, 0].values.tolist() == [150, 1060]


def test_a_small_or_brief_change_of_rate_is_refused_by_spectra():
    for times in (
        np.append(np.arange(6000) / 1000, 6 + np.arange(5000) / 850),
        np.append(np.arange(50_000) / 1000, 50 + np.arange(500) / 500),
    ):
        with pytest.raises(xdims.XdimsError, match="too irregular"):
            xdims.ecog.psd(ramp(times))


def test_a_rate_just_above_the_grain_of_its_stamps():
    assert xdims.get_fs(ramp((np.arange(9000) / 1017.25).round(3))) == pytest.approx(1017.25, 1e-4)


def test_lost_packets_are_a_gap():
    k = np.delete(np.arange(20_000), slice(10_000, 10_030))
    x = ramp(k // 10 / 100 + k % 10 * 1e-6, fs=1000.0).copy(data=k * 1.0)
    found = xdims.epoch(x, [1, 9.9, 10.015, 10.2], (0, 0.001))
    np.testing.assert_array_equal(found[:, 0], [1000, 9900, np.nan, 10_200])


def test_sweeps_at_the_stated_rate_are_no_packets():
    times = (np.arange(60)[:, None] * 0.3003 + np.arange(30) / 1000).ravel()
    assert xdims.epoch(ramp(times, fs=1000.0), [3.003], (0, 0.1)).valid.sum() == 30


def test_unobserved_spikes_leak_into_no_rate():
    raw = {"spike_times": [[0.5, 5.01]], "obs_intervals": np.array([[[0, 5.0]]])}
    ds = xdims.from_dict(
        raw, dims={"spike_times": ("unit", "k"), "obs_intervals": ("unit", "i", "b")}
    )
    assert xdims.firing_rates(ds, [4.9], [0.0], 0.1).item() == 0


def test_bins_that_are_aligned_anew_keep_their_centres():
    spikes = [np.array([1.41, 1.59])]
    again = xdims.epoch(xdims.bin_spikes(spikes, [1.0], (0, 1), 0.1), [0.5], (-0.2, 0.2))
    xr.testing.assert_identical(again, xdims.bin_spikes(spikes, [1.5], (-0.2, 0.2), 0.1))
