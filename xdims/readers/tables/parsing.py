"""Hand a long table to pandas, and check that it has read what the first rows promised."""

from __future__ import annotations

import functools
import io
import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from xdims.readers.tables import cells
from xdims.readers.tables.delimited import SPACES
from xdims.readers.tables.grid import DITTO, VALUE, Grid

_MISSING = [*cells.BLANKS, "-", "None", "NAN", "na", "none"]
_BLOCK, _PIECE = 2**18, 2**22
_NUMBER = r"[-+]?(?:\d+(?:{0}\d*)?|{0}\d+)(?:[eE][-+]?\d+)?"


def parse(
    data: bytes,
    sample: Grid,
    *,
    skipped: int,
    sep: str,
    decimal: str | None,
    text: Collection[int],
    keeps_empty: bool,
) -> tuple[list[np.ndarray], str] | None:
    """Each column, as numbers or else as categories of text, and the numbers' decimal mark.

    ``sample`` is the top of the body, which begins after ``skipped`` lines. None means that the
    rest is not like it, and must be read cell by cell.
    """
    start = 0
    for _ in range(skipped):
        start = data.index(b"\n", start) + 1
    mark = decimal or _mark(sample, sep)
    numeric = [i for i in range(sample.width) if i not in text and _is_plain(sample, i, mark)]
    read = functools.partial(_read, data, start, sep, mark, sample.width)
    if (found := read(numeric)) is None:
        return None
    failed = [i for i in numeric if not _are_sound(found[i])]
    if (
        len(failed) > 1 or 0 in failed or len(failed) == len(numeric) == 1
    ):  # another table may begin there
        return None
    whole = [i for i in numeric if i not in failed and _are_whole(found[i])]
    if whole and _has_leading_zeros(data, start, sep):
        failed += whole
    if (again := read([], failed) if failed else {}) is None:
        return None
    found |= again
    columns = [found[i] for i in range(sample.width)]
    if not _is_all_there(data, start, sep, columns):
        return None
    if _has_empty_rows(columns) and not keeps_empty:
        bare = re.compile(rb'^(?:[ \t%s]|"")+\r?$' % re.escape(sep.encode()), re.M)
        if bare.search(data, start):
            data = data[:start] + bare.sub(b"", data[start:])
            options: dict[str, Any] = {"skipped": skipped, "sep": sep, "decimal": decimal}
            return parse(data, sample, text=text, keeps_empty=True, **options)
    return columns, mark


def count(data: bytes, char: str, start: int = 0) -> int:
    """As ``bytes.count``, but several times as fast."""
    chars = np.frombuffer(data, np.uint8)
    blocks = range(start, len(chars), _BLOCK)
    return sum(int(np.count_nonzero(chars[low : low + _BLOCK] == ord(char))) for low in blocks)


def _read(
    data: bytes,
    start: int,
    sep: str,
    mark: str,
    width: int,
    numeric: list[int],
    wanted: list[int] | None = None,
) -> dict[int, np.ndarray] | None:
    options: dict[str, Any] = {
        "sep": r"\s+" if sep == SPACES else sep,
        "decimal": mark if mark != sep else ".",
        "dtype": {i: object for i in range(width) if i not in numeric},
        "na_values": dict.fromkeys(numeric, _MISSING),
        "float_precision": _exact_floats(),
    }
    options |= {"header": None, "keep_default_na": False, "low_memory": False}
    options["skipinitialspace"] = sep != SPACES and b" " in data
    # In pieces, which stay in the cache and keep memory low. One that ends inside quotes fails.
    ends = (
        data.find(b"\n", at) + 1 for at in range(start + _PIECE, len(data) - _PIECE // 2, _PIECE)
    )
    bounds = sorted({start, *filter(None, ends), len(data)})
    pieces = []
    for low, high in itertools.pairwise(bounds):
        try:
            frame = pd.read_csv(io.BytesIO(data[low:high]), usecols=wanted, **options)
        except ValueError:
            return None
        pieces.append({key: column.to_numpy() for key, column in frame.items()})
    if any(list(piece) != sorted(wanted or range(width)) for piece in pieces):
        return None
    return {i: _joined([piece.pop(i) for piece in pieces], i in numeric) for i in list(pieces[0])}


def _joined(pieces: list[np.ndarray], is_numeric: bool) -> Any:
    if not is_numeric:
        codes, distinct = pd.factorize(np.concatenate(pieces))
        return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))
    if all(piece.dtype.kind in "if" for piece in pieces):
        return np.concatenate(pieces)
    return np.empty(0, object)  # it is not all numbers, and is read again


@functools.cache
def _exact_floats() -> str | None:
    """Older pandas may be one bit off unless it is asked for its slower parser."""
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    found = pd.read_csv(io.StringIO("\n".join(map(repr, values.tolist()))), header=None)[0]
    return None if np.array_equal(found, values) else "round_trip"


def _mark(sample: Grid, sep: str) -> str:
    values = sample.cells[sample.kinds == VALUE]
    is_telling = re.compile(r"[-+]?(?:0|\d{4,}),\d+|[-+]?\d+,(?:\d\d?|\d{4,})").fullmatch
    return "," if sep != "," and any(map(is_telling, values)) else "."


def _is_plain(sample: Grid, column: int, mark: str) -> bool:
    number = re.compile(_NUMBER.format(re.escape(mark)))
    values = [cell for cell in sample.cells[:, column] if cell not in _MISSING]
    return bool(values) and all(map(number.fullmatch, values))


def _are_sound(values: np.ndarray) -> bool:
    """Beside a gap, a long whole number has become a float and lost digits."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "i"
    return not (_are_whole(values) and (np.abs(values) >= 2**53).any())


def _are_whole(values: np.ndarray) -> bool:
    """The first few mostly settle it."""
    return not any((np.floor(x) < x).any() for x in (values[:99], values))


def _has_leading_zeros(data: bytes, start: int, sep: str) -> bool:
    """Whether some cell begins as 007 does, which is a label."""
    for low in range(max(start - 1, 0), len(data), _BLOCK):
        chars = np.frombuffer(data, np.uint8, min(_BLOCK + 2, len(data) - low), low)
        found = chars[1:-1] == ord("0")
        found &= (chars[:-2] == ord(sep)) | (chars[:-2] <= ord('"'))
        found &= chars[2:] - np.uint8(ord("0")) < 10
        if found.any():
            return True
    return False


def _is_all_there(data: bytes, start: int, sep: str, columns: list[Any]) -> bool:
    """pandas pads a short row, and runs rows together after a stray quote, without a word."""
    inside = 0
    for position, column in enumerate(columns):
        if isinstance(column, pd.Categorical):
            if column.codes.min() < 0:
                return False
            counts = np.bincount(column.codes, minlength=len(column.categories))
            for cell, times in zip(column.categories.tolist(), counts.tolist(), strict=True):
                if cell == DITTO or "\n" in cell:
                    return False
                if not position and cell.startswith(("# ", "% ", "//", "```")):
                    return False
                inside += cell.count(sep) * times
    if sep == SPACES:
        last = columns[-1]
        return not (pd.isna(last).any() or (last.dtype.kind == "O" and (last == "").any()))
    return count(data, sep, start) == len(columns[0]) * (len(columns) - 1) + inside


def _has_empty_rows(columns: list[Any]) -> bool:
    rows = np.arange(len(columns[0]))
    for column in sorted(columns, key=lambda x: x.dtype.kind == "O"):
        rows = rows[column[rows] == "" if column.dtype.kind == "O" else np.isnan(column[rows])]
    return bool(len(rows))
