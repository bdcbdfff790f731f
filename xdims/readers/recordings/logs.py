"""Hear what a library logs in this thread alone."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logged(name: str) -> Iterator[list[logging.LogRecord]]:
    """The records that this logger, but none of its children, would have handled inside."""
    heard: list[logging.LogRecord] = []
    logger, thread = logging.getLogger(name), threading.get_ident()

    def is_another_threads(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread:
            heard.append(record)
        return threading.get_ident() != thread

    logger.addFilter(is_another_threads)
    try:
        yield heard
    finally:
        logger.removeFilter(is_another_threads)
