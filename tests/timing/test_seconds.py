import datetime as dt

import neo
import numpy as np
import pandas as pd
import pint
import pynapple
import pytest
import quantities as pq
import xarray as xr

import xdims

RAMP = xr.DataArray(np.arange(3000.0), {"time": np.arange(3000) / 1000}, "time")
MS = np.array([200.0, 1500.0])
Quantity = pint.UnitRegistry().Quantity


def stating(values, units, dim="trial", key="units"):
    return xr.DataArray(values, dims=dim, attrs={key: units})


def series(values, units):
    found = pd.Series(values)
    found.attrs["units"] = units
    return found


SPELLINGS = ["ms", "msec", "MS", "Milliseconds", "milli-seconds", "(ms)", b"ms", "ms since start"]
FORMS = [
    *(stating(MS, units) for units in SPELLINGS),
    *(stating(MS * 1000, units) for units in ("us", "µs", "μs", "microseconds")),
    stating(MS / 60_000, "min"),
    stating(MS / 1000, "Seconds relative to cue"),
    stating(MS.astype("u2"), "ms", key="unit"),
    series(MS, "ms"),
    MS.astype("m8[ms]"),
    pd.to_timedelta(MS, "ms"),
    [dt.timedelta(milliseconds=200), pd.Timedelta("1.5s")],
    MS * pq.ms,
    [200 * pq.ms, 1.5 * pq.s],
    Quantity(MS, "ms"),
    [Quantity(200, "ms"), Quantity(1.5, "s")],
    xr.DataArray(Quantity(MS, "ms"), dims="trial"),
    neo.SpikeTrain(MS, 2000, "ms"),
    pynapple.Ts(MS, time_units="ms"),
]


@pytest.mark.parametrize("times", FORMS, ids=range(len(FORMS)))
def test_every_form_of_a_time_means_the_same(times):
    assert xdims.epoch(RAMP, times, (0, 0.001)).values.ravel().tolist() == [200, 1500]
    assert xdims.bin_spikes([times], [0.0], (0, 2), 1).values.ravel().tolist() == [1, 1]
    cut = xdims.epoch(RAMP, [0.0, 1.0], (0, 1), until=times)
    assert cut.valid.sum("time").values.tolist() == [200, 500]


@pytest.mark.parametrize(
    "ms", [pd.Timedelta("1ms"), pq.ms, Quantity(1, "ms"), np.timedelta64(1, "ms")]
)
def test_lengths_of_time_may_state_their_unit(ms):
    plain = xdims.bin_spikes([[0.1, 0.7]], [0.0], (-0.5, 1), 0.5, until=0.5)
    stated = xdims.bin_spikes([[0.1, 0.7]], [0.0], (-500 * ms, 1000 * ms), 500 * ms, until=500 * ms)
    xr.testing.assert_identical(stated, plain)
    rates = xdims.firing_rates([[0.1]], [0.0], [0 * ms, 100 * ms], 50 * ms)
    xr.testing.assert_identical(rates, xdims.firing_rates([[0.1]], [0.0], [0, 0.1], 0.05))


@pytest.mark.parametrize("units", ["frames", "samples", "m", "Hz", "ticks"])
def test_what_is_no_time_is_refused(units):
    framed = RAMP.assign_coords(time=RAMP.time.assign_attrs(units=units))
    for name, call in {
        "events": lambda: xdims.epoch(RAMP, stating(MS, units), (0, 1)),
        "until": lambda: xdims.epoch(RAMP, [0, 1], (0, 1), until=stating(MS, units)),
        "spike_times": lambda: xdims.bin_spikes([stating(MS, units)], [0], (0, 1), 1),
        "time": lambda: xdims.ecog.psd(framed),
    }.items():
        with pytest.raises(xdims.XdimsError, match=f"{name} is in '{units}'.*Convert"):
            call()


def test_a_masked_time_is_missing():
    hidden = np.ma.masked_equal([0.5, 1.0], 1.0)
    assert xdims.epoch(RAMP, hidden, (0, 0.1)).valid.all("time").values.tolist() == [True, False]
    assert xdims.bin_spikes([hidden], [0.0], (0, 2), 2).item() == 1


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_dates_find_their_place(zone):
    dates = pd.date_range("2024-03-04 10:00", periods=100, freq="100ms", tz=zone)
    ds = xdims.from_dict(pd.DataFrame({"time": dates, "x": range(100)}))
    table = xdims.from_dict(pd.DataFrame({"time": dates[[30, 60]], "kind": [1, 2]}))
    dated = xr.DataArray(np.arange(100), {"time": dates}, "time")
    elsewhere = dates[[30, 60]].tz_convert("UTC") if zone else list(dates[[30, 60]])
    for signal in (ds, ds.x, ds.x[20:], ds.drop_vars("datetime"), dated[10:].rename("x")):
        for events in (dates[[30, 60]], elsewhere, table.datetime, table.time):
            cut = xdims.epoch(signal, events, (0, 0.1))
            assert getattr(cut, "x", cut).values.ravel().tolist() == [30, 60]


def test_dates_need_an_origin_of_their_kind():
    date = pd.Timestamp("2024-03-04 10:00")
    with pytest.raises(xdims.XdimsError, match="events holds dates.*timestamps_reference_time"):
        xdims.epoch(RAMP, [date], (0, 1))
    zoned = RAMP.assign_attrs(timestamps_reference_time="2024-03-04T09:59:59+00:00")
    with pytest.raises(xdims.XdimsError, match="only one has a time zone"):
        xdims.epoch(zoned, [date], (0, 1))
    assert xdims.epoch(zoned, [date.tz_localize("UTC")], (0, 1))[0, 0] == 1000
    since = stating([500], "ms since 2024-03-04 10:00:00+00:00")
    assert xdims.epoch(zoned, since, (0, 1))[0, 0] == 1500
    dated = RAMP.assign_coords(time=pd.date_range(date, periods=3000, freq="ms"))
    with pytest.raises(xdims.XdimsError, match="clock holds dates"):
        xdims.epoch(dated, [1.0], (0, 1))


SPIKES = np.sort(np.random.default_rng(0).uniform(0, 100, 900))
EVENTS = np.arange(5.0, 100, 10)
COUNTED = RAMP.assign_coords(time=np.arange(3000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xdims.epoch(COUNTED, [200], (0, 100)), "whole numbers"),
        (lambda: xdims.ecog.psd(COUNTED, window_size=64), "whole numbers"),
        (lambda: xdims.epoch(COUNTED.assign_attrs(fs=1000), [2], (0, 2)), "fs is 1000 Hz.*1 Hz"),
        (lambda: xdims.epoch(RAMP, [0, 800, 1600, 2400], (0, 0.1)), "far beyond"),
        (lambda: xdims.bin_spikes([SPIKES * 1000], EVENTS, (0, 100), 1), "may not be in seconds"),
        (lambda: xdims.bin_spikes([(SPIKES * 30).round()], EVENTS, (0, 1), 1), "whole numbers"),
        (lambda: xdims.from_dict({"time_s": np.arange(9) / 10, "fs": 30}), "fs is 30.*10 Hz"),
    ],
)
def test_evidence_against_seconds_warns_once(call, message):
    with pytest.warns(xdims.XdimsWarning, match=message) as caught:
        call()
    assert len(caught) == 1


def test_sound_data_is_no_evidence():
    assert xdims.get_fs(COUNTED.assign_coords(fs=1.0)) == 1
    assert xdims.get_fs(COUNTED.assign_coords(time=COUNTED.time.assign_attrs(units="s"))) == 1
    long_session = np.arange(0.1, 5000, 0.4)
    assert xdims.bin_spikes([long_session], [1.0, 3.0], (0, 2), 2).sum() == 10


@pytest.mark.parametrize("name", ["time", "t", "timestamps", "time_s"])
def test_equal_clocks_align_whatever_they_are_called(name):
    k = np.arange(1000)
    a, b = (xdims.from_dict({name: times, "x": k}) for times in (k * 0.001, k / 1000))
    assert (a.x - b.x).size == 1000
    assert ("fs" in a.coords) == (name == "time_s")


@pytest.mark.parametrize("step", [10, 2.5, 1.1])
def test_a_clock_in_ms_keeps_the_labels_that_were_typed(step):
    ds = xdims.from_dict({"t": np.arange(100) * step, "x": np.arange(100)})
    assert ds.x.sel(time=[round(k * step, 1) for k in range(100)]).size == 100


def test_only_another_tables_own_time_is_moved():
    dates = pd.date_range("2024-01-01", periods=400, freq="100ms").values
    ds = xdims.from_dict({"time": dates, "x": np.arange(400)})
    table = xdims.from_dict({"time": dates[[50, 70, 150]], "y": [1, 2, 3]})
    assert xdims.epoch(ds, table.time[1], (0, 0.1)).x.item() == 70
    assert xdims.epoch(ds, ds.time[[10, 30]] + 0.5, (0, 0.1)).x[0].item() == 15
    with pytest.warns(xdims.XdimsWarning, match="0 s is 5 s after"):
        assert xdims.epoch(ds, table.time + 5, (0, 0.1)).x[0].item() == 50
    with pytest.warns(xdims.XdimsWarning, match="counts from a date"):
        xdims.epoch(RAMP, stating([1.0], "seconds since 2024-01-01"), (0, 0.1))


def test_epochs_of_dated_data_can_be_aligned_anew():
    t = pd.date_range("2024-01-01", periods=400, freq="100ms")
    coords = {"time": t, "cue": ("trial", t[[100, 200]]), "go": ("trial", t[[105, 215]])}
    cut = xdims.epoch(xr.Dataset({"x": ("time", np.arange(400))}, coords), "cue", (0, 2))
    for events in ("go", t[[105, 215]]):
        assert xdims.epoch(cut, events, (0, 0.1)).x.values.ravel().tolist() == [105, 215]
