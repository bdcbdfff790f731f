"""MATLAB's enumerations as their members' names, by way of mat-io's private subsystem.

A file lists each name once, and for each element its place in that list. mat-io pairs the list with
the elements, which holds only if none repeats. If its internals change, it gives an object of its
own instead, which the reader leaves out with a warning.
"""

from __future__ import annotations

import contextvars
import enum
import functools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

_is_ours = contextvars.ContextVar("is_ours", default=False)
_is_trial = contextvars.ContextVar("is_trial", default=False)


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
            if not (_is_trial.get() or (_is_ours.get() and _reads_rightly())):
                return usual(subsystem, metadata, *more, **named)
            numbers, places = (metadata[0, 0][key] for key in ("ValueNames", "ValueIndices"))
            names = [subsystem.mcos_names[number - 1] for number in numbers.ravel()]
            return np.array(names, str)[places.astype(np.intp)]

        MatSubsystem.load_mcos_enumeration = load


@functools.cache
def _reads_rightly() -> bool:
    """Whether a known enumeration comes back."""

    def trial() -> bool:
        import matio
        from matio.utils.matclass import MatlabEnumerationArray

        _is_trial.set(True)
        names = np.array([["a", "b", "c"], ["d", "e", "f"]])
        members = {name: {"code": np.array([[ord(name)]])} for name in names.ravel().tolist()}
        enumeration: Any = enum.Enum
        known = np.array(list(enumeration("Known", members)), object).reshape(names.shape)
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "known.mat")
            matio.save_to_mat(path, {"x": MatlabEnumerationArray(known, "Known")}, version="v7.3")
            return np.array_equal(matio.load_from_mat(path)["x"], names)

    try:  # in a context of its own, so that it does not count against a file's limits
        return contextvars.Context().run(trial)
    except Exception:
        return False
