"""Hold PyTables, which unpickles attributes and object columns on its own, to the allow-list."""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from xdims.errors import FormatError
from xdims.readers.pickles import unpickle

#: Inside `allow_list`, what has been refused so far.
_refusals: ContextVar[list[FormatError] | None] = ContextVar("refusals", default=None)


class _Pickle:
    """Stands in for the module ``pickle``. Outside `allow_list`, it is that module."""

    def __getattr__(self, name: str) -> Any:
        return getattr(pickle, name)

    def loads(self, data: bytes, **options: Any) -> Any:
        if (refusals := _refusals.get()) is None:
            return pickle.loads(data, **options)
        try:
            return unpickle.load(io.BytesIO(data), trusted=False)
        except FormatError as error:
            refusals.append(error)  # PyTables swallows errors in attributes
            raise


@contextmanager
def allow_list() -> Iterator[None]:
    from tables import atom, attributeset

    for module in (atom, attributeset):
        held = getattr(module, "pickle", None)
        if held is not pickle and not isinstance(held, _Pickle):
            raise FormatError(
                "this version of PyTables cannot be kept from running a file's code. "
                "If you trust the file, pass trusted=True."
            )
        module.pickle = _Pickle()
    refusals: list[FormatError] = []
    token = _refusals.set(refusals)
    try:
        yield
    finally:
        _refusals.reset(token)
        if refusals:
            raise refusals[0]
