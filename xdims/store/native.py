"""What Zarr and netCDF themselves see: safe names, and the attrs that any reader can take."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xdims.store import tagged
from xdims.store.codecs import is_safe_text

VERSION_ATTR = "xdims_format_version"
MANIFEST_ATTR = "xdims_encoding"
#: On a Zarr store's root, in place of consolidated metadata: the group that is being swapped in.
CHANGING_ATTR = "xdims_changing"

#: Attrs that xarray, netCDF or HDF5 would act on, or refuse. So would any that starts with _.
_RESERVED = {
    *(VERSION_ATTR, MANIFEST_ATTR, "coordinates", "scale_factor", "add_offset", "missing_value"),
    *("dtype", "bounds", "least_significant_digit", CHANGING_ATTR),
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
}
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json", re.IGNORECASE)
_MAX_NAME_BYTES = 200
_MATLAB_RESERVED = (
    "break case catch classdef continue else elseif end for function global if otherwise parfor "
    "persistent return spmd switch try while xdims_attrs xdims_dims xdims_encoding"
)


@dataclass(frozen=True)
class Array:
    """A stored array. ``data`` is NumPy or dask, or when reading it may be a `FileArray`."""

    dims: tuple[str, ...]
    data: Any
    attrs: dict[str, Any]
    chunks: tuple[int, ...]
    #: Whether it shows, short of reading its values, that another program may have written some.
    looks_edited: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class Group:
    attrs: dict[str, Any]
    arrays: dict[str, Array]
    children: dict[str, Group] = field(default_factory=dict)
    #: Whether the store's root lists another group in its place.
    is_stranger: bool = False

    def digest(self) -> str:
        """A summary of the arrays' metadata, to notice that another program changed them."""
        summary = [
            [name, array.dims, array.data.shape, _kind(array.data.dtype), canonical(array.attrs)]
            for name, array in sorted(self.arrays.items())
        ]
        return hashlib.blake2b(repr(summary).encode(), digest_size=8).hexdigest()


def _kind(dtype: np.dtype) -> str:
    return "text" if dtype.kind in "OUT" else dtype.name


def canonical(attrs: Mapping[str, object]) -> str:
    """Attrs in a form that does not change on the way through either format."""
    return tagged.dumps(
        [
            [key, tagged.pack(np.ravel(np.array(attrs[key], object)).tolist())]
            for key in sorted(attrs)
        ]
    )


def _cleaned(name: Hashable, spaces: bool) -> str:
    text = unicodedata.normalize("NFC", str(name))
    text = re.sub(r"[^\w.+@()\[\]=, -]" if spaces else r"[^\w.+@()\[\]=,-]", "_", text)
    text = text.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    if not re.match(r"[^\W_]|_(?!_|nc)", text, re.IGNORECASE) or _DEVICES.fullmatch(text):
        text = "x" + text
    return unicodedata.normalize("NFC", text + "_" if text[-1] in ". " else text)


def _identifier(name: Hashable) -> str:
    """With room for a number within MATLAB's 63 characters."""
    text = re.sub(r"\W", "_", str(name), flags=re.ASCII)
    return (text if text[:1].isalpha() else "x" + text)[:58]


class Names:
    """Hands out names that are safe as a file name anywhere and in netCDF, or else in MATLAB.

    A name keeps its stored form across a whole tree, so that inherited dims still match.
    """

    def __init__(self, format: str) -> None:
        self._stored: dict[Hashable, str] = {}
        self._matlab = format == "mat"
        self._taken: set[str] = set(_MATLAB_RESERVED.split() if self._matlab else ())

    def _key(self, name: str) -> str:
        return name if self._matlab else name.casefold()  # some file systems ignore case

    def reserve(self, wanted: Mapping[Hashable, bool]) -> None:
        """``wanted`` says which names may hold spaces. Those safe as they are go first."""
        cleaned = {
            name: _identifier(name) if self._matlab else _cleaned(name, spaces)
            for name, spaces in wanted.items()
        }
        for name in sorted(cleaned, key=lambda name: cleaned[name] != name):
            self._stored[name] = self.fresh(cleaned[name])

    def fresh(self, name: str) -> str:
        stored, number = name, 1
        while self._key(stored) in self._taken:
            number += 1
            stored = f"{name}_{number}"
        self._taken.add(self._key(stored))
        return stored

    def __getitem__(self, name: Hashable) -> str:
        return self._stored[name]


def shown(attrs: Mapping[Hashable, object]) -> dict[str, Any]:
    """The attrs that are also stored natively, for readers without xdims."""
    found = {}
    for key, value in attrs.items():
        if not isinstance(key, str) or key in _RESERVED or key.startswith("_"):
            continue
        if _cleaned(key, spaces=True) != key or (plain := _plain(value)) is None:
            continue
        # Other readers would decode "days since …" as dates.
        if key != "units" or (isinstance(plain, str) and "since" not in plain):
            found[key] = plain
    return found


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [
            None if isinstance(item, list | tuple | np.ndarray) else _plain(item) for item in value
        ]
        kinds = set(map(type, items))
        return items if len(kinds) == 1 and kinds <= {int, float, str} else None
    if isinstance(value, str):
        return value if is_safe_text(value) else None
    if isinstance(value, int):
        return int(value) if abs(value) < 2**63 else None
    return value if isinstance(value, float) and np.isfinite(value) else None
