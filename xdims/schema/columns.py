"""A FlyRigLoader column configuration, read as a schema."""

from __future__ import annotations

from typing import Any

from xdims.errors import warn
from xdims.schema.spec import Schema
from xdims.timing.clock import CLOCK_NAMES

TO_ROWS = "transform_to_match_time_dimension"
FIRST_COLUMN = "extract_first_column_if_2d"


def clock_column(schema: Schema) -> str | None:
    """The configuration's name for what the Dataset calls ``time``."""
    return next((name for name in ("t", *CLOCK_NAMES) if name in schema.columns), None)


def warn_about(schema: Schema) -> None:
    """Point out settings that contradict each other."""
    for name, column in schema.columns.items():
        if column.dimension and not column.is_array:
            warn(f"{name}: dimension specified for non-array type {column.type!r}; it is ignored.")
        if column.special_handling == TO_ROWS and column.dimension not in (None, 2):
            warn(
                f"{name}: special_handling for {column.dimension}D array, should be 2D. "
                f"Set dimension to 2, or remove {TO_ROWS}."
            )


def entries(schema: Schema) -> dict[str, Any]:
    """What the columns say about the Dataset: names, presence and defaults.

    Types, dimensions and handlers only shape the DataFrame, so the Dataset keeps every array.
    """
    clock = clock_column(schema)
    content: dict[str, Any] = {"variables": {}, "attrs": {}, "coords": {}}
    content["dims"] = {"time": {"required": False}}
    content["coords"]["time"] = {"required": False}
    for name, column in schema.columns.items():
        aliases = [column.alias] if column.alias and column.alias not in schema.columns else []
        entry: dict[str, Any] = {"required": column.required, "description": column.description}
        if name == clock:
            aliases = [alias for alias in (name, *aliases) if alias != "time"]
            content["coords"]["time"] = entry | {"aliases": aliases}
            continue
        entry |= {"aliases": aliases}
        if not column.required:
            entry["default"] = column.default_value
        content["attrs" if column.is_metadata else "variables"][name] = entry
    return content
