"""The times at which a steady stream was sampled, from stamps that a computer gave it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from xdims.errors import warn
from xdims.timing.rates import is_on_grid

#: Seconds by which stamps may stray from a steady rate, for a second or more, and still be jitter.
_WANDER = 0.01


def removed(stamps: np.ndarray, nominal: float, name: str) -> np.ndarray:
    """One rate for all samples, and a gap wherever the stamps fall behind it for good.

    pyxdf's own fit spreads any loss below 500 samples over the whole recording.
    """
    if len(stamps) < 3 or not np.isfinite(stamps).all() or is_on_grid(stamps, nominal):
        return stamps
    window = max(1, min(max(20, round(nominal)), len(stamps) // 8))
    spans = stamps[window:] - stamps[:-window]
    if (period := float(np.median(spans)) / window) <= 0:
        return stamps
    noise = 1.5 * float(np.median(np.abs(spans - period * window)))
    gaps = _gaps(stamps - period * np.arange(len(stamps)), window, max(period / 2, 4 * noise))
    fitted = _lines(stamps, gaps, nominal)
    sums = np.cumsum(np.append(0, stamps - fitted))
    wander = float(np.median(np.abs(sums[window:] - sums[:-window]))) / window
    allowed = max(_WANDER, period, 2 * noise / np.sqrt(window))
    is_rising = (np.diff(fitted) > 0).all()
    if is_rising and wander <= allowed:
        return fitted
    if is_rising and (np.diff(stamps) <= 0).any():
        warn(
            f"{name}: its timestamps do not all rise, so it is taken as evenly sampled. "
            f"That moves its samples by up to {np.abs(stamps - fitted).max():.3g} s."
        )
        return fitted
    return stamps


def _gaps(lags: np.ndarray, window: int, limit: float) -> np.ndarray:
    """The first sample after each loss. Samples that were only late are followed by timely ones."""
    from scipy.ndimage import minimum_filter1d

    # From each sample on. Before the start and after the end, the nearest one counts.
    padded = np.pad(lags, (window, 0), "edge")
    least = minimum_filter1d(padded, window, mode="nearest", origin=-(window // 2))
    steps = np.diff(lags)
    jumps = np.flatnonzero(steps > limit) + 1
    jumps = jumps[least[jumps + window] - least[jumps] > limit]
    # A late sample just after a loss looks like another, unless the lag rises again.
    kept: list[int] = []
    for start, stop in pairwise([*jumps.tolist(), len(lags)]):
        before = lags[max(kept[-1] if kept else 0, start - window) : start].min()
        if lags[start : min(stop, start + window)].min() - before > limit:
            kept.append(start)
    return np.array(kept, int)


def _lines(stamps: np.ndarray, gaps: np.ndarray, nominal: float) -> np.ndarray:
    """Least squares, with one slope and a start for each stretch between gaps."""
    firsts = np.append(0, gaps)
    counts = np.diff(firsts, append=len(stamps))
    places = np.arange(len(stamps)) - (firsts + (counts - 1) / 2).repeat(counts)
    since = stamps - stamps[0]
    middles = (np.add.reduceat(since, firsts) / counts).repeat(counts)
    if not (spread := places @ places):
        return stamps
    period = places @ (since - middles) / spread
    doubt = np.std(since - middles - period * places) / np.sqrt(spread)
    if abs(period - 1 / nominal) <= 3 * doubt:
        period = 1 / nominal
    return stamps[0] + (middles + period * places)
