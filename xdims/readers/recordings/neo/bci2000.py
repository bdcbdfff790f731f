"""BCI2000. neo cuts its gains to whole numbers, adds its offsets, and masks its states wrongly."""

from __future__ import annotations

import datetime as dt
import email.utils
import re
from contextlib import suppress
from urllib.parse import unquote

import numpy as np
import xarray as xr

from xdims.errors import FormatError
from xdims.files import views
from xdims.files.lazy import FileArray
from xdims.readers.recordings import streams
from xdims.readers.recordings.neo import layouts, tabling
from xdims.readers.recordings.neo.general import Segment, Unaided, header_of

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(\D*)")
_STATE = re.compile(r"^(\S+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", re.MULTILINE)
_PARAMETER = re.compile(r"^\S+ +\S+ +(\w+)= *(.*?)(?://.*)?$", re.MULTILINE)
#: States that are the computer's clock at each block of samples, and padding.
_NO_EVENTS = re.compile(r"SourceTime|StimulusTime|__pad\d*")
#: Samples whose states are read at once.
_STEP = 2**20


def _quantity(name: str, word: str) -> tuple[float, str]:
    if not (match := _QUANTITY.fullmatch(word)):
        raise FormatError(f"its parameter {name} is {word!r}, which is no number.")
    return float(match[1]), match[2]


class Bci2000(Unaided):
    def parse(self, path: str) -> None:
        source = self.source
        line = source.head(256).decode("latin-1").splitlines()[0].lower()
        first = dict(re.findall(r"(\w+)= *(\S+)", line))
        self.offset, self.width = int(first["headerlen"]), int(first["sourcech"])
        header = header_of(source, self.offset).decode("latin-1")
        states, _, parameters = header.partition("[ Parameter Definition ]")
        self.states = {name: tuple(map(int, rest)) for name, *rest in _STATE.findall(states)}
        self.parameters = {name: text.split() for name, text in _PARAMETER.findall(parameters)}
        self.stored = np.dtype(_TYPES[first.get("dataformat", "int16")])
        self.stride = self.width * self.stored.itemsize + int(first["statevectorlen"])
        self.length, rest = divmod(source.size - self.offset, self.stride)
        if rest:
            streams.truncated(f"it ends {rest} bytes into a sample", self.allow_truncated)
        rate, unit = _quantity("SamplingRate", self.parameters.get("SamplingRate", [""])[0])
        self.fs = rate * 1000 if unit.lower() == "khz" else rate

    def _list(self, name: str) -> list[str]:
        """It begins with its length, or with its labels in braces."""
        words = self.parameters.get(name) or ["0"]
        if words[0] == "{":
            end = words.index("}")
            return words[end + 1 :][: end - 1]
        return words[1:][: int(words[0])] if words[0].isdigit() else []

    def _columns(self, offset: int, width: int, dtype: np.dtype) -> FileArray:
        shape = (self.length, width)
        return layouts.Blocks(self.source, "signal", shape, dtype, offset, self.stride, 1)

    def stream_names(self) -> dict[int, str]:
        return {0: "Signals"}

    def stream(self, segment: Segment, index: int) -> xr.Dataset:
        array, width = self._columns(self.offset, self.width, self.stored), self.width
        units: list[str | None] = [None] * width
        gains, offsets = self._list("SourceChGain")[:width], self._list("SourceChOffset")[:width]
        is_known = all(map(_QUANTITY.fullmatch, gains + offsets))
        if self.scaled and is_known and len(gains) == len(offsets) == width:
            steps, stated = zip(*(_quantity("SourceChGain", x) for x in gains), strict=True)
            # A bare gain is in microvolts, which BCI2000 also spells muV.
            volts = [streams.in_volts(x.replace("mu", "u") or "uV") for x in stated]
            gain = np.multiply(steps, [factor for factor, _ in volts])
            zeros = [_quantity("SourceChOffset", x)[0] for x in offsets]
            array, units = views.scaled(array, gain, -gain * zeros), [unit for _, unit in volts]
        elif self.scaled:
            self.omissions.append("the gains, as SourceChGain or SourceChOffset lacks a channel's")
        named = [unquote(x) for x in self._list("ChannelNames")[:width]]
        names = named + [f"ch{number}" for number in range(len(named), width)]
        ids = {"channel_id": [str(number + 1) for number in range(width)]}
        time = streams.clock_coords(0, self.fs, self.length)
        return streams.stream(array.lazy(), time, names, units, ids)

    def marker_channels(self, segment: Segment) -> list[tabling.Markers]:
        """Each change of a state, labelled by its new value."""
        samples = self.width * self.stored.itemsize
        vectors = self._columns(self.offset + samples, self.stride - samples, np.dtype("u1"))
        states = {name: x for name, x in self.states.items() if not _NO_EVENTS.fullmatch(name)}
        found = []
        for start in range(0, self.length, _STEP):
            block = vectors[start : start + _STEP + 1]
            for name, (bits, byte, bit) in states.items():
                used = block[:, byte : byte + (bit + bits + 7) // 8].astype(np.uint64)
                words = used @ (256 ** np.arange(used.shape[1], dtype=np.uint64))
                values = words >> np.uint64(bit) & np.uint64(2**bits - 1)
                changes = np.flatnonzero(np.diff(values)) + 1
                found.append(tabling.Markers(name, (start + changes) / self.fs, values[changes]))
        return found

    def unit_table(self, segment: Segment) -> None:
        return None

    def recorded_at(self, segment: Segment) -> dt.datetime | None:
        text = unquote((self.parameters.get("StorageTime") or [""])[0])
        # The second takes C's "Thu Sep 04 12:59:22 2008" whatever the locale.
        for parse in (dt.datetime.fromisoformat, email.utils.parsedate_to_datetime):
            with suppress(ValueError):
                return parse(text)
        return None
