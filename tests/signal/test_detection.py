import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims import signal
from xdims.timing import observed


def slowly(values, cut, gap, least, peak):
    runs = []
    for _, group in itertools.groupby(range(len(values)), lambda i: (values[i] > 1, i >= cut)):
        first, *_, last = 2 * list(group)
        if values[first] > 1:
            joins = runs and first - runs[-1][1] <= gap and (first >= cut) == (runs[-1][0] >= cut)
            runs[-1:] = [(runs[-1][0], last + 1)] if joins else [*runs[-1:], (first, last + 1)]
    runs = [(a, b) for a, b in runs if b - a >= least and np.nanmax(values[a:b]) >= peak]
    return [[a + np.nanargmax(values[a:b]), a - 0.5, b - 0.5] for a, b in runs]


@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 4, np.nan]), min_size=3, max_size=40),
    *(
        st.integers(0, 40),
        st.integers(0, 3),
        st.integers(0, 4),
        st.integers(1, 4),
        st.integers(1, 41),
    ),
)
def test_against_a_loop(sampled, values, cut, gap, least, peak, chunk):
    x = observed.marked(sampled(np.array(values, float), start=3_600_000), cuts=np.array([cut]))
    for each in (x, x.chunk(time=chunk)):
        found = signal.detect(each, 1, peak=peak, min_duration=least / 1000, max_gap=gap / 1000)
        expected = np.reshape(slowly(values, cut, gap, least, peak), (-1, 3))
        np.testing.assert_allclose(
            found.df[["t", "t0", "t1"]] * 1000 - 3_600_000, expected, atol=1e-6
        )


def test_events_say_where_they_are_and_can_be_epoched(sampled):
    values = np.zeros((3000, 4))
    values[500:520, 3], values[2000:2300, 0], values[100, 1] = 2, 3, 9
    x = sampled(values, channel=[*"abcd"], bad=[False, True, False, False])
    grid = xdims.ecog.to_grid(x, (2, 2))
    found = signal.detect(grid, 1)
    assert found.df[["channel", "AP", "ML"]].values.tolist() == [["d", 1, 1], ["a", 0, 0]]
    for events in (found, found.df.t0):
        assert xdims.epoch(x[:, [0, 3]], events, (-0.001, 0.001)).sum(
            "channel"
        ).values.tolist() == [[0, 2], [0, 3]]
    assert len(signal.detect(x, 1, max_duration=0.02)) == 1
    levels = xr.DataArray([1, 1, 1, 5], {"channel": [*"dcba"]})
    assert signal.detect(x, levels).df.channel.tolist() == ["d"]


def test_runs_of_exactly_the_limit_pass_and_epochs_start_on_their_first_sample(sampled):
    x = sampled(np.arange(37_000) % 37 < 15, start=3_600_000) * 1.0
    found = signal.detect(x, 0.5, min_duration=0.015, max_duration=0.015)
    assert len(found) == 1000
    assert (xdims.epoch(x, found.df.t0[1:], (-0.001, 0.001)) == [0, 1]).all()


@pytest.mark.parametrize(
    ("values", "ends"),
    [
        ([], []),
        ([0, 0], []),
        ([2], [[-0.05, 0.05]]),
        ([2, 0, np.nan, 2], [[-0.05, 0.05], [0.25, 0.35]]),
    ],
)
def test_no_runs_and_runs_at_the_very_ends(values, ends):
    x = xr.DataArray(np.array(values, float), {"fs": 10.0}, "time")
    for each in (x, x.chunk()):
        found = signal.detect(each, 1).df[["t0", "t1"]]
        np.testing.assert_allclose(found, np.reshape(ends, (-1, 2)))


def test_a_run_ends_at_a_gap_in_the_clock(sampled):
    found = signal.detect(sampled(np.ones(100)).drop_isel(time=range(40, 60)), 0)
    np.testing.assert_allclose(found.df[["t0", "t1"]], [[-0.0005, 0.0395], [0.0595, 0.0995]])


def test_a_negative_threshold_that_nearly_all_passes(sampled, noise):
    with pytest.warns(xdims.XdimsWarning, match="pass -x"):
        signal.detect(sampled(noise(1000)), -4)


def test_events_in_epochs_are_in_session_time():
    x = xr.DataArray(np.isin(np.arange(10_000), [3100, 7200]) * 5.0, {"fs": 1000.0}, "time")
    epochs = xdims.epoch(x, [3.0, 7.0], (-0.5, 0.5))
    found = signal.detect(epochs, 1)
    np.testing.assert_allclose(found.df[["t", "latency"]], [[3.1, 0.1], [7.2, 0.2]])
    for source in (x, epochs):
        np.testing.assert_array_equal(xdims.epoch(source, found, (0, 0.002)), [[5, 0], [5, 0]])
