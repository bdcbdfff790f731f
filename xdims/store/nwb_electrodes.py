"""NWB's electrode table, and the columns that units take from it.

Reading adds those columns, and writing leaves out the ones that reading will add again.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

POSITIONS = ("x", "y", "z", "rel_x", "rel_y", "rel_z")
#: The columns that the NWB schema defines: the numbers with their units, and the text.
UNITS = dict.fromkeys(POSITIONS, "um") | {"imp": "ohm"}
TEXT = ("location", "group", "group_name", "filtering", "reference")

Columns = Mapping[Hashable, xr.Variable]


def schema_name(name: str) -> str:
    """``channel_location`` is the ``location``, whose name another table had taken."""
    stem = name.removeprefix("channel_")
    return stem if stem in UNITS or stem in TEXT else name


def group_name(path: object) -> str:
    return str(path).rpartition("/")[2]


def rows_by_group(
    rows: Sequence[np.ndarray], units: Columns, electrodes: Columns
) -> list[np.ndarray]:
    """Each unit's ``rows`` of the electrode table, or if it has none, those of its group."""
    known = {schema_name(str(key)): column for key, column in electrodes.items()}
    groups, wanted = known.get("group", known.get("group_name")), units.get("electrode_group")
    if groups is None or wanted is None or wanted.ndim != 1:
        return list(rows)
    names = np.array([group_name(path) for path in groups.values], str)
    return [
        own if len(own) else np.flatnonzero(names == group_name(path))
        for own, path in zip(rows, wanted.values, strict=True)
    ]


def inherited(
    rows: Sequence[np.ndarray], units: Columns, electrodes: Columns
) -> dict[Hashable, xr.Variable]:
    """``unit_<column>`` for each column of ``electrodes``. A unit's own of that name wins."""
    found: dict[Hashable, xr.Variable] = {}
    if not any(map(len, rows)):
        return found
    for key, column in electrodes.items():
        name = str(key) if schema_name(str(key)) in electrodes else schema_name(str(key))
        if name in units and units[name].dims == ("unit",):
            found[f"unit_{name}"] = units[name].copy()
        elif column.dtype.kind in "biufUO" and not {name, f"{name}_flat"} & units.keys():
            values = _places(column.values, rows) if name == "location" else _shared(column, rows)
            found[f"unit_{name}"] = xr.Variable("unit", values, column.attrs)
    return found


def _places(values: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
    """A unit on a border is in neither area alone, and its location shows why."""
    return np.array([", ".join(sorted(set(map(str, values[own])))) for own in rows])


def _shared(column: xr.Variable, rows: Sequence[np.ndarray]) -> np.ndarray:
    """What a unit's electrodes agree on; otherwise NaN, or no text."""
    values = column.values
    agree = np.array([len(own) and (values[own] == values[own[0]]).all() for own in rows], bool)
    first = values[[own[0] if len(own) else 0 for own in rows]]
    if agree.all():
        return first
    return np.where(agree, first, "" if values.dtype.kind in "UO" else np.nan)
