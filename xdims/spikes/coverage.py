"""Spikes over a whole session: when they were recorded."""

from __future__ import annotations

import numpy as np

from xdims.spikes.trains import Spikes
from xdims.timing import spans


def recorded_spans(trains: Spikes, *, bounded: bool) -> np.ndarray:
    """When any unit was observed. With ``bounded``, the spikes themselves close an open end."""
    sets = {id(own): spans.ALWAYS if own is None else own for own in trains.observed}
    found = spans.union(*sets.values())
    if not bounded or np.isfinite(found).all():
        return found
    if (ends := trains.span()) is None:
        return found[np.isfinite(found).all(axis=1)]
    first, last = ends[0], ends[1] + 4 * float(spans.rounding(np.array(ends[1])))
    return spans.tidy(np.nan_to_num(found, neginf=first, posinf=last))
