"""A file or folder to read, and the evidence that it has not changed since."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PurePath
from typing import BinaryIO, ClassVar

from xdims.errors import FormatError, MissingFileError, UsageError, XdimsError, about
from xdims.files import causes
from xdims.files.names import composed, is_litter
from xdims.model import limits

PathLike = str | os.PathLike[str]

#: The files that mark a folder as a Zarr store.
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

#: How our own messages say that something is wrong with a file's content.
_BLAME = re.compile(r"damaged|truncated|cannot read|is missing|is no Zarr store")
_WAIT = "It has grown: if it is still being recorded or copied, wait until that has ended."

_made: ContextVar[list[Source] | None] = ContextVar("made", default=None)


@contextmanager
def sources_made() -> Iterator[list[Source]]:
    """The files and folders on a disk that are taken as a `Source` inside."""
    sources: list[Source] = []
    token = _made.set(sources)
    try:
        yield sources
    finally:
        _made.reset(token)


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
    """Windows and macOS ignore letter case, and macOS how accents are stored, so files from
    there may differ in those."""
    folder, name = os.path.split(path)
    if os.path.lexists(path) or not os.path.isdir(folder):
        return path
    wanted = composed(name).lower()
    found = [other for other in os.listdir(folder) if composed(other).lower() == wanted]
    return os.path.join(folder, found[0]) if len(found) == 1 else path


def _stamp(path: str) -> tuple[int, ...]:
    if os.path.isdir(path):
        markers = (os.path.join(path, marker) for marker in ZARR_MARKERS)
        if (marker := next(filter(os.path.exists, markers), None)) is None:
            return 0, 0, os.stat(path).st_ino  # files may join it; readers watch those they read
        path = marker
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
        given = os.path.abspath(os.path.expanduser(path))
        if pointer := causes.pointer_at(given):
            kind = FormatError if os.path.exists(full) else MissingFileError
            raise kind(f"{name}: it is {pointer}")
        try:
            mode = os.stat(full).st_mode
            source = cls(full, name, _stamp(full), stat.S_ISDIR(mode), given)
        except (FileNotFoundError, NotADirectoryError):
            raise MissingFileError(f"{name}: there is no such file. Check the path.") from None
        except OSError as error:
            raise FormatError(f"{name}: {error.strerror}. Check the path and its rights.") from None
        if not (source.is_folder or stat.S_ISREG(mode)):
            raise FormatError(f"{name}: this is a pipe or device. Save its content to a file.")
        if not source.is_folder and source.size == 0:
            raise FormatError(f"{name}: the file is empty (0 bytes). Copy or export it again.")
        if (made := _made.get()) is not None:
            made.append(source)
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

    def member_part(self, name: str, span: range) -> bytes | None:
        """As `member`, but only those bytes of ``span`` that it has."""
        path = os.path.join(self.path, name)
        if not os.path.isfile(path):
            return None
        with open(path, "rb") as file:
            file.seek(span.start)
            return file.read(min(len(span), os.fstat(file.fileno()).st_size))

    def children(self, key: str) -> list[str]:
        """The names in a folder inside this one."""
        folder = os.path.join(self.path, key)
        if key and os.path.islink(folder) and is_inside(os.path.realpath(folder), self.path):
            raise FormatError(f"{key} is a link within it, which can form a cycle. Remove that.")
        return sorted(name for name in os.listdir(folder) if not is_litter(name))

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
        return Source.at(path) if os.path.isfile(path) or causes.pointer_at(path) else None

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
            error = replaced(self.name)
            raise FormatError(f"{error} {_WAIT}") if self._has_grown() else error

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn whatever a format library raises into a `FormatError` that names this file."""
        with about(self.name):
            try:
                yield
            except FormatError as error:
                if _BLAME.search(str(error)) and (cause := self._hidden_cause()):
                    raise FormatError(cause) from error
                raise
            except (XdimsError, Warning):
                raise
            except Exception as error:
                raise FormatError(self._hidden_cause() or causes.explained(what, error)) from error

    def _hidden_cause(self) -> str | None:
        """What makes a sound file or folder look damaged."""
        if not self.is_local:
            return None
        if self.is_folder:
            return causes.pointer_below(self.path)
        return causes.GROWING if self._has_grown() else None

    def _has_grown(self) -> bool:
        try:
            size, _, inode = _stamp(self.path)
        except OSError:
            return False
        return not self.is_folder and inode == self.stamp[2] and size > self.size
