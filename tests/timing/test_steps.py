import numpy as np
import pytest

from xdims.timing.clock import Clock
from xdims.timing.steps import Steps


@pytest.mark.parametrize("offset", [0, 3.7, -50, 1.7e9])
@pytest.mark.parametrize("is_regular", [False, True])
@pytest.mark.parametrize("ends", [[], [-np.inf], [np.inf]])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_the_table_equals_a_search(offset, is_regular, ends, count):
    rng, clock = np.random.default_rng(0), Clock(offset * 30, 30, 3000)
    halfway = clock.at(rng.choice(3000, count, replace=False) - 0.5)
    bounds = np.sort([*halfway, *(offset + rng.uniform(0, 100, count // 10)), *ends])
    levels = rng.integers(0, 400, len(bounds) + 1)
    times = np.append(offset + rng.uniform(-20, 120, 5000), bounds[np.isfinite(bounds)])
    steps = Steps(bounds, levels, clock if is_regular else None)
    np.testing.assert_array_equal(steps(times), levels[bounds.searchsorted(times, "right")])
    assert steps(np.array([np.nan])) == levels[0]
