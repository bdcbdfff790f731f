"""The files that hold a Zarr array's values.

They go straight through the codecs' libraries, which saves zarr's copies and its event loop, and
lets a missing chunk be the error that it is. A shard is an index, a stamp, and then chunks. Zarr
skips the stamp, which tells which save wrote the file, and drops it when it edits the shard.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from xdims.errors import FormatError
from xdims.files.destination import Destination
from xdims.files.lazy import FileArray, Region

LEVEL = 5
_MARK = b"xdims:"
_STAMP_BYTES = len(_MARK) + 16
_ABSENT = 2**64 - 1

Shape = tuple[int, ...]


def _pieces(region: Region, grain: Shape) -> Iterator[tuple[Shape, Region, Region]]:
    """For each cell that ``region`` touches: its place, and the overlap in it and in the region."""
    axes: list[list[Any]] = []
    for part, step in zip(region, grain, strict=True):
        pieces = []
        for number in range(part.start // step, -(-part.stop // step)):
            low, high = max(part.start, number * step), min(part.stop, (number + 1) * step)
            inner = slice(low - number * step, high - number * step)
            pieces.append((number, inner, slice(low - part.start, high - part.start)))
        axes.append(pieces)
    for cell in itertools.product(*axes):
        place, within, outer = (tuple(piece[i] for piece in cell) for i in range(3))
        yield place, within, outer


def _file(folder: str, place: Shape) -> str:
    return "/".join([folder, "c", *map(str, place)]).lstrip("/")


def _index_shape(shard: Shape, chunk: Shape) -> Shape:
    return (*(outer // inner for outer, inner in zip(shard, chunk, strict=True)), 2)


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")


def scalar_stamp(content: bytes) -> str:
    """A scalar's file is no shard and has no room for a stamp, so its checksum serves."""
    return content[-4:].hex()


@dataclass(frozen=True)
class Target:
    """Takes whole shards. It writes every chunk, so that an absent one can only be damage."""

    folder: Destination
    key: str
    dtype: np.dtype
    chunks: Shape
    shards: Shape
    stamp: str

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        block = np.asarray(block)
        for place, inner, outer in _pieces(region, self.shards):
            parts = self._shard(inner, block[outer]) if region else self._packed(block)
            self.folder.put(_file(self.key, place), *parts)

    def _shard(self, region: Region, block: np.ndarray) -> list[bytes]:
        index = np.full(_index_shape(self.shards, self.chunks), _ABSENT, "<u8")
        parts, offset = [], index.nbytes + 4 + _STAMP_BYTES
        for place, _, outer in _pieces(region, self.chunks):
            packed, checksum = self._packed(block[outer])
            index[place] = offset, len(packed) + 4
            offset += len(packed) + 4
            parts += [packed, checksum]
        return [index.tobytes(), _checksum(index.tobytes()), _MARK + self.stamp.encode(), *parts]

    def _packed(self, chunk: np.ndarray) -> list[bytes]:
        is_text = self.dtype.kind == "O"
        dtype = self.dtype if is_text else self.dtype.newbyteorder("<")
        if chunk.shape != self.chunks:
            part, chunk = chunk, np.full(self.chunks, "" if is_text else 0, dtype)
            chunk[tuple(map(slice, part.shape))] = part
        flat = np.ascontiguousarray(chunk, dtype).reshape(-1)
        if is_text:
            packed = blosc.compress(VLenUTF8().encode(flat), b"lz4", LEVEL, blosc.NOSHUFFLE)
        else:
            # Blosc shuffles by the size of a buffer's items, and dates offer no buffer.
            items = flat.view(f"S{dtype.itemsize}")
            packed = blosc.compress(items, b"lz4", LEVEL, blosc.BITSHUFFLE)
        return [packed, _checksum(packed)]


@dataclass(frozen=True)
class Stored(FileArray):
    key: str  # its folder within the source
    chunks: Shape
    shards: Shape | None  # None where each chunk is a file: scalars, and format version 1
    stamp: str | None
    _heads: dict[str, bytes] = field(default_factory=dict, repr=False, compare=False)

    def read(self, region: Region) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in region], self.dtype)
        for place, inner, outer in _pieces(region, self.shards or self.chunks):
            name = _file(self.key, place)
            if self.shards is None:
                content = self._bytes(name)
                if not self.shape:
                    self._heads[name] = content  # saves `is_stranger` a request
                values = self._values(content, name)
                out[outer] = values[inner]
            else:
                self._read_shard(name, self.shards, inner, out[outer])
        return out

    def is_stranger(self) -> bool:
        """Whether it is of another format version than its group, or a scalar of another value."""
        if self.shape:
            return (self.stamp is None) != (self.shards is None)
        if self.stamp is None:
            return False
        name = _file(self.key, ())
        content = self._heads.get(name) or self.source.member(name)
        return content is not None and scalar_stamp(content) != self.stamp

    def has_lost_a_stamp(self) -> bool:
        """Not asked of a URL, where each shard would cost a request."""
        if self.shards is None or not self.source.is_local:
            return False
        at = 8 * math.prod(_index_shape(self.shards, self.chunks)) + 4
        marks = (
            self.source.member_part(_file(self.key, place), range(at, at + len(_MARK)))
            for place, _, _ in _pieces(tuple(slice(0, n) for n in self.shape), self.shards)
        )
        return any(mark not in (_MARK, None) for mark in marks)

    def _bytes(self, name: str, span: range | None = None) -> bytes:
        content = self.source.member(name) if span is None else self.source.member_part(name, span)
        if content is None:
            raise ValueError(
                f"the chunk {name} is missing: it was lost, or another program set all of it to 0"
            )
        return content

    def _read_shard(self, name: str, shard: Shape, region: Region, out: np.ndarray) -> None:
        shape = _index_shape(shard, self.chunks)
        size = 8 * math.prod(shape)
        whole = self._bytes(name) if shard == self.chunks else None  # one request, not two
        head = whole or self._heads.get(name) or self._bytes(name, range(size + 4 + _STAMP_BYTES))
        if len(head) < size + 4 or _checksum(head[:size]) != head[size : size + 4]:
            raise ValueError(f"the checksum of the index of {name} is wrong")
        stamp = head[size + 4 : size + 4 + _STAMP_BYTES]
        is_ours = stamp.startswith(_MARK) and len(stamp) == _STAMP_BYTES
        if is_ours and self.stamp and stamp != _MARK + self.stamp.encode():
            raise FormatError(
                f"{self.label}: its file {name} is from another save, as when a copy over an "
                "older store is interrupted. Copy the store again."
            )
        if whole is None and not self.source.is_local:
            self._heads[name] = head
        index = np.frombuffer(head[:size], "<u8").reshape(shape)
        for place, inner, outer in _pieces(region, self.chunks):
            start, length = index[place].tolist()
            if start == _ABSENT:  # another program's edit left only the fill value in it
                out[outer] = "" if self.dtype.kind == "O" else 0
            elif whole is None:
                content = self._bytes(name, range(start, start + length))
                out[outer] = self._values(content, name)[inner]
            else:
                out[outer] = self._values(whole[start : start + length], name)[inner]

    def _values(self, content: bytes, name: str) -> np.ndarray:
        packed = content[:-4]
        stated = int.from_bytes(packed[12:16], "little")
        if len(packed) < 16 or stated != len(packed) or _checksum(packed) != content[-4:]:
            raise ValueError(f"the checksum of a chunk in {name} is wrong")
        if self.dtype.kind == "O":
            return VLenUTF8().decode(blosc.decompress(packed)).reshape(self.chunks)
        values = np.frombuffer(blosc.decompress(packed), self.dtype.newbyteorder("<"))
        return values.reshape(self.chunks)
