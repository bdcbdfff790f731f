"""MAT-files of version 7, with text that Octave reads whole.

SciPy writes text as UTF-8, of which Octave takes as many bytes as there are characters. So
SciPy's elements are copied with such text in UTF-16.
"""

from __future__ import annotations

import io
import struct
import sys
import zlib
from collections.abc import Iterator, Mapping

from xdims.files.mat import WRITING

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 14, 15, 16, 17, 18
_ORDER = "le" if sys.byteorder == "little" else "be"


def write(path: str, content: Mapping[str, object]) -> None:
    with open(path, "wb") as file:
        file.write(_saved({}))
        for name, value in content.items():
            packer, start = zlib.compressobj(), file.tell()
            file.write(bytes(8))
            for piece in _recoded(_saved({name: value})[_HEADER_BYTES:]):
                file.write(packer.compress(piece))
            file.write(packer.flush())
            size = file.tell() - start - 8
            file.seek(start)
            file.write(struct.pack("II", _COMPRESSED, size))
            file.seek(0, io.SEEK_END)


def _saved(content: Mapping[str, object]) -> memoryview:
    from scipy.io import savemat

    with WRITING:
        savemat(buffer := io.BytesIO(), content, long_field_names=True)
    return buffer.getbuffer()


def _recoded(elements: memoryview) -> Iterator[bytes | memoryview]:
    at = 0
    while at < len(elements):
        kind, size = struct.unpack_from("II", elements, at)
        start, end = at + 8, at + 8 + size + -size % 8
        if kind >> 16:  # up to four bytes lie within the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        data = elements[start : start + size]
        if kind == _MATRIX:
            pieces = list(_recoded(data))
            yield struct.pack("II", kind, sum(map(len, pieces)))
            yield from pieces
        elif kind == _UTF8 and not (text := str(data, "utf-8")).isascii():
            # The size counts characters, so each must be one unit.
            kind, bits = (_UTF16, 16) if max(text) < "\U00010000" else (_UTF32, 32)
            wide = text.encode(f"utf-{bits}-{_ORDER}")
            yield struct.pack("II", kind, len(wide)) + wide + bytes(-len(wide) % 8)
        else:
            yield elements[at:end]
        at = end
