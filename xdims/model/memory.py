"""Refuse a result that cannot fit in memory, before allocating it."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from xdims.errors import TooLargeError


@functools.cache
def _installed() -> int:
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's or a job's share
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=64 * 2**30)


def capacity() -> int:
    """The bytes that this process could hold at best."""
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return min(cap, _installed())
    return _installed()


def size_text(nbytes: float) -> str:
    power = min(int(math.log10(max(nbytes, 1))) // 3, 5)
    return f"{nbytes / 1000**power:,.1f} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def check_fits(shape: Sequence[int], itemsize: int, remedy: str) -> None:
    nbytes = math.prod(map(int, shape)) * itemsize
    if nbytes > capacity():
        raise TooLargeError(
            f"The result, of shape {tuple(shape)}, needs {size_text(nbytes)}, and there are "
            f"{size_text(capacity())} of memory. {remedy}"
        )
