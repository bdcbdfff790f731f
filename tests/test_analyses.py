"""Everyday analyses of public data, against the figures of MNE 1.13 and pynapple 0.11."""

import numpy as np
import pytest

import xdims


@pytest.fixture(scope="module")
def grip(samples):
    return xdims.open(next(samples.glob("ieeg/bids_gripforce/*/*/*/*.vhdr"))).signal


@pytest.fixture(scope="module")
def inputs(samples):
    if not (folder := samples.parent / "field/analyses").is_dir():
        pytest.skip("the folder field/analyses is not beside the samples")
    return folder


def test_high_gamma(grip):
    ecog = grip.sel(channel=grip.type == "ECOG").xd.notch(60, harmonics=3).xd.rereference()
    rises = grip.sel(channel="MOV_RIGHT").xd.detect(1).df.t0
    evoked = abs(ecog.xd.analytic(70, 150)).xd.epoch(rises, (-1, 1.5)).mean("trial")
    change = evoked.xd.baseline((-1, -0.5), mode="percent").sel(time=slice(0, 0.5)).mean("time")
    np.testing.assert_allclose(rises, [3.240, 10.204, 14.945], atol=1e-3)
    np.testing.assert_allclose(change, [44.2, 47.8, 39.9, 35.2, 27.8, -1.6], atol=0.3)


def test_downsampling(grip):
    spread = grip.xd.resample(250).isel(time=slice(100, -100)).std("time")
    expected = [18.01, 39.12, 23.88, 42.86, 48.53, 35.19, 33.59, 39.28, 35.54, 1.142]
    np.testing.assert_allclose(spread, expected, rtol=0.005)


def test_bursts(inputs):
    envelope = abs(xdims.open(inputs / "kramer_LFP-1.mat").LFP.xd.analytic(80, 120))
    bursts = envelope.xd.zscore().xd.detect(3, min_duration=0.0155).df
    assert (len(bursts), bursts.duration.sum()) == (152, pytest.approx(4.098, abs=0.01))
    np.testing.assert_allclose(bursts.t0[:3], [0.6955, 0.8725, 2.0305])
