"""mat-io, which reads and writes MAT-files."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np

from xdims.files.text import decode_label


@functools.cache
def import_matio() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_string")  # it sets a deprecated pandas option
        import matio
    _mend_text()
    return matio


def _mend_text() -> None:
    """mat-io takes one byte for each character of a v7 file, which cuts "µV" to "µ"."""
    from matio.v5 import matreader5

    class Reader(matreader5.VarReader5):
        def read_char(self, header: Any) -> np.ndarray:
            return _rows_of_text(self.read_numeric(), tuple(header.dims))

    matreader5.VarReader5 = Reader


def _rows_of_text(stored: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """A char array, stored column by column in UTF-8, 16 or 32, as its rows."""
    shape, length = size[:1] + size[2:], math.prod(size)
    if not stored.size or not length:
        return np.empty(shape, "U0")
    if stored.itemsize == 1:
        text = decode_label(stored.tobytes())
    else:
        text = stored.astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")
    if shape == (1,):
        return np.array([text if text.isascii() else _paired(text)])
    encoding, unit = ("utf-32-le", "<u4") if len(text) == length else ("utf-16-le", "<u2")
    units = np.frombuffer(text.encode(encoding, "surrogatepass"), unit).reshape(size, order="F")
    rows = np.moveaxis(units, 1, -1).reshape(-1, size[1]).tolist()
    return np.array([_paired("".join(map(chr, row))) for row in rows]).reshape(shape)


def _paired(text: str) -> str:
    """Join the halves of characters that take two UTF-16 units."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")
