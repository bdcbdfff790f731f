"""Which BIDS sidecars apply to a recording, by the inheritance rule, and what they hold."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from xdims.errors import FormatError, listing, warn
from xdims.files.source import Source
from xdims.files.text import decode_text
from xdims.readers.tables.reading import Style, read_table

_RECORDING = re.compile(r"(sub-.+)_(ieeg|eeg|meg|emg|nirs)\.\w+(?:\.gz)?", re.I)
_NUMBERS = "onset duration response_time sample x y z size".split()
_KNOWN = (*_NUMBERS, *"name type units status group trial_type".split())


def _entities(stem: str) -> dict[str, str]:
    """A part that is no ``key-value`` gets an empty value, so that it matches no recording."""
    return dict(part.partition("-")[::2] for part in stem.split("_") if part)


class Sidecars:
    def __init__(self, path: Path, stem: str, kind: str) -> None:
        self.entities = {key: value for key, value in _entities(stem).items() if value}
        self.kind = kind.lower()
        folders = list(path.parents)[:4]
        subject = f"sub-{self.entities.get('sub')}"
        depth = next((i + 2 for i, folder in enumerate(folders[:3]) if folder.name == subject), 1)
        #: From the dataset's root down to the recording's own folder.
        self.levels = [sorted(folder.iterdir()) for folder in folders[:depth][::-1]]

    @classmethod
    def of(cls, source: Source) -> Sidecars | None:
        """None if it has no BIDS name."""
        path = Path(source.given)
        match = _RECORDING.fullmatch(path.name)
        return cls(path, *match.groups()) if match and source.is_local else None

    def find(self, ending: str) -> dict[str | None, list[Path]]:
        """For each space, the files that apply, from the most general to the most specific."""
        ranked: dict[str | None, list[tuple[int, int, Path]]] = {}
        for depth, paths in enumerate(self.levels):
            for path in paths:
                if f"_{path.name}".lower().endswith(f"_{ending}"):
                    own = _entities(path.name[: -len(ending)])
                    space = own.pop("space", None)
                    if own.items() <= self.entities.items():
                        ranked.setdefault(space, []).append((depth, len(own), path))
        for found in ranked.values():
            best = max(found)[:2]
            if len(tied := [path.name for *rank, path in found if tuple(rank) == best]) > 1:
                warn(f"{listing(tied)} apply to it alike, and the last is used. Keep only one.")
        return {space: [path for *_, path in sorted(found)] for space, found in ranked.items()}

    def table(self, ending: str, key: str, space: str | None = None) -> pd.DataFrame | None:
        """Tables are not merged: the most specific one is all that counts."""
        if not (paths := self.find(ending).get(space)):
            return None
        file = Source.at(paths[-1])
        style = Style(
            known=_KNOWN, labels=("name", "trial_type"), literal_except=_NUMBERS, is_sidecar=True
        )
        frame = read_table(file, style).frame
        if key not in frame:
            raise FormatError(f"{file.name}: it has no column {key!r}, only {listing(frame)}.")
        if key == "name" and not frame[key].is_unique:
            twice = frame[key][frame[key].duplicated()]
            if ending == "electrodes.tsv":  # several arrays may use the same names
                warn(f"{file.name} is left out, as it lists {listing(twice, 5)} twice.")
                return None
            raise FormatError(f"{file.name}: it lists {listing(twice)} twice. Keep one row each.")
        if key == "onset" and frame[key].dtype.kind not in "if":
            raise FormatError(f"{file.name}: its onsets are not all numbers. Mend them.")
        return frame

    def metadata(self, ending: str, space: str | None = None) -> dict[str, Any]:
        """The keys of every level. A more specific file overrides the others."""
        merged: dict[str, Any] = {}
        for file in map(Source.at, self.find(ending).get(space, [])):
            with file.reading("it as JSON"):
                merged |= json.loads(decode_text(file.content()), strict=False)
        return merged
