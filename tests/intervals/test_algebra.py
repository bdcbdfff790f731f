import numpy as np
import pandas as pd
import pynapple
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from tests.verbs import inputs
from xdims import intervals

GRID = 40
SETS = st.lists(st.lists(st.integers(0, GRID), min_size=2, max_size=2).map(sorted), max_size=6)


def pairs(found):
    return np.c_[found.start_time, found.stop_time]


def on_grid(spans):
    centres = np.arange(GRID) + 0.5
    return np.any(
        [np.zeros(GRID, bool), *((a < centres) & (centres < b) for a, b in spans)], axis=0
    )


def sampled(values, fs=10.0, **coords):
    return xr.DataArray(values, {"fs": fs, **{k: ("time", x) for k, x in coords.items()}}, "time")


@given(SETS, SETS, SETS)
def test_the_algebra_equals_that_of_a_boolean_grid(a, b, c):
    x, y, z = map(on_grid, (a, b, c))
    a, b, c = (np.array(spans) * 0.1 for spans in (a, b, c))
    for found, expected in [
        (intervals.union(a, b, c), x | y | z),
        (intervals.intersection(a, b, c), x & y & z),
        (intervals.difference(a, b), x & ~y),
    ]:
        edges = np.flatnonzero(np.diff(expected, prepend=False, append=False))
        np.testing.assert_allclose(pairs(found).ravel(), edges * 0.1)


def test_abutting_intervals_leave_no_hairline():
    starts = np.arange(1000) / 10
    np.testing.assert_allclose(pairs(intervals.union(np.c_[starts, starts + 0.1])), [[0, 100]])


def test_every_form_means_the_same():
    ms = xr.Dataset({"start_time": ("x", [1000]), "stop_time": ("x", [2500])})
    ms.start_time.attrs["units"] = ms.stop_time.attrs["units"] = "ms"
    for form in [
        ms,
        pd.DataFrame({"start_time": [1], "stop_time": [2.5]}),
        xdims.EventCatalog.from_times([2], t0=[1], t1=[2.5]),
        pynapple.IntervalSet(1, 2.5),
    ]:
        assert pairs(intervals.intersection(form, [[0, 9]])).tolist() == [[1, 2.5]]


def test_sets_that_count_from_different_dates_meet_on_one_clock():
    a, b = (
        intervals.union([[0, 10]]).assign_attrs(timestamps_reference_time=f"2024-01-01 00:00:0{x}")
        for x in (0, 4)
    )
    assert pairs(a.xd.intersection(b)).tolist() == [[4, 10]]


def test_an_interval_that_ends_before_it_starts_is_refused():
    with pytest.raises(xdims.XdimsError, match="from 5 to 2 s"):
        intervals.union([[0, 1], [5, 2]])


def test_runs_at_the_first_and_last_sample():
    found = intervals.where(sampled([True, False, False, True, True]))
    np.testing.assert_allclose(pairs(found), [[-0.05, 0.05], [0.25, 0.45]])


def test_runs_of_exactly_the_least_duration_stay():
    flags = sampled(np.arange(40_000) % 40 < 15, 1000.0)
    assert intervals.where(flags, min_duration=0.015).sizes["interval"] == 1000
    assert intervals.where(flags, min_duration=0.0151).sizes["interval"] == 0
    assert intervals.where(flags, max_gap=0.025, min_duration=1).sizes["interval"] == 1


def test_a_run_ends_at_gaps_and_is_never_joined_across_a_cut():
    flags = sampled([True] * 8, valid=np.arange(8) != 1, segment=(np.arange(8) > 5) * 1)
    flags = flags.assign_coords(time=np.array([0, 1, 2, 3, 9, 10, 11, 12]) / 10)
    expected = [[-0.05, 0.05], [0.15, 0.35], [0.85, 1.05], [1.05, 1.25]]
    np.testing.assert_allclose(pairs(intervals.where(flags)), expected)
    assert intervals.where(flags, max_gap=5).sizes["interval"] == 2


@pytest.mark.parametrize(("values", "count"), [([], 0), ([True], 1), ([1, np.nan, 1], 2)])
def test_short_and_missing_conditions(values, count):
    assert intervals.where(sampled(np.array(values))).sizes["interval"] == count


def test_what_is_no_condition_is_refused():
    with pytest.raises(xdims.XdimsError, match="true or false"):
        intervals.where(sampled([0.0, 7.0]))
    with pytest.raises(xdims.XdimsError, match="on channel too"):
        intervals.where(inputs.signal() > 0)


def test_observed_time_of_signals_and_spikes():
    session, seen = inputs.session(), intervals.observed
    np.testing.assert_allclose(pairs(seen(session.signal)), [[-0.005, 2.995], [3.295, 11.995]])
    np.testing.assert_allclose(pairs(seen(session.sel(unit=3))), [[0, 2.995], [6, 11.995]])
    np.testing.assert_allclose(pairs(seen([[2.0, 3.0], [1.5]])), [[1.5, 3]])
    with pytest.warns(xdims.XdimsWarning, match="units differ"):
        assert pairs(seen(session.drop_dims("time"))).tolist() == [[0, 12]]


def test_uneven_bins_stand_for_their_own_widths():
    counts = xdims.bin_spikes([[0.5, 51.5]], edges=[0, 1, 2, 50, 51, 52])
    assert pairs(intervals.observed(counts)).tolist() == [[0, 52]]
    assert pairs(intervals.where(counts == 0)).tolist() == [[1, 51]]
