import numpy as np
import pytest
import xarray as xr

import xdims
from xdims import signal
from xdims.timing import observed


def waves(t, top):
    return np.sin(2 * np.pi * 0.8 * top * t) + np.cos(2 * np.pi * 0.13 * top * t + 1)


@pytest.mark.parametrize("chunks", [None, 7001])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (30_000.27, 1000),
        (24_414.0625, 1000),
        (2500.0325, 1000),
        (600.615, 100),
        (512, 500),
        (1000, 250),
        (30, 1000),
        (2500, 2500.03),
        (1000, 1000),
    ],
)
def test_any_ratio_late_in_a_recording(sampled, old, new, chunks):
    start, count, top = (
        round(3600 * old) + 0.3,
        round(400 * max(old / new, 1)) * 5,
        min(old, new) / 2,
    )
    x = sampled(np.zeros(count), old, start)
    x = x.copy(data=waves(x.time.values, top))
    found = signal.resample(x.chunk(time=chunks) if chunks else x, new)
    k = np.arange(np.ceil(x.time[0] * new), np.floor(x.time[-1] * new) + 1)
    np.testing.assert_array_equal(found.time, k / new)
    inner = found[len(k) // 10 : -len(k) // 10]
    np.testing.assert_allclose(inner, waves(inner.time.values, top), atol=1e-4)
    assert found.fs == new


def test_an_offset_leaves_no_ripple_and_no_ends(sampled, noise):
    assert (signal.resample(sampled(np.full(1000, 100, "i2")), 100) == 100).all()
    values = noise(5000).astype("f4")
    plain, raised = (
        signal.resample(sampled(values + np.float32(k), 512), 500) for k in (0, 20_000)
    )
    assert raised.dtype == "f4"
    np.testing.assert_allclose(raised - 20_000, plain, atol=4e-3)


@pytest.mark.parametrize("freq", [52, 55, 59, 140])
def test_nothing_aliases(sampled, freq):
    x = sampled(np.sin(2 * np.pi * freq * np.arange(10_000) / 1000))
    assert abs(signal.resample(x, 100)[100:-100]).max() < 1e-4


def test_a_clock_that_drifts_is_followed():
    t = np.arange(20_000) / 1000
    t += 1e-4 * t**2
    found = signal.resample(xr.DataArray(np.sin(2 * np.pi * 20 * t), {"time": t}), 200)[200:-200]
    np.testing.assert_allclose(found, np.sin(2 * np.pi * 20 * found.time), atol=1e-3)


@pytest.mark.parametrize("chunks", [None, 501])
def test_codes_take_the_previous_value(sampled, chunks):
    codes = np.where(np.arange(5000) % 100 // 20 == 2, 5.0, 0)
    x = sampled(np.c_[codes, codes], type=["eeg", "stim"])
    ds = xr.Dataset({"signal": x, "on": ("time", codes > 0), "note": ("time", codes.astype(str))})
    found = signal.resample(ds.chunk(time=chunks) if chunks else ds, 100).compute()
    np.testing.assert_array_equal(found.signal[:, 1], codes[::10])
    xr.testing.assert_equal(
        found[["on", "note"]].drop_vars("fs"), ds[["on", "note"]].isel(time=slice(0, None, 10))
    )
    brief = x.where(np.arange(5000)[:, None] % 10 // 2 == 2, 0)
    with pytest.warns(xdims.XdimsWarning, match="pulses.*are lost") as caught:
        signal.resample(brief.chunk(time=chunks) if chunks else brief, 100).compute()
    assert len(caught) == 1


@pytest.mark.parametrize("chunks", [None, 501])
def test_no_gap_is_forgotten(sampled, chunks):
    x, starts = sampled(np.ones((5000, 2))), 103 + 100 * np.arange(40)
    x[4503, 1] = np.nan
    x = observed.marked(x, invalid=np.c_[starts, starts + 2], cuts=np.array([4204]))
    x = x.drop_isel(time=range(4700, 4800))
    found = signal.resample(x.chunk(time=chunks) if chunks else x, 100, max_gap=0.003).compute()
    assert np.flatnonzero(~found.valid).tolist() == [*(starts // 10), *range(470, 481)]
    np.testing.assert_array_equal(found[:, 0].notnull(), found.valid)
    assert np.flatnonzero(found[:, 1].isnull() & found.valid).tolist() == [450]
    assert (found.segment.diff("time").argmax("time"), found.min(), found.max()) == (420, 1, 1)


def test_counts_and_analytic_signals_warn(sampled, noise):
    with pytest.warns(xdims.XdimsWarning, match="counts in bins"):
        signal.resample(xdims.bin_spikes([[0.5]], [0.0], (0, 1), 0.001), 100)
    with pytest.warns(xdims.XdimsWarning, match="take abs first"):
        signal.resample(signal.analytic(sampled(noise(1000)), 70, 150), 100)
