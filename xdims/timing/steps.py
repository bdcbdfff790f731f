"""A step function of time, read at millions of times."""

from __future__ import annotations

import numpy as np

from xdims.timing import spans
from xdims.timing.clock import Clock

_BUCKETS_PER_BOUND, _MOST_BUCKETS = 256, 2**21
#: From here on, floats are whole numbers, and their bits count up by one.
_WHOLE = 1.5 * 2.0**52


class Steps:
    """``levels[i]`` holds from ``bounds[i - 1]`` to ``bounds[i]``, and ``levels[0]`` for NaN.

    Searching is slow, so a table has the level of each short bucket of time, and only the times
    that share a bucket with a bound are searched for. A time within rounding of a bound is on it.
    If the bounds mostly lie halfway between the samples of a ``clock``, those are the buckets.
    """

    def __init__(self, bounds: np.ndarray, levels: np.ndarray, clock: Clock | None = None) -> None:
        self.unsure = int(levels.max()) + 1
        self.bounds = np.append(spans.lowered(bounds), np.nan)
        self.levels = np.append(levels, levels[0]).astype(np.min_scalar_type(self.unsure))
        finite = self.bounds[np.isfinite(self.bounds)]
        first, last = finite[[0, -1]] if len(finite) else (0.0, 0.0)
        self.slack = float(spans.rounding(np.array([first, last])).max())
        width = (last - first) / min(_BUCKETS_PER_BOUND * len(bounds) + 1, _MOST_BUCKETS)
        self.width = 2.0 ** np.ceil(np.log2(max(width, 100 * self.slack)))
        self.clock = clock if clock and (last - first) * clock.fs < _MOST_BUCKETS else None
        self.zero = self._buckets(np.array([first]))[0] - 2
        below, above = (self._buckets(finite + x * self.slack) - self.zero for x in (-1, 2))
        is_border = (below < above) & (self.clock is not None)
        split = np.where(is_border, above, self._buckets(finite) - self.zero)
        before = int(np.isneginf(bounds).sum())
        runs = np.diff(np.maximum.accumulate(split), prepend=0, append=above.max(initial=0) + 2)
        self.table = self.levels[before : before + len(runs)].repeat(runs)
        self.table[split[~is_border]] = self.table[[0, -1]] = self.unsure

    def _buckets(self, times: np.ndarray) -> np.ndarray:
        """Adding a large number rounds several times as fast as a cast to integers."""
        if self.clock is None:
            return (times + _WHOLE * self.width).view(np.int64)
        samples = times * self.clock.fs
        samples += self.slack / 2 * self.clock.fs - self.clock.k0
        samples += _WHOLE
        return samples.view(np.int64)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        buckets = self._buckets(times)
        buckets -= self.zero
        found = self.table.take(buckets, mode="clip")
        if len(unsure := (found == self.unsure).nonzero()[0]):
            found[unsure] = self.levels[self.bounds.searchsorted(times[unsure], "right")]
        return found


def membership(kept: np.ndarray) -> Steps:
    """1 within the tidy spans, and 0 outside."""
    return Steps(kept.ravel(), np.arange(kept.size + 1) % 2)
