"""`verify`: read all of a store, and list what is damaged."""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from xdims.errors import FormatError, MissingFileError, NetworkError, cause_of, listing
from xdims.files.hdf5 import check_heaps, root_attr_names
from xdims.files.source import PathLike, Source
from xdims.model.threads import thread_count
from xdims.opening import open_tree, source_at
from xdims.schema.report import Problem, Report
from xdims.store import decoding, native, tagged


def verify(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Report:
    """Read every chunk of a Zarr or netCDF store from `save`, against its checksum.

    Any other file is read whole, which shows only the damage that its format can show.

    Returns
    -------
    Report
        One of its ``problems`` for each variable that is damaged.
    """
    try:
        source = source_at(path, storage_options)
        with source.reading("it"):
            if (root := _own_root(source)) is not None:
                decoding.check_version(root.attrs)
                return Report(tuple(_group_problems(source, root, "")))
        problems = tuple(
            _any_problems(open_tree(path, storage_options=storage_options), source.name)
        )
    except (MissingFileError, NetworkError):
        raise
    except FormatError as error:
        return Report((Problem("the whole file", cause_of(error, os.fspath(path))),))
    return Report(problems, (Problem("checksums", "it is no Zarr or netCDF store of xdims."),))


def _own_root(source: Source) -> native.Group | None:
    from xdims.store import netcdf, zarr

    if not source.is_folder:
        if not source.is_local or native.VERSION_ATTR not in root_attr_names(source):
            return None
        check_heaps(source)
        return netcdf.read(source)
    metadata = zarr.root_metadata(source)
    if native.VERSION_ATTR in metadata.get("attributes", ()):
        with suppress(decoding.EditedError):
            return zarr.read(source, metadata)
    return None


def _group_problems(source: Source, group: native.Group, path: str) -> Iterator[Problem]:
    manifest = json.loads(group.attrs.get(native.MANIFEST_ATTR, "{}"))
    children = manifest.get("children", {})
    if manifest.get("digest") != group.digest() or children.keys() != group.children.keys():
        message = "its arrays are not those that were saved: it was edited or damaged."
        yield Problem(path or "/", message)
    names = {x.get("stored"): tagged.unpack(x["name"]) for x in manifest.get("variables", ())}
    for stored, array in group.arrays.items():
        where = f"{path}{names.get(stored, stored)}"
        yield from _chunk_problems(where, array.data, array.chunks, source.name)
        if source.is_folder and not _is_json(source.member(f"{array.data.key}/zarr.json")):
            yield Problem(where, "its zarr.json, which other programs read, is missing or damaged.")
    for stored, child in group.children.items():
        yield from _group_problems(source, child, f"{path}{children.get(stored, stored)}/")


def _is_json(content: bytes | None) -> bool:
    try:
        return isinstance(json.loads(content or b""), dict)
    except ValueError:
        return False


def _chunk_problems(where: str, data: Any, grain: tuple[int, ...], name: str) -> Iterator[Problem]:
    counts = [-(-size // step) for size, step in zip(data.shape, grain, strict=True)]

    def fault(place: tuple[int, ...]) -> str | None:
        try:
            np.asarray(
                data[tuple(slice(i * n, i * n + n) for i, n in zip(place, grain, strict=True))]
            )
        except FormatError as error:
            return cause_of(error, name)
        return None

    places = list(itertools.product(*map(range, counts)))
    with ThreadPoolExecutor(thread_count()) as pool:
        faults = {
            at: cause for at, cause in zip(places, pool.map(fault, places), strict=True) if cause
        }
    if faults:
        which = listing((".".join(map(str, at)) or "0" for at in faults), 10)
        count = f"{len(faults)} of {math.prod(counts)} chunks are damaged ({which})"
        yield Problem(where, f"{count}. The first: {next(iter(faults.values()))}")


def _any_problems(tree: Any, file: str) -> Iterator[Problem]:
    for node in tree.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            if variable.chunks is not None:
                where = f"{node.path}/{name}".lstrip("/")
                yield from _chunk_problems(where, variable.data, variable.data.chunksize, file)
