import datetime

import mne
import numpy as np
import pynapple as nap
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from xdims import bridges

K = np.arange(400)
MS = {"units": "ms"}
IN_MS = xr.Dataset(
    {"signal": (("time", "channel"), K[:, None] * 1.0, {"units": "V"})},
    {
        "time": ("time", 1000 + K * 10, MS),
        "channel": ["a"],
        "onset": ("trial", [1500, 3000], MS),
        "duration": ("trial", np.array([100, 250], "m8[ms]")),
        "go": ("trial", [1550, 3100], MS),
    },
)
MARKED = IN_MS.drop_dims("trial").assign_coords(
    valid=("time", (K < 100) | (K >= 150)), segment=("time", (K >= 300).astype(int))
)


def spikes(rows, **coords):
    ds = xdims.from_dict({"spike_times": rows}, dims={"spike_times": "unit"})
    return ds.assign_coords(coords)


def test_clocks_and_trials_cross_as_seconds():
    found, raw = bridges.to_pynapple(IN_MS), bridges.to_mne(IN_MS)
    assert_allclose(found["signal"].t, 1 + K / 100)
    assert_allclose(found["trials"].values, [[1.5, 1.6], [3, 3.25]])
    assert_allclose(found["trials"].go, [1.55, 3.1])
    assert (raw.info["sfreq"], raw.first_samp) == (100, 100)
    assert_allclose([raw.annotations.onset, raw.annotations.duration], [[1.5, 3], [0.1, 0.25]])
    epochs = bridges.to_mne(xdims.epoch(IN_MS, "onset", (0, 0.2)))
    assert_allclose(epochs.metadata.go, [1.55, 3.1])
    again = xdims.epoch(bridges.from_mne(epochs), "go", (0, 0.01))
    assert again.signal.values.ravel().tolist() == [55, 210]


@pytest.mark.parametrize("bridge", [bridges.to_mne, bridges.to_pynapple])
@pytest.mark.parametrize("name", ["time", "onset"])
def test_frames_do_not_cross(bridge, name):
    with pytest.raises(xdims.XdimsError, match=f"{name} is in 'frames'"):
        bridge(IN_MS.assign_coords({name: IN_MS[name].assign_attrs(units="frames")}))


def test_a_doubtful_clock_warns_once():
    ds = IN_MS.assign_coords(time=K * 10).assign(other=lambda ds: ds.signal)
    with pytest.warns(xdims.XdimsWarning, match="whole numbers") as caught:
        bridges.to_pynapple(ds)
    assert len(caught) == 1


def test_spikes_and_their_observed_time():
    lost = {"invalid_times.start_time": ("span", [2.0]), "invalid_times.stop_time": ("span", [3.0])}
    ds = spikes([[500.0, 2500.0, 4000.0], [3500.0]], **lost)
    ds["spike_times_flat"].attrs.update(MS)
    group = bridges.to_pynapple(ds)["units"]
    assert group[0].t.tolist() == [0.5, 4]
    assert group.time_support.values.tolist() == [[0.5, 2], [3, 4]]
    ds = ds.assign_coords(obs_intervals=(("n", "bound"), [[0, 5000]], MS))
    assert bridges.to_pynapple(ds)["units"].time_support.values.tolist() == [[0, 2], [3, 5]]


def test_the_support_leaves_out_gaps_cuts_and_bad_spans():
    tsd = bridges.to_pynapple(MARKED.signal.drop_isel(time=range(200, 220)))
    expected = np.array([[0, 100], [150, 200], [220, 300], [300, 400]]) / 100 + 0.995
    assert_allclose(tsd.time_support.values, expected, atol=2e-6)
    assert_array_equal(tsd.values.ravel(), np.r_[:100, 150:200, 220:400])
    back = bridges.from_pynapple(tsd)
    assert back.signal.values[back.segment.values.argmax()] == 300
    assert not len(bridges.to_pynapple(MARKED.signal[100:150]))


@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize("pairs", [[[0, 1.5], [2, 2.4], [3, 5]], [[-1, 9]]])
def test_a_support_comes_back(is_regular, pairs, store):
    times = K / 100 if is_regular else np.sort(np.random.default_rng(0).uniform(0, 4, 400))
    tsd = nap.Tsd(times, K, time_support=nap.IntervalSet(np.array(pairs, float)))
    xdims.save(bridges.from_pynapple(tsd), store)
    again = bridges.to_pynapple(xdims.open(store).signal)
    assert again.time_support.values.tolist() == pairs
    assert_array_equal(again.values, tsd.values)


def test_a_kept_support_does_not_outlast_a_selection():
    signal = bridges.from_pynapple(nap.Tsd(K / 100, K, time_support=nap.IntervalSet(0, 9))).signal
    assert bridges.to_pynapple(signal[:101]).time_support.values.tolist() == [[0, 1]]


@pytest.mark.parametrize("date", [None, "2024-03-01T12:00:00+01:00"])
def test_bad_spans_and_cuts_cross_to_mne_and_back(date):
    raw = bridges.to_mne(MARKED.assign_attrs({"timestamps_reference_time": date} if date else {}))
    assert_array_equal(raw.get_data()[0], K)
    rejected = np.isnan(raw.get_data(reject_by_annotation="NaN", verbose="error")[0])
    assert_array_equal(rejected, ~MARKED.valid)
    events = [[150, 0, 1], [395, 0, 1]]
    kept = mne.Epochs(raw, np.array(events), None, 0, 0.1, None, preload=True, verbose="error")
    assert kept.selection.tolist() == [0]
    back = bridges.from_mne(raw)
    for name in ("valid", "segment"):
        assert_array_equal(back[name], MARKED[name])
    again = bridges.to_mne(back)
    assert again.annotations.description.tolist() == raw.annotations.description.tolist()
    expected = date and datetime.datetime.fromisoformat(date)
    assert again.info["meas_date"] == raw.info["meas_date"] == expected
