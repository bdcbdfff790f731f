import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims import ecog

VALUES = np.random.default_rng(0).normal(5, 2, (400, 4, 5))
GRID = xr.DataArray(VALUES, {"time": 3 + np.arange(400) / 100}, ("time", "AP", "ML"))
close = np.testing.assert_allclose


@given(st.integers(2, 400), st.integers(1, 120), st.integers(5, 400), st.permutations(GRID.dims))
def test_hann_equals_scipy_for_any_chunks_and_order(size, step, chunk, dims):
    options = {"window_size": size / 100, "step": step / 100, "method": "hann"}
    freqs, times, dense = scipy.signal.spectrogram(VALUES.T, 100, "hann", size, size - 1)
    for grid in (GRID, GRID.chunk(time=chunk, ML=3)):
        found = ecog.spectrogram(grid.transpose(*dims), **options)
        close(found.transpose("ML", "AP", "freq", "time_win"), dense[..., ::step], atol=1e-12)
        close(found.time_win, 3 + times[::step])
        close(found.freq, freqs)


def test_multitaper_is_the_mean_of_tapered_periodograms():
    power, times, _ = ecog.spectrogram(VALUES[:, 0, 0], 100, window_size=4, time_bandwidth=3)
    tapers = scipy.signal.windows.dpss(400, 3, 5)
    close(
        power[0], np.mean([scipy.signal.periodogram(VALUES[:, 0, 0], 100, w)[1] for w in tapers], 0)
    )
    assert times.tolist() == [2]
    close(ecog.band_power(ecog.psd(GRID), (0, 50)).mean(), 4, rtol=0.05)


def test_psd_and_band_power():
    freqs, expected = scipy.signal.welch(VALUES.T, 100, nperseg=100)
    power, own = ecog.psd(VALUES.T, 100, method="hann")
    close(power, expected)
    band = np.trapezoid(expected[..., 8:13], freqs[8:13])
    close(ecog.band_power(power, own, (8, 12)), band)
    labelled = ecog.psd(GRID.assign_attrs(units="V").chunk(time=70), method="hann")
    found = ecog.band_power(labelled.chunk(freq=5), band=(8, 12))
    close(found.T, band)
    assert (labelled.units, found.units) == ("V^2/Hz", "V^2")


def test_gaps_masks_and_stale_rates():
    gappy = xdims.ensure_fs(GRID).drop_isel(time=range(120, 130))
    assert ecog.spectrogram(gappy)[:, 0, 0, 0].isnull().values.tolist() == [0, 1, 1, 0, 0, 0]
    cut = xdims.epoch(GRID, [3], (0, 4), until=5, fill_value=0)
    close(ecog.psd(cut)[0], ecog.psd(GRID[:200]))
    close(ecog.kurtosis(cut)[0], ecog.kurtosis(GRID[:200]))
    with pytest.warns(xdims.XdimsWarning, match="50 Hz"):
        assert ecog.psd(xdims.ensure_fs(GRID)[::2]).freq[-1] == 25
