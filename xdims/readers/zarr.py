"""Zarr 2 and 3, ours or anyone's, with or without the names of dims."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from xdims.errors import FormatError
from xdims.files.source import ZARR_MARKERS, Source, is_inside
from xdims.model import limits
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups
from xdims.readers.nested.contents import Nested
from xdims.readers.nested.values import Attribute, Described, Table, Unreadable


def _probe(source: Source) -> Evidence:
    marked = any(os.path.isfile(os.path.join(source.path, name)) for name in ZARR_MARKERS)
    return Evidence.CONTAINER if marked else Evidence.NONE


def _json(folder: str, name: str) -> dict[str, Any] | None:
    try:
        with open(os.path.join(folder, name), "rb") as file:
            return dict(json.load(file))
    except (FileNotFoundError, NotADirectoryError):
        return None


def _walk(source: Source, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each node's metadata, as plain JSON, so that no codec is built before it is vetted."""
    limits.check_nesting(key.count("/"))
    limits.spend(objects=1)
    folder = os.path.join(source.path, key)
    if os.path.islink(folder.rstrip("/\\")) and is_inside(os.path.realpath(folder), source.path):
        raise FormatError(f"{key} is a link within the store, which can form a cycle. Remove it.")
    metadata = next(filter(None, (_json(folder, name) for name in ZARR_MARKERS)), None)
    if metadata is None:
        return
    metadata.setdefault("attributes", _json(folder, ".zattrs") or {})
    yield key, metadata
    if "shape" not in metadata:
        for name in sorted(os.listdir(folder)):
            yield from _walk(source, f"{key}/{name}" if key else name)


def _is_pickled(metadata: dict[str, Any]) -> bool:
    codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
    return "pickle" in json.dumps(codecs).lower()


def _dim_names(metadata: dict[str, Any]) -> list[str | None]:
    return list(
        metadata.get("dimension_names") or metadata["attributes"].get("_ARRAY_DIMENSIONS") or ()
    )


def _is_labelled(metadata: dict[str, Any]) -> bool:
    names = _dim_names(metadata)
    return len(names) == len(metadata["shape"]) and all(names) and not _is_pickled(metadata)


def _array(source: Source, key: str, metadata: dict[str, Any]) -> Any:
    import zarr

    from xdims.store.zarr import ZarrArray

    if _is_pickled(metadata):
        return Unreadable("stored with the pickle codec, which could run the file's code")
    try:
        opened = zarr.open_array(source.path, path=key, mode="r")
    except (ValueError, TypeError, KeyError) as error:
        return Unreadable(f"Zarr cannot decode it: {str(error)[:80]}")
    attrs = {k: v for k, v in metadata["attributes"].items() if k != "_ARRAY_DIMENSIONS"}
    dtype = np.dtype(opened.dtype)
    array = ZarrArray(
        source, key or "the array", opened.shape, dtype, key, metadata, complete=False
    )
    if dtype.names:
        values = array.load()
        return Table({name: values[name] for name in dtype.names}, values.shape, attrs)
    data = array.lazy(opened.chunks) if dtype.kind in "biufcmM" else array.load()
    return Described(data, attrs, _dim_names(metadata))


def _unlabelled(source: Source, nodes: dict[str, dict[str, Any]]) -> Any:
    content: dict[str, Any] = {}
    for key, metadata in nodes.items():
        if "shape" in metadata:
            content[key] = _array(source, key, metadata)
        else:
            content[key] = {name: Attribute(v) for name, v in metadata["attributes"].items()}
        if key:
            parent, _, name = key.rpartition("/")
            if name in content[parent]:
                content[parent][f"{name}_attr"] = content[parent].pop(name)
            content[parent][name] = content[key]
    return content[""]


def _read(source: Source, request: Request) -> Contents:
    from xdims.readers import labelled
    from xdims.store import decoding, native, zarr

    if not _probe(source):
        raise FormatError(
            f"it is no Zarr store, which is a folder that holds {' or '.join(ZARR_MARKERS)}. "
            "Give the store's own folder, unpacked."
        )
    root = zarr.root_metadata(source)
    if native.VERSION_ATTR in root.get("attributes", ()):
        decoding.check_version(root["attributes"])
        if own := labelled.own_nodes(lambda: zarr.read(source, root)):
            return Groups(own, request)
    nodes = dict(_walk(source))
    arrays = [metadata for metadata in nodes.values() if "shape" in metadata]
    if "shape" not in nodes[""] and all(map(_is_labelled, arrays)):
        return Groups(labelled.foreign_nodes(source, "zarr", consolidated=False), request)
    return Nested(_unlabelled(source, nodes), request)


READERS = (Reader("zarr", (".zarr",), _probe, _read),)
