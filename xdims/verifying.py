"""`verify`: read all of a store, and list what is damaged."""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xdims.errors import FormatError, MissingFileError, NetworkError, cause_of, listing
from xdims.files.hdf5 import check_heaps, root_attr_names
from xdims.files.lazy import FileArray
from xdims.files.source import PathLike, Source
from xdims.model.threads import thread_count
from xdims.opening import open_tree, source_at
from xdims.schema.report import Problem, Report
from xdims.store import codecs, decoding, native, tagged

if TYPE_CHECKING:
    import dask.array as da

_CHANGED = "it was edited, or copied in part over an older store."


def verify(path: PathLike, *, storage_options: Mapping[str, object] | None = None) -> Report:
    """Read every chunk of a Zarr or netCDF store from `save`, against its checksum.

    Use it after copying or archiving a store, before deleting the original. Any other file is read
    whole, which shows only the damage that its format can show.

    Parameters
    ----------
    path : path or URL
        It is never written to.
    storage_options : mapping, optional
        For a URL; they go to fsspec.

    Returns
    -------
    Report
        One of its ``problems`` for each variable that is damaged. For a file without checksums
        from xdims, ``skipped`` says so.

    Raises
    ------
    FormatError
        If the file is missing or cannot be fetched. Damage is reported, not raised.

    Examples
    --------
    >>> import os
    >>> import numpy as np
    >>> import xdims
    >>> ds = xdims.from_dict({"time_s": np.arange(100) / 100, "lfp": np.ones(100)})
    >>> xdims.save(ds, "copy.zarr")
    >>> print(xdims.verify("copy.zarr"))
    ok
    >>> os.remove("copy.zarr/lfp/c/0")  # as an interrupted copy would leave it
    >>> [problem.where for problem in xdims.verify("copy.zarr").problems]
    ['lfp']
    """
    try:
        source = source_at(path, storage_options)
        with source.reading("it"):
            stale = tuple(_summary_problems(source))
            if (root := _own_root(source)) is not None:
                decoding.check_version(root.attrs)
                return Report((*_group_problems(source, root, ""), *stale))
        tree = open_tree(path, storage_options=storage_options)
        problems = tuple(_read_problems(tree, source.name))
    except (MissingFileError, NetworkError):
        raise
    except FormatError as error:
        return Report((Problem("the whole file", cause_of(error, os.fspath(path))),))
    unchecked = Problem("checksums", "it is no Zarr or netCDF store of xdims.")
    return Report((*stale, *problems), skipped=(unchecked,))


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
    children = decoding.child_names(group, manifest)
    decoding.check_version(group.attrs)
    if decoding.is_edited(group, manifest):
        message = "its arrays are not those that were saved: it was edited or damaged."
        yield Problem(path or "/", message)
    records = {record.get("stored"): record for record in manifest.get("variables", ())}
    for stored, array in group.arrays.items():
        record = records.get(stored, {"name": stored})
        where = f"{path}{tagged.unpack(record['name'])}"
        damage = list(_chunk_problems(where, array.data, array.chunks, source.name))
        yield from damage
        if not damage and _is_changed(array, record, source.is_folder):
            yield Problem(where, f"its values are not those that were saved: {_CHANGED}")
    for stored, child in group.children.items():
        yield from _group_problems(source, child, f"{path}{children.get(stored, stored)}/")


def _is_changed(array: native.Array, record: codecs.Record, is_zarr: bool) -> bool:
    """What sound checksums do not show."""
    if (labels := decoding.formula_labels(record)) is None:
        return is_zarr and (array.data.is_stranger() or array.looks_edited())
    parts = (slice(start, start + 2**20) for start in range(0, len(labels), 2**20))
    return not all(np.array_equal(array.data[part], labels[part]) for part in parts)


def _summary_problems(source: Source) -> Iterator[Problem]:
    """Where a Zarr store's consolidated metadata and its nodes' own files disagree."""
    from xdims.store import zarr

    root = zarr.root_metadata(source) if source.is_folder else {}
    if native.VERSION_ATTR not in root.get("attributes", ()) or not root.get(zarr.SUMMARY):
        return
    summary = zarr.summary_of(root)
    found = dict(zarr.walk(source)) if source.is_local else {}
    for key in sorted({*summary, *found}):
        own = found.get(key) or zarr.own_metadata(source, key)
        if own is None:
            yield Problem(key, "its zarr.json, which other programs read, is missing or damaged.")
        elif _shape_and_attrs(own) != _shape_and_attrs(summary.get(key, {})):
            yield Problem(key, f"its zarr.json differs from the consolidated metadata: {_CHANGED}")


def _shape_and_attrs(node: Mapping[str, object]) -> str:
    return json.dumps([node.get("shape"), node.get("attributes") or {}], sort_keys=True)


def _chunk_problems(
    where: str, data: FileArray | da.Array, grain: tuple[int, ...], name: str
) -> Iterator[Problem]:
    counts = [-(-size // step) for size, step in zip(data.shape, grain, strict=True)]

    def fault(place: tuple[int, ...]) -> str | None:
        region = tuple(slice(i * n, i * n + n) for i, n in zip(place, grain, strict=True))
        try:
            np.asarray(data[region])
        except NetworkError:  # which says nothing of the chunk
            raise
        except FormatError as error:
            return cause_of(error, name)
        return None

    places = list(itertools.product(*map(range, counts)))
    with ThreadPoolExecutor(thread_count()) as pool:
        causes = list(pool.map(fault, places))
    faults = {at: cause for at, cause in zip(places, causes, strict=True) if cause}
    if faults:
        which = listing((".".join(map(str, at)) or "0" for at in faults), 10)
        count = f"{len(faults)} of {math.prod(counts)} chunks are damaged ({which})"
        yield Problem(where, f"{count}. The first: {next(iter(faults.values()))}")


def _read_problems(tree: xr.DataTree, file: str) -> Iterator[Problem]:
    for node in tree.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            if variable.chunks is not None:
                where = f"{node.path}/{name}".lstrip("/")
                yield from _chunk_problems(where, variable.data, variable.data.chunksize, file)
