"""A file or folder to read, and the evidence that it has not changed since."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import BinaryIO, ClassVar

from xdims.errors import FormatError, MissingFileError, UsageError, XdimsError, about
from xdims.model import limits

PathLike = str | os.PathLike[str]

#: The files that mark a folder as a Zarr store.
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def full_path(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(
            f"Expected a path; got a {type(path).__name__}. For data in memory, use from_dict."
        )
    return os.path.realpath(os.path.expanduser(path))


def is_inside(path: str, folder: str) -> bool:
    """By the names alone. Links on disk are the user's own doing, as in git-annex datasets."""
    return PurePath(os.path.abspath(path)).is_relative_to(folder)


def replaced(name: str) -> FormatError:
    return FormatError(
        f"{name}: it was replaced, changed or removed after it was opened, so its lazy arrays "
        "cannot be read. Open it again."
    )


def _in_any_case(path: str) -> str:
    """Windows and macOS ignore letter case, so files from there may differ in it."""
    folder, name = os.path.split(path)
    if os.path.lexists(path) or not os.path.isdir(folder):
        return path
    found = [other for other in os.listdir(folder) if other.lower() == name.lower()]
    return os.path.join(folder, found[0]) if len(found) == 1 else path


def _stamp(path: str) -> tuple[int, ...]:
    if os.path.isdir(path):
        markers = (os.path.join(path, marker) for marker in ZARR_MARKERS)
        path = next(filter(os.path.exists, markers), path)
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ino


@dataclass(frozen=True)
class Source:
    """Something to read. It holds no handle, so it can travel to another process."""

    path: str
    name: str  # as the user wrote it, for messages
    stamp: tuple[int, ...]
    is_folder: bool
    given: str  # absolute, with links unresolved, since its sidecars lie beside the link

    is_local: ClassVar[bool] = True

    @classmethod
    def at(cls, path: PathLike) -> Source:
        full, name = full_path(path), os.fspath(path)
        try:
            mode = os.stat(full).st_mode
            given = os.path.abspath(os.path.expanduser(path))
            source = cls(full, name, _stamp(full), stat.S_ISDIR(mode), given)
        except (FileNotFoundError, NotADirectoryError):
            raise MissingFileError(f"{name}: there is no such file. Check the path.") from None
        except OSError as error:
            raise FormatError(f"{name}: {error.strerror}. Check the path and its rights.") from None
        if not (source.is_folder or stat.S_ISREG(mode)):
            raise FormatError(f"{name}: this is a pipe or device. Save its content to a file.")
        if not source.is_folder and source.size == 0:
            raise FormatError(f"{name}: the file is empty (0 bytes). Copy or export it again.")
        return source

    @property
    def size(self) -> int:
        return self.stamp[0]

    def has_suffix(self, *suffixes: str) -> bool:
        return self.name.rstrip("/\\").lower().endswith(suffixes)

    def open(self) -> BinaryIO:
        return open(self.path, "rb")

    def head(self, size: int, offset: int = 0) -> bytes:
        if self.is_folder:
            return b""
        with self.open() as file:
            file.seek(offset)
            return file.read(size)

    def member(self, name: str) -> bytes | None:
        """The content of a file inside this folder, if there is one."""
        path = os.path.join(self.path, name)
        if not os.path.isfile(path):
            return None
        with open(path, "rb") as file:
            return file.read()

    def children(self, key: str) -> list[str]:
        """The names in a folder inside this one."""
        folder = os.path.join(self.path, key)
        if key and os.path.islink(folder) and is_inside(os.path.realpath(folder), self.path):
            raise FormatError(f"{key} is a link within it, which can form a cycle. Remove that.")
        return sorted(os.listdir(folder))

    @contextmanager
    def as_path(self) -> Iterator[str]:
        """For a library that reads all of a file, and only from a disk."""
        yield self.path

    def sibling(self, name: str, *, within: Source | None) -> Source:
        """A file that this one names. It must lie in or below the folder of ``within``."""
        path = os.path.join(os.path.dirname(self.given), name)
        if within is not None:
            folder = os.path.dirname(within.given)
            if not is_inside(path, folder):
                raise FormatError(
                    f"{name} lies outside the folder of {os.path.basename(within.name)}. "
                    "If you trust it, pass follow_outside=True."
                )
        return Source.at(_in_any_case(path))

    def sidecar(self, suffix: str) -> Source | None:
        """The file beside this one that has ``suffix`` in place of its own, if there is one."""
        path = _in_any_case(os.path.splitext(self.given)[0] + suffix)
        return Source.at(path) if os.path.isfile(path) else None

    def content(self) -> bytes:
        limits.spend(self.size)
        with self.open() as file:
            return file.read()

    def check_unchanged(self) -> None:
        try:
            unchanged = _stamp(self.path) == self.stamp
        except OSError:
            unchanged = False
        if not unchanged:
            raise replaced(self.name)

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn whatever a format library raises into a `FormatError` that names this file."""
        with about(self.name):
            try:
                yield
            except (XdimsError, Warning):
                raise
            except PermissionError as error:
                raise FormatError("permission to read it is denied. Check its rights.") from error
            except Exception as error:
                raise FormatError(_explained(what, error)) from error


#: How libraries say that a file ends early, or fails a check of its own.
_DAMAGE = re.compile(
    r"truncat|corrupt|checksum|\bcrc|\beof\b|unexpected end|ended before|could not read bytes|"
    r"ran out of input|decompress|not a zip file|bad (magic|object header|symbol table|signature)|"
    r"wrong .* signature|greater than file size",
    re.IGNORECASE,
)


def _explained(what: str, error: Exception) -> str:
    """Damage is named only where the library found some."""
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
