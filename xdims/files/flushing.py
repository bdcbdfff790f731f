"""Wait until what was written is on the disk, where a power cut cannot undo it."""

from __future__ import annotations

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

#: They wait for the disk, which serves many at once, so this is no count of cores.
_THREADS = 16
_CANNOT = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EBADF)


def flush_tree(path: str) -> None:
    """Flush a file, or a folder and all within it."""
    inner = [
        os.path.join(folder, name)
        for folder, folders, files in os.walk(path)
        for name in (*files, *folders)
    ]
    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(_sync, inner))
    flush(path)


def flush(path: str) -> None:
    """Flush a file, or a folder's list of names."""
    _sync(path, drive_too=True)


def _sync(path: str, drive_too: bool = False) -> None:
    try:
        # Windows flushes only what is open for writing, and refuses to open a folder.
        handle = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(handle)
            if sys.platform == "darwin" and drive_too:  # its fsync stops at the drive's cache
                import fcntl

                with suppress(OSError):  # shares lack it
                    fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
        finally:
            os.close(handle)
    except OSError as error:
        if error.errno not in _CANNOT:  # a share may report a full disk only now
            raise
