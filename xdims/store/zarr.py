"""Stored groups in Zarr 3."""

from __future__ import annotations

import json
import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, StorePath, WrapperStore

from xdims.errors import FormatError
from xdims.files.lazy import FileArray, Region
from xdims.files.progress import Report
from xdims.files.source import Source
from xdims.store import chunks, native


def write(root: native.Group, path: str, report: Report) -> None:
    store = LocalStore(path)
    jobs: list[chunks.Job] = []
    _create(zarr.create_group(store, zarr_format=3, attributes=root.attrs), root, jobs)
    chunks.write_all(jobs, report)
    with warnings.catch_warnings():
        # Not in the specification yet, but readers that lack it are free to ignore it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def _create(node: zarr.Group, group: native.Group, jobs: list[chunks.Job]) -> None:
    for name, array in group.arrays.items():
        is_text = array.data.dtype.kind == "O"
        blosc = BloscCodec(cname="lz4", shuffle="noshuffle" if is_text else "bitshuffle")
        target = node.create_array(
            name,
            shape=array.data.shape,
            dtype=str if is_text else array.data.dtype.name,
            chunks=array.chunks,
            compressors=[blosc, Crc32cCodec()],
            dimension_names=array.dims,
            attributes=array.attrs,
            config={"write_empty_chunks": True},  # so that an absent chunk can only be damage
        )
        jobs.append(chunks.Job(array.data, target, array.chunks))
    for name, child in group.children.items():
        _create(node.create_group(name, attributes=child.attrs), child, jobs)


class _NoGaps(WrapperStore[Any]):
    """Zarr reads a missing chunk as zeros; we wrote every chunk, so it is an error."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None:
            raise FileNotFoundError(f"the chunk {key} is missing")
        return found


@dataclass(frozen=True)
class ZarrArray(FileArray):
    key: str
    metadata: dict[str, Any] = field(repr=False)
    complete: bool = True  # whether every chunk was written

    def read(self, region: Region) -> np.ndarray:
        store = LocalStore(self.source.path, read_only=True)
        place = StorePath(_NoGaps(store) if self.complete else store, self.key)
        return np.asarray(zarr.Array.from_dict(place, self.metadata)[region])


def root_metadata(source: Source) -> dict[str, Any]:
    """The root's ``zarr.json``; empty for Zarr 2, which has none."""
    try:
        with open(os.path.join(source.path, "zarr.json"), "rb") as file:
            return dict(json.load(file))
    except FileNotFoundError:
        return {}


def read(source: Source, root: dict[str, Any]) -> native.Group:
    """The groups of a store, from the consolidated metadata in ``root``."""
    groups = {"": native.Group(root["attributes"], {})}
    members = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for key in sorted(members):
        metadata = members[key]
        parent, _, name = key.rpartition("/")
        if metadata["node_type"] == "group":
            groups[key] = groups[parent].children[name] = native.Group(metadata["attributes"], {})
            continue
        if "pickle" in json.dumps(metadata["codecs"]):
            raise FormatError(f"{key}: its codec is a pickle, which xdims never writes or runs.")
        kind = metadata["data_type"]
        dtype = np.dtype(kind if isinstance(kind, str) and kind != "string" else object)
        data = ZarrArray(source, key, tuple(metadata["shape"]), dtype, key, metadata)
        groups[parent].arrays[name] = native.Array(
            tuple(metadata.get("dimension_names") or ()),
            data,
            metadata["attributes"],
            tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
        )
    return groups[""]
