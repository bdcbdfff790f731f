import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims import signal
from xdims.files.lazy import FlatArray
from xdims.timing import observed

RUNS = st.lists(st.tuples(st.integers(0, 119), st.integers(1, 6)), max_size=3)


def boxcar(values):
    assert np.isfinite(values).all()
    return scipy.ndimage.uniform_filter1d(values, 5, axis=0, mode="nearest")


def flags(runs):
    return np.array([any(start <= i < start + n for start, n in runs) for i in range(120)])


def slowly(values, missing, cuts, bridge):
    """Bridge, split and filter one channel, in the plainest way."""
    out, good = np.full(len(values), np.nan), np.flatnonzero(~missing)
    segments = np.searchsorted(sorted(cuts), good, "right")
    parted = (np.diff(good) > bridge + 1) | (np.diff(segments) > 0)
    for own in np.split(good, np.flatnonzero(parted) + 1) if len(good) else ():
        out[own] = boxcar(np.interp(np.arange(own[0], own[-1] + 1), own, values[own]))[own - own[0]]
    return out


@pytest.mark.filterwarnings("ignore:Much of the signal")
@given(
    RUNS,
    RUNS,
    RUNS,
    st.lists(st.integers(1, 119), max_size=2),
    st.integers(0, 7),
    st.integers(1, 130),
)
def test_gaps_of_every_kind_against_a_loop(sampled, lost, bad, nans, cuts, bridge, chunk):
    values = np.random.default_rng(0).normal(size=(120, 2))
    values[flags(nans), 1] = np.nan
    segment = np.searchsorted(sorted(cuts), np.arange(120), "right")
    x = sampled(values, 100).assign_coords(
        fs=100.0, valid=("time", ~flags(bad)), segment=("time", segment)
    )
    missing = (flags(lost) | flags(bad))[:, None] | np.isnan(values)
    expected = np.c_[*(slowly(values[:, i], missing[:, i], cuts, bridge) for i in (0, 1))]
    for each in (x[~flags(lost)], x[~flags(lost)].chunk(time=chunk).T):
        found = signal.apply(each, boxcar, margin=0.02, max_gap=bridge / 100)
        np.testing.assert_allclose(found.transpose("time", ...), expected[~flags(lost)], atol=1e-12)


def test_one_nan_costs_one_sample(sampled, noise):
    x = sampled(noise((5000, 2)))
    x[2000, 0] = np.nan
    for found in (signal.filter(x, 5), signal.analytic(x, 70, 150), signal.smooth(x, 0.02)):
        np.testing.assert_array_equal(found.isnull(), x.isnull())


def test_a_pause_leaves_the_rate_alone(sampled):
    t = np.append(np.arange(5000), 25_000 + np.arange(5000)) / 1000
    x = sampled(np.sin(2 * np.pi * 8 * t)).assign_coords(time=t)
    assert signal.filter(x, 6, 10)[2000:3000].max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("length", [1, 2, 20])
def test_a_short_stretch_fails_nothing(sampled, noise, length):
    x = observed.marked(sampled(noise(4000)), cuts=np.array([2000, 2000 + length]))
    assert np.isfinite(signal.filter(x, 70, 150)).all()
    assert np.isfinite(signal.resample(x, 300)).all()
    sections = scipy.signal.butter(4, (70, 150), "band", output="sos", fs=1000)
    found = signal.apply(x, lambda y: scipy.signal.sosfiltfilt(sections, y), margin=0.2)
    assert found.isnull().sum() == length


@pytest.mark.parametrize("kind", ["valid", "nan", "lazy nan"])
def test_many_short_stretches_warn_once(sampled, noise, kind):
    x, kept = sampled(noise(20_000)), np.arange(20_000) % 200 > 10
    x = x.assign_coords(valid=("time", kept)) if kind == "valid" else x.where(kept)
    x = x.chunk(time=3000) if kind == "lazy nan" else x
    with pytest.warns(xdims.XdimsWarning, match="max_gap") as caught:
        signal.filter(x, 2).compute()
    assert len(caught) == 1
    assert signal.filter(x, 2, max_gap=0.02).count() == kept.sum()


def test_a_function_of_several_channels_sees_their_gaps(sampled, noise):
    x = sampled(noise((100, 3)))
    x[40:60, 0] = np.nan
    found = signal.apply(x.chunk(channel=1), lambda y: y - y.mean(1, keepdims=True), margin=0)
    np.testing.assert_allclose(found, x - x.mean("channel", skipna=False), atol=1e-12)
    with pytest.raises(xdims.XdimsError, match="shape that it is given"):
        signal.apply(x, lambda y: y[::2], margin=0)


def chain(x):
    return x.xd.notch(60).xd.rereference().xd.filter(70, 150).xd.resample(400)


def test_a_second_of_a_file_reads_that_second_and_its_margins(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(-99, 99, (600_000, 4), "i2")
    values.tofile(tmp_path / "a.bin")
    x = xdims.open(tmp_path / "a.bin", dtype="int16", n_channels=4, fs=1000, gain=1e-6).signal
    lazy, expected, rows = chain(x), chain(x.compute()), []
    read = FlatArray.read
    monkeypatch.setattr(
        FlatArray, "read", lambda a, at: rows.append(at[0].stop - at[0].start) or read(a, at)
    )
    for each in (lazy, pickle.loads(pickle.dumps(lazy))):
        wanted = {"time": slice(300, 301), "channel": slice(1, 2)}
        assert abs(each.sel(wanted) - expected.sel(wanted)).max() < 1e-9
        rows.clear()
        each.sel(wanted).compute()
        assert sum(rows) < 10_000


def test_other_lazy_data_reads_the_chunks_that_it_needs(sampled):
    read = []
    data = da.arange(100_000, chunks=2000).map_blocks(
        lambda b: read.append(b[0]) or b, meta=np.ones(0, int)
    )
    signal.filter(sampled(np.zeros(100_000)).copy(data=data), 70).sel(
        time=slice(50.5, 51.5)
    ).compute()
    assert sorted(read) == [48_000, 50_000, 52_000]


def test_a_grid_of_epochs_in_any_order(sampled, noise):
    x = xr.DataArray(noise((2, 3, 400, 2)), {"fs": 200.0}, ("AP", "trial", "time", "ML"))
    expected = signal.filter(sampled(x.values[1, 2], 200), 20)
    for each in (x, x.chunk(AP=1, time=90)):
        found = signal.filter(each, 20)
        assert found.dims == x.dims
        np.testing.assert_allclose(found[1, 2], expected, atol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "verb", [lambda x: signal.filter(x, 70, 150), lambda x: signal.resample(x, 300)]
)
def test_a_large_channel_leaves_no_trace_in_the_next(dtype, verb):
    values = np.random.default_rng(0).normal(size=(9000, 6)) * [1e-13, 0, 0, 1e5, 1e-5, 0]
    values[4001, [1, 5]] = 1e5, 5
    x = xr.DataArray(values.astype(dtype), {"fs": 1000.0}, ("time", "channel"))
    together = verb(x)
    for i in range(6):
        alone = verb(x.isel(channel=i).astype("f8"))
        np.testing.assert_allclose(together[:, i], alone, atol=2e-4 * float(alone.std()), rtol=1e-5)


def test_a_median_across_channels_is_missing_where_one_of_them_is():
    values = np.tile([2e3, 3e3, 4e3, 3.5e3], (20, 1))
    values[5:15, 3] = np.nan
    x = xr.DataArray(values, {"fs": 100.0}, ("time", "channel"))
    found = signal.apply(x, lambda y: y - np.median(y, 1, keepdims=True), margin=0)
    assert found[5:15].isnull().all()
    np.testing.assert_array_equal(found[0], [-1250, -250, 750, 250])


def test_signed_angles_keep_their_sign_in_any_chunks():
    x = xr.DataArray(
        np.repeat([-90.0, 0, 60, 0], 1000), {"fs": 100.0}, "time", attrs={"period": 360}
    )
    np.testing.assert_allclose(signal.resample(x.chunk(500), 30), signal.resample(x, 30), atol=1e-2)


def test_a_raster_of_booleans_does_not_pass_through_unannounced():
    with pytest.warns(xdims.XdimsWarning, match="astype"):
        signal.smooth(xr.DataArray(np.arange(50) == 9, {"fs": 100.0}, "time"), 0.02)
