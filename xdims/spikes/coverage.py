"""Spikes over a whole session: when they were recorded, and which lie in given spans."""

from __future__ import annotations

import numpy as np

from xdims.spikes.trains import Spikes
from xdims.timing import spans


def first_and_last(trains: Spikes) -> tuple[float, float] | None:
    rows = [row for row in trains.trains.flat if row is not None and len(row)]
    return (min(row[0] for row in rows), max(row[-1] for row in rows)) if rows else None


def recorded_spans(trains: Spikes, *, bounded: bool) -> np.ndarray:
    """When any unit was observed. With ``bounded``, the spikes themselves close an open end."""
    sets = {id(own): spans.ALWAYS if own is None else own for own in trains.observed}
    found = spans.union(*sets.values())
    if not bounded or np.isfinite(found).all():
        return found
    if (ends := first_and_last(trains)) is None:
        return found[np.isfinite(found).all(axis=1)]
    first, last = ends[0], ends[1] + 4 * float(spans.rounding(np.array(ends[1])))
    return spans.tidy(np.nan_to_num(found, neginf=first, posinf=last))


def inside(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether each time lies between an even and the next odd one of the sorted ``edges``."""
    if len(times) < len(edges) or not (times[1:] >= times[:-1]).all():
        return edges.searchsorted(times, "right") % 2 == 1
    bounds = np.empty(len(edges) + 2, np.int64)
    bounds[0], bounds[1:-1], bounds[-1] = 0, times.searchsorted(edges), len(times)
    is_inside = np.zeros(len(edges) + 1, bool)
    is_inside[1::2] = True
    return is_inside.repeat(bounds[1:] - bounds[:-1])
