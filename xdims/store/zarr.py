"""Stored groups in Zarr 3.

The zarr library makes the metadata. Chunks go straight through its codecs' libraries, which saves
its copies and its event loop, and lets a missing chunk be the error that it is.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import VLenUTF8, blosc
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from xdims.errors import FormatError
from xdims.files.destination import Destination
from xdims.files.lazy import FileArray, Region
from xdims.files.progress import OnProgress
from xdims.files.source import Source
from xdims.store import chunks, decoding, native

_LEVEL = 5


def write(root: native.Group, path: str | Destination, report: OnProgress) -> None:
    folder = path if isinstance(path, Destination) else Destination.new_folder(path)
    documents: dict[str, Any] = {}
    store, jobs = MemoryStore(documents), []
    top = zarr.create_group(store, zarr_format=3, attributes=root.attrs)
    for key, array in _create(top, root):
        target = _Target(folder, key, array.data.shape, array.chunks, array.data.dtype)
        jobs.append(chunks.Job(array.data, target, array.chunks))
    chunks.write_all(jobs, report)
    files = {key: document.to_bytes() for key, document in documents.items()}
    summary = _consolidated(files.pop("zarr.json"), files)
    for key, content in files.items():
        folder.put(key, content)
    folder.put("zarr.json", summary)  # which makes it a store, so last


def _consolidated(root: bytes, others: dict[str, bytes]) -> bytes:
    """As ``zarr.consolidate_metadata``, whose warning cannot be silenced safely among threads."""

    def holding(members: dict[str, Any]) -> dict[str, Any]:
        inline = {"kind": "inline", "must_understand": False, "metadata": members}
        return {"consolidated_metadata": inline}

    members = {}
    for key in sorted(others, key=lambda key: (key.count("/"), key)):
        node = json.loads(others[key])
        empty = holding({}) if node["node_type"] == "group" else {}
        members[key.removesuffix("/zarr.json")] = node | empty
    return json.dumps(json.loads(root) | holding(members), indent=2).encode()


def _create(node: zarr.Group, group: native.Group) -> Iterator[tuple[str, native.Array]]:
    for name, array in group.arrays.items():
        is_text = array.data.dtype.kind == "O"
        shuffle: Any = "noshuffle" if is_text else "bitshuffle"
        created = node.create_array(
            name,
            shape=array.data.shape,
            dtype=str if is_text else array.data.dtype.name,
            chunks=array.chunks,
            compressors=[BloscCodec(cname="lz4", clevel=_LEVEL, shuffle=shuffle), Crc32cCodec()],
            dimension_names=array.dims,
            attributes=array.attrs,
        )
        yield created.path, array
    for name, child in group.children.items():
        yield from _create(node.create_group(name, attributes=child.attrs), child)


def _pieces(region: Region, grain: tuple[int, ...]) -> Iterator[tuple[str, Any, Any]]:
    """For each chunk that ``region`` touches: its key, and the overlap in it and in the region."""
    axes = []
    for part, step in zip(region, grain, strict=True):
        pieces = []
        for number in range(part.start // step, -(-part.stop // step)):
            low, high = max(part.start, number * step), min(part.stop, (number + 1) * step)
            inner = slice(low - number * step, high - number * step)
            pieces.append((number, inner, slice(low - part.start, high - part.start)))
        axes.append(pieces)
    for cell in itertools.product(*axes):
        key = "/".join(["c", *(str(piece[0]) for piece in cell)])
        yield key, (*(piece[1] for piece in cell), ...), (*(piece[2] for piece in cell), ...)


@dataclass(frozen=True)
class _Target:
    """Takes whole chunks. It writes every one, so that an absent chunk can only be damage."""

    folder: Destination
    key: str
    shape: tuple[int, ...]
    grain: tuple[int, ...]
    dtype: np.dtype

    def __setitem__(self, region: Region, block: Any) -> None:
        is_text = self.dtype.kind == "O"
        dtype = self.dtype if is_text else self.dtype.newbyteorder("<")
        for name, inner, outer in _pieces(region, self.grain):
            chunk = np.asarray(block)[outer]
            if chunk.shape != self.grain:
                part, chunk = chunk, np.full(self.grain, "" if is_text else 0, dtype)
                chunk[inner] = part
            flat = np.ascontiguousarray(chunk, dtype).reshape(-1)
            if is_text:
                packed = blosc.compress(VLenUTF8().encode(flat), b"lz4", _LEVEL, blosc.NOSHUFFLE)
            else:
                shuffle, size = blosc.BITSHUFFLE, dtype.itemsize
                packed = blosc.compress(flat.view("u1"), b"lz4", _LEVEL, shuffle, typesize=size)
            self.folder.put(f"{self.key}/{name}", packed, _checksum(packed))


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")


@dataclass(frozen=True)
class _Chunks(FileArray):
    key: str
    chunks: tuple[int, ...]

    def read(self, region: Region) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in region], self.dtype)
        for name, inner, outer in _pieces(region, self.chunks):
            out[outer] = self._chunk(f"{self.key}/{name}")[inner]
        return out

    def _chunk(self, key: str) -> np.ndarray:
        if (content := self.source.member(key)) is None:
            raise ValueError(f"the chunk {key} is missing")
        packed = content[:-4]
        stated = int.from_bytes(packed[12:16], "little")
        if len(packed) < 16 or stated != len(packed) or _checksum(packed) != content[-4:]:
            raise ValueError(f"the checksum of the chunk {key} is wrong")
        if self.dtype.kind == "O":
            return VLenUTF8().decode(blosc.decompress(packed)).reshape(self.chunks)
        values = np.frombuffer(blosc.decompress(packed), self.dtype.newbyteorder("<"))
        return values.reshape(self.chunks)


def root_metadata(source: Source) -> dict[str, Any]:
    """The root's ``zarr.json``; empty for Zarr 2, which has none."""
    return dict(json.loads(source.member("zarr.json") or b"{}"))


def read(source: Source, root: dict[str, Any]) -> native.Group:
    """The groups of a store, from the consolidated metadata in ``root``."""
    groups = {"": native.Group(root["attributes"], {})}
    members = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for key in sorted(members):
        metadata = members[key]
        parent, _, name = key.rpartition("/")
        if name in ("", ".", "..") or "\\" in name:
            raise FormatError(f"its metadata names {key!r}, which lies outside it.")
        if metadata["node_type"] == "group":
            groups[key] = groups[parent].children[name] = native.Group(metadata["attributes"], {})
            continue
        if "pickle" in json.dumps(metadata["codecs"]):
            raise FormatError(f"{key}: its codec is a pickle, which xdims never writes or runs.")
        if [codec["name"] for codec in metadata["codecs"][1:]] != ["blosc", "crc32c"]:
            raise decoding.EditedError
        kind = metadata["data_type"]
        dtype = np.dtype(kind if isinstance(kind, str) and kind != "string" else object)
        grain = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        data = _Chunks(source, key, tuple(metadata["shape"]), dtype, key, grain)
        dims = tuple(metadata.get("dimension_names") or ())
        groups[parent].arrays[name] = native.Array(dims, data, metadata["attributes"], grain)
    return groups[""]
