"""SpikeGLX, Open Ephys, Intan, Blackrock and the other formats that neo reads."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from xdims.errors import FormatError, UsageError, require, suggestion
from xdims.files.source import Source
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.recordings.neo.finding import identify
from xdims.readers.recordings.neo.general import Format

#: By neo's name, the module and class of each format that needs more than `Format` does.
_SPECIAL = {
    "SpikeGLX": "spikeglx.SpikeGLX",
    "OpenEphys": "openephys.Legacy",
    "OpenEphysBinary": "openephys_binary.Binary",
    "Axon": "axon.Axon",
    "Intan": "intan.Intan",
    "Tdt": "tdt.Tdt",
    "Neuralynx": "neuralynx.Neuralynx",
}


def _format(io: str) -> type[Format]:
    if io not in _SPECIAL:
        return Format
    module, name = _SPECIAL[io].split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def _read(
    source: Source,
    request: Request,
    *,
    io: str | None = None,
    io_options: Mapping[str, Any] | None = None,
    scaled: bool = True,
    allow_truncated: bool = False,
) -> Contents:
    rawio = require("neo.rawio", "neo", "Reading this format")
    known = [x.removesuffix("RawIO") for x in vars(rawio) if x.endswith("RawIO")]
    found = identify(source)
    name = io or (found and found.io)
    path = found.path if found and found.io == name else source.given
    if not name:
        raise FormatError("neo's name for its format is unknown. Pass it, as in io='Axona'.")
    if name not in known:
        raise UsageError(f"neo has no format {name!r}. {suggestion(name, known)}")
    options = {"scaled": scaled, "allow_truncated": allow_truncated}
    return _format(name)(source, name, path, io_options or {}, **options).contents(request)


def _probe(source: Source) -> Evidence:
    found = identify(source) if source.is_local else None
    return found.evidence if found else Evidence.NONE


READERS = (Reader("neo", (), _probe, _read, implied_by="io", reads_urls=False),)
