import mne
import numpy as np
import pytest
import xarray as xr

import xdims

TIME = np.arange(-5, 5) / 10


def epochs(values):
    values = np.asarray(values, float)
    return xr.DataArray(
        values, {"trial": np.arange(len(values)), "time": TIME}, attrs={"units": "V"}
    )


def test_an_evoked_average_equals_mnes():
    values = np.random.default_rng(0).normal(3, 1, (2, 5000))
    raw = mne.io.RawArray(values, mne.create_info(2, 250.0, "eeg"), verbose="error")
    marks = np.c_[np.arange(300, 4500, 400), np.zeros(11, int), np.ones(11, int)]
    theirs = mne.Epochs(raw, marks, None, -0.2, 0.496, (-0.2, -0.004), verbose="error").average()
    cut = xdims.epoch(xdims.bridges.from_mne(raw), marks[:, 0] / 250, (-0.2, 0.5))
    ours = xdims.trial_average(xdims.baseline(cut))["mean"]
    np.testing.assert_allclose(ours.T, theirs.data, atol=1e-12)


@pytest.mark.parametrize(
    ("mode", "expected", "units"),
    [("subtract", 2, "V"), ("ratio", 2, None), ("percent", 100, "%"), ("db", 3.0103, "dB")],
)
def test_a_doubling(mode, expected, units):
    found = xdims.baseline(epochs([[2] * 5 + [4] * 5]), mode=mode)
    assert (found[0, -1].item(), found.attrs.get("units")) == (pytest.approx(expected, 1e-4), units)


def test_no_effect_is_invented():
    power = np.random.default_rng(0).exponential(size=(20_000, 10))
    for mode, nothing in (("percent", 0), ("db", 0), ("zscore", 0), ("ratio", 1)):
        found = xdims.baseline(epochs(power), mode=mode).sel(time=slice(0, None)).mean()
        assert found == pytest.approx(nothing, abs={"percent": 2, "db": 0.1}.get(mode, 0.02))
    assert xdims.baseline(epochs(power), mode="percent", pooled=False)[:, 5:].mean() > 20


def test_baselines_of_zero_and_below():
    sparse = epochs([[0] * 5 + [1] * 5, [1] * 10])
    assert xdims.baseline(sparse, mode="ratio")[:, -1].values.tolist() == [2, 2]
    assert xdims.baseline(sparse, mode="ratio", pooled=False)[0].isnull().all()
    assert xdims.baseline(epochs([[-70] * 5 + [-63] * 5]), mode="percent")[0, -1] == 10


def test_a_reference_meets_the_trials_by_label():
    x = epochs([[1] * 10, [5] * 10])
    other = (2 * x)[::-1].assign_coords(time=TIME + 7)
    assert xdims.baseline(x, reference=other)[:, 0].values.tolist() == [-1, -5]
    assert xdims.baseline(x, (None, 7), reference=other, pooled=True)[:, 0].values.tolist() == [
        -5,
        -1,
    ]
    with pytest.raises(xdims.XdimsError, match="no one entry"):
        xdims.baseline(x, reference=other[:1])


def test_a_spectrogram():
    x = xr.DataArray(
        np.random.default_rng(0).normal(size=(3, 400)),
        {"time": np.arange(-200, 200) / 100},
        ("trial", "time"),
    )
    power = xdims.signal.spectrogram(x)
    logs = 10 * np.log10(power)
    expected = logs - logs.sel(time_win=slice(-0.1)).mean("time_win")
    np.testing.assert_allclose(xdims.baseline(power, mode="db"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (-500, -100)}, "holds no sample.*-500 to -100 s.*-0.5 to 0.4"),
        ({"mode": "dB"}, "'db'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(xdims.XdimsError, match=message):
        xdims.baseline(epochs(np.ones((1, 10))), **options)


def test_no_window_of_a_spectrogram_reaches_past_the_baseline():
    time = np.arange(-2000, 2000) / 1000
    noise = np.random.default_rng(0).normal(size=(4000, 50)) * np.where(time < 0, 1, 10)[:, None]
    power = xdims.signal.spectrogram(xr.DataArray(noise, {"time": time}, ("time", "x")), step=0.1)
    change = xdims.baseline(power, mode="db").sel(time_win=slice(0.6, None))
    assert float(change.mean()) == pytest.approx(20, abs=0.2)


def test_angles_turn_from_their_circular_mean():
    heading = xr.DataArray([358.0, 2, 350, 20], {"time": [-0.2, -0.1, 0, 0.1]})
    heading.attrs["period"] = 360
    np.testing.assert_allclose(xdims.baseline(heading), [-2, 2, -10, 20], atol=1e-9)
    for verb in (lambda x: xdims.baseline(x, mode="ratio"), xdims.signal.zscore):
        with pytest.raises(xdims.XdimsError, match="which wrap"):
            verb(heading)


def test_decibels_of_counts_warn_of_their_zeros():
    counts = xr.DataArray([0, 1, 2, 0], {"time": [-0.2, -0.1, 0, 0.1]})
    with pytest.warns(xdims.XdimsWarning, match="Zeros have no logarithm"):
        xdims.baseline(counts, mode="db")
