"""Where the rows of a table begin, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from xdims.errors import FormatError, UsageError, warn
from xdims.files.text import restored
from xdims.model.axes import free_name
from xdims.readers.tables.cells import is_gap, is_value
from xdims.timing.seconds import unit_change

Row = Sequence[str]
Header = int | bool | str | None

_UNIT = re.compile(
    r"[\[(].*[\])]|-?|units?|%|°C?|(?:[munµμkcM]?(?:s|m|V|A|Hz|g|N|l)|sec|min|px|pixels?|deg|rad|"
    r"a\.?u\.?)(?:/\w+\^?[\d²]?)?"
)
_BRACKETED = re.compile(r"(.+?)[\s_]*[(\[]\s*([^()\[\]]+?)\s*[)\]]")
_COUNTED = ("frames", "samples", "ticks")
_POSE_ROWS = (["scorer", "bodyparts", "coords"], ["scorer", "individuals", "bodyparts", "coords"])


@dataclass(frozen=True)
class Heading:
    start: int  # the first row of data
    names: list[str] | None  # '' for a column without one
    units: list[str] = field(default_factory=list)
    #: DeepLabCut's header rows, by their first cells.
    pose: dict[str, Row] = field(default_factory=dict)


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(map(len, reversed(rows)))  # of equally common widths, the lowest row's
    return counts.most_common(1)[0][0] if counts else 0


def find_heading(rows: Sequence[Row], header: Header, comment: Row | None = None) -> Heading:
    """Judge by the first non-empty ``rows``. ``comment`` is the comment line just above them."""
    rows = [[cell.strip() for cell in row] for row in rows]
    if header is None or header is False:
        return Heading(0, None)
    if header != "auto":
        at = 0 if header is True else header
        if not isinstance(at, int) or not 0 <= at < len(rows):
            raise UsageError(f"header= is False, or the number of its row from 0; got {header!r}.")
        return Heading(at + 1, rows[at])
    for labels in _POSE_ROWS:
        if [row[0].lower() for row in rows[: len(labels)]] == labels:
            return Heading(len(labels), rows[len(labels) - 1], pose=dict(zip(labels, rows)))  # noqa: B905
    width = usual_width(rows)
    rows = [row + [""] * (width - len(row)) for row in rows]
    lower = rows[len(rows) // 2 :]
    used = [i for i in range(width) if any(row[i] for row in lower)]
    numeric = [i for i in used if _mostly_values([row[i] for row in lower])]

    def words(row: Row) -> int:
        return sum(not is_value(row[i]) and not is_gap(row[i]) for i in numeric)

    def filled(row: Row) -> bool:
        return 2 * sum(bool(row[i]) for i in used) > len(used) or (not row[0] and all(row[1:]))

    def is_data(row: Row) -> bool:
        return not words(row) and any(is_value(row[i]) for i in numeric)

    commented = None if comment is None or len(comment) != width else [x.strip() for x in comment]
    if not numeric:
        most = max(sum(map(bool, row)) for row in rows)
        at = next(
            i for i, row in enumerate(rows) if sum(map(bool, row)) >= min(most, len(used)) * 0.7
        )
        return Heading(0, commented) if commented and width > 1 else Heading(at + 1, rows[at])
    # A line such as "rate,1000" may look like data, but it has fewer numbers.
    most = max(sum(is_value(row[i]) for i in numeric) for row in rows)
    body = next(
        (
            n
            for n, row in enumerate(rows)
            if is_data(row) and filled(row) and 2 * sum(is_value(row[i]) for i in numeric) >= most
        ),
        len(rows),
    )
    above = [n for n in range(body) if words(rows[n]) and filled(rows[n])]
    if above:
        found = _among(rows, above, [words(rows[n]) for n in above], len(numeric))
        below = "".join(rows[found.start]) if found.start < len(rows) else ""
        is_rule = below and not below.strip("-=")  # an underline, or a row of no units
        return replace(found, start=found.start + 1) if is_rule else found
    if commented and words(commented):
        return Heading(0, commented)
    return _without_words(rows, next((n for n, row in enumerate(rows) if is_data(row)), 0))


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_gap(cell)]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def _is_unit(cell: str) -> bool:
    change = unit_change(cell)  # "day" and "hour" are more often the names of columns
    return bool(_UNIT.fullmatch(cell) or cell in _COUNTED or (change and change.scale <= 1))


def time_heading(heading: str) -> tuple[str, str] | None:
    """The name and unit in ``onset (ms)`` or ``t [frames]``; None if it has no unit for times."""
    if found := _BRACKETED.fullmatch(heading):
        name, unit = found.groups()
        is_letter = len(unit) == 1 and unit.isupper()  # as in "Score (D)"
        if (unit_change(unit) and not is_letter) or f"{unit.lower().rstrip('s')}s" in _COUNTED:
            return name, unit
    return None


def _among(rows: list[list[str]], found: list[int], words: list[int], numeric: int) -> Heading:
    """The header, where several rows may be it: titles, group names, names or units."""
    if len(found) > 1 and found[-2] + 1 == found[-1]:
        upper, lower = rows[found[-2]], rows[found[-1]]
        distinct = all(upper[1:]) and len(set(upper)) == len(upper)
        if distinct and 2 * sum(map(_is_unit, lower)) > len(lower):
            return Heading(found[-1] + 1, upper, [x.strip("[]()-") for x in lower])
        if distinct and (words[-2] > words[-1] or numeric == 1):
            return Heading(found[-1], upper)  # a stray word in the first row of data
        if distinct:
            warn(
                f"the row {upper} above the header is left out. If it is the header, pass header=."
            )
    at = max(zip(words, found, strict=True))[1]
    names = rows[at]
    if at and len(set(named := list(filter(None, names)))) < len(named):  # as in x, y, x, y
        groups = list(rows[at - 1])
        for i in range(1, len(groups)):
            groups[i] = groups[i] or groups[i - 1]
        if len(set(filter(None, groups))) > 1:
            names = [".".join(filter(None, pair)) for pair in zip(groups, names, strict=False)]
    return Heading(at + 1, names)


def _without_words(rows: list[list[str]], first: int) -> Heading:
    """No row has words above the numbers, but pandas names columns 0, 1, 2…"""
    row = rows[first]
    if row == ["", *map(str, range(len(row) - 1))]:
        return Heading(first + 1, row)
    if len(row) > 2 and row == list(map(str, range(len(row)))) and "." in "".join(rows[-1]):
        raise FormatError(
            f"its first row, 0 to {len(row) - 1}, could be a header or data. "
            "Pass header=True or header=False."
        )
    return Heading(first, None)


def plain(name: str) -> str:
    """A name without the case and spacing that people vary."""
    return re.sub(r"[\s_-]+", "_", name.strip()).lower()


def column_names(given: Sequence[str], known: Sequence[str]) -> list[str]:
    """Distinct names, with each of ``known`` in its own spelling unless that is taken."""
    spellings = {plain(name): name for name in reversed(known)}
    given = [restored(name.strip()) for name in given]
    names: dict[str, None] = {}
    for i, name in enumerate(given):
        usual = spellings.get(plain(name), name)
        name = name if name in known or usual in given or usual in names else usual
        free = free_name(name or ("index" if i == 0 else f"column_{i}"), names)
        if name and free != name:
            warn(f"the column name {name!r} appears twice, so the later one is called {free!r}.")
        names[free] = None
    return list(names)
