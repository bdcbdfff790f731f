"""A zipped Zarr store, read as if it were its folder."""

from __future__ import annotations

import posixpath
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from xdims.errors import FormatError
from xdims.files.source import ZARR_MARKERS, Source
from xdims.model import limits


@dataclass(frozen=True)
class _Zipped(Source):
    """Unlike other sources it holds a handle, so it stays within `as_folder`."""

    archive: zipfile.ZipFile = field(repr=False)
    top: str

    def member(self, name: str) -> bytes | None:
        try:
            info = self.archive.getinfo(posixpath.join(self.top, name))
        except KeyError:
            return None
        limits.spend(info.file_size)
        return self.archive.read(info)

    def children(self, key: str) -> list[str]:
        return sorted(self._folders.get(posixpath.join(self.top, key).rstrip("/"), ()))

    @cached_property
    def _folders(self) -> dict[str, set[str]]:
        """From the files' paths, as an archive need not list its folders."""
        found: dict[str, set[str]] = {}
        for path in self.archive.namelist():
            while path:
                path, _, name = path.rpartition("/")
                found.setdefault(path, set()).update([name] if name else [])
        return found


@contextmanager
def as_folder(source: Source) -> Iterator[Source]:
    """A folder as it is. In an archive, the store may lie at the top or in a folder."""
    if source.is_folder:
        yield source
        return
    with source.open() as raw, zipfile.ZipFile(raw) as archive:
        paths = (path.rpartition("/") for path in archive.namelist())
        nodes = {folder for folder, _, name in paths if name in ZARR_MARKERS}
        top = min(nodes, key=len, default=None)
        if top is None or not all(f"{node}/".startswith(top and f"{top}/") for node in nodes):
            raise FormatError("it holds no Zarr store, or several. Unpack it, and open one.")
        yield _Zipped(source.path, source.name, source.stamp, True, source.given, archive, top)
