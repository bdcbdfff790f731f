"""Zarr 2 and 3, ours or anyone's, with or without the names of dims."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xdims.errors import FormatError, listing, warn
from xdims.files.lazy import FileArray, Region
from xdims.files.source import ZARR_MARKERS, Source
from xdims.model import limits
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups
from xdims.readers.nested.contents import Nested
from xdims.readers.nested.values import Attribute, Described, Table, Unreadable

if TYPE_CHECKING:
    import xarray as xr
    import zarr
    from zarr.abc.store import Store

#: What a store's JSON says of one array or group.
Metadata = dict[str, Any]


def _probe(source: Source) -> Evidence:
    marked = source.is_folder and any(source.member(name) is not None for name in ZARR_MARKERS)
    return Evidence.CONTAINER if marked else Evidence.NONE


def json_file(source: Source, key: str, name: str) -> Metadata | None:
    content = source.member(f"{key}/{name}" if key else name)
    return None if content is None else dict(json.loads(content))


def walk(source: Source, key: str = "") -> Iterator[tuple[str, Metadata]]:
    """Each node's metadata, as plain JSON, so that no codec is built before it is vetted."""
    limits.check_nesting(key.count("/"))
    limits.spend(objects=1)
    metadata = next(filter(None, (json_file(source, key, name) for name in ZARR_MARKERS)), None)
    if metadata is None:
        return
    if "attributes" not in metadata:
        metadata["attributes"] = json_file(source, key, ".zattrs") or {}
    yield key, metadata
    if "shape" not in metadata:
        for name in source.children(key):
            yield from walk(source, f"{key}/{name}" if key else name)


def consolidated(source: Source, root: Metadata) -> dict[str, Metadata]:
    """As `walk`, in one request. On a disk the files themselves count, as this may be stale."""
    if root:
        members = (root.get("consolidated_metadata") or {}).get("metadata")
        nodes = {"": root, **members} if members else {}
        return {key: {"attributes": {}, **nodes[key]} for key in sorted(nodes)}
    files = (json_file(source, "", ".zmetadata") or {}).get("metadata", {})
    found = {}
    for name in sorted(files, key=lambda name: name.rpartition("/")[0]):
        if name.endswith((".zarray", ".zgroup")):
            attrs = files.get(name[: -len(".zarray")] + ".zattrs", {})
            found[name.rpartition("/")[0]] = {**files[name], "attributes": attrs}
    return found


def _store(source: Source) -> Store:
    from xdims.files.zarr_store import store_of  # which imports zarr

    return store_of(source)


@dataclass(frozen=True)
class _ZarrArray(FileArray):
    key: str
    metadata: Metadata = field(repr=False)

    def read(self, region: Region) -> np.ndarray:
        return np.asarray(_opened(self.source, self.key, self.metadata)[region])


def _opened(source: Source, key: str, metadata: Metadata) -> zarr.Array:
    import zarr

    return zarr.Array.from_dict(zarr.storage.StorePath(_store(source), key), dict(metadata))


def is_pickled(metadata: Metadata) -> bool:
    codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
    return "pickle" in json.dumps(codecs).lower()


def _dim_names(metadata: Metadata) -> list[str | None]:
    return list(
        metadata.get("dimension_names") or metadata["attributes"].get("_ARRAY_DIMENSIONS") or ()
    )


def _is_labelled(metadata: Metadata) -> bool:
    names = _dim_names(metadata)
    return len(names) == len(metadata["shape"]) and all(names) and not is_pickled(metadata)


def _array(source: Source, key: str, metadata: Metadata) -> Described | Table | Unreadable:
    if is_pickled(metadata):
        return Unreadable("stored with the pickle codec, which could run the file's code")
    try:
        opened = _opened(source, key, metadata)
    except (ValueError, TypeError, KeyError) as error:
        return Unreadable(f"Zarr cannot decode it: {str(error)[:80]}")
    attrs = {k: v for k, v in metadata["attributes"].items() if k != "_ARRAY_DIMENSIONS"}
    dtype = np.dtype(opened.dtype)
    array = _ZarrArray(source, key or "the array", opened.shape, dtype, key, metadata)
    if dtype.names:
        values = array.load()
        return Table({name: values[name] for name in dtype.names}, values.shape, attrs)
    data = array.lazy(opened.chunks) if dtype.kind in "biufcmM" else array.load()
    return Described(data, attrs, _dim_names(metadata))


def _unlabelled(source: Source, nodes: dict[str, Metadata]) -> object:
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


def _warn_of_labels_above(source: Source, ds: xr.Dataset) -> None:
    """Without them, ``sel`` would go by position."""
    unlabelled = [str(dim) for dim in ds.dims if dim not in ds.variables]
    for store in Path(source.path).parents if source.is_local and unlabelled else ():
        if not any((store / marker).is_file() for marker in ZARR_MARKERS):
            return
        if dims := [dim for dim in unlabelled if (store / dim).is_dir()]:
            group = Path(source.path).relative_to(store).as_posix()
            warn(
                f"it is a group of a store, and the labels of {listing(dims)} lie above it. "
                f"open({str(store)!r}, {group!r}) gives them."
            )


def _read(source: Source, request: Request) -> Contents:
    from xdims.readers.arrays import labelled
    from xdims.store import decoding, native, zarr

    if not _probe(source):
        raise FormatError(
            f"it is no Zarr store, which is a folder that holds {' or '.join(ZARR_MARKERS)}. "
            "Give the store's own folder, unpacked."
        )
    root = zarr.root_metadata(source)
    if native.VERSION_ATTR in root.get("attributes", ()):
        decoding.check_version(root["attributes"])
        stored = functools.cache(lambda: zarr.read(source, root))
        if own := labelled.own_nodes(stored):
            if changed := list(zarr.strangers(stored())):
                warn(
                    f"{listing(changed)}: it is not the one that was saved. If the store "
                    "was copied in part over an older one, copy it again. If another program "
                    "edited it, save it again with xdims to silence this."
                )
            return Groups(own, request)
    listed = {} if source.is_local else consolidated(source, root)
    nodes = listed or dict(walk(source))
    is_marked = {native.VERSION_ATTR, native.MANIFEST_ATTR} & set(nodes[""]["attributes"])
    if not is_marked and any(zarr.is_of_our_making(node) for key, node in nodes.items() if key):
        warn(
            "xdims wrote data in it, but another program has replaced its root's attrs, as "
            "xarray's to_zarr(mode='a') does. It is read like any other program's file, so attrs, "
            "names, dtypes and missing text may differ from what was saved. Check them, and save "
            "it again with xdims to silence this. To add to a store, use save(..., group=)."
        )
    arrays = [metadata for metadata in nodes.values() if "shape" in metadata]
    if "shape" not in nodes[""] and all(map(_is_labelled, arrays)):
        found = labelled.foreign_nodes(source, _store(source), "zarr", consolidated=bool(listed))
        source.check_unchanged()  # or its indexes may be fill values, for chunks that went missing
        _warn_of_labels_above(source, found[""])
        return Groups(found, request)
    return Nested(_unlabelled(source, nodes), request)


READERS = (Reader("zarr", (".zarr",), _probe, _read),)
