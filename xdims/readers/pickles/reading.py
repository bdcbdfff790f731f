"""Pickles, gzipped or not."""

from __future__ import annotations

import dataclasses
import gzip
import zlib
from typing import Any

from xdims.errors import warn
from xdims.files.source import Source
from xdims.readers.contract import Evidence, Reader, Request
from xdims.readers.nested.contents import Nested
from xdims.readers.nested.values import Dialect, Unreadable, normalize
from xdims.readers.pickles import unpickle

_GZIP = b"\x1f\x8b"


def _probe(source: Source) -> Evidence:
    head = source.head(2048)
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(31).decompress(head, 16)
        except zlib.error:
            return Evidence.NONE
    if head[:2] in (b"\x80\x04", b"\x80\x05") and head[2:3] in b"\x95}]":
        return Evidence.CERTAIN
    if head[:2] in (b"\x80\x02", b"\x80\x03") and head[2:3] in b"}]c(":
        return Evidence.CERTAIN
    # Protocols 0 and 1 have no signature.
    starts = (b"\x80\x04", b"\x80\x05", b"(dp", b"(lp", b"}q", b"]q", b"cnumpy", b"ccopy_reg")
    return Evidence.PLAUSIBLE if head.startswith(starts) else Evidence.NONE


def _with_objects_as_structs(value: Any) -> Any:
    plain = normalize(value)
    if isinstance(plain, Unreadable) and not callable(value):
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return getattr(value, "__dict__", None) or plain
    return plain


#: A trusted pickle may hold any object, whose attributes are read like a struct's fields.
PICKLED = Dialect(convert=_with_objects_as_structs)


def _read(source: Source, request: Request, *, trusted: bool = False) -> Nested:
    with source.open() as raw:
        file: Any = gzip.GzipFile(fileobj=raw) if source.head(2) == _GZIP else raw
        objects = [unpickle.load(file, trusted=trusted)]
        while file.peek(1):  # which also makes gzip verify its checksum
            objects.append(unpickle.load(file, trusted=trusted))
    if len(objects) > 1:
        warn(f"it holds {len(objects)} pickles, one after another; they are read as a list.")
    return Nested(objects if len(objects) > 1 else objects[0], request, PICKLED)


_SUFFIXES = (".pkl", ".pickle", ".pklz", ".pkl.gz", ".pickle.gz")
READERS = (Reader("pickle", _SUFFIXES, _probe, _read),)
