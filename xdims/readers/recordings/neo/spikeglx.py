"""SpikeGLX."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xdims.files.source import Source
from xdims.readers.contract import Request
from xdims.readers.groups import Groups
from xdims.readers.recordings import streams
from xdims.readers.recordings.neo.general import Format, Segment


class SpikeGLX(Format):
    def segments(self) -> list[Segment]:
        own = _own_stream(self.source, self.reader)
        return [(0, own[0])] if own else super().segments()

    def stream_names(self) -> dict[int, str]:
        own, names = _own_stream(self.source, self.reader), super().stream_names()
        return {i: x for i, x in names.items() if own is None or x in (own[1], f"{own[1]}-SYNC")}

    def contents(self, request: Request) -> Groups:
        _check_lengths(self.reader, self.allow_truncated)
        own, groups = _own_stream(self.source, self.reader), super().contents(request)
        has_several = len(self.stream_names()) > 1
        return _WithMain(groups.found, request, own[1]) if own and has_several else groups


def _check_lengths(reader: Any, allow_truncated: bool) -> None:
    """neo takes a SpikeGLX file's length from its size."""
    for info in getattr(reader, "signals_info_dict", {}).values():
        held, stated = os.path.getsize(info["bin_file"]), int(info["meta"].get("fileSizeBytes", 0))
        if held < stated:
            cause = f"{Path(info['bin_file']).name} should have {stated:,} bytes, and has {held:,}"
            streams.truncated(cause, allow_truncated)


def _own_stream(source: Source, reader: Any) -> tuple[int, str] | None:
    """The segment and stream in a SpikeGLX file. neo reads its whole folder."""
    stem = Path(source.given).with_suffix("")
    found = getattr(reader, "signals_info_dict", {}).items()
    return next(
        (key for key, info in found if Path(info["bin_file"]).with_suffix("") == stem), None
    )


@dataclass(frozen=True)
class _WithMain(Groups):
    main: str

    def dataset(self, group: str | None) -> xr.Dataset:
        return super().dataset(self.main if group is None else group)
