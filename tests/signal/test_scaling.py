import numpy as np
import pytest
import scipy.stats

import xdims
from xdims import signal


@pytest.mark.parametrize("chunks", [None, 30_000])
def test_single_precision_on_a_large_offset(sampled, noise, chunks):
    x = sampled((0.02 + 2e-5 * noise((900_000, 2))).astype("f4"), 30_000)
    found = signal.zscore(x.chunk(time=chunks) if chunks else x)
    assert found.dtype == "f4"
    np.testing.assert_allclose(found, scipy.stats.zscore(x.values.astype(float)), atol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_flat_channel_is_nan_after_any_verb(sampled, dtype):
    flat = sampled(np.full((5000, 1), 0.1, dtype))
    for x in (
        flat,
        signal.filter(flat, 8, 12),
        signal.notch(flat, 50),
        signal.resample(flat, 333),
        signal.smooth(flat, 0.1),
    ):
        assert signal.zscore(x).isnull().all()
        assert signal.zscore(x, robust=True).isnull().all()


def test_robust_and_from_intervals(sampled, noise):
    x = sampled(noise((1000, 2)))
    quiet = x[100:300]
    np.testing.assert_allclose(
        signal.zscore(x, intervals=[[0.1, 0.3]]), (x - quiet.mean("time")) / quiet.std("time")
    )
    mad = scipy.stats.median_abs_deviation(x, scale="normal")
    np.testing.assert_allclose(
        signal.zscore(x.chunk(time=99), robust=True), (x - x.median("time")) / mad
    )
    with pytest.raises(xdims.XdimsError, match="from 100 to 300 s.*from 0 to 0.999 s"):
        signal.zscore(x, intervals=[[100, 300]])


def test_sparse_counts_have_no_robust_score(sampled):
    with pytest.warns(xdims.XdimsWarning, match="MAD is 0"):
        assert signal.zscore(sampled(np.arange(100) % 9 // 8), robust=True).isnull().all()
