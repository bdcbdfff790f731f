import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xdims.timing.clock import Clock, find_clock

RATES = st.sampled_from([1.0, 125.0, 1000.0, 30000.0, 24414.0625, 508.63, 1 / 0.03])


@given(RATES, st.integers(-(10**6), 10**8), st.integers(50, 3000))
def test_any_way_of_writing_a_clock_gives_the_same_labels(fs, k0, n):
    exact = (k0 + np.arange(n)) / fs
    for times in (k0 / fs + np.arange(n) * (1 / fs), np.linspace(exact[0], exact[-1], n)):
        np.testing.assert_array_equal(find_clock(times).values(), exact)


def test_windows_with_different_starts_align():
    a, b = (Clock.starting_at(start, 1000, 1500).values() for start in (-0.5, -0.2))
    assert len(np.intersect1d(a, b)) == 1200


def test_single_precision_is_rounding():
    times = (np.arange(5000) / 60).astype("f4")
    assert find_clock(times.astype(float), np.finfo("f4").eps) == Clock(0, 60, 5000)


@pytest.mark.parametrize("fault", [lambda t: np.delete(t, 500), lambda t: t + 1e-4 * t**2])
def test_a_gap_or_drift_is_not_regular(fault):
    assert find_clock(fault(np.arange(1000) / 1000)) is None
