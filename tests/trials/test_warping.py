import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.verbs import inputs
from xdims import XdimsError, XdimsWarning, warp
from xdims.model import ragged

nan, S = np.nan, {"units": "s"}
RNG = np.random.default_rng(0)
EVENTS = np.sort(RNG.uniform(0, 10, (12, 3)))  # the trials overlap, and are in no order
TRAINS = [RNG.uniform(0, 10, n) for n in (300, 0, 50)]
TIME = np.arange(1000) / 100


def signal(values, time=TIME, **coords):
    dims = ("time", "channel")[: np.ndim(values)]
    return xr.DataArray(values, {"time": ("time", time, S), **coords}, dims, "x")


def edges_of(events, steps):
    parts = [
        np.linspace(a, b, n + 1)[:-1] for a, b, n in zip(events, events[1:], steps, strict=False)
    ]
    return np.append(np.concatenate(parts), events[-1])


def slow_means(values, starts, stops, events, steps):
    out = np.full((len(events), sum(steps)), nan, values.dtype)
    for trial, row in enumerate(events):
        edges = edges_of(row, steps)
        for k in range(sum(steps)):
            shared = np.minimum(stops, edges[k + 1]) - np.maximum(starts, edges[k])
            used = (shared > 0) & ~np.isnan(values)
            if shared[used].sum() >= (edges[k + 1] - edges[k]) / 2:
                out[trial, k] = np.average(values[used], weights=shared[used])
    return out


@pytest.fixture(params=[None, 37], ids=["in memory", "lazy"])
def held(request):
    return lambda x: x if request.param is None else x.chunk(time=request.param)


def test_counts_are_those_of_a_histogram_for_each_trial():
    counts = warp(dict(zip("abc", TRAINS, strict=True)), EVENTS, [2, 5])
    edges = [edges_of(row, [2, 5]) for row in EVENTS]
    expected = [[np.histogram(train, row)[0] for train in TRAINS] for row in edges]
    assert (counts.dims, counts.dtype) == (("trial", "phase", "unit"), np.int32)
    assert_array_equal(counts.transpose("trial", "unit", "phase"), expected)
    assert counts.phase.values.tolist() == [0.25, 0.75, 1.1, 1.3, 1.5, 1.7, 1.9]
    assert_allclose(counts.bin_size, np.diff(edges))
    assert_array_equal(counts.event_time, EVENTS[:, 0])


def test_a_spike_on_an_edge_goes_to_the_later_bin():
    counts = warp([np.arange(10_000, 10_100) / 10], [[1000.1, 1003.3], [1001.1, 1005.3]], 10)
    assert_array_equal(counts[..., 0], [[1] * 10, [2] * 10])


def test_long_and_short_trials_at_one_rate_give_one_rate():
    counts = warp([np.arange(0.01, 50, 0.05)], [[0, 15], [10, 45]], 5)[..., 0]
    assert_array_equal(counts[:, 0], [40, 120])
    assert_allclose(counts / counts.bin_size, 20)


def test_spikes_that_are_kept_by_trial_count_in_their_own_alone():
    rows = ragged.build("ticks", np.array([1.2, 1.7, 1.8, 1.1]), [[3], [1]], ["trial", "unit"])
    ds = xr.Dataset(coords={"trial": [5, 6], **rows})
    start = xr.DataArray([1.0, 1.0], {"trial": [6, 5]})
    assert_array_equal(warp(ds, [start, 2.0], 2, spikes="ticks")[..., 0], [[1, 0], [1, 2]])


def test_counts_are_missing_where_a_unit_was_not_observed():
    lost = {"invalid_times.start_time": ("lost", [0.6]), "invalid_times.stop_time": ("lost", [0.7])}
    counts = warp(inputs.session().assign_coords(lost), ["start_time", "stop_time"], 2)
    expected = np.ones((4, 2, 3), bool)
    expected[0, 0] = expected[1:3, :, 1] = False
    assert_array_equal(counts.valid, expected)
    assert_array_equal(counts.notnull(), expected)
    assert_array_equal(counts.valid_trial, expected.any(axis=1))


@pytest.mark.parametrize("data", [TRAINS, signal(TIME)], ids=["spikes", "signal"])
def test_missing_backward_and_equal_events(data):
    events = np.array([[1, 2, 3], [1, nan, 3], [1, 4, 3], [1, 1, 3], [0.1 + 0.2, 0.3, 3]])
    with pytest.warns(XdimsWarning, match="1 of 5 trials .* trial 2, with event 1 at 4 s"):
        found = warp(data, events, 1)
    valid = [[True, True], [False, False], [False, False], [False, True], [False, True]]
    assert_array_equal(found.valid, valid)
    assert_array_equal(found.notnull().values.reshape(5, 2, -1).any(axis=-1), valid)
    assert_allclose(found.bin_size, [[1, 1], [nan, nan], [nan, nan], [0, 2], [0, 2.7]])
    assert (xdims.trial_average(found.sum("phase"))["n"] == 3).all()


def catalog(times, trials):
    return xdims.EventCatalog(
        pd.DataFrame({"event_id": range(len(times)), "t": times, "trial": trials})
    )


@pytest.mark.parametrize(
    "events",
    [
        lambda s: ["start_time", s.stop_time[::-1]],
        lambda s: (s.start_time.values, s.stop_time),
        lambda s: ["start_time", s.stop_time.to_series()[::-1]],
        lambda s: ["start_time", pd.Series(s.stop_time.values)],
        lambda s: ["start_time", pd.to_timedelta(s.stop_time.values, "s")],
        lambda s: ["start_time", catalog(s.stop_time.values[::-1], s.trial.values[::-1])],
        lambda s: pd.DataFrame({"a": s.start_time.to_series(), "b": s.stop_time.to_series()}),
        lambda s: xr.concat(
            [s.start_time.drop_vars("start_time"), s.stop_time],
            "event",
            coords="minimal",
            compat="override",
        ),
    ],
)
def test_events_in_any_form_meet_by_label(events):
    session = inputs.session()
    found, expected = (
        warp(session, events(session), 3),
        warp(session, ["start_time", "stop_time"], 3),
    )
    assert_array_equal(found, expected)
    assert_array_equal(found.trial, expected.trial)


def test_a_catalog_lends_its_columns():
    found = xdims.EventCatalog(
        pd.DataFrame({"event_id": [0, 1], "t": [1.0, 4], "t0": [0.5, 3], "t1": [2.0, 6]})
    )
    assert_allclose(warp(signal(TIME), [found, "t1"], 1)[:, 0], [1.5, 5])


@pytest.mark.parametrize(
    ("events", "steps", "message"),
    [
        ("start_time", 2, "two or more events"),
        (["start_time"], 2, "use epoch or bin_spikes"),
        (np.arange(4.0), 2, r"of shape \(4,\)"),
        (["start_time", "stop"], 2, "no trial coordinate 'stop'"),
        (["start_time", [1, 2]], 2, r"events\[1\] has 2 trials"),
        (["start_time", pd.Series([9.0], [10])], 2, r"events\[1\] has no one entry"),
        *[(["go", "stop_time"], x, "steps is") for x in (0, 0.1, True, nan, [2, 2], "2", None)],
        (["go", "stop_time"], 10**13, "fewer steps"),
    ],
)
def test_bad_arguments_are_named(events, steps, message):
    with pytest.raises(XdimsError, match=message):
        warp(inputs.session(), events, steps)


@pytest.mark.parametrize("data", [TRAINS, signal(TIME)], ids=["spikes", "signal"])
def test_one_event_in_ms_warns(data):
    with pytest.warns(XdimsWarning, match="event 1 lies far beyond"):
        warp(data, [[1, 3], [2000, 4000]], 2)


def test_events_that_miss_the_signal_are_refused():
    with pytest.raises(XdimsError, match="from 1000 to 2000 s"):
        warp(signal(TIME), [1000, 2000], 2)


def test_no_trials_give_an_empty_result(held):
    assert warp(TRAINS, np.empty((0, 2)), 3).shape == (0, 3, 3)
    assert warp(held(signal(TIME)), np.empty((0, 2)), 3).values.shape == (0, 3)


@pytest.mark.parametrize("steps", [[1, 3], [900, 2]], ids=["long bins", "bins within a sample"])
@pytest.mark.parametrize("jitter", [0, 0.001])
def test_means_are_those_of_a_slow_loop(steps, jitter):
    rng = np.random.default_rng(1)
    time = TIME + rng.uniform(-jitter, jitter, 1000)
    values = rng.normal(size=(1000, 2)) + 1j * rng.normal(size=(1000, 2))
    values[rng.random(1000) < 0.2, 0], valid = nan, (TIME < 4) | (TIME > 5.5)
    x = signal(np.where(valid[:, None], values, np.inf), time, valid=("time", valid))
    events = np.clip(EVENTS, 0.1, 9.9) + np.arange(3) / 1000
    results = warp(x, events, steps), warp(x.chunk(time=37), events, steps).compute()
    halves = np.r_[0, (time[1:] + time[:-1]) / 2, 10]
    for k in range(2):
        own = np.where(valid, values[:, k], nan)
        expected = slow_means(own, halves[:-1], halves[1:], events, steps)
        for found in results:
            assert_allclose(found[..., k], expected, 1e-6)
    for found in results:
        assert_array_equal(found.valid, ~np.isnan(expected))


def test_a_mean_is_over_time_and_not_over_samples(held):
    time = np.r_[np.arange(300) / 60, 5 + np.arange(100) / 20]
    assert_allclose(warp(held(signal(time, time)), [1, 9], 1), 5, 1e-3)


def test_a_gap_in_the_clock_is_skipped_until_it_takes_half_of_a_bin(held):
    x = signal(TIME).drop_isel(time=range(170, 360))
    found = warp(held(x), [0.995, 4.995], 4)
    assert_allclose(found[0], [TIME[100:170].mean(), nan, nan, TIME[400:500].mean()])
    assert_array_equal(found.valid[0], [True, False, False, True])


def test_a_trial_may_end_where_the_recording_does():
    assert_array_equal(warp(signal(np.ones(1000)), [0, 10, 12], 2)[0], [1, 1, nan, nan])


def test_nothing_is_read_across_a_cut(held):
    x = signal(1.0 + (TIME >= 5), segment=("time", (TIME >= 5).astype(int)))
    found = warp(held(x), [[3.2, 1, 5], [7.2, 5, 9]], 4)
    assert_array_equal(found, [[1, nan, nan, nan], [1] * 4, [2] * 4])


def test_a_fast_wave_does_not_alias_and_no_brief_peak_is_missed():
    time = np.arange(3000) / 1000
    wave, peaks = np.sin(2 * np.pi * 50 * time), np.zeros(3000)
    peaks[513:2500:50] = 1
    found = warp(signal(np.c_[wave, peaks], time), [0.5, 2.53], 20)
    assert abs(found[..., 0]).max() < 0.05
    assert_allclose((found[..., 1] * found.bin_size).sum() * 1000, 40)


def test_float32_on_a_large_offset_keeps_its_precision(held):
    values = (1e6 + np.random.default_rng(0).normal(size=200_000)).astype("f4")
    x = signal(values, np.arange(200_000) / 1000)
    found = warp(x if held(x) is x else x.chunk(time=7001), [-0.0005, 199.9995], 2)
    assert found.dtype == np.float32
    assert_array_equal(found[0], values.reshape(2, -1).mean(axis=1, dtype="f8").astype("f4"))


@pytest.mark.parametrize("low", [0, -180])
def test_angles_give_their_direction_in_their_own_turn(held, low):
    x = signal((TIME * 100 - low) % 360 + low)
    found = warp(held(x.assign_attrs(period=360)), [0.5, 9.5], 18)
    assert_allclose(found[0], (np.arange(75, 950, 50) - low) % 360 + low, atol=1e-6)
    with pytest.warns(XdimsWarning, match="period"):
        warp(x, [0.5, 9.5], 18)


def test_codes_are_never_averaged(held):
    level = np.select([TIME < 2.8, TIME < 6.1], [0, 8], 3)
    ds = signal(np.c_[TIME, level], type=("channel", ["eeg", "stim"])).to_dataset()
    ds = ds.assign(on=("time", level == 8), state=("time", level.astype(str)))
    found = warp(held(ds.assign_coords(frame=("time", np.arange(1000)))), [1, 9], 4)
    assert_allclose(found.x[0], [[2, 0], [4, 8], [6, 8], [8, 3]])
    assert found.on.dtype == bool
    assert found.on.values.tolist() == [[False, True, True, False]]
    assert found.state.values.tolist() == [["0", "8", "8", "3"]]
    assert found.frame.values.tolist() == [[200, 400, 600, 800]]


def test_a_lost_pulse_warns(held):
    with pytest.warns(XdimsWarning, match="pulses"):
        warp(held(signal((TIME > 2.97) & (TIME < 3.03))), [1, 9], 4).compute()


def test_a_variable_called_phase_makes_way():
    found = warp(xr.Dataset({"phase": signal(TIME)}), [1, 3], 1)
    assert_allclose(found.time_phase, 2)


def test_epochs_give_what_their_signal_gives(held):
    session = inputs.session()
    epochs = held(xdims.epoch(session.signal, session.start_time, (-0.1, 1.5), fill_value=99))
    expected = warp(session.signal, [session.start_time, session.go], 7)
    xr.testing.assert_allclose(warp(epochs, ["start_time", "go"], 7), expected)
    xr.testing.assert_allclose(warp(epochs, [0, session.go[::-1]], 7).sortby("trial"), expected)


def test_what_was_masked_in_epochs_stays_masked(held):
    epochs = xdims.epoch(signal(TIME), [1, 5], (0, 2), until=[3, 6.2], fill_value=99)
    found = warp(held(epochs), [-0.005, 1.995], 4)
    assert_allclose(found, [[1.245, 1.745, 2.245, 2.745], [5.245, 5.745, nan, nan]])
    assert_array_equal(found.valid, found.notnull())


def test_numbers_that_are_session_time_are_found_out_in_epochs():
    epochs = xdims.epoch(signal(TIME), [3, 6], (0, 2))
    with pytest.warns(XdimsWarning, match="taken in session time"):
        assert_allclose(warp(epochs, [[3.5, 6.5], [4.5, 7.5]], 1), [[4], [7]])


def test_only_the_chunks_that_are_needed_are_read():
    read = []

    def note(block):
        read.append(int(block[0]))
        return block

    lazy = da.from_array(TIME, 100).map_blocks(note, meta=TIME[:0])
    found = warp(signal(lazy), [[1, 7.2], [2.995, 7.8]], 3)
    assert not read
    found.compute()
    assert sorted(read) == [1, 2, 7]


def test_lazy_results_pickle_and_come_in_blocks_of_trials(monkeypatch):
    monkeypatch.setattr("xdims.trials.means.TASK_BYTES", 8000)
    x = signal(np.c_[TIME, TIME**2])
    found = warp(x.chunk(time=300, channel=1), EVENTS, 3)
    assert len(found.chunks[0]) > 1
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(found)), warp(x, EVENTS, 3))


@pytest.mark.parametrize("pick", [lambda x: x, lambda x: x.signal], ids=["spikes", "signal"])
def test_results_pool_average_and_become_tables(pick):
    session = inputs.session()
    found = warp(pick(session), [session.start_time, session.cue, session.stop_time], [2, 3])
    pooled = xdims.concat_trials([found, found], units="shared")
    assert_array_equal(pooled.bin_size, np.tile(found.bin_size, (2, 1)))
    assert_allclose(xdims.trial_average(pooled)["mean"], found.mean("trial"))
    table = xdims.to_dataframe(found)
    assert_array_equal(table[found.name], found.values.ravel())
    assert {"bin_size", "valid", "side"} <= set(table)


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning:pynapple")
def test_pynapple_agrees_on_a_regular_clock():
    nap = pytest.importorskip("pynapple", "0.9")
    # Between the samples, as it takes each whole.
    start = np.array([0.995, 3.995, 6.995])
    stop, values = start + np.array([1, 2, 0.5]), np.random.default_rng(0).normal(size=1000)
    trials, train = nap.IntervalSet(start, stop), np.sort(TRAINS[0])
    theirs = nap.warp_tensor(nap.Tsd(TIME, values), trials, 5)
    assert_allclose(warp(signal(values), [start, stop], 5), theirs)
    assert_array_equal(
        warp([train], [start, stop], 5)[..., 0], nap.warp_tensor(nap.Ts(train), trials, 5)
    )


def test_correct_trials_of_a_public_session_give_the_counts_of_pynapple(samples):
    session = xdims.open(samples / "nwb/dandi000009_anm00239123.nwb")
    counts = warp(
        session.sel(trial=session.response == "correct"), ["pole_in_time", "stop_time"], 10
    )
    assert_array_equal(
        counts.sum(["trial", "unit"]), [2197, 1965, 1837, 1396, 1274, 1138, 0, 0, 0, 0]
    )


def test_sessions_that_were_warped_in_other_steps_are_not_pooled():
    parts = [xdims.warp([[0.5, 2.5]], [[0, 2], [1, 3]], steps) for steps in (2, 3)]
    with pytest.raises(xdims.XdimsError, match="same events and steps"):
        xdims.concat_trials(parts, units="shared")
