"""What a nested value comes to, counting each part as often as it is referred to.

A few kilobytes of shared references can stand for billions of objects. Each is visited once here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xdims.errors import FormatError
from xdims.model import limits
from xdims.readers.nested.values import Described, Table

Size = tuple[int, int, int]  # objects, bytes, levels

_ATOMS = {int, float, complex, bool, str, bytes, type(None)}
_CONTAINERS = Mapping | list | tuple | set | frozenset | np.ndarray | pd.DataFrame | pd.Series


def _parts(value: Any) -> tuple[Iterable[Any], int]:
    """Its members, and its own bytes."""
    if isinstance(value, Mapping):
        return list(value.values()), 0
    if isinstance(value, list | tuple | set | frozenset):
        return value, 8 * len(value)
    if isinstance(value, np.ndarray):
        if value.dtype.names and value.dtype.hasobject:
            return [value[name] for name in value.dtype.names], 0
        return value.ravel().tolist() if value.dtype == object else (), value.size * max(
            value.itemsize, 1
        )
    if isinstance(value, pd.DataFrame | pd.Series):
        frame = value.to_frame() if isinstance(value, pd.Series) else value
        return [
            frame.select_dtypes(object).to_numpy() if object in set(frame.dtypes) else None
        ], 8 * frame.size
    if isinstance(value, Described | Table):
        return [value.data] if isinstance(value, Described) else list(value.columns.values()), 0
    return (), 8 * len(value) if isinstance(value, range | pd.Index) else 0


def check_size(root: Any, convert: Callable[[Any], Any] = lambda value: value) -> None:
    """Refuse cycles, and spend what repeated parts add. ``convert`` opens up other objects."""
    seen: dict[int, tuple[Any, Size | None]] = {}  # holding each value keeps its id its own
    deepest = limits.limit("nesting")

    def size(value: Any, depth: int) -> Size:
        if id(value) in seen:
            if (known := seen[id(value)][1]) is None:
                raise FormatError("it contains itself. Save the data without the cycle.")
            limits.check_nesting(depth + known[2], deepest)
            limits.spend(known[1], known[0])
            return known
        limits.check_nesting(depth, deepest)
        seen[id(value)] = value, None
        members, nbytes = _parts(
            value if isinstance(value, _CONTAINERS | range | pd.Index) else convert(value)
        )
        limits.spend(nbytes if isinstance(value, range | pd.Index) else 0, 1)
        objects, levels = 1, 0
        if not set(map(type, members)) <= _ATOMS:
            for member in members:
                if type(member) not in _ATOMS:
                    inner = size(member, depth + 1)
                    objects, nbytes = objects + inner[0], nbytes + inner[1]
                    levels = max(levels, inner[2] + 1)
        seen[id(value)] = value, (objects, nbytes, levels)
        return objects, nbytes, levels

    size(root, 0)
