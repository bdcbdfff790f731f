"""Signs that spike times are not in seconds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_ENOUGH = 20
_ADVICE = "If they are in ms, say so in attrs['units']; divide samples by their rate."


def doubt_about_spikes(
    trains: Sequence[np.ndarray],
    is_assumed: bool,
    events: np.ndarray | None = None,
    window: tuple[float, float] = (0.0, 0.0),
) -> str | None:
    """Why these sorted, non-empty trains seem to be in another unit; None if they do not."""
    if sum(map(len, trains)) < _ENOUGH:
        return None
    busiest = max(trains, key=len)
    first, last = min(row[0] for row in trains), max(row[-1] for row in trains)
    if is_assumed and not any((row[:1000] % 1).any() for row in trains):
        if len(np.unique(np.diff(busiest[:1000]))) > 1:
            return (
                f"The spike times have no unit and are whole numbers, from {first:.6g} to "
                f"{last:.6g}. They are taken as seconds. {_ADVICE}"
            )
    if events is None or len(events := np.unique(events[~np.isnan(events)])) < 2:
        return None
    start, stop = events[0] + window[0], events[-1] + window[1]
    # A few trials of a long session span little too, but then some unit fires at a usual rate.
    if last - first > 200 * (stop - start) and len(busiest) < 0.2 * (last - first):
        return (
            f"The spikes run from {first:.6g} to {last:.6g} s, and the trials only from "
            f"{start:.6g} to {stop:.6g} s, so they may not be in seconds. {_ADVICE}"
        )
    return None
