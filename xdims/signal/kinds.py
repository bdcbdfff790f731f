"""Values that are no plain measurements: codes, and angles."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdims.errors import UsageError

#: The values of the coordinate ``type`` that mark a trigger or digital channel.
_CODE_TYPES = ("stim", "trig", "trigger", "digital", "ttl", "sync", "status", "event")

ANGLE_WARNING = (
    "{name} jumps by nearly a full turn, as an angle does, and is taken for a plain number. "
    "If it wraps, say so with attrs['period'] = {turn}."
)


def is_measured(array: xr.DataArray | xr.Variable) -> bool:
    """Booleans, text and dates are not."""
    return array.dtype.kind in "iufc"


def column(array: xr.DataArray, name: Hashable, dims: tuple[Hashable, ...]) -> np.ndarray | None:
    """A coordinate's value for each place on ``dims``; None if it is absent or on other dims."""
    variable = array.coords.variables.get(name)
    if variable is None or not set(variable.dims) <= set(dims):
        return None
    variable = variable.to_base_variable().compute(scheduler="synchronous")
    return variable.set_dims({dim: array.sizes[dim] for dim in dims}).values


def code_channels(array: xr.DataArray, dims: tuple[Hashable, ...]) -> np.ndarray:
    """Whether each place on ``dims`` is a channel that the file marks as a trigger or digital."""
    types = column(array, "type", dims)
    if types is None or not _on_channels(array.coords["type"]):
        return np.zeros([array.sizes[dim] for dim in dims], bool)
    return np.isin(np.char.lower(types.astype(str)), _CODE_TYPES)


def _on_channels(coord: xr.DataArray) -> bool:
    return "trial" not in coord.dims and "unit" not in coord.dims


def period_of(array: xr.DataArray) -> float | None:
    """After how much its values wrap, if they do."""
    period = array.attrs.get("period")
    if period is None:
        return None
    if not isinstance(period, int | float | np.number) or not 0 < period < np.inf:
        raise UsageError(
            f"attrs['period'] is the positive number after which values wrap; it is {period!r}."
        )
    return float(period)


def refuse_angles(array: xr.DataArray, what: str) -> None:
    if period_of(array):
        raise UsageError(
            f"{what} has no meaning for {array.name or 'values'} with attrs['period'], which wrap. "
            "Take their sine and cosine, or unwrap them and remove that attr."
        )


def wrapped_like(values: np.ndarray, source: np.ndarray, period: float) -> np.ndarray:
    """Into the turn that ``source`` uses: around 0 if any of it is negative, else from 0.

    If it keeps to the half that both share, so that either may be meant, nothing near it wraps.
    """
    low = -period / 4
    if (source < 0).any():
        low = -period / 2
    elif (source > period / 2).any():
        low = 0.0
    return (values - low) % period + low


def unmarked_turn(values: np.ndarray) -> str | None:
    """The period that (time, …) values seem to wrap at, as it would be typed."""
    if values.dtype.kind == "c" or len(values) < 3 or not values.size:
        return None
    values = values.reshape(len(values), -1)
    # A few rows rule out nearly all that is no angle: it is small, large or not smooth.
    stride = max(len(values) // 64, 1)
    few = values[:-1:stride].astype(np.float64)
    largest, moves = np.fmax.reduce(np.abs(few)), np.abs(values[1::stride] - few)
    for turn, typed in ((2 * np.pi, "2 * np.pi"), (360.0, "360")):
        is_rough = ((moves > turn / 8) & (moves < 0.85 * turn)).mean(axis=0) > 0.4
        rows = values[:, (largest > 0.4 * turn) & (largest < 1.001 * turn) & ~is_rough]
        if not rows.size:
            continue
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        edge = np.where(low < 0, -turn / 2, 0)
        fits = (low >= edge - 1e-4) & (high <= edge + turn + 1e-4) & (high > low + 0.85 * turn)
        steps = np.abs(np.diff(rows[:, fits].astype(np.float64), axis=0))
        jumps, small = (steps > 0.85 * turn).sum(axis=0), (steps < turn / 8).sum(axis=0)
        is_smooth = jumps + small > 0.7 * (~np.isnan(steps)).sum(axis=0)
        is_graded = ((steps > 0) & (steps < turn / 8)).any(axis=0)  # unlike a square wave
        if (is_smooth & is_graded & (2 * jumps > (steps > turn / 2).sum(axis=0))).any():
            return typed
    return None
