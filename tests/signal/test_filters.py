import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import xarray as xr

import xdims
from xdims import signal


def two_way(values, edges, kind, fs=1000.0, order=4):
    sections = scipy.signal.butter(order, edges, kind, output="sos", fs=fs)
    return scipy.signal.sosfiltfilt(sections, np.asarray(values, float), axis=0)


def assert_within(found, expected, share, ends=0):
    inner = slice(ends, len(expected) - ends)
    error = np.abs(np.asarray(found)[inner] - expected[inner]).max()
    assert error <= share * expected[inner].std(axis=0).min()


@pytest.mark.parametrize("chunks", [None, 777, 20_000])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
@pytest.mark.parametrize(
    ("low", "high", "kind", "order"),
    [(70, 150, "band", 4), (7.5, 8.5, "band", 4), (1, None, "high", 2), (None, 30, "low", 5)],
)
def test_equals_scipy_away_from_the_ends(sampled, noise, low, high, kind, order, dtype, chunks):
    values = (100 * noise((60_000, 2)) + (0 if kind == "low" else 20_000)).astype(dtype)
    x = sampled(values)
    found = signal.filter(x.chunk(time=chunks) if chunks else x, low, high, order=order)
    expected = two_way(
        values, [e for e in (low, high) if e] if kind == "band" else low or high, kind, order=order
    )
    assert found.dtype == ("f8" if dtype == "f8" else "f4")
    assert_within(found, expected, 1e-4, ends=15_000)


@pytest.mark.parametrize(("fs", "band"), [(5000, (4, 8)), (30_000, (1, 4)), (30_000, (1, 300))])
def test_low_bands_at_high_rates_in_single_precision(sampled, noise, fs, band):
    values = noise(30 * fs).astype("f4")
    found = signal.filter(sampled(values, fs), *band)
    assert_within(found, two_way(values, band, "band", fs), 1e-4, ends=12 * fs)


def test_a_slow_high_pass_at_a_high_rate_in_single_precision(sampled, noise):
    values = noise(900_000).astype("f4")
    found = signal.filter(sampled(values, 30_000), 0.5)
    assert_within(found, two_way(values, 0.5, "high", 30_000), 1e-4, ends=360_000)


def test_a_weak_band_beside_a_strong_one(sampled, noise):
    t = np.arange(40_000) / 1000
    values = (noise(len(t)) + 3000 * np.sin(2 * np.pi * 0.3 * t)).astype("f4")
    assert_within(
        signal.filter(sampled(values), 70, 150), two_way(values, (70, 150), "band"), 1e-3, 2000
    )


def test_a_slow_high_pass_has_no_seams(sampled, noise):
    values = noise(60_000).cumsum()
    found = signal.filter(sampled(values, 100).chunk(time=1000), 0.1)
    assert_within(found, two_way(values, 0.1, "high", 100), 1e-4, ends=8000)


def test_integers_neither_wrap_nor_clip(sampled):
    counts = np.zeros(1000, "u1")
    counts[0] = 1
    assert 0 < signal.filter(sampled(counts), high=10)[0] < 0.05
    saturated = np.where(np.arange(1000) // 100 == 5, 32_767, 0).astype("i2")
    assert signal.filter(sampled(saturated), high=50).max() > 34_000


def test_the_ends_are_mirrored(sampled, noise):
    smooth = signal.filter(sampled(noise((3000, 400))), high=2)
    assert smooth[0].std() < 1.6 * smooth[1500].std()


def test_a_high_pass_starts_nearly_as_if_it_knew_the_past(sampled, noise):
    values = noise((10_000, 100))
    error = signal.filter(sampled(values[5000:]), 1)[:200] - two_way(values, 1, "high")[5000:5200]
    assert error.std() < 0.06


def test_an_edge_has_half_the_amplitude(sampled):
    wave = sampled(np.sin(2 * np.pi * 50 * np.arange(4000) / 1000))
    assert signal.filter(wave, 50, 100)[1000:3000].max() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("chunks", [None, 3000])
def test_a_causal_filter_starts_at_rest_on_its_offset(sampled, noise, chunks):
    values = 20_000 + 10 * noise(30_000)
    x = sampled(values)
    found = signal.filter(x.chunk(time=chunks) if chunks else x, 1, causal=True)
    sections = scipy.signal.butter(4, 1, "high", output="sos", fs=1000)
    expected, _ = scipy.signal.sosfilt(
        sections, values, zi=scipy.signal.sosfilt_zi(sections) * values[0]
    )
    assert_within(found, expected, 1e-4)
    assert abs(found).max() < 60


@pytest.mark.parametrize("width", [4, 0.5])
def test_notch_equals_scipy_in_any_chunks(sampled, noise, width):
    t = np.arange(100_000) / 1000
    expected = values = (
        noise(len(t)) + 20 * np.sin(2 * np.pi * 60 * t) + np.sin(2 * np.pi * 120 * t)
    )
    for centre in (60, 120):
        expected = two_way(expected, (centre - width / 2, centre + width / 2), "bandstop")
    found = signal.notch(sampled(values).chunk(time=5000), 60, harmonics=2, width=width)
    assert_within(found, expected, 1e-4, ends=30_000)


@pytest.mark.parametrize("order", [1, 4])
def test_analytic_equals_hilbert_in_any_chunks(sampled, noise, order):
    values = noise(60_000).astype("f4")
    band = two_way(values, (70, 150), "band", order=order)
    expected = scipy.signal.hilbert(band * scipy.signal.windows.tukey(len(band), 0.2))
    for x in (sampled(values), sampled(values).chunk(time=999)):
        found = signal.analytic(x, 70, 150, order=order)
        assert found.dtype == "c8"
        assert_within(found, expected, 1e-4, ends=20_000)


def test_the_end_does_not_reach_the_start(sampled):
    t = np.arange(3000) / 1000
    envelope = abs(signal.analytic(sampled(np.sin(2 * np.pi * 100 * t) * (t > 2)), 70, 150))
    assert envelope[:500].max() < 1e-6


def test_a_complex_signal_is_two_real_ones(sampled, noise):
    parts = sampled(noise((500, 2)))
    both = signal.filter(parts[:, 0] + 1j * parts[:, 1], 30)
    np.testing.assert_allclose(np.c_[both.real, both.imag], signal.filter(parts, 30), atol=1e-12)


def test_smoothing_equals_scipy_and_does_not_sag(sampled):
    counts = np.random.default_rng(0).poisson(0.1, 5000)
    for sigma in (3, 50):
        expected = scipy.ndimage.gaussian_filter1d(counts * 1.0, sigma, truncate=6)
        for fs in (1000, 30):
            found = signal.smooth(sampled(counts, fs).chunk(time=333), sigma / fs)
            assert_within(found, expected, 1e-4, ends=400)
            assert found.min() >= 0
    assert signal.smooth(sampled(np.full(20, 10)), 0.01).values.tolist() == [10] * 20


def test_causal_smoothing_does_not_look_ahead(sampled):
    step = sampled(np.arange(1000) >= 500) * 1.0
    found = signal.smooth(step, 0.05, causal=True)
    assert abs(found[:500]).max() < 1e-12
    assert found[550] == pytest.approx(0.6827, abs=0.01)


@pytest.mark.parametrize("low", [-180, 0])
@pytest.mark.parametrize(
    "verb",
    [
        lambda x: signal.smooth(x, 0.02),
        lambda x: signal.filter(x, high=9),
        lambda x: signal.resample(x, 50),
    ],
)
def test_angles_wrap(sampled, noise, verb, low):
    heading = sampled((5 * noise(2000)) % 360 + low)
    with pytest.warns(xdims.XdimsWarning, match="signal jumps.*'period'] = 360"):
        verb(heading)
    for x in (heading, heading.chunk(time=300)):
        found = verb(x.assign_attrs(period=360)).values
        assert np.abs((found - low + 180) % 360 - 180).max() < 5
        assert low <= found.min() <= found.max() <= low + 360


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: signal.filter(x, 70, 500), "high=500 Hz must be below Nyquist.*500"),
        (lambda x: signal.filter(x, 150, 70), "low=150 Hz must be below high=70"),
        (lambda x: signal.filter(x, 0, 70), "low must be above 0"),
        (lambda x: signal.filter(x), "low, high or both"),
        (lambda x: signal.filter(x, 1, order=0), "order is a whole number"),
        (lambda x: signal.filter(x.values, 1), "DataArray or Dataset"),
        (lambda x: signal.filter(x, 1, max_gap=-1), "max_gap must be"),
        (lambda x: signal.notch(x, 50, harmonics=10), "harmonics=10.*502 Hz.*harmonics=9 at most"),
        (lambda x: signal.analytic(x, None, 70), "both low and high"),
        (lambda x: signal.smooth(x, 0), "sigma must be"),
        (lambda x: signal.filter(x.assign_coords(time=x.time**2), 1), "too irregular"),
    ],
)
def test_bad_input(sampled, call, message):
    with pytest.raises(xdims.XdimsError, match=message):
        call(sampled(np.zeros(1000)))


def test_history_and_other_variables(sampled, noise):
    x = sampled(noise((500, 2)), type=["eeg", "STIM"])
    ds = xr.Dataset({"signal": x, "on": x[:, 0].drop_vars("type") > 0, "gain": ("channel", [1, 2])})
    found = signal.notch(signal.filter(ds, 30), 100)
    xr.testing.assert_identical(found[["on", "gain"]], ds[["on", "gain"]])
    np.testing.assert_array_equal(found.signal[:, 1], x[:, 1])
    assert found.signal.history.splitlines() == [
        "filter(low=30.0, order=4, causal=False)",
        "notch(freq=100.0, harmonics=1, width=4.0, order=4)",
    ]
