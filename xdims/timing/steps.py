"""A step function of time, read at millions of times."""

from __future__ import annotations

import numpy as np

from xdims.timing import spans
from xdims.timing.clock import Clock

_BUCKETS_PER_BOUND, _MOST_BUCKETS = 32, 2**22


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
        slack = float(spans.rounding(np.array([first, last])).max())
        self.scale = min(_BUCKETS_PER_BOUND * len(finite), _MOST_BUCKETS) / max(last - first, 1e-3)
        self.scale = min(self.scale, 0.01 / slack) or 1.0
        self.start = first - 2 / self.scale
        if clock is not None and (last - first) * clock.fs < _MOST_BUCKETS:
            self.scale = clock.fs
            self.start = (np.floor(first * clock.fs - clock.k0) - 1.5 + clock.k0) / clock.fs - slack
        elif 0 < self.start < last - first:
            self.start = 0.0  # which saves a subtraction
        places = (finite - self.start) * self.scale
        is_between = np.abs(places - np.round(places)) <= 2 * slack * self.scale
        is_between &= clock is not None
        split = np.where(is_between, np.round(places), places).astype(np.intp)
        before = int(np.isneginf(bounds).sum())
        runs = np.diff(split, prepend=0, append=split.max(initial=0) + 2)
        self.table = self.levels[before : before + len(runs)].repeat(runs)
        self.table[split[~is_between]] = self.unsure
        self.table[0] = self.table[0] if len(finite) == len(bounds) else self.unsure

    def __call__(self, times: np.ndarray) -> np.ndarray:
        buckets = np.empty(len(times), np.intp)
        with np.errstate(invalid="ignore"):  # NaN lands in the first bucket
            moved = times - self.start if self.start else times
            np.multiply(moved, self.scale, out=buckets, casting="unsafe")
        found = self.table.take(buckets, mode="clip")
        if len(unsure := (found == self.unsure).nonzero()[0]):
            found[unsure] = self.levels[self.bounds.searchsorted(times[unsure], "right")]
        return found


def membership(kept: np.ndarray) -> Steps:
    """1 within the tidy spans, and 0 outside."""
    return Steps(kept.ravel(), np.arange(kept.size + 1) % 2)
