"""What MNE leaves out of EDF and BDF: each channel's rate and unit, gaps, and annotations."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdims.errors import FormatError, warn
from xdims.files.source import Source
from xdims.files.text import decode_label
from xdims.readers.recordings.streams import truncated

_MARKS = {b"0       ": "EDF", b"\xffBIOSEMI": "BDF"}
#: A time-stamped annotation list: onset, duration, and texts that each end with byte 20.
_LIST = re.compile(rb"([+-][\d.]*\d\.?)(?:\x15([\d.]*\d\.?)?)?\x14(.*)", re.DOTALL)


def kind_of(source: Source) -> str | None:
    head = source.head(256)
    return _MARKS.get(head[:8]) if re.fullmatch(rb" *\d+[ \0]*", head[252:]) else None


class Note(NamedTuple):
    onset: float
    duration: float
    text: str


@dataclass(frozen=True)
class Header:
    """Times count from the first record, which begins ``delay`` seconds after ``date``."""

    units: list[str]  # of the signals, without the annotation channels
    counts: list[int]  # their samples in each record
    record_starts: np.ndarray | None  # in seconds, if the records have gaps between them
    notes: list[Note]
    date: datetime.datetime | None
    delay: float


def read_header(source: Source, allow_truncated: bool) -> Header:
    def text(start: int, size: int) -> str:
        return decode_label(head[start : start + size]).strip(" \0")

    head = source.head(256)
    n = int(text(252, 4))
    head = source.head(256 * (n + 1))
    if len(head) < 256 * (n + 1):
        raise FormatError("it is truncated within its header. Copy it again.")
    counts = [int(text(256 + 216 * n + 8 * i, 8)) for i in range(n)]
    annotating = [i for i in range(n) if text(256 + 16 * i, 16)[1:] == "DF Annotations"]
    signals = [i for i in range(n) if i not in annotating]
    edges = np.cumsum([0, *counts]) * (3 if kind_of(source) == "BDF" else 2)
    stated, size = int(text(236, 8)), int(edges[-1])
    records = (source.size - len(head)) // size
    if records < stated:
        cause = f"its header states {stated:,} records of {size:,} bytes, and it holds {records:,}"
        truncated(cause, allow_truncated)

    firsts = len(head) + size * np.arange(records if annotating else 0)
    starts, notes = _annotations(source, firsts, [edges[i : i + 2] for i in annotating])
    delay = float(starts[0]) if len(starts) and np.isfinite(starts[0]) else 0.0
    if not signals and not 0 <= delay < 1:  # such a record may begin with its event
        delay = 0.0
    has_gaps = False
    if signals and text(192, 5)[1:] == "DF+D":
        if np.isnan(starts).any():
            raise FormatError(
                f"its record {np.isnan(starts).argmax()} does not say when it begins, as EDF+D "
                "requires. Export it again."
            )
        has_gaps = not np.allclose(np.diff(starts), float(text(244, 8)), 0, 1e-6)
    return Header(
        [text(256 + 96 * n + 8 * i, 8) for i in signals],
        [counts[i] for i in signals],
        starts - delay if has_gaps else None,
        [note._replace(onset=note.onset - delay) for note in notes],
        _date(text(88, 80), text(168, 8), text(176, 8)),
        delay,
    )


def _date(recording: str, day: str, time: str) -> datetime.datetime | None:
    """EDF+ has the year in full after "Startdate", or an X where the date is withheld."""
    if re.match(r"Startdate X\b", recording):
        return None
    full = re.match(r"Startdate \d\d?-\w{3}-(\d{4})", recording)
    try:
        date, month, year = re.findall(r"\w+", day)
        year = full[1] if full else str(int(year) + (2000 if int(year) < 85 else 1900))
        hour, minute, second = map(int, re.findall(r"\d+", time))
        return datetime.datetime(int(year), int(month), int(date), hour, minute, second)
    except ValueError:
        return None


def _annotations(
    source: Source, firsts: np.ndarray, spans: list[np.ndarray]
) -> tuple[np.ndarray, list[Note]]:
    """When each record begins, or NaN, and every annotation. The arguments are in bytes."""
    starts, notes, malformed = np.full(len(firsts), np.nan), [], []
    for record, content in _lists(source, firsts, spans):
        if (match := _LIST.fullmatch(content)) is None:
            malformed.append(record)
            continue
        onset, duration, texts = float(match[1]), float(match[2] or 0), match[3].split(b"\x14")
        if not texts[0] and np.isnan(starts[record]):
            starts[record] = onset
        notes += [Note(onset, duration, decode_label(text)) for text in texts if text]
    if malformed:
        warn(
            f"{len(malformed)} of its annotations have no onset, and are left out "
            f"(first: record {malformed[0]})."
        )
    return starts, notes


def _lists(
    source: Source, firsts: np.ndarray, spans: list[np.ndarray]
) -> Iterator[tuple[int, bytes]]:
    with source.open() as file:
        for record, first in enumerate(firsts.tolist()):
            for start, stop in spans:
                file.seek(first + start)
                parts = file.read(stop - start).rstrip(b"\0").split(b"\0")
                yield from ((record, part) for part in parts if part.strip())


def with_channels(notes: list[Note], names: Collection[str]) -> list[tuple[Note, list[str]]]:
    """MNE writes an annotation that concerns some channels once for each, as "text@@channel"."""
    found: list[tuple[Note, list[str]]] = []
    shared: dict[Note, list[str]] = {}
    for note in notes:
        text, mark, channel = note.text.rpartition("@@")
        if not mark or channel not in names:
            found.append((note, []))
        elif (note := note._replace(text=text)) in shared:
            shared[note].append(channel)
        else:
            found.append((note, shared.setdefault(note, [channel])))
    return found
