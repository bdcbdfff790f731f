"""The algebra of half-open spans of time, as (n, 2) arrays of seconds.

Every result is tidy: sorted, with no empty span, and none that touches another.
"""

from __future__ import annotations

import numpy as np

ALWAYS = np.array([[-np.inf, np.inf]])
NEVER = np.empty((0, 2))

_EPS = float(np.finfo(np.float64).eps)


def rounding(times: np.ndarray) -> np.ndarray:
    """The seconds by which a few sums may have moved these times. 0.1 + 0.2 is not 0.3."""
    return 8 * _EPS * np.maximum(np.abs(np.nan_to_num(times, posinf=0, neginf=0)), 1)


def tidy(spans: np.ndarray, max_gap: float = 0.0) -> np.ndarray:
    """Join those that overlap, abut or lie up to ``max_gap`` apart. NaN ends drop a span."""
    spans = np.asarray(spans, np.float64).reshape(-1, 2)
    spans = spans[spans[:, 1] > spans[:, 0] + rounding(spans[:, 0])]
    if not len(spans):
        return NEVER
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    # Against the furthest end so far, since a long span may hold several that follow it.
    starts, reach = spans[:, 0], np.maximum.accumulate(spans[:, 1])
    opens = np.append(True, starts[1:] > reach[:-1] + max_gap + rounding(reach[:-1]))
    return np.stack([starts[opens], reach[np.append(opens[1:], True)]], axis=1)


def union(*sets: np.ndarray) -> np.ndarray:
    return tidy(np.concatenate([NEVER, *(np.reshape(spans, (-1, 2)) for spans in sets)]))


def complement(spans: np.ndarray) -> np.ndarray:
    return tidy(np.concatenate([[-np.inf], tidy(spans).ravel(), [np.inf]]))


def intersection(*sets: np.ndarray) -> np.ndarray:
    return complement(union(*map(complement, sets)))


def difference(spans: np.ndarray, removed: np.ndarray) -> np.ndarray:
    return complement(union(complement(spans), removed))


def covers(spans: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Whether each span from ``starts`` to ``stops`` lies wholly in one of the tidy ``spans``."""
    if not len(spans):
        return np.zeros(np.broadcast_shapes(np.shape(starts), np.shape(stops)), bool)
    last = spans[:, 0].searchsorted(starts, "right") - 1
    return (last >= 0) & (stops <= spans[last, 1])


def holds(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each time lies in the tidy ``spans``. One within rounding of an edge is on it."""
    return lowered(spans).ravel().searchsorted(times, "right") % 2 == 1


def lowered(edges: np.ndarray) -> np.ndarray:
    """Moved down by their rounding, so that a time on an edge is never just below it."""
    return edges - rounding(edges)


def time_before(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The seconds that the tidy, finite ``spans`` hold before each of ``times``."""
    if not len(spans):
        return np.zeros(np.shape(times))
    totals = np.append(0, np.cumsum(spans[:, 1] - spans[:, 0]))
    return np.interp(times, spans.ravel(), totals.repeat(2)[1:-1])
