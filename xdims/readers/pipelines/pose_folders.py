"""A folder of pose files, each of which is a group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from os.path import splitext

import xarray as xr

from xdims.errors import XdimsError
from xdims.files.source import Source
from xdims.readers.contract import Request, find_group
from xdims.readers.groups import Groups, announce, rename_axes
from xdims.readers.pipelines.parts import names_in, part

_MARKS = ("DLC", "DeepCut", ".analysis")
_HEADINGS = (b"scorer", b"track,frame_idx,")


def results_in(folder: Source) -> dict[str, str]:
    """Each result's file, by its stem. A CSV beside an .h5 of the same name is its export."""
    names = names_in(folder)
    tables = [name for name in names if name.endswith(".csv") and _is_pose(folder, name)]
    stores = [x for x in names if x.endswith(".h5") and any(mark in x for mark in _MARKS)]
    return {splitext(name)[0]: name for name in (*tables, *stores)}


def _is_pose(folder: Source, name: str) -> bool:
    """Lightning Pose and Anipose name a file after its video, so only its header can tell."""
    try:
        head = part(folder, name).head(1024)
    except (OSError, XdimsError):
        return False
    return head.startswith(_HEADINGS) or b"_ncams," in head


@dataclass(frozen=True)
class Results:
    folder: Source
    files: dict[str, str]
    load: Callable[[Source], xr.Dataset]
    request: Request

    def _one(self, stem: str) -> xr.Dataset:
        return self.load(part(self.folder, self.files[stem]))

    def is_single(self) -> bool:
        return len(self.files) == 1

    def nodes(self) -> dict[str, xr.Dataset]:
        if self.is_single():
            return {"": self.dataset(None)}
        found = {"": xr.Dataset()} | {stem: self._one(stem) for stem in self.files}
        return Groups(found, self.request).nodes()

    def dataset(self, group: str | None) -> xr.Dataset:
        return rename_axes(self._chosen(group), self.request.dims)

    def _chosen(self, group: str | None) -> xr.Dataset:
        if group:
            is_file = group.endswith((".csv", ".h5"))
            return self._one(find_group(splitext(group)[0] if is_file else group, self.files))
        stores = [stem for stem, name in self.files.items() if name.endswith(".h5")]
        main = stores or list(self.files)
        if len(main) > 1:
            return announce(xr.Dataset(), list(self.files))
        rest = [stem for stem in self.files if stem not in main]
        return announce(self._one(main[0]), rest) if rest else self._one(main[0])
