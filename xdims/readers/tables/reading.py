"""The one table reader, behind `open`, `EventCatalog.read` and BIDS sidecars."""

from __future__ import annotations

import datetime
import gzip
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pandas as pd

from xdims.errors import FormatError, UsageError, about, require, suggestion, warn
from xdims.files.source import Source
from xdims.files.text import decode_text, is_text
from xdims.model import limits
from xdims.model.axes import as_tuple
from xdims.readers.tables import cells
from xdims.readers.tables.delimited import SAMPLE_ROWS, Delimited
from xdims.readers.tables.headers import (
    Header,
    Heading,
    Row,
    column_names,
    find_heading,
    usual_width,
)
from xdims.timing.seconds import seconds

GZIP = b"\x1f\x8b"
_CELL_BYTES = 60


@dataclass(frozen=True)
class Style:
    """What the caller says of a table. None leaves it to the evidence."""

    sep: str | None = None
    decimal: str | None = None
    header: Header = "auto"
    encoding: str | None = None
    dayfirst: bool | None = None
    text: str | Sequence[str] = ()
    #: Column names to recognise in any case and spacing, and those of them that hold labels.
    known: Sequence[str] = ()
    labels: Sequence[str] = ()
    #: If given, words such as null are text, as in BIDS, in all columns but these of numbers.
    literal_except: Sequence[str] | None = None


@dataclass(frozen=True)
class Sheet:
    frame: pd.DataFrame
    has_header: bool = True
    units: dict[str, str] = field(default_factory=dict)
    pose: dict[str, Row] = field(default_factory=dict)


def read_table(source: Source, style: Style) -> Sheet:
    """The one table of a file in any of the formats."""
    with source.reading("it as a table"):
        if source.head(4) == b"PAR1":
            return read_parquet(source, style)
        if source.head(2) != b"PK" or is_text(source.head(512)):
            return read_text(source, style)
        sheets = read_xlsx(source, style)
        if len(sheets) > 1:
            raise FormatError(f"it has {len(sheets)} sheets. Open one with xdims.open.")
        return next(iter(sheets.values()))


def _content(source: Source) -> bytes:
    if source.head(2) != GZIP:
        return source.content()
    parts = []
    with source.open() as raw, gzip.GzipFile(fileobj=raw) as file:
        while part := file.read(2**20):
            limits.spend(len(part))
            parts.append(part)
    return b"".join(parts)


def read_text(source: Source, style: Style) -> Sheet:
    data = _content(source)
    if not is_text(data[:4096]) and style.encoding is None:
        raise FormatError("it is binary, not text. For raw samples, pass format='binary'.")
    remedy = "Pass the right one, such as encoding='cp1251', or save it as UTF-8"
    table = Delimited.of(decode_text(data, style.encoding, remedy), style.sep)
    del data
    sample = list(islice(table.rows(), SAMPLE_ROWS))
    if not sample:
        raise FormatError("it holds no rows. Export it again.")
    heading = find_heading([row for _, row in sample], style.header, table.comment)
    width = len(heading.names or ()) or usual_width([row for _, row in sample[heading.start :]])
    while heading.names and width > 1 and not heading.names[width - 1]:
        if any(len(row) >= width for _, row in sample[heading.start :]):
            break
        width -= 1  # separators after the header only
    limits.spend(8 * width * table.text.count("\n"))
    if not style.text and not style.labels and style.decimal != ",":
        after = sample[heading.start - 1][0] if heading.start else table.skipped
        if (frame := table.numbers(after, width)) is not None:
            return _sheet(heading, width, style, lambda names: frame.set_axis(names, axis=1))
    limits.spend(_CELL_BYTES * width * table.text.count("\n"))
    return _from_rows(table.body(heading.start, width), heading, width, style)


def _from_rows(rows: Sequence[Row], heading: Heading, width: int, style: Style) -> Sheet:
    if style.decimal not in (None, ".", ","):
        raise UsageError(f"decimal= is '.' or ','; got {style.decimal!r}.")

    def frame(names: list[str]) -> pd.DataFrame:
        for name in as_tuple(style.text):
            if name not in names:
                raise UsageError(f"text= names no column {name!r}. {suggestion(name, names)}")
        columns = {name: [row[i] for row in rows] for i, name in enumerate(names)}
        text = {*as_tuple(style.text), *style.labels}
        literal = () if style.literal_except is None else set(names) - set(style.literal_except)
        arrays = cells.typed(
            columns, text=text, literal=literal, decimal=style.decimal, dayfirst=style.dayfirst
        )
        return pd.DataFrame(arrays, copy=False)

    return _sheet(heading, width, style, frame)


def _sheet(
    heading: Heading, width: int, style: Style, build: Callable[[list[str]], pd.DataFrame]
) -> Sheet:
    given = [*(heading.names or ()), *[""] * width][:width]
    if heading.pose or heading.names is None:
        names = [f"column_{i}" for i in range(width)]
    else:
        names = column_names(given, style.known)
    frame = build(names)
    unnamed = [name for name, own in zip(names, given, strict=True) if not own]
    empty = [name for name in unnamed if frame[name].isna().all()]
    if heading.names is None:  # there, an empty column holds the place of those after it
        empty = (
            [name for i, name in enumerate(names) if set(names[i:]) <= set(empty)] if empty else []
        )
    units = {name: unit for name, unit in zip(names, heading.units, strict=False) if unit}
    return Sheet(frame.drop(columns=empty), heading.names is not None, units, heading.pose)


def read_parquet(source: Source, style: Style) -> Sheet:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    with source.open() as raw:
        file = parquet.ParquetFile(raw, page_checksum_verification=True)
        limits.spend(8 * file.metadata.num_rows * file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        limits.spend(sum(group.total_byte_size for group in groups))
        frame = file.read().to_pandas()
    if all(isinstance(name, str) for name in frame.columns):
        frame.columns = column_names(list(frame.columns), style.known)
    return Sheet(frame)


def read_xlsx(source: Source, style: Style) -> dict[str, Sheet]:
    """Each sheet that holds anything."""
    openpyxl = require("openpyxl", "xlsx", "Reading xlsx")
    with source.open() as file:
        limits.spend(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        results, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )
        sheets = {}
        for page in results.worksheets:
            with about(f"sheet {page.title!r}" if len(results.worksheets) > 1 else ""):
                if rows := _rows(page, formulas[page.title]):
                    width = max(map(len, rows))
                    limits.spend(8 * width * len(rows))
                    rows = [row + [""] * (width - len(row)) for row in rows]
                    heading = find_heading(rows[:SAMPLE_ROWS], style.header)
                    sheets[page.title] = _from_rows(rows[heading.start :], heading, width, style)
    if not sheets:
        raise FormatError("its sheets are empty. Export it again.")
    return sheets


def _rows(page: Any, formulas: Any) -> list[list[str]]:
    """As the text that a CSV export would hold, so that both give one result."""
    page.reset_dimensions()  # the size that a sheet states is often wrong
    rows, gaps = [], set()
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        limits.spend(_CELL_BYTES * len(values))
        row = [_cell_text(value) for value in values]
        gaps.update([number] if None in values else [])
        while row and not row[-1].strip():
            row.pop()
        rows += [row] if row else []
    if gaps:
        formulas.reset_dimensions()
        pairs = zip(page.iter_rows(), formulas.iter_rows(), strict=False)
        for results, written in pairs:
            for result, cell in zip(results, written, strict=False):
                if cell.data_type == "f" and result.value is None and result.data_type != "str":
                    warn(
                        f"formulas without a stored result (first: {cell.coordinate}) are read as "
                        "missing. Open and save the file in a spreadsheet to compute them."
                    )
                    return rows
    return rows


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = float(seconds(value, "a cell"))
    if isinstance(value, float):  # in a form that no decimal comma elsewhere puts in doubt
        return f"{value:.17e}" if value % 1 else f"{value:.0f}"
    return "" if value is None else str(value)
