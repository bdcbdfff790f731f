"""Everyday analyses of public data, against the figures of MNE 1.13 and pynapple 0.11."""

import numpy as np
import pytest
import xarray as xr

import xdims


@pytest.fixture(scope="module")
def grip(samples):
    return xdims.open(next(samples.glob("ieeg/bids_gripforce/*/*/*/*.vhdr"))).signal


@pytest.fixture(scope="module")
def inputs(field):
    return field / "analyses"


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


@pytest.fixture(scope="module")
def units(samples):
    """The track's 31 units with spikes, by tetrode and then cell."""
    ds = xdims.open(samples / "trials/nelpy_linear_track_spikes.mat")
    rows = [row for tetrode in xdims.ragged.rows(ds, "spikes.time")[0][0] for row in tetrode]
    return [row for row in rows if row is not None and len(row)]


@pytest.fixture(scope="module")
def track(inputs):
    record = np.dtype([("time", "<u4"), ("x", "<u2"), ("y", "<u2"), ("second", "<u4")])
    rows = np.fromfile(inputs / "linear_track_position.bin", record, offset=197)
    rows = rows[np.append(True, np.diff(rows["time"]) > 0)]
    columns = {name: rows[name].astype(float) for name in "xy"}
    return xdims.from_dict({"time_s": rows["time"] / 30_000, **columns}).sel(time=slice(4450, 5350))


def test_place_tuning(units, track):
    curves = xdims.tuning_curves(units, track.x, np.arange(130, 491, 20)).sel(unit=[0, 10, 20, 27])
    np.testing.assert_allclose(curves.max("x"), [5.02, 6.91, 10.73, 12.70], rtol=0.002)
    assert curves.argmax("x").values.tolist() == [0, 13, 10, 2]


def test_running(units, track):
    speed = np.hypot(track.x.differentiate("time"), track.y.differentiate("time"))
    runs = (speed.rolling(time=31, center=True).mean() > 40).xd.where(min_duration=1)
    curves = xdims.tuning_curves(units, track.x, np.arange(130, 491, 20), intervals=runs)
    seconds = float((runs.stop_time - runs.start_time).sum())
    rates = xdims.restrict(units, runs).spike_times_count / seconds
    assert (runs.sizes["interval"], seconds) == (74, pytest.approx(245.4, rel=0.003))
    np.testing.assert_allclose(rates[[0, 15]], [1.144, 6.236], rtol=0.003)
    assert curves.sel(unit=27).max() == pytest.approx(23.2, rel=0.003)


def test_two_clocks(units, track):
    def camera(times):
        return (times - 4397) * (1 + 50e-6) + 12.3

    pulses, filmed = np.arange(4400, 5351, 10.0), track.assign_coords(time=camera(track.time))
    counts = xdims.bin_spikes(units, window=(4460, 5340), bin_size=0.1)
    x = filmed.x.xd.sync(camera(pulses), pulses).xd.sample_at(counts.time)
    assert (counts.sizes["time"], counts.sum()) == (8800, 13_216)
    assert x.mean() == pytest.approx(303.945, abs=0.001)
    assert xr.corr(counts.sel(unit=0), x, "time") == pytest.approx(-0.2666, abs=0.0002)
