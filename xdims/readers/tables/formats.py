"""The table formats, as readers."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from xdims.errors import FormatError, XdimsError
from xdims.files import gzipped
from xdims.files.source import Source
from xdims.files.text import is_text, marked_encoding
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups
from xdims.readers.tables import reading
from xdims.readers.tables.cells import is_value
from xdims.readers.tables.delimited import Delimited
from xdims.readers.tables.headers import Header
from xdims.readers.tables.labelling import known_names, labelled
from xdims.readers.tables.reading import Sheet, Style

_TEXT_SUFFIXES = tuple(x + z for x in (".csv", ".tsv", ".tab", ".txt", ".dat") for z in ("", ".gz"))


def _read_text(
    source: Source,
    request: Request,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    header: Header = "auto",
    encoding: str | None = None,
    dayfirst: bool | None = None,
    text: str | Sequence[str] = (),
    fs: float | None = None,
) -> Contents:
    style = Style(sep, decimal, header, encoding, dayfirst, text, known_names(request))
    return _contents(lambda own: reading.read_text(source, own), style, request, fs)


def _read_xlsx(
    source: Source,
    request: Request,
    *,
    decimal: str | None = None,
    header: Header = "auto",
    dayfirst: bool | None = None,
    text: str | Sequence[str] = (),
    fs: float | None = None,
) -> Contents:
    style = Style(None, decimal, header, None, dayfirst, text, known_names(request))
    return _contents(lambda own: reading.read_xlsx(source, own), style, request, fs)


def _contents(
    read: Callable[[Style], dict[str, Sheet]], style: Style, request: Request, fs: float | None
) -> Contents:
    sheets = read(replace(style, keeps_empty=fs is not None))
    if len(sheets) == 1:
        return labelled(next(iter(sheets.values())), request, fs)
    parents = {name.partition("/")[0]: xr.Dataset() for name in ("", *sheets)}
    own = replace(request, dims={})
    nodes = {name: labelled(x, own, fs, request.dims).whole() for name, x in sheets.items()}
    return Groups(parents | nodes, request)


def _read_parquet(source: Source, request: Request, *, fs: float | None = None) -> Contents:
    if source.head(4, max(source.size - 4, 0)) != b"PAR1":
        raise FormatError("it lacks Parquet's closing mark, so it is truncated. Copy it again.")
    return labelled(reading.read_parquet(source, Style(known=known_names(request))), request, fs)


def _probe_text(source: Source) -> Evidence:
    """Any text, under one of our suffixes; under another, only what has rows of numbers."""
    head = source.head(4096)
    with suppress(zlib.error, XdimsError):
        head = zlib.decompressobj(31).decompress(head, 4096) if gzipped.is_zipped(source) else head
        if not is_text(head):
            return Evidence.NONE
        if source.has_suffix(*_TEXT_SUFFIXES):
            return Evidence.PLAUSIBLE
        text = "\n".join(head.decode(marked_encoding(head) or "utf-8", "ignore").splitlines())
        rows = [row for _, row in Delimited.of(text, None).rows() if any(row)][-4:-1]
        if rows and all(len(row) == len(rows[0]) and any(map(is_value, row)) for row in rows):
            return Evidence.PLAUSIBLE
    return Evidence.NONE


def _probe_xlsx(source: Source) -> Evidence:
    if source.head(4) == b"PK\x03\x04":
        with suppress(zipfile.BadZipFile), source.open() as file:
            if "xl/workbook.xml" in zipfile.ZipFile(file).namelist():
                return Evidence.CERTAIN
    return Evidence.NONE


def _probe_parquet(source: Source) -> Evidence:
    return Evidence.CERTAIN if source.head(5) == b"PAR1\x15" else Evidence.NONE


READERS = (
    Reader("text", _TEXT_SUFFIXES, _probe_text, _read_text),
    Reader("xlsx", (".xlsx", ".xlsm"), _probe_xlsx, _read_xlsx),
    Reader("parquet", (".parquet", ".pq"), _probe_parquet, _read_parquet),
)
