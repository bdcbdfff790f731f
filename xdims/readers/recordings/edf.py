"""What MNE leaves out of an EDF or BDF header: each channel's rate and unit, gaps, and cuts."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from xdims.errors import FormatError
from xdims.files.source import Source
from xdims.readers.recordings.streams import truncated

_MARKS = {b"0       ": "EDF", b"\xffBIOSEMI": "BDF"}


def kind_of(source: Source) -> str | None:
    head = source.head(256)
    return _MARKS.get(head[:8]) if re.fullmatch(rb" *\d+[ \0]*", head[252:]) else None


@dataclass(frozen=True)
class Header:
    units: list[str]  # of the signals, without the annotation channels
    counts: list[int]  # their samples in each record
    record_starts: np.ndarray | None  # in seconds, if the records have gaps between them


def read_header(source: Source, allow_truncated: bool) -> Header:
    def text(start: int, size: int) -> str:
        return head[start : start + size].decode("latin-1").strip(" \0")

    head = source.head(256)
    n = int(text(252, 4))
    head = source.head(256 * (n + 1))
    if len(head) < 256 * (n + 1):
        raise FormatError("it is truncated within its header. Copy it again.")
    counts = [int(text(256 + 216 * n + 8 * i, 8)) for i in range(n)]
    notes = [i for i in range(n) if text(256 + 16 * i, 16)[1:] == "DF Annotations"]
    width = 3 if kind_of(source) == "BDF" else 2
    stated, size = int(text(236, 8)), width * sum(counts)
    records = (source.size - len(head)) // size
    if records < stated:
        cause = f"its header states {stated:,} records of {size:,} bytes, and it holds {records:,}"
        truncated(cause, allow_truncated)
    starts = None
    if text(192, 5)[1:] == "DF+D" and notes:
        first = len(head) + width * sum(counts[: notes[0]])
        with source.open() as file:
            stamps = [(file.seek(first + k * size), file.read(32))[1] for k in range(records)]
        starts = np.array([float(stamp.partition(b"\x14")[0]) for stamp in stamps])
        starts -= starts[0]
        if np.allclose(np.diff(starts), float(text(244, 8)), 0, 1e-6):
            starts = None
    signals = [i for i in range(n) if i not in notes]
    units = [text(256 + 96 * n + 8 * i, 8) for i in signals]
    return Header(units, [counts[i] for i in signals], starts)
