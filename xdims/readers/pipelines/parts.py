"""The parts of a pipeline's output: the files of a folder, and the errors about them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from xdims.errors import FormatError
from xdims.files.lazy import FlatArray
from xdims.files.names import is_litter
from xdims.files.source import Source
from xdims.readers.arrays.numpy import next_array, read_header


def names_in(folder: Source, inside: str = "") -> list[str]:
    """The sorted names in a folder or its subfolder, less what macOS leaves there.

    There are none for a file, a URL or a folder that cannot be listed, so a probe may ask.
    """
    if not (folder.is_folder and folder.is_local):
        return []
    try:
        names = os.listdir(os.path.join(folder.path, inside))
    except OSError:
        return []
    return sorted(name for name in names if not is_litter(name))


def part(folder: Source, name: str) -> Source:
    """The file or subfolder at ``name``, a path within the folder."""
    path = os.path.join(folder.path, name)
    if not os.path.exists(path):
        raise missing(name)
    if os.path.isfile(path) and not os.path.getsize(path):
        raise FormatError(f"{name} is empty (0 bytes). Copy or export it again.")
    found = Source.at(path)
    return Source(found.path, name, found.stamp, found.is_folder, found.given)


def npy(folder: Source, name: str, *, trusted: bool = False) -> Any:
    """The array in a ``.npy``: a dask array if it is large, and allow-listed if it is a pickle."""
    file = part(folder, name)
    with file.reading("it as npy"), file.open() as handle:
        return next_array(file, handle, trusted)


def npy_on_disk(folder: Source, name: str) -> FlatArray:
    """The numbers in a ``.npy``, unread, for code that slices them a block at a time."""
    file = part(folder, name)
    with file.reading("it as npy"), file.open() as handle:
        shape, fortran, dtype = read_header(handle, file.size)
        if dtype.kind not in "biuf":
            raise FormatError(f"it holds {dtype}, where numbers belong. Export it again.")
        return FlatArray(file, "it", shape, dtype.newbyteorder("="), dtype, handle.tell(), fortran)


def missing(name: str, what: str = "", option: str | None = None) -> FormatError:
    """The error for an absent part. ``what`` it holds, and the ``option`` that stands in."""
    holds = f", which holds {what}," if what else ""
    instead = f", or pass {option}=" if option else ""
    return FormatError(f"{name}{holds} is missing. Copy it from the tool's output{instead}.")


def check_lengths(what: str, lengths: Mapping[str, int]) -> None:
    """Fail unless all parts, by name, have the same count of ``what``, such as "spikes"."""
    names = list(lengths)
    for name in names[1:]:
        if lengths[name] != lengths[names[0]]:
            raise FormatError(
                f"{names[0]} has {lengths[names[0]]:,} {what}, but {name} has {lengths[name]:,}. "
                "They may come from different runs: copy or export them together."
            )
