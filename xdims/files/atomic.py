"""Write aside, then swap in, so that a path always holds the old data or the new, whole.

Each write has a work folder beside its target and holds a lock in it. The system frees
the lock when the process dies, which is how a later write tells leftovers from work in
progress.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from xdims.errors import ExistsError

EXISTS = "it already exists. Pass overwrite=True (--overwrite) to replace it."
_DEAD = ".dead"


def _prefix(target: str) -> str:
    name = os.fsencode(os.path.basename(target))
    return f".xdims-{hashlib.blake2b(name, digest_size=6).hexdigest()}-"


def _lock(work: str) -> Any:
    from filelock import FileLock

    return FileLock(os.path.join(work, "lock"), blocking=False)


def _work_folders(target: str) -> list[str]:
    parent, prefix = os.path.dirname(target), _prefix(target)
    try:
        return [os.path.join(parent, x) for x in os.listdir(parent) if x.startswith(prefix)]
    except OSError:
        return []


def _clear(work: str, lock: Any, target: str) -> None:
    """Put back old data that was moved aside, release the lock, and remove the folder."""
    try:
        old = os.path.join(work, "old")
        if os.path.lexists(old) and not os.path.lexists(target):
            os.rename(old, target)
        # Renamed under the lock, so that nobody takes it up again. Windows refuses that.
        with suppress(OSError):
            os.rename(work, grave := f"{work}-{uuid.uuid4().hex[:8]}{_DEAD}")
            work = grave
    finally:
        lock.release()
    shutil.rmtree(work, ignore_errors=True)


def recover(target: str) -> None:
    """Clear what dead writes left."""
    for work in _work_folders(target):
        if work.endswith(_DEAD):
            shutil.rmtree(work, ignore_errors=True)
            continue
        with suppress(OSError):  # the lock is held, or the folder has just gone
            (lock := _lock(work)).acquire()
            _clear(work, lock, target)


def restore(target: str) -> None:
    """Before a read: undo a swap that died between its two steps, if ``target`` is absent."""
    if not os.path.lexists(target):
        if any(os.path.lexists(os.path.join(work, "old")) for work in _work_folders(target)):
            recover(target)


@contextmanager
def _work_folder(target: str) -> Iterator[str]:
    while True:  # until it is locked, another write may take the folder for a leftover
        work = tempfile.mkdtemp(prefix=_prefix(target), dir=os.path.dirname(target))
        lock, mark = _lock(work), os.path.join(work, "mark")
        with suppress(TimeoutError, FileNotFoundError, FileExistsError):
            os.mkdir(mark)
            lock.acquire()
            if os.path.isdir(mark):
                break
            _clear(work, lock, target)
    try:
        yield work
    finally:
        _clear(work, lock, target)


@contextmanager
def staged(target: str, *, overwrite: bool) -> Iterator[str]:
    """Yield a path to write a file or folder to, and move that to ``target`` on success."""
    recover(target)
    if os.path.lexists(target) and not overwrite:
        raise ExistsError(EXISTS)
    os.makedirs(os.path.dirname(target), exist_ok=True)
    with _work_folder(target) as work:
        new = os.path.join(work, "new" + os.path.splitext(target)[1][:16])
        yield new
        while not _move_if_free(new, target):
            if not overwrite:
                raise ExistsError(EXISTS)
            if _replace(new, target, os.path.join(work, "old")):
                break


def _move_if_free(new: str, target: str) -> bool:
    if os.path.lexists(target):
        return False
    if os.path.isfile(new):
        try:
            os.link(new, target)  # unlike rename, fails if another write got there first
        except FileExistsError:
            return False
        except OSError:
            pass  # a file system without hard links
        else:
            return True
    try:
        os.rename(new, target)
    except OSError:
        if os.path.lexists(target):
            return False
        raise
    return True


def _replace(new: str, target: str, old: str) -> bool:
    """Replace ``target``, or only move it aside to ``old`` and return False."""
    with suppress(OSError):
        if os.path.isdir(new) == os.path.isdir(target):
            shutil.copymode(target, new)
    if os.path.isfile(new) and not os.path.isdir(target):
        os.replace(new, target)
        return True
    if _exchange(new, target):
        return True
    shutil.rmtree(old, ignore_errors=True)
    with suppress(FileNotFoundError):
        os.rename(target, old)
    return False


def _exchange(one: str, other: str) -> bool:
    """Swap two paths in one step, where the system and the file system can."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc, swap, here = ctypes.CDLL(None), 2, -100
    first, second = os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(here, first, here, second, swap) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, swap) == 0
