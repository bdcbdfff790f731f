"""MATLAB's enumerations as their members' names, by way of mat-io's private subsystem.

A file lists each name once, and for each element its place in that list. mat-io pairs the list with
the elements, which holds only if none repeats. If its internals change, it gives an object of its
own instead, which the reader leaves out.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

_is_ours = ContextVar("is_ours", default=False)


@contextmanager
def as_names() -> Iterator[None]:
    """Other users of mat-io in this process keep its own types."""
    _install()
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


@functools.cache
def _install() -> None:
    with suppress(ImportError, AttributeError):
        from matio.subsystem import MatSubsystem

        usual = MatSubsystem.load_mcos_enumeration

        def load(subsystem: Any, metadata: np.ndarray, *more: object, **named: object) -> object:
            if not _is_ours.get():
                return usual(subsystem, metadata, *more, **named)
            numbers, places = (metadata[0, 0][key] for key in ("ValueNames", "ValueIndices"))
            names = [subsystem.mcos_names[number - 1] for number in numbers.ravel()]
            return np.array(names, str)[places.astype(np.intp)]

        MatSubsystem.load_mcos_enumeration = load
