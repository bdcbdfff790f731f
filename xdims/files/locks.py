"""Locks that the system frees when their process dies, and file systems that have none."""

from __future__ import annotations

import errno
import sys
from typing import BinaryIO, Literal

Outcome = Literal["taken", "busy", "unsupported"]


def try_lock(file: BinaryIO, *, shared: bool = False) -> Outcome:
    """Lock ``file`` until it is closed, without waiting."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file.fileno(), (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        # Shares say that they have no locks in many ways: ENOSYS, ENOTSUP, ENOLCK, 524.
        return "busy" if error.errno in (errno.EAGAIN, errno.EACCES) else "unsupported"
    return "taken"


def is_unsupported(path: str) -> bool:
    """Whether the file at ``path`` lies on a file system without locks."""
    with open(path, "rb") as file:
        return try_lock(file, shared=True) == "unsupported"
