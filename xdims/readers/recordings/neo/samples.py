"""A reader of neo's that any process can open again, and its samples."""

from __future__ import annotations

import functools
import json
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdims.errors import require
from xdims.files.lazy import FileArray, Region
from xdims.files.source import Source


@dataclass(frozen=True)
class Recording:
    """How to open it again in any process, and the files that must not have changed by then."""

    io: str
    arguments: str  # as JSON
    files: tuple[Source, ...]

    def check(self) -> None:
        for file in self.files:
            file.check_unchanged()


@functools.lru_cache(maxsize=4)
def opened(recording: Recording) -> tuple[Any, Any]:
    rawio = require("neo.rawio", "neo", "Reading this format")
    reader = getattr(rawio, f"{recording.io}RawIO")(**json.loads(recording.arguments))
    reader.parse_header()
    lock = threading.Lock()
    weakref.finalize(lock, _close, reader)
    return reader, lock


def _close(reader: Any) -> None:
    """neo leaves Blackrock's files open."""
    for file in getattr(reader, "_nsx_fids", {}).values():
        file.close()


@dataclass(frozen=True)
class Samples(FileArray):
    recording: Recording
    segment: tuple[int, int]
    stream: int

    def read(self, region: Region) -> np.ndarray:
        rows, columns = region
        self.recording.check()  # touching a mapping past the end would kill the process
        reader, lock = opened(self.recording)
        with lock:
            block = reader.get_analogsignal_chunk(*self.segment, rows.start, rows.stop, self.stream)
        block = np.array(block[:, columns])
        self.recording.check()
        return block
