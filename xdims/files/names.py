"""File names as other systems leave them."""

from __future__ import annotations

import os
import unicodedata

_LITTER = (".DS_Store", "__MACOSX", "Icon\r", ".localized", "Thumbs.db", "desktop.ini")


def is_litter(path: str | os.PathLike[str]) -> bool:
    """Whether Finder or Explorer left it behind."""
    name = os.path.basename(path)
    return name.startswith("._") or name in _LITTER


def composed(name: str) -> str:
    """As it is typed. macOS may store an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)
