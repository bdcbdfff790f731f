"""A reader of neo's that any process can open again, and its samples and waveforms."""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from xdims.errors import UsageError, require, suggestion
from xdims.files.lazy import FileArray, Region
from xdims.files.source import Source, replaced
from xdims.readers.recordings.neo.hushing import hushed
from xdims.readers.recordings.neo.mending import without_litter

if TYPE_CHECKING:
    from neo.rawio.baserawio import BaseRawIO


@dataclass(frozen=True)
class Recording:
    """How to open it again in any process, and the files that must not have changed by then."""

    io: str
    arguments: str  # as JSON
    files: tuple[Source, ...]
    #: A function of `mending`, which corrects the reader once that has parsed the header.
    mend: Callable[[BaseRawIO], None] | None = field(default=None, repr=False)

    def check(self) -> None:
        for file in self.files:
            file.check_unchanged()


@functools.lru_cache(maxsize=4)
def opened(recording: Recording) -> tuple[BaseRawIO, threading.Lock]:
    """The reader and its lock. ``reader.said`` has neo's messages."""
    kind = getattr(require("neo.rawio", "neo", "Reading this format"), f"{recording.io}RawIO")
    arguments = json.loads(recording.arguments)
    _check_arguments(kind, arguments)
    with hushed() as said, np.errstate(all="ignore"):
        reader = kind(**arguments)
        without_litter(reader)
        reader.parse_header()
    reader.said = said
    if recording.mend is not None:
        recording.mend(reader)
    reader.layout = _layout(reader)
    return reader, threading.Lock()


def _layout(reader: BaseRawIO) -> str:
    """What the numbers of its segments, streams and units stand for."""
    tables = [reader.header[f"{kind}_channels"][["name", "id"]] for kind in ("signal", "spike")]
    names = [reader.header["nb_segment"], reader.header["signal_streams"], *tables]
    content = repr([np.asarray(part).tolist() for part in names])
    return hashlib.blake2b(content.encode(errors="replace"), digest_size=8).hexdigest()


@dataclass(frozen=True)
class _FromNeo(FileArray):
    recording: Recording
    layout: str
    segment: tuple[int, int]

    def _reopened(self) -> tuple[BaseRawIO, threading.Lock]:
        self.recording.check()  # touching a mapping past the end would kill the process
        reader, lock = opened(self.recording)
        if reader.layout != self.layout:  # neo has found files that joined the folder since
            raise replaced(self.source.name)
        return reader, lock


def _check_arguments(kind: type, arguments: dict[str, object]) -> None:
    taken = inspect.signature(kind).parameters
    if any(x.kind is x.VAR_KEYWORD for x in taken.values()):
        return
    for name in arguments.keys() - taken:
        raise UsageError(f"io_options= has {name!r}, which neo lacks. {suggestion(name, taken)}")


@dataclass(frozen=True)
class Samples(_FromNeo):
    stream: int

    def read(self, region: Region) -> np.ndarray:
        rows, columns = region
        reader, lock = self._reopened()
        with lock:
            block = reader.get_analogsignal_chunk(*self.segment, rows.start, rows.stop, self.stream)
        block = np.array(block[:, columns])
        self.recording.check()
        return block


@dataclass(frozen=True)
class Waveforms(_FromNeo):
    """(spike, sample, channel), unit after unit. Those of a smaller shape are padded."""

    counts: tuple[int, ...]
    scales: tuple[tuple[float, float], ...] | None  # each unit's gain and offset

    def read(self, region: Region) -> np.ndarray:
        rows, *rest = region
        reader, lock = self._reopened()
        shape = (rows.stop - rows.start, *self.shape[1:])
        block = np.full(shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)
        ends = np.cumsum(self.counts)
        for unit, (first, end) in enumerate(zip(ends - self.counts, ends, strict=True)):
            low, high = max(first, rows.start), min(end, rows.stop)
            if low >= high:
                continue
            with lock:
                stored = reader.get_spike_raw_waveforms(*self.segment, unit)
            if len(stored) != end - first:
                raise ValueError(f"a unit has {end - first} spikes and {len(stored)} waveforms")
            values = np.swapaxes(stored[low - first : high - first], 1, 2)
            if self.scales is not None:
                values = values * self.scales[unit][0] + self.scales[unit][1]
            _, samples, channels = values.shape
            block[low - rows.start : high - rows.start, :samples, :channels] = values
        self.recording.check()
        return block[:, *rest]
