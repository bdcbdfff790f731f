"""Hear what a library warns of in this thread alone.

``warnings.catch_warnings`` swaps the filters of the whole process, and files are also opened in
dask's threads. So the library's modules get a stand-in for ``warnings``, which is the real module
to all but a thread that listens. Where a module has no such name, its warnings reach the user.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_listener: ContextVar[tuple[tuple[str, ...], list[str]] | None] = ContextVar("heard", default=None)


class _Warnings:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        listener = _listener.get()
        if listener and name in ("warn", "warn_explicit") and self._module in listener[0]:
            return lambda message, *_, **__: listener[1].append(str(message))
        return getattr(warnings, name)


@contextmanager
def overheard(*packages: str) -> Iterator[list[str]]:
    """The messages that these imported packages or modules would have warned with inside."""
    inside = tuple(f"{package}." for package in packages)
    near = [name for name in sys.modules.copy() if name.startswith(packages)]
    names = tuple(name for name in near if name in packages or name.startswith(inside))
    for name in names:
        namespace = getattr(sys.modules.get(name), "__dict__", {})
        if namespace.get("warnings") is warnings:
            namespace["warnings"] = _Warnings(name)
    messages: list[str] = []
    token = _listener.set((names, messages))
    try:
        yield messages
    finally:
        _listener.reset(token)
