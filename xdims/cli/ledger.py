"""What each output of `convert` was made from, so that a later run can skip or replace it."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from xdims.files.names import is_litter
from xdims.files.source import Source, is_inside
from xdims.files.urls import is_url
from xdims.opening import source_at

_FOLDER = ".xdims-converted"
#: A file of the same stem and one of these suffixes changes the result by being there at all.
_SIDECARS = (".xml", ".meta", ".fdt", ".eeg", ".dat", ".vhdr", ".vmrk", ".nev")


def is_output(path: str, folder: str) -> bool:
    is_here = not is_url(path) and is_inside(path, os.path.abspath(folder))
    return is_here and Path(folder, _FOLDER, f"{Path(path).name}.json").exists()


class Entry:
    """One output in ``folder``: what the last run noted of it, against how things are now."""

    def __init__(self, source: Source, folder: str, name: str, settings: object) -> None:
        self.target = os.path.join(folder, name)
        self._source, self._folder = source, folder
        self._file = Path(folder, _FOLDER, f"{name}.json")
        self._last: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            self._last = json.loads(self._file.read_text(encoding="utf-8"))
        self._now: dict[str, Any] = {
            "origin": _digest(source.given),
            "source": _relative(source.given, folder) if source.is_local else None,
            "input": _digest([settings, _state(source)]),
            "others": [],
        }
        self.added_groups = _added_groups(self.target)
        self._found = self._output() if os.path.exists(self.target) else None

    def is_ours(self) -> bool:
        """Whether the output is from this source, and as it was written but for added groups."""
        if self._found is None:
            return False
        key = "arrays" if self.added_groups else "output"
        return self._last.get(key) == self._found[key] and self._is_same_source()

    def is_current(self) -> bool:
        """Whether the options, the source and the other files that it takes are unchanged."""
        return self._is_same("input") and self._last.get("others", []) == self._now["others"]

    def takes_others(self) -> bool:
        """Whether only opening the source tells which files it takes now."""
        return self._last.get("others") != [] or _is_bids(Path(self._source.given))

    def _is_same(self, key: str) -> bool:
        return self._last.get(key) == self._now[key]

    def was_begun_by(self, run: str) -> bool:
        return self._last.get("run") == run

    def note_read(self, paths: Iterable[str]) -> None:
        """Readers also take files that the source names, or that lie near it."""
        given = self._source.given
        others = sorted({Path(path) for path in paths if not is_inside(path, given)})
        self._now["others"] = [list(stat) for stat in _stats(others)]

    def note_begun(self, run: str) -> None:
        self._write(self._last | {"run": run})

    def note_done(self) -> None:
        self._write(self._now | self._output())

    def note_skipped(self) -> None:
        """It may have moved, or be from a version that noted less."""
        if (now := self._now | (self._found or {})) != self._last:
            with suppress(OSError):  # results that are complete may be read-only
                self._write(now)

    def _write(self, content: dict[str, Any]) -> None:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        draft = self._file.with_suffix(".new")
        draft.write_text(json.dumps(content), encoding="utf-8")
        draft.replace(self._file)

    def _output(self) -> dict[str, str]:
        """Adding a group leaves "arrays" as it is."""
        target = source_at(self.target)
        added = [os.path.join(target.given, key) for key in ("zarr.json", *self.added_groups)]
        arrays = _stats(_files(Path(target.given), without=added))
        return {"output": _digest(_state(target)), "arrays": _digest(arrays)}

    def _is_same_source(self) -> bool:
        """Whether it lies where it did, or has moved unchanged."""
        if self._is_same("origin"):
            return True
        if not (before := self._last.get("source")):
            return False
        has_left = not os.path.lexists(os.path.abspath(os.path.join(self._folder, before)))
        return before == self._now["source"] or (has_left and self._is_same("input"))


def _added_groups(path: str) -> list[str]:
    if not os.path.isdir(path):
        return []
    from xdims.store import zarr

    return zarr.added_groups(source_at(path))


def _relative(path: str, start: str) -> str:
    """It stays the same when a folder above both is renamed."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:  # on another drive
        return path


def _digest(value: object) -> str:
    return hashlib.blake2b(json.dumps(value, default=str).encode(), digest_size=16).hexdigest()


def _files(path: Path, without: Collection[str] = ()) -> list[Path]:
    if not path.is_dir():
        return [path]
    inner = sorted(path.rglob("*"))
    return [file for file in inner if not any(map(file.is_relative_to, without))]


def _stats(files: list[Path]) -> list[tuple[str, int, int]]:
    files = [file for file in files if not is_litter(file) and file.is_file()]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _state(source: Source) -> object:
    """The size and time of all its files, and of those beside it that may be its sidecars."""
    if not source.is_local:
        return source.stamp
    path = Path(source.given)
    return _stats(_files(path) if source.is_folder else [path, *_sidecars(path)])


def _is_bids(path: Path) -> bool:
    return path.name.startswith("sub-")


def _sidecars(path: Path) -> list[Path]:
    spellings = ((path.with_suffix(x), path.with_suffix(x.upper())) for x in _SIDECARS)
    found = [lower if lower.exists() else upper for lower, upper in spellings]
    if _is_bids(path):
        found += sorted(x for x in path.parent.iterdir() if x.suffix in (".tsv", ".json"))
    return found
