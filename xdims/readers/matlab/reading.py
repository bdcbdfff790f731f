"""MAT-files of every version, through mat-io."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xdims.errors import FormatError, UsageError, suggestion, warn
from xdims.files import mat_enums
from xdims.files.mat import import_matio
from xdims.files.overhearing import overheard
from xdims.files.source import Source
from xdims.model.axes import as_tuple
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups
from xdims.readers.nested.contents import Nested
from xdims.readers.nested.values import Dialect, Table, Unreadable, frame_table
from xdims.readers.recordings import toolboxes
from xdims.readers.recordings.bids import with_sidecars

_V4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)


def version(source: Source) -> str | None:
    """One of "4", "5" (which v6 and v7 files are too) and "7.3"; None for another format."""
    head = source.head(128)
    marks = {b"\x00\x01IM": "5", b"\x01\x00MI": "5", b"\x00\x02IM": "7.3", b"\x02\x00MI": "7.3"}
    if head[124:] in marks and 0 not in head[:4]:
        return marks[head[124:]]
    return "4" if _v4_length(head) else None


def _v4_length(header: bytes) -> int | None:
    """The bytes that a v4 variable takes, if ``header`` can be the start of one."""
    if len(header) < 20:
        return None
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, imaginary, name = struct.unpack(f"{order}5i", header[:20])
        precision, text = divmod(kind - 1000 * machine, 10)
        if precision in range(6) and text < 3 and imaginary in (0, 1) and 1 < name < 256:
            if rows >= 0 and columns >= 0 and header[20:21].isalpha():
                return 20 + name + rows * columns * _V4_ITEM_BYTES[precision] * (1 + imaginary)
    return None


def _probe(source: Source) -> Evidence:
    found = version(source)
    if found == "4":
        return Evidence.PLAUSIBLE
    return Evidence.CERTAIN if found else Evidence.NONE


def _check_complete(source: Source, found: str) -> None:
    """Walk the variables' headers: a cut at the end of one must not pass for the file's end."""
    order = "<" if source.head(2, 126) == b"IM" else ">"
    position = 128 if found == "5" else 0
    with source.open() as file:
        while position < source.size:
            file.seek(position)
            header = file.read(21)
            if found == "4":
                position += _v4_length(header) or source.size
            else:
                position += 8 + struct.unpack(f"{order}I", header[4:8].ljust(4, b"\0"))[0]
    if position != source.size:
        raise FormatError(
            f"it is truncated: its last variable needs {position:,} bytes, and the file has "
            f"{source.size:,}. Copy or save it again."
        )


#: What mat-io says where it gives a value as it is stored.
_UNDECODED = "Failed to parse subsystem|Returning raw data|read_char|Unknown property|table version"


@contextmanager
def _relayed_warnings() -> Iterator[None]:
    with overheard("matio") as messages, np.errstate(all="ignore"):
        yield
    if zones := [message for message in messages if "timezone" in message.lower()]:
        warn(f"datetimes are given in UTC, without their time zone ({zones[0].split('.')[0]}).")
    if faults := [message for message in messages if re.search(_UNDECODED, message)]:
        warn(
            f"some of its objects or text may come as their raw numbers ({faults[0]}). Check "
            "them, or save them from MATLAB as plain arrays."
        )


def load(
    source: Source, found: str, names: list[str] | None, request: Request, follow_outside: bool
) -> tuple[dict[str, Any], list[str] | None]:
    """The variables as mat-io gives them, and the names that were chosen, if only some were.

    ``found`` is the file's `version`.
    """
    matio = import_matio()
    with _relayed_warnings(), mat_enums.as_names():
        if found == "7.3":
            from xdims.readers.matlab import v73

            names = _chosen(names, request, lambda: v73.names(source))
            content = v73.load(source, names, follow_outside)
        else:
            with source.as_path() as path:
                names = _chosen(names, request, lambda: list(matio.whosmat(path)))
                wanted = names and list(names)  # it empties the list
                content = matio.load_from_mat(
                    path, None, wanted, add_table_attrs=True, spmatrix=False
                )
    return {k: v for k, v in content.items() if not k.startswith("__")}, names


def _read(
    source: Source,
    request: Request,
    *,
    variables: str | Sequence[str] | None = None,
    plain: bool = False,
    space: str | None = None,
    follow_outside: bool = False,
) -> Contents:
    found = version(source)
    if found is None:
        raise FormatError(
            "it has no MAT-file header, so it is truncated or in another format. "
            "Save it again from MATLAB or Octave with -v7."
        )
    import_matio()  # what it warns of comes before any fault of the file
    if found != "7.3":
        _check_complete(source, found)
    names = None if variables is None else list(as_tuple(variables))
    content, names = load(source, found, names, request, follow_outside)
    for name, value in content.items():
        if isinstance(value, str) and value.startswith("Read error"):
            content[name] = Unreadable(value)
    if names is not None:
        content = {name: content[name] for name in names}
    if names is None and "xdims_encoding" in content:
        from xdims.readers.arrays.labelled import own_nodes
        from xdims.store import mat

        if nodes := own_nodes(lambda: mat.read(content)):
            return Groups(nodes, request)
        content = {k: v for k, v in content.items() if k not in ("xdims_encoding", "xdims_dims")}
    dialect = Dialect(matlab=True, convert=convert, is_counted=found != "7.3")
    if not plain and (recordings := toolboxes.find(source, content, dialect, follow_outside)):
        return with_sidecars(source, recordings, {}, request, {}, space)
    if space is not None:
        raise UsageError("space= is for recordings with BIDS sidecars. Leave it out.")
    return Nested(content, request, dialect)


def _chosen(
    names: list[str] | None, request: Request, present: Callable[[], list[str]]
) -> list[str] | None:
    """The variables to read; None for all."""
    if names is None:
        return request.wanted(lambda: [name for name in present() if not name.startswith("__")])
    known = present()
    for name in names:
        if name not in known:
            raise UsageError(f"there is no variable {name!r}. {suggestion(name, known)}")
    return names


def convert(value: Any) -> Any:
    """mat-io's types, as those that `Nested` knows."""
    if type(value) is np.ndarray:
        if value.dtype.kind == "U" and value.ndim == 1 and value.size <= 1:
            return str(value[0]) if value.size and value.dtype.itemsize else ""
        if value.dtype.kind == "T":
            items = np.where(pd.isna(value.astype(object)), None, value.astype(object))  # type: ignore[call-overload]
            return items.item() if items.size == 1 else items
        return value
    if isinstance(value, pd.DataFrame):
        return _table(value)
    return _from_matio(value) if type(value).__module__.startswith("matio") else value


def _from_matio(value: Any) -> Any:
    """Its classes are private, so they go by name, and one that is new is left out."""
    match type(value).__name__:
        case "MatlabObject" | "MatlabOpaqueProperty" | "MatlabContainerMap":
            return value
        case "MatlabCanonicalEmpty":
            return np.empty((0, 0))
        case "EmptyMatStruct":
            return {} if value.size == 1 else np.empty(value.shape)
        case "MatlabFunction":
            return Unreadable("a function handle")
    name = getattr(value, "classname", type(value).__name__)
    return Unreadable("a function handle" if "function_handle" in str(name) else f"a {name} object")


def _table(frame: pd.DataFrame) -> Table:
    properties, frame.attrs = frame.attrs, {}
    described: list[dict[str, str]] = [{} for _ in frame.columns]
    for key, spellings in (
        ("units", ("VariableUnits", "varUnits")),
        ("description", ("VariableDescriptions", "varDescriptions")),
    ):
        texts: Sequence[object] = next(
            (properties[name] for name in spellings if name in properties), []
        )
        if len(texts) == len(described):
            for attrs, text in zip(described, texts, strict=True):
                if text:
                    attrs[key] = str(text)
    if frame.index.dtype.kind in "mM":
        frame.index.name = "time"
    table = frame_table(frame, described)
    frame.attrs = properties
    text = properties.get("Description")
    return replace(table, attrs={"description": str(text)} if text else {})


READERS = (Reader("mat", (".mat", ".set"), _probe, _read),)
