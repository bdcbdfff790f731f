import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.stats
import xarray as xr

import xdims
from xdims import ecog

VALUES = np.random.default_rng(0).normal(5, 2, (400, 4, 5))
GRID = xr.DataArray(VALUES, {"time": 3 + np.arange(400) / 100}, ("time", "AP", "ML"))
close = np.testing.assert_allclose


def test_normalising():
    spectrum = ecog.spectrogram(GRID).transpose("freq", ...)
    close(ecog.normalize_spectrogram(spectrum, "db"), 10 * np.log10(spectrum))
    expected = (spectrum - spectrum.median("freq")) / scipy.stats.median_abs_deviation(spectrum)
    close(ecog.normalize_spectrogram(spectrum.chunk(freq=7)), expected)
    close(ecog.normalize_spectrogram(spectrum.values.T, mad_scale=1.4826), expected.T / 1.4826)
    assert np.isnan(ecog.normalize_spectrogram(np.ones(5))).all()


def test_kurtosis():
    expected = scipy.stats.kurtosis(VALUES, fisher=False)
    marked = GRID.assign_coords(bad=(("AP", "ML"), np.ones((4, 5), bool)))
    for x in (marked, (marked + 1e6).chunk(time=33, AP=3), np.moveaxis(VALUES, 0, -1)):
        close(ecog.kurtosis(x), expected, rtol=1e-6)
    assert np.isnan(ecog.kurtosis(np.full(30, 0.1)))


def textbook_moran(grid, adjacency):
    places = np.argwhere(~np.isnan(grid))
    down, across = np.abs(places[:, None] - places).T
    weights = {
        "queen": np.maximum(down, across) == 1,
        "rook": down + across == 1,
        "ap_only": (down == 1) & (across == 0),
        "ml_only": (down == 0) & (across == 1),
    }[adjacency]
    z = grid[~np.isnan(grid)] - np.nanmean(grid)
    return len(z) / weights.sum() * (weights * np.outer(z, z)).sum() / (z @ z)


@pytest.mark.parametrize("adjacency", ["queen", "rook", "ap_only", "ml_only"])
def test_moran_i(adjacency):
    bad = np.arange(20).reshape(4, 5) % 7 == 3
    grid = GRID[:30].where(GRID > 2.5).assign_coords(bad=(("AP", "ML"), bad))
    expected = [textbook_moran(np.where(bad, np.nan, x), adjacency) for x in grid.values]
    for x in (grid, grid.T.chunk(ML=2, time=7), grid.rename(AP="ap", ML="ml")):
        close(ecog.moran_i(x, adjacency=adjacency), expected, atol=1e-12)
    close(ecog.moran_i(VALUES[0], adjacency=adjacency), textbook_moran(VALUES[0], adjacency))


def test_moran_i_of_special_maps():
    close(ecog.moran_i(np.indices((6, 6)).sum(0) % 2, adjacency="rook"), -1)
    assert np.isnan(ecog.moran_i([np.full((3, 3), 0.1), np.full((3, 3), np.nan)])).all()
    labelled = GRID.assign_coords(ML=range(5))
    close(ecog.moran_i(labelled.drop_sel(ML=2)), ecog.moran_i(labelled.where(labelled.ML != 2)))


def test_csd():
    expected = np.full(VALUES.shape, np.nan)
    expected[:, 1:-1, 1:-1] = -scipy.ndimage.laplace(VALUES, axes=(1, 2))[:, 1:-1, 1:-1]
    close(ecog.csd(GRID.T.chunk(AP=2)).T, expected)
    close(ecog.csd(VALUES, spacing=2), expected / 4)
    bad = np.arange(20).reshape(4, 5) == 6
    assert ecog.csd(GRID.assign_coords(bad=(("AP", "ML"), bad)))[0].count() == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ecog.spectrogram(GRID, window_size=5), "500 samples .* 400"),
        (lambda: ecog.spectrogram(VALUES), "Pass fs"),
        (lambda: ecog.spectrogram(GRID, 50), "contradicts"),
        (lambda: ecog.band_power(ecog.psd(GRID), (40, 80)), "40 to 80 Hz .* 0 to 50 Hz"),
        (lambda: ecog.moran_i(GRID[:, 0]), "to_grid"),
        (lambda: ecog.moran_i(GRID, adjacency="rock"), "'rook'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(xdims.XdimsError, match=message):
        call()
