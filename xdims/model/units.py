"""Physical units: when two spellings agree, and how to convert."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

_SECONDS = frozenset({"s", "sec", "secs", "second", "seconds"})


@dataclass(frozen=True)
class Conversion:
    """``new = old * scale + offset``."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        if self == Conversion():
            return values
        if values.dtype.kind not in "fc":
            values = values.astype(np.float64)
        # 9 / 1000 is the float nearest to 0.009, and 9 * 0.001 is not.
        divisor = float(f"{1 / self.scale:.12g}")
        values = values / divisor if divisor > 1 and divisor.is_integer() else values * self.scale
        return values + self.offset if self.offset else values


def is_seconds(units: object) -> bool:
    return isinstance(units, str) and units in _SECONDS


def conversion(old: object, new: str) -> Conversion | None:
    """How to turn values in ``old`` into ``new``; None if that cannot be done."""
    if not isinstance(old, str):
        return None
    if old == new or (is_seconds(old) and is_seconds(new)):
        return Conversion()
    try:
        zero, one = (_registry().Quantity(x, old).to(new).magnitude for x in (0.0, 1.0))
        two = _registry().Quantity(2.0, old).to(new).magnitude
    except Exception:  # pint's parser raises anything from TokenError to AssertionError
        return None
    if not np.isclose(two - one, one - zero):  # logarithmic, like dB
        return None
    return Conversion(float(f"{one - zero:.{12 if zero else 15}g}"), float(zero))


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
