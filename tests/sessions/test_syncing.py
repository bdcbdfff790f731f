"""Every time in an object moves, and nothing else does. The pulses are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims
from tests.verbs import inputs
from xdims.errors import SchemaError, UsageError, XdimsWarning
from xdims.events.catalog import EventCatalog
from xdims.model import longclock, ragged
from xdims.timing.clock import Clock

PULSES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60))
RATE, S = 1.0002, {"units": "s"}
ORIGIN = "timestamps_reference_time"


def new(times):
    return np.asarray(times) * RATE + 100


def synced(obj):
    return xdims.sync(obj, PULSES, new(PULSES))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def trials(**columns):
    starts = 5.0 + 4 * np.arange(12)
    bounds = {"start_time": ("trial", starts, S), "stop_time": ("trial", starts + 3, S)}
    return xr.Dataset(coords=bounds | columns)


STARTS = trials().start_time.values


@pytest.mark.parametrize(
    "change", [lambda x: x, inputs.in_ms, inputs.in_timedeltas, inputs.chunked]
)
def test_a_session_moves_as_one(change):
    ds = inputs.session()
    found = change(ds).xd.sync(PULSES, new(PULSES))
    for name in "time cue go start_time stop_time spike_times_flat obs_intervals_flat".split():
        close(found[name], new(ds[name]))
        assert found[name].attrs == S
    assert xdims.get_fs(found) == pytest.approx(100 / RATE, rel=1e-12)
    for name in ("signal", "valid", "segment", "row"):
        np.testing.assert_array_equal(found[name], ds[name])


def test_the_record_survives_the_store(store):
    found = xdims.sync(inputs.session(), np.r_[PULSES[2:], np.nan][::-1], new(PULSES[:-1]))
    record = found.attrs["sync"]
    close([record["offset"], record["drift"], record["max_residual"]], [100, RATE - 1, 0])
    assert [record[x] for x in ("matched", "unmatched_pulses", "unmatched_reference")] == [57, 1, 2]
    with pytest.warns(XdimsWarning, match="jumped"):
        jumped = xdims.sync(inputs.session(), PULSES, new(PULSES) + 0.2 * (PULSES > 6))
    for ds in (found, jumped):
        xdims.save(ds, store, overwrite=True)
        assert xdims.open(store).attrs["sync"] == ds.attrs["sync"]


def test_a_long_clock_stays_computed(no_compute):
    import dask.array as da

    clock = Clock(0, 30000.0, 10**9)
    x = xr.DataArray(da.zeros(clock.n, chunks=10**8), clock.coords(), "time", attrs={"fs": 3e4})
    with no_compute():
        found = synced(x)
    assert isinstance(found.indexes["time"], longclock.LongClock)
    close(found.indexes["time"][[0, 30000]], new([0, 1]))
    assert found.attrs["fs"] == float(found.fs) == pytest.approx(30000 / RATE)


def test_later_verbs_read_a_curved_clock_as_it_is():
    sent = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 1200))
    x = xr.DataArray(np.arange(1_200_000.0), Clock(0, 1000.0, 1_200_000).coords(), "time")

    def true(times):
        return new(times) + 0.004 * np.sin(times / 150)

    found = xdims.sync(x, sent, true(sent))
    assert found.attrs["sync"]["fit"] == "curve"
    at = np.arange(10, 1190, 10.0)
    np.testing.assert_allclose(xdims.sample_at(found, true(at)), at * 1000, rtol=0, atol=0.05)


def test_irregular_unlabelled_and_windowed_clocks():
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.1, 50))
    close(synced(xr.DataArray(times, {"time": times})).time, new(times))
    bare = xr.DataArray(np.zeros(5), dims="time", attrs={"fs": 10})
    close(synced(bare).time, new(np.arange(5) / 10))
    spectrum = inputs.spectrum()
    close(synced(spectrum).time_win, new(spectrum.time_win))


@pytest.mark.parametrize("make", [inputs.epochs, inputs.counts])
def test_epochs_keep_their_own_time(make):
    epochs = make()
    found = synced(epochs)
    xr.testing.assert_identical(found.time, epochs.time)
    close(found.event_time, new(epochs.event_time))
    close(found.go, new(epochs.go))
    assert found.event_time.attrs == S


def test_moments_lengths_and_other_columns():
    lengths = np.linspace(0.2, 0.9, 12)
    ds = trials(
        reward=("trial", np.where(np.arange(12) % 3, STARTS + 2, np.nan), S),
        pole=("trial", STARTS + 0.25),
        hold=("trial", lengths * 1000, {"units": "ms"}),
        reaction_time=("trial", lengths, S),
        contrast=("trial", lengths),
        depth=("trial", STARTS + 0.5, {"units": "um"}),
    )
    visits = np.c_[STARTS + 1, STARTS + 2].repeat(2, axis=0)
    ds = ds.assign_coords(
        ragged.build("wait_visits", visits, [2] * 12, ["trial"], after=["bound"], attrs=S)
        | ragged.build("licks", lengths, [1] * 12, ["trial"], attrs=S)
    )
    found = synced(ds)
    for name in ("reward", "pole", "wait_visits_flat"):
        close(found[name], new(ds[name]))
    for name in ("hold", "reaction_time", "licks_flat"):
        close(found[name], ds[name].values * RATE)
    for name in ("contrast", "depth"):
        close(found[name], ds[name])


def test_what_cannot_be_told_is_named_once_and_can_be_settled():
    ds = trials(
        block=("trial", np.repeat([0.0, 500.0], 6), S), video_time=("trial", STARTS + 900.5)
    )
    with pytest.warns(XdimsWarning, match="not moved: block, video_time.*time_kind") as caught:
        close(synced(ds).block, ds.block)
    assert len(caught) == 1
    ds.block.attrs["time_kind"], ds.video_time.attrs["time_kind"] = "moment", "none"
    ds.stop_time.attrs["time_kind"] = "duration"
    found = synced(ds)
    close(found.block, new(ds.block))
    close(found.video_time, ds.video_time)
    close(found.stop_time, ds.stop_time * RATE)
    ds.block.attrs["time_kind"] = "instant"
    with pytest.raises(UsageError, match=r"block.*'instant'"):
        synced(ds)


def test_moved_spikes_cannot_be_mixed_with_the_unmoved():
    ds = inputs.session().sel(unit=[5, 7])
    found = synced(ds)
    for row, old in zip(*(ragged.rows(x, "spike_times") for x in (found, ds)), strict=True):
        close(row, new(old))
    with pytest.raises(SchemaError, match="other data"):
        ragged.rows(found.assign_coords(spike_times_start=ds.spike_times_start), "spike_times")


def test_a_tree_with_markers_and_pulses_by_name():
    markers = xr.Dataset(coords={"onset": ("trial", [1.0, 9], S), "duration": ("trial", [2.0, 0])})
    ttl = xr.Dataset(coords=ragged.build("ttl", PULSES, [20, 40], ["block"]))
    ttl["theirs"] = ("pulse", new(PULSES), S)
    tree = xr.DataTree.from_dict({"a/lfp": inputs.session(), "markers": markers, "io": ttl})
    found = xdims.sync(tree, "ttl", "/io/theirs")
    close(found["a/lfp"].time, new(tree["a/lfp"].time))
    close(found["markers"].onset, new([1, 9]))
    close(found["markers"].duration, [2 * RATE, 0])
    close(found["io"].ttl_flat, new(PULSES))
    close(found["io"].theirs, new(PULSES))
    assert found.attrs["sync"]["matched"] == 60
    with pytest.raises(UsageError, match="Did you mean 'io/ttl'"):
        xdims.sync(tree, "io/tll", PULSES)


def test_a_catalog_across_a_jump_keeps_its_durations_true():
    catalog = EventCatalog.from_times([5.0, 30], t0=[4.0, 20], t1=[6.0, 40], score=[5.5, 30.5])
    with pytest.warns(XdimsWarning, match="jumped"):
        found = xdims.sync(catalog, PULSES, new(PULSES) + 0.2 * (PULSES > 25)).df
    close(found.t, new([5, 30]) + np.array([0, 0.2]))
    close(found.duration, [2 * RATE, 20 * RATE + 0.2])
    close(found.score, catalog.df.score)
    assert len(found.attrs["sync"]["jumps"]) == 1


def test_bare_times_and_trains():
    close(synced([1, 2.5]), new([1, 2.5]))
    close(synced(np.array([[0, np.inf]])), [[100, np.inf]])
    close(synced([np.array([1.0]), [2, 3]])[1], new([2, 3]))
    close(synced({"a": pd.to_timedelta([1500], "ms"), "b": None})["a"], new([1.5]))
    found = synced(xr.DataArray([1500], dims="lick", attrs={"units": "ms"}))
    close(found, new([1.5]))
    assert found.attrs["units"] == "s"
    close(synced(inputs.session().cue), new(inputs.session().cue))
    close(synced(pd.DataFrame({"start_time": [1], "stop_time": [2]})), new([[1, 2]]))


@pytest.mark.parametrize(
    "pulses",
    [
        list(PULSES),
        PULSES[:, None],
        xr.DataArray(PULSES * 1000, attrs={"units": "ms"}),
        pd.to_timedelta(PULSES, "s"),
        EventCatalog.from_times(PULSES + 0.1, t0=PULSES, t1=PULSES + 0.2),
        xr.Dataset({"start_time": ("interval", PULSES), "stop_time": ("interval", PULSES + 0.1)}),
    ],
)
def test_pulses_in_any_form(pulses):
    close(xdims.sync([7.0], pulses, new(PULSES)), new([7]))
    close(xdims.sync(new([7.0]), new(PULSES), pulses), [7])


def test_dates_follow_the_reference():
    start = pd.Timestamp("2024-03-04T10:00")
    dates = start + pd.to_timedelta(np.arange(50) * 100, "ms")
    ds = xdims.from_dict({"time": dates.to_numpy(), "x": np.arange(50)})
    found = xdims.sync(ds, start + pd.to_timedelta(PULSES, "s"), new(PULSES))
    close(found.time, new(np.arange(50) / 10))
    assert ORIGIN not in found.attrs
    assert "datetime" not in found.coords
    assert found.attrs["sync"][f"original_{ORIGIN}"] == start.isoformat()
    np.testing.assert_array_equal(found.original_datetime, dates)
    theirs = pd.Timestamp("2024-03-04T11:00") + pd.to_timedelta(PULSES, "s")
    dated = xdims.sync(ds, PULSES, theirs)
    assert xdims.epoch(dated, pd.to_datetime(["2024-03-04T11:00:02"]), (0, 0.1)).x.item() == 20


@pytest.mark.parametrize(
    ("obj", "pulses", "offset", "message"),
    [
        ([1.0], [np.nan], None, "holds no times"),
        ([1.0], np.arange(100) % 2 * 5.0, None, "digital line"),
        ([1.0], np.c_[PULSES, PULSES], None, "one time for each pulse"),
        ([1.0], PULSES, "soon", "rough seconds"),
        ([1.0], "ttl", None, "needs a Dataset"),
        ("session.nwb", PULSES, None, "Open or convert"),
        (xr.Dataset({"x": ("channel", [1, 2])}), PULSES, None, "no moments"),
    ],
)
def test_bad_input(obj, pulses, offset, message):
    with pytest.raises(UsageError, match=message):
        xdims.sync(obj, pulses, new(PULSES), offset=offset)


def test_nwb_columns_that_state_no_unit(samples):
    with pytest.warns(XdimsWarning):
        ds = xdims.open(samples / "nwb/matnwb_2022_rutishauser_sub-4.nwb")
    found = synced(ds)
    moment, length, other = (
        f"recognition_table.{x}" for x in ("response_time", "RT", "confidence")
    )
    close(found[moment], new(ds[moment]))
    close(found[length], ds[length] * RATE)
    close(found[other], ds[other])


def test_whole_numbers_that_keep_to_their_trials_are_named():
    pulses, starts = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 95)), np.arange(40) * 2
    trials = pd.DataFrame({"start_time": starts, "stop_time": starts + 2, "cue": starts + 1})
    with pytest.warns(xdims.XdimsWarning, match="cue"):
        xdims.sync(trials, pulses, pulses + 5)
