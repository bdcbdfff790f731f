"""Filtering by overlapping FFTs, with mirrored ends and without the offset."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: What is left of a filter's response at the end of its margin. The data may hold far more
#: outside the band than inside, so this has a factor of ten to spare.
DECAY = 1e-7

#: Few enough values that a transform stays in the cache.
_CELLS = 2**18
#: float32 is good to 1e-4 of a result that is up to this much smaller than its input.
_SHRINKAGE = 50


def mirrored(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """These rows of a stretch that is reflected at both ends, over and over."""
    if start >= 0 and stop <= len(values):
        return values[start:stop]
    last = max(len(values) - 1, 1)
    rows = last - np.abs(np.arange(start, stop) % (2 * last) - last)
    return values.take(rows, axis=0, mode="clip")


def transform_size(margin: int, needed: int, columns: int) -> int:
    """A power of two that wastes little on margins, and is no longer than ``needed`` asks."""
    roomy = max(
        (8 if margin < 2**15 else 3) * margin, _CELLS // max(columns, 64), _CELLS // 8 // columns
    )
    return 1 << (min(roomy, needed + 2 * margin) - 1).bit_length()


def transformed(
    window: np.ndarray, transform: Callable[[np.ndarray], np.ndarray], gain: float, out: np.ndarray
) -> None:
    """Fill ``out`` with a linear ``transform`` of (time, column) values, a few columns at a time.

    The transform sees them less their level, which comes back times ``gain``. So an offset costs
    no digits, and a flat channel stays exactly flat.
    """
    width = max(_CELLS // len(window), 16)
    for first in range(0, window.shape[1], width):
        part, target = window[:, first : first + width], out[:, first : first + width]
        level = part[len(part) // 2]
        centred = np.subtract(part, level, order="C")
        before = _size(centred) if part.dtype == np.float32 else 0
        target[...] = transform(centred)
        if (lost := before > _SHRINKAGE * _size(target)).any():
            target[:, lost] = transform(part[:, lost].astype(np.float64, "C") - level[lost])
        if gain:
            target += level * gain


def _size(values: np.ndarray) -> np.ndarray:
    """Roughly the largest magnitude in each column."""
    return np.abs(values[:: max(len(values) // 61, 1) | 1]).max(axis=0)
