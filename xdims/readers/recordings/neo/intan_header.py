"""The header of Intan's .rhd and .rhs files, and the streams that it announces."""

from __future__ import annotations

import struct
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Literal

from xdims.errors import FormatError
from xdims.files.source import Source

_RHD, _RHS = 0xC6912702, 0xD69127AC
_NULL_STRING = 0xFFFFFFFF
#: The volts in a step of the board's analog inputs, and the stored value of 0 V, by its mode.
_BOARDS = {1: (152.59e-6, 32768), 13: (312.5e-6, 32768)}
_PLAIN_BOARD = (50.354e-6, 0)


@dataclass(frozen=True)
class Channel:
    id: str
    name: str
    bit: int = 0


@dataclass(frozen=True)
class Stream:
    name: str
    channels: tuple[Channel, ...]
    file: str  # with a file for each type of signal
    prefix: str  # with a file for each channel
    gain: float = 1.0
    zero: int = 0
    unit: str = "V"
    every: int = 1  # amplifier samples to one of its own
    coding: Literal["plain", "amplifier", "signed", "bits", "current"] = "plain"
    suffix: str = ""  # of its channels' names, where they are the amplifier's


@dataclass(frozen=True)
class Header:
    size: int
    fs: float
    block: int  # amplifier samples in a block of the file
    stamps: str  # their dtype
    streams: list[Stream]  # in their order in a block


class _Fields:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size

    def _read(self, size: int) -> bytes:
        if self.file.tell() + size > self.size:
            raise FormatError("it is truncated or damaged: it ends in its header. Copy it again.")
        return self.file.read(size)

    def numbers(self, kinds: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{kinds}", self._read(struct.calcsize(f"<{kinds}")))

    def text(self) -> str:
        (size,) = self.numbers("I")
        return "" if size == _NULL_STRING else self._read(size).decode("utf-16-le", "replace")

    def channels(self, skipped: int) -> list[tuple[Channel, ...]]:
        """The enabled ones, by the number of their type."""
        found: list[list[Channel]] = [[] for _ in range(7)]
        for _ in range(*self.numbers("h")):
            self.text(), self.text()
            is_enabled, count = self.numbers("2h2x")
            for _ in range(count if is_enabled else 0):
                native, custom = self.text(), self.text()
                bit, kind, is_saved = self.numbers(f"h2x2h{skipped}x")
                if is_saved and kind not in range(7):
                    raise FormatError(f"its header gives {native} the unknown type {kind}.")
                if is_saved:
                    found[kind].append(Channel(native, custom, bit))
        return list(map(tuple, found))


def read_header(source: Source) -> Header:
    with source.open() as file:
        fields = _Fields(file, source.size)
        (magic,) = fields.numbers("I")
        if magic not in (_RHD, _RHS):
            raise FormatError("it does not begin as Intan's .rhd and .rhs files do.")
        major, minor, fs = fields.numbers("2hf")
        version = (major, minor)
        block = 60 if magic == _RHD and major < 2 else 128
        streams = _rhd(fields, version, block) if magic == _RHD else _rhs(fields)
        stamps = "<u4" if magic == _RHD and version < (1, 2) else "<i4"
        return Header(file.tell(), fs, block, stamps, [x for x in streams if x.channels])


def _amplifier(chip: str, channels: tuple[Channel, ...]) -> Stream:
    name = f"{chip} amplifier channel"
    return Stream(name, channels, "amplifier", "amp", 0.195e-6, 32768, coding="amplifier")


def _digital(inputs: tuple[Channel, ...], outputs: tuple[Channel, ...]) -> list[Stream]:
    name = "USB board digital {}put channel"
    return [
        Stream(name.format(way), lines, f"digital{way}", "board", unit="a.u.", coding="bits")
        for way, lines in (("in", inputs), ("out", outputs))
    ]


def _rhd(fields: _Fields, version: tuple[int, int], block: int) -> list[Stream]:
    fields.numbers("36x")  # filters and impedance tests
    fields.text(), fields.text(), fields.text()
    (sensors,) = fields.numbers("h") if version >= (1, 1) else (0,)
    (board,) = fields.numbers("h") if version >= (1, 3) else (0,)
    if version >= (2, 0):
        fields.text()
    amplifier, auxiliary, supply, analog, inputs, outputs, _ = fields.channels(20)
    warmth = tuple(Channel(f"temperature_{i}", f"temperature_{i}") for i in range(sensors))
    scale = _BOARDS.get(board, _PLAIN_BOARD)
    return [
        _amplifier("RHD2000", amplifier),
        Stream("RHD2000 auxiliary input channel", auxiliary, "auxiliary", "aux", 37.4e-6, every=4),
        Stream("RHD2000 supply voltage channel", supply, "supply", "vdd", 74.8e-6, every=block),
        Stream("RHD2000 temperature channel", warmth, "", "", 0.01, 0, "degC", block, "signed"),
        Stream("USB board ADC input channel", analog, "analogin", "board", *scale),
        *_digital(inputs, outputs),
    ]


def _rhs(fields: _Fields) -> list[Stream]:
    (step,) = fields.numbers("48xf8x")
    fields.text(), fields.text(), fields.text()
    has_dc, _ = fields.numbers("2h")
    fields.text()
    amplifier, _, _, analog, driven, inputs, outputs = fields.channels(22)
    # The DC amplifier inverts.
    dc = Stream("DC Amplifier channel", amplifier, "dcamplifier", "dc", -19.23e-3, 512)
    stim = Stream("Stim channel", amplifier, "stim", "stim", step, unit="A", coding="current")
    return [
        _amplifier("RHS2000", amplifier),
        *([replace(dc, suffix="_DC")] if has_dc else []),
        replace(stim, suffix="_STIM"),
        Stream("USB board ADC input channel", analog, "analogin", "board", *_BOARDS[13]),
        Stream("USB board ADC output channel", driven, "analogout", "board", *_BOARDS[13]),
        *_digital(inputs, outputs),
    ]
