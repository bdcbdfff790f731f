"""Recordings that may be gzipped."""

from __future__ import annotations

import gzip
import zlib

from xdims.files.source import Source
from xdims.model import limits


def is_zipped(source: Source) -> bool:
    return source.head(2) == b"\x1f\x8b"


def head(source: Source, size: int) -> bytes:
    if not is_zipped(source):
        return source.head(size)
    try:
        return zlib.decompressobj(31).decompress(source.head(4096), size)
    except zlib.error:
        return b""


def content(source: Source) -> bytes:
    if not is_zipped(source):
        return source.content()
    parts = []
    with source.open() as raw, gzip.GzipFile(fileobj=raw) as file:
        while part := file.read(2**20):
            limits.spend(len(part))
            parts.append(part)
    return b"".join(parts)
