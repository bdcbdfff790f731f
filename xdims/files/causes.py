"""Why a file could not be read, and what to do about it."""

from __future__ import annotations

import errno
import itertools
import os
import re
import sys

#: No pointer is longer.
POINTER_BYTES = 1024
#: How many of a folder's files are searched for one.
_SEARCHED = 500

_LFS = re.compile(rb"version https://(git-lfs|hawser)\.github\.com/spec/v1\r?\n")
_ANNEX = re.compile(rb"(/|(\.\./)*\.git/)annex/objects/\S+--\S+\s*\Z")
_ANNEX_CAUSE = (
    "a git-annex pointer, and not the data. Fetch that with 'git annex get' or 'datalad get'."
)

#: How libraries say that a file ends early, or fails a check of its own.
_DAMAGE = re.compile(
    r"truncat|corrupt|checksum|\bcrc|\beof\b|unexpected end|ended before|could not read bytes|"
    r"ran out of input|decompress|not a zip file|bad (magic|object header|symbol table|signature)|"
    r"wrong .* signature|greater than file size",
    re.IGNORECASE,
)
_PLUGIN = re.compile(r"required filter .*not registered|can't open directory|undefined filter")
#: Windows' codes for a file that another program has open, or has locked.
_IN_USE = (32, 33)

GROWING = "it is still being recorded or copied. Wait until that has ended, and open it again."


def pointer_in(content: bytes) -> str | None:
    """What a file is, if a version control system left it in place of the data."""
    if _LFS.match(content):
        return "a Git LFS pointer, and not the data. Fetch that with 'git lfs pull' in a clone."
    return _ANNEX_CAUSE if _ANNEX.match(content) else None


def pointer_at(path: str) -> str | None:
    """As `pointer_in`. It may also be git-annex's link to content that is absent."""
    try:
        if not os.path.isfile(path):
            is_absent = "/annex/objects/" in os.readlink(path).replace("\\", "/")
            return _ANNEX_CAUSE if is_absent and not os.path.exists(path) else None
        if os.path.getsize(path) > POINTER_BYTES:
            return None
        with open(path, "rb") as file:
            return pointer_in(file.read())
    except OSError:
        return None


def pointer_below(folder: str) -> str | None:
    """A sentence on the first pointer in a folder."""
    paths = (os.path.join(parent, name) for parent, _, names in os.walk(folder) for name in names)
    for path in itertools.islice(paths, _SEARCHED):
        if cause := pointer_at(path):
            return f"its file {os.path.relpath(path, folder)} is {cause}"
    return None


def _obstacle(error: Exception) -> str | None:
    """What keeps a sound file from being read."""
    text = str(error)
    if "unable to lock file" in text or getattr(error, "winerror", None) in _IN_USE:
        return (
            "another program has locked it, and may still be recording. Close it there, and "
            "open it again."
        )
    if "already open for write" in text:
        return (
            "it is still being recorded, or its writer ended without closing it. Close it in "
            "that program; if that has ended, run HDF5's 'h5clear -s' on a copy, and open the copy."
        )
    if isinstance(error, PermissionError):
        if sys.platform == "win32":  # Python's open() gives one error for both
            return (
                "permission to read it is denied, or another program has locked it. Close it "
                "there, or check its rights."
            )
        return "permission to read it is denied. Check its rights."
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return "it is larger than the address space that this process may use. Raise 'ulimit -v'."
    if isinstance(error, SystemError) and "AST constructor" in text:
        return "Python before 3.11.8 fails at random in threads. Try again, or upgrade Python."
    if _PLUGIN.search(text):
        more = ", and pass format='hdf5'" if "NetCDF" in text else ""  # it has its own HDF5
        return f"it is compressed with an HDF5 plugin that is missing. Install hdf5plugin{more}."
    return None


def explained(what: str, error: Exception) -> str:
    """Damage is named only where the library found some."""
    if obstacle := _obstacle(error):
        return obstacle
    cause = str(error).strip().rstrip(".") or type(error).__name__
    if isinstance(error, ImportError) and error.name:
        return f"reading {what} needs the package {error.name.partition('.')[0]}. Install it."
    if isinstance(error, FileNotFoundError) and error.filename:
        name = os.path.basename(error.filename)
        return f"it needs {name}, which is missing. Copy the files that belong to it too."
    if isinstance(error, MemoryError):
        return f"there is too little memory to read {what} ({cause}). Open a part of it."
    if isinstance(error, EOFError) or _DAMAGE.search(cause):
        return f"cannot read {what} ({cause}). It is truncated or damaged: copy or export it again."
    return (
        f"cannot read {what} ({cause}). If the program that wrote it still opens it, export it "
        "again or name its format with format=; if not, copy it again."
    )
