import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xdims.timing import spans

PAIRS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 10)), max_size=6)
CENTRES = (np.arange(45) + 0.5) / 10


def in_seconds(pairs):
    """Each stop is a sum, so abutting spans miss each other by rounding."""
    return np.array([(start * 0.1, start * 0.1 + n * 0.1) for start, n in pairs]).reshape(-1, 2)


def on_grid(found):
    return ((found[:, :1] <= CENTRES) & (found[:, 1:] > CENTRES)).any(axis=0)


@given(PAIRS, PAIRS)
def test_against_a_boolean_grid(first, second):
    a, b = in_seconds(first), in_seconds(second)
    for found, expected in [
        (spans.union(a, b), on_grid(a) | on_grid(b)),
        (spans.intersection(a, b), on_grid(a) & on_grid(b)),
        (spans.difference(a, b), on_grid(a) & ~on_grid(b)),
    ]:
        edges = np.flatnonzero(np.diff(expected, prepend=False, append=False)) / 10
        np.testing.assert_allclose(found.ravel(), edges, atol=1e-12)
        np.testing.assert_array_equal(spans.holds(found, np.arange(45) / 10), expected)
        before = np.cumsum(expected) / 10
        np.testing.assert_allclose(spans.time_before(found, CENTRES + 0.05), before, atol=1e-9)
