import numpy as np
import pandas as pd
import pynapple
import pytest
import xarray as xr

import xdims
from tests.verbs import inputs
from xdims import intervals, restrict
from xdims.model import ragged

SPANS = np.array([[0.5, 4.0], [7.5, 8.4]])


def within(times, spans=SPANS):
    return ((times[:, None] >= spans[:, 0]) & (times[:, None] < spans[:, 1])).any(axis=1)


def test_samples_spikes_and_trials_go_together():
    session = inputs.session()
    part = restrict(session, SPANS)
    xr.testing.assert_identical(part.signal, session.signal[within(session.time.values)])
    assert part.trial.values.tolist() == [10, 11]
    for found, train in zip(*(x.xd.rows("spike_times") for x in (part, session)), strict=True):
        np.testing.assert_array_equal(found, train[within(train)])
    assert part.sel(unit=3).xd.rows("obs_intervals").tolist() == [[0.5, 3.1], [7.5, 8.4]]
    assert restrict(session, "trial").sizes["trial"] == 4


def test_spikes_equal_pynapples():
    rng = np.random.default_rng(0)
    trains = {3 * i: np.sort(rng.uniform(0, 100, n)) for i, n in enumerate([5, 3000, 900])}
    spans = np.sort(rng.uniform(0, 100, 60)).reshape(-1, 2)
    group = pynapple.TsGroup({k: pynapple.Ts(x) for k, x in trains.items()})
    theirs, ours = group.restrict(pynapple.IntervalSet(spans)), restrict(trains, spans)
    for unit in trains:
        np.testing.assert_allclose(ours.sel(unit=unit).xd.rows("spike_times"), theirs[unit].t)


def test_a_shared_edge_belongs_to_the_later_interval():
    x = xr.DataArray(np.arange(10), {"fs": 10.0}, "time")
    assert restrict(x, [0.1, 0.1 + 0.2]).values.tolist() == [1, 2]
    assert restrict([[0.1, 0.3]], [0.1, 0.1 + 0.2]).xd.rows("spike_times")[0].tolist() == [0.1]


@pytest.mark.parametrize("lazy", [False, True])
def test_what_is_kept_for_each_spike_follows_it(lazy, store):
    def rows(name, values, counts, **options):
        return ragged.build(name, np.array(values), counts, ["unit"], **options)

    coords = rows("spike_times", [3e3, 9e3, 1e3, 5e3, 8e3], [3, 2], attrs={"units": "ms"})
    coords |= rows("spike_amplitudes", [30, 90, 10, 50, 80], [3, 2])
    coords |= rows("waveforms", np.arange(7), [4, 3])
    coords |= rows("waveforms_lengths", [1, 1, 2, 1, 2], [3, 2], attrs=ragged.LENGTHS_ATTRS)
    ds = xr.Dataset(coords=coords).isel(unit=[1, 0])
    xdims.save(restrict(ds.chunk() if lazy else ds, SPANS), store)
    part = xdims.open(store)
    assert [x.tolist() for x in part.xd.rows("spike_times")] == [[8e3], [3e3, 1e3]]
    assert [x.tolist() for x in part.xd.rows("spike_amplitudes")] == [[80], [30, 10]]
    assert [[x.tolist() for x in row] for row in part.xd.rows("waveforms")] == [
        [[5, 6]],
        [[0], [2, 3]],
    ]


def test_restricting_twice_is_restricting_to_the_intersection():
    other, session = [[3, 8]], inputs.session()
    twice = restrict(restrict(session, SPANS), other)
    once = restrict(session, intervals.intersection(SPANS, other))
    xr.testing.assert_identical(*(xdims.bin_spikes(x, bin_size=0.1) for x in (twice, once)))
    xr.testing.assert_identical(twice.signal, once.signal)


@pytest.mark.parametrize("jitter", [0, 0.002])
@pytest.mark.parametrize("samples", [2, 3, 8])
def test_short_intervals_do_not_pass_for_another_clock(jitter, samples):
    time = np.arange(3000) / 30 + np.random.default_rng(0).uniform(0, jitter, 3000)
    starts = np.arange(1, 99, 0.5) - 0.01
    part = restrict(xr.DataArray(time, {"time": time}), np.c_[starts, starts + samples / 30])
    between = xdims.epoch(part, starts + 0.4, (0, 0.03))
    np.testing.assert_allclose(xdims.epoch(part, starts + 0.01, (0, 0.03))[:, 0], starts, atol=0.02)
    assert between.isnull().all()


def test_a_lazy_signal_reads_only_what_is_kept(tmp_path, no_compute):
    values = np.arange(400_000, dtype="i4").reshape(-1, 2)
    values.tofile(path := tmp_path / "x.bin")
    x = xdims.open(path, n_channels=2, dtype="int32", fs=1000).signal
    with no_compute():
        part = restrict(x, [[10, 20], [100, 105]])
    np.testing.assert_array_equal(part, values[np.r_[10_000:20_000, 100_000:105_000]])


def test_an_empty_set_gives_an_empty_result():
    part = restrict(inputs.session(), np.empty((0, 2)))
    assert (part.sizes["time"], part.sizes["trial"], part.spike_times_count.sum()) == (0, 0, 0)


def test_intervals_in_another_unit_are_doubted():
    with pytest.warns(xdims.XdimsWarning, match="from 500 to 8400 s.*from 0 to 11.99 s"):
        restrict(inputs.signal(), SPANS * 1000)


def test_epochs_are_restricted_in_session_time():
    part = restrict(inputs.epochs(), [[0, 2], [2.5, 5]])
    assert part.trial.values.tolist() == [10, 11]
    late = part.sel(trial=11, channel="a")
    assert late.sel(time=slice(None, -0.305)).isnull().all()
    assert late.sel(time=-0.3).notnull()
    bare = xdims.epoch(inputs.signal(), [1.0, 5.0], (-0.5, 0.5))
    assert restrict(bare, [0.7, 9]).event_time.values.tolist() == [5]


def test_markers_catalogs_and_trees():
    columns = {"onset": ("trial", [0.5, 3.9, 4.0, 8.0]), "duration": ("trial", [0, 0.2, 0, np.nan])}
    markers = xr.Dataset(coords=columns)
    assert restrict(markers, SPANS).onset.values.tolist() == [0.5, 8]
    assert restrict(xdims.EventCatalog.from_times([1, 5, 8]), SPANS).df.t.tolist() == [1, 8]
    tree = xr.DataTree.from_dict({"trials": markers, "lfp": inputs.signal().to_dataset()})
    part = tree.xd.restrict(SPANS)
    assert (part["lfp"].sizes["time"], part["trials"].sizes["trial"]) == (440, 2)


def test_a_clock_of_dates_keeps_its_zero():
    x = xr.DataArray(np.arange(50), {"time": pd.date_range("2024-01-01", periods=50, freq="100ms")})
    assert restrict(restrict(x, x.time.values[[10, 40]]), [2, 2.2]).values.tolist() == [20, 21]


def test_intervals_of_one_sample_keep_its_width():
    x = xr.DataArray(np.ones(10_000), {"time": 0.123 + np.arange(10_000) / 100})
    for starts in (np.arange(100) / 2, np.arange(100) ** 2 / 100 + np.arange(100) / 100):
        seen = intervals.observed(restrict(x, np.c_[starts + 0.12, starts + 0.13]))
        assert float((seen.stop_time - seen.start_time).sum()) == pytest.approx(1)


def test_intervals_long_after_the_last_spike_are_doubted():
    with pytest.warns(xdims.XdimsWarning, match="from 50 to 200 s, and the spikes only from 0 to"):
        restrict([np.arange(0, 100, 0.1)], [50, 200])


def test_a_groups_time_support_is_its_observed_time():
    group = pynapple.TsGroup({3: pynapple.Ts(np.arange(0.5, 100))}, pynapple.IntervalSet(0, 25))
    for spikes in (group, restrict(group, [0, 50])):
        counts = xdims.bin_spikes(spikes, window=(0, 50), bin_size=25)
        np.testing.assert_array_equal(counts.squeeze(), [25, np.nan])


def test_a_warped_trial_lasts_to_its_last_event():
    warped = xdims.warp([np.arange(0.05, 10, 0.1)], [[1.0, 5], [2.0, 8]], 2)
    assert restrict(warped, [0, 6]).event_time.values.tolist() == [1]
