import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xdims
from xdims import XdimsError, XdimsWarning, plot

TIME = np.arange(3000) / 100
TRIALS = {"start_time": [10.0, 20], "cue": [11.0, 22], "stop_time": [13.0, 28]}
EVENTS = pd.DataFrame(TRIALS)
SIGNAL = xr.DataArray(TIME, {"time": ("time", TIME, {"units": "s"})}, "time")
SPIKES = [np.arange(0.001, 30, 0.05)]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def table(*pairs):
    return pd.DataFrame(pairs, columns=["start_time", "stop_time"])


def shaded(ax):
    """The start, stop and darkness of each bar."""
    (bars,) = [x for x in ax.collections if x.get_label() == "_intervals"]
    ends = [path.get_extents().intervalx for path in bars.get_paths()]
    return np.c_[ends, bars.get_facecolor()[:, 3] / 0.3].round(9)


def test_each_trial_is_divided_by_its_own_bins_and_events_are_named(ax):
    plot.psth(xdims.warp(SPIKES, EVENTS, [1, 2]), rate=True, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[0.5, 20], [1.25, 20], [1.75, 20]])
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names == ["0\nstart_time", "1\ncue", "2\nstop_time"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("phase", "firing rate (Hz)")


def test_what_is_no_count_in_its_own_bin_gives_no_rate(ax):
    with pytest.raises(XdimsError, match="means of a warped signal"):
        plot.psth(xdims.warp(SIGNAL, EVENTS, 2), rate=True, ax=ax)
    for factor in (2, 3):
        with pytest.raises(XdimsError, match="coarsen"):
            plot.psth(xdims.warp(SPIKES, EVENTS, 6).coarsen(phase=factor).sum(), rate=True, ax=ax)


def test_traces_do_not_break_where_the_steps_change(ax):
    warped = xdims.warp(SIGNAL, EVENTS, [100, 2])[0]
    plot.traces(warped, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[warped.phase, warped])
    assert ax.get_xlim() == (0, 2)


def test_a_signal_is_shaded_within_its_own_ends(ax):
    plot.traces(SIGNAL, intervals=table((1, 2), (25, 99)), ax=ax)
    assert_allclose(shaded(ax), [[1, 2, 1], [25, 29.99, 1]])


def test_a_table_is_found_by_its_name(ax):
    ds = xr.Dataset({"signal": SIGNAL}, {name: ("trial", x) for name, x in TRIALS.items()})
    assert_allclose(shaded(plot.traces(ds, intervals="trial", ax=ax)), [[10, 13, 1], [20, 28, 1]])


def test_numbers_are_places_on_the_axis(ax):
    plot.psth(xdims.warp(SPIKES, EVENTS, 2), intervals=[(0.5, 1)], ax=ax)
    assert_allclose(shaded(ax), [[0.5, 1, 1]])


def test_session_time_is_warped_with_each_trial(ax):
    plot.psth(xdims.warp(SPIKES, EVENTS, 2), intervals=table((10.5, 12), (22, 28)), ax=ax)
    assert_allclose(shaded(ax), [[0.5, 1, 0.5], [1, 1.5, 1], [1.5, 2, 0.5]])


def test_session_time_counts_from_the_event_of_an_epoch(ax):
    plot.traces(xdims.epoch(SIGNAL, [10, 20], (-1, 2))[1], intervals=table((20, 21)), ax=ax)
    assert_allclose(shaded(ax), [[0, 1, 1]])


@pytest.mark.parametrize(
    ("intervals", "message", "share"),
    [(table((0, 1)), "on the picture's own axis", 1), ([(20, 21)], "in session time", 0.5)],
)
def test_the_other_reading_is_taken_with_a_warning(intervals, message, share, ax):
    with pytest.warns(XdimsWarning, match=f"taken {message}"):
        plot.psth(xdims.epoch(SIGNAL, [10, 20], (-1, 2)), intervals=intervals, ax=ax)
    assert_allclose(shaded(ax), [[0, 1, share]])


def test_intervals_that_have_no_place_say_so(ax):
    with pytest.warns(XdimsWarning, match="miss the picture"):
        plot.traces(SIGNAL, intervals=[(1000, 2000)], ax=ax)
    warped = xdims.warp(SIGNAL, EVENTS, 4)
    with pytest.raises(XdimsError, match="every bin"):
        plot.psth(warped[:, 2:], intervals=table((10, 11)), ax=ax)
    with pytest.raises(XdimsError, match="no place on the axis"):
        plot.traces(warped.mean("trial"), intervals=table((10, 11)), ax=ax)
