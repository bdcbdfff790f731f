"""Keep neo's prints, logs and warnings from the user, in this thread alone."""

from __future__ import annotations

import builtins
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from xdims.files.overhearing import overheard

_said: ContextVar[list[str] | None] = ContextVar("said", default=None)


def _print(*words: Any, **how: Any) -> None:
    if (said := _said.get()) is None:
        builtins.print(*words, **how)
    else:
        said.append(" ".join(map(str, words)))


def _is_let_through(record: logging.LogRecord) -> bool:
    said = _said.get()
    if said is not None and record.levelno >= logging.WARNING:
        said.append(record.getMessage())
    return said is None


@contextmanager
def hushed() -> Iterator[list[str]]:
    """What neo, which is imported, would have said inside. The list is whole on leaving."""
    for name, module in sys.modules.copy().items():
        if name.startswith(("neo.rawio.", "neo.io.")):
            vars(module).setdefault("print", _print)
            # A filter does not reach a logger's children, and each reader logs under its class.
            readers = [f"{name}.{key}" for key in list(vars(module)) if key.endswith("IO")]
            for logger in (name, *readers):
                logging.getLogger(logger).addFilter(_is_let_through)
    said: list[str] = []
    token = _said.set(said)
    try:
        with overheard("neo") as warned:
            yield said
    finally:
        _said.reset(token)
    said += warned
