"""SpikeGLX, Open Ephys, Intan, Blackrock and the other formats that neo reads."""

from __future__ import annotations

import functools
import importlib
import json
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import FormatError, UsageError, require, suggestion
from xdims.files import views as views
from xdims.files.lazy import FileArray as FileArray
from xdims.files.lazy import Region as Region
from xdims.files.source import ZARR_MARKERS as ZARR_MARKERS
from xdims.files.source import Source
from xdims.model import ragged as ragged
from xdims.model.axes import free_name as free_name
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups as Groups
from xdims.readers.recordings import markers as markers
from xdims.readers.recordings import streams as streams
from xdims.readers.recordings.neo.finding import identify
from xdims.readers.recordings.neo.general import Format
from xdims.timing.clock import Clock as Clock

#: By neo's name, the module and class of each format that needs more than `Format` does.
_SPECIAL = {
    "SpikeGLX": "spikeglx.SpikeGLX",
    "OpenEphys": "openephys.Legacy",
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
    name, path = (io, source.given) if io else identify(source) or (None, "")
    if name is None:
        raise FormatError("neo's name for its format is unknown. Pass it, as in io='Axona'.")
    if name not in known:
        raise UsageError(f"neo has no format {name!r}. {suggestion(name, known)}")
    options = {"scaled": scaled, "allow_truncated": allow_truncated}
    return _format(name)(source, name, path, io_options or {}, **options).contents(request)


def _probe(source: Source) -> Evidence:
    return Evidence.CONTAINER if source.is_local and identify(source) else Evidence.NONE


READERS = (Reader("neo", (), _probe, _read, implied_by="io", reads_urls=False),)
