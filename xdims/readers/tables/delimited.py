"""Cut text into rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from xdims.errors import FormatError, UsageError, warn
from xdims.readers.tables.cells import is_value
from xdims.readers.tables.headers import Row, usual_width

SAMPLE_ROWS = 200
SPACES = " "

_COMMENTS = ("#", "%", "//")
_TOP = re.compile(r"(?:(?:[ \t]*|```.*|(?:#|%|//).*|\"?(?i:sep)=.\"?[;,\t]*)\n)*")
_ZERO_LED = re.compile(r"0(?<![\d.eE+-]0)\d")


@dataclass(frozen=True)
class Delimited:
    text: str  # from the first line that is no comment
    sep: str
    skipped: int  # the lines before it
    comment: Row | None  # the last of those, which may be the header

    @classmethod
    def of(cls, text: str, sep: str | None) -> Delimited:
        if sep is not None and sep not in (r"\s+", "whitespace", r"\t") and len(sep) != 1:
            raise UsageError(f"sep= is one character, or ' ' for any spaces; got {sep!r}.")
        sep = sep if sep is None or len(sep) == 1 else "\t" if sep == r"\t" else SPACES
        match = _TOP.match(text)
        top, text = (match[0], text[match.end() :]) if match else ("", text)
        if "```" in top:
            text = text.rstrip().removesuffix("```")
        text = text.rstrip("\x1a")  # DOS's end of file
        stated = re.search(r'^"?sep=(.)', top, re.I | re.M)
        sep = sep or (stated[1] if stated else _separator(text))
        last = top.strip().rpartition("\n")[2]
        comment = None
        if last.startswith(_COMMENTS):
            comment = next(_split(last.lstrip("#%/"), sep), (0, None))[1]
        return cls(text, sep, top.count("\n"), comment)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each non-empty row, with the number of its last line in the file."""
        return _split(self.text, self.sep, self.skipped)

    def body(self, start: int, width: int) -> list[list[str]]:
        """The rows from ``start`` on, each ``width`` cells long."""
        rows, short, line = [], [], 0
        for line, row in islice(self.rows(), start, None):
            if len(row) != width:
                if row[0].startswith(_COMMENTS) and not is_value(row[-1]):
                    continue
                if any(map(str.strip, row[width:])):
                    raise FormatError(
                        f"line {line} has {len(row)} fields, and the table {width} columns. Put "
                        "quotes around text that holds the separator, or pass sep= or header=."
                    )
                short += [line] if len(row) < width else []
                row = row[:width] + [""] * (width - len(row))
            rows.append(row)
        if short and short == [line] and not self.text.endswith("\n"):
            raise FormatError(
                f"line {line}, the last, has too few fields, so the file is truncated. "
                "Export it again, or remove that line."
            )
        if short:
            warn(
                f"{len(short)} rows have fewer than {width} fields (first: line {short[0]}). "
                "The rest of each is read as missing."
            )
        return rows

    def numbers(self, after_line: int, width: int) -> pd.DataFrame | None:
        """A faster way to the same result, where all that follows is plain numbers."""
        count = after_line - self.skipped
        body = self.text.split("\n", count)[-1] if self.text.count("\n") >= count else ""
        data = body.encode()
        if not data.strip() or data.translate(None, b"0123456789.eE+-\nNan" + self.sep.encode()):
            return None
        if _ZERO_LED.search(body):
            return None
        sep = r"\s+" if self.sep == SPACES else self.sep
        try:
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=sep,
                header=None,
                low_memory=False,
            )
        except ValueError:
            return None
        if self.sep == SPACES:
            complete = not frame.iloc[:, -1].hasnans
        else:
            complete = body.count(self.sep) == len(frame) * (width - 1)
        plain = all(dtype.kind in "if" for dtype in frame.dtypes) and frame.shape[1] == width
        if not (plain and complete) or (frame.select_dtypes(float).abs() >= 2**53).any(axis=None):
            return None
        return None if frame.isna().all(axis=1).any() else frame


def _split(text: str, sep: str, skipped: int = 0) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = io.StringIO(text)
    if sep == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if (
                reader.line_num > line + 1
                and row
                and row[-1].endswith("\n")
                and text.count('"') % 2
            ):
                raise csv.Error("a quote is never closed")
            line = reader.line_num
            if any(map(str.strip, row)):
                yield line + skipped, row
    except csv.Error as error:
        raise FormatError(f"line {line + skipped + 1}: {error}. Check the quotes there.") from None


def _separator(text: str) -> str:
    """The one that gives the most rows of equal length; of several, the one with most numbers."""
    head = text[: 2**20]
    scores, firsts = {}, {}
    for rank, sep in enumerate((SPACES, ",", "|", ";", "\t")):
        try:
            rows = [row for _, row in islice(_split(head, sep), SAMPLE_ROWS)]
        except FormatError:
            continue
        width = usual_width(rows)
        full = [row for row in rows if len(row) == width]
        cells = [cell.strip() for row in full[-20:] for cell in row[:50] if cell.strip()]
        numbers = sum(map(is_value, cells)) / max(len(cells), 1)
        if width > 1 and (sep != SPACES or (numbers >= 0.3 and not cells[0].endswith(tuple(",;")))):
            scores[sep], firsts[sep] = (len(full), numbers, rank), rows
    if any(2 * scores[sep][0] > len(firsts[sep]) for sep in scores.keys() & set("|;\t")):
        scores.pop(SPACES, None)  # which a title may happen to fit
    if not scores:
        return "," if '"' in head else "\t"  # one column
    best = max(scores, key=scores.__getitem__)
    first, *rest = firsts[best]
    if best == "," and len(first) == 1 and not is_value(first[0]):
        if all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in rest):
            return ";"  # one named column, with decimal commas
    return best
