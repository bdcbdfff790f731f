"""The coordinates on ``channel``, ``trial``, ``unit`` and ``invalid_times`` as NWB tables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from hdmf.common import DynamicTableRegion, VectorData, VectorIndex
from pynwb.ecephys import ElectrodesTable
from pynwb.epoch import TimeIntervals
from pynwb.misc import Units

from xdims.exporters.nwb import times
from xdims.model import ragged
from xdims.store import nwb_marks
from xdims.timing import spans
from xdims.timing.observed import INVALID_TIMES
from xdims.timing.seconds import stated_unit

_UNKNOWN = "unknown"
#: Columns whose type the NWB schema fixes.
_TEXT = {"location", "filtering", "group_name", "reference", "tags"}
_FLOAT = {"x", "y", "z", "imp", "rel_x", "rel_y", "rel_z", "waveform_mean", "waveform_sd"}
_BOUNDS = ("start_time", "stop_time")
#: Where each table lies, and the columns that the NWB schema defines as seconds.
_TABLES = {
    "channel": ("general/extracellular_ephys/electrodes", ()),
    "trial": ("intervals/trials", _BOUNDS),
    "unit": ("units", ("spike_times", "obs_intervals")),
    INVALID_TIMES: (f"intervals/{INVALID_TIMES}", _BOUNDS),
}


def missing(ds: xr.Dataset) -> list[str]:
    names = _BOUNDS if "trial" in ds.dims else ()
    return [f"{name} (a coordinate on trial)" for name in names if name not in ds.variables]


def _storable(name: str, values: np.ndarray) -> Any:
    """The values as NWB takes them; None if it cannot."""
    if name in _TEXT or (values.dtype.kind in "OUT" and name not in _FLOAT):
        items = values.ravel().tolist()
        if values.ndim > 1 or not (name in _TEXT or all(isinstance(x, str) for x in items)):
            return None
        return [str(item) for item in items] or np.array([], "S1")
    if values.dtype.kind not in "biuf":
        return None
    return values.astype(np.float64) if name in _FLOAT and values.dtype.kind != "f" else values


class _Columns:
    def __init__(
        self, ds: xr.Dataset, dim: str, written: set[Hashable], reference: times.Reference
    ) -> None:
        self.ds, self.dim, self.written, self.reference = ds, dim, written, reference
        self.labels = ds.get_index(dim) if dim in ds.dims else pd.RangeIndex(0)
        self.prefix = f"{dim}." if dim == INVALID_TIMES else ""
        self.units: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        self.ends: dict[str, list[np.ndarray]] = {}
        self.attrs: dict[str, dict[Any, Any]] = {}
        self.holders: dict[str, list[Hashable]] = {}
        rows = ragged.names(ds)
        hidden = ragged.all_members(ds)
        for key, variable in ds.variables.items():
            others = set(variable.dims[1:]) & {"time", "sample", "trial", "unit", "channel"}
            if variable.dims[:1] == (dim,) and key != dim and key not in hidden and not others:
                self._add(str(key), variable, [key])
        for name in rows:
            is_inner = ragged.is_lengths(ds, name)
            if ds.variables[ragged.parts(name)[2]].dims == (dim,) and not is_inner:
                self._add_ragged(name)

    def _is_time(self, name: str, variable: xr.Variable) -> bool:
        fixed = _TABLES[self.dim][1]
        if name in fixed or times.holds_dates_or_durations(variable):
            return True
        return fixed == _BOUNDS and times.states_time_unit(variable)

    def _add(self, key: str, variable: xr.Variable, holders: list[Hashable]) -> None:
        name = key.removeprefix(self.prefix)
        if self._is_time(name, variable):
            # Intervals that state no unit are in that of the spikes.
            spikes = self.ds.variables.get("spike_times_flat", self.ds.variables.get("spike_times"))
            units = stated_unit(spikes) if name == "obs_intervals" else None
            values = self.reference.seconds(variable, key, units)
            if name not in _TABLES[self.dim][1]:
                self.units[name] = "s"
        else:
            values = _storable(name, variable.values)
            if (self.dim == "trial" and stated_unit(variable)) or times.states_time_unit(variable):
                self.units[name] = str(stated_unit(variable))
        if values is not None and not set(name) & set("/:") and name not in ("id", "timeseries"):
            self.values[name], self.attrs[name] = values, variable.attrs
            self.holders[name] = holders

    def _add_ragged(self, name: str) -> None:
        entries, dim, counts = ragged.gather(self.ds, name)
        if counts.isnull().any():
            return
        holders, ends, inner = list(ragged.members(self.ds, name)), [], name
        while ragged.is_lengths(self.ds, inner := ragged.lengths_name(inner)):
            lengths, _, counts = ragged.gather(self.ds, inner)
            ends.append(np.cumsum(lengths.values))
            holders += ragged.members(self.ds, inner)
        self.ends[name.removeprefix(self.prefix)] = [*ends, np.cumsum(counts.values)]
        self._add(name, entries.transpose(dim, ...), holders)

    def fill(self, name: str, values: list[Any]) -> None:
        if name not in self.values:
            self.values[name], self.attrs[name] = values, {"description": nwb_marks.FILLER}

    def append_spans(self, added: np.ndarray) -> None:
        """More rows, whose other columns are empty."""
        count = len(added)
        for name, values in self.values.items():
            if name in self.ends:
                ends = self.ends[name][-1]
                self.ends[name][-1] = np.append(ends, [ends.max(initial=0)] * count)
            elif isinstance(values, list) or values.dtype.kind == "S":
                self.values[name] = [*values, *[""] * count]
            elif name not in _BOUNDS:
                blank = np.full((count, *values.shape[1:]), np.nan)
                self.values[name] = np.concatenate([values, blank])
        for name, times_added in zip(_BOUNDS, added.T, strict=True):
            self.values[name] = np.append(self.values.get(name, ()), times_added)
            self.attrs.setdefault(name, {})
        is_numbered = self.labels.dtype.kind in "iu" and len(self.labels)
        first = self.labels.max() + 1 if is_numbered else len(self.labels)
        self.labels = self.labels.append(pd.RangeIndex(first, first + count))

    def arguments(self, electrodes: Any = None) -> dict[str, Any]:
        """The ids and columns, for a table's constructor."""
        labels = self.labels
        if labels.dtype.kind not in "iu" or not labels.is_unique:
            name = nwb_marks.LABEL_COLUMN
            own = _storable(name, np.asarray(labels))
            self.values[name] = list(map(str, labels)) if own is None else own
            self.attrs[name], labels = {"description": nwb_marks.LABELS}, pd.RangeIndex(len(labels))
        self.written.add(self.dim)
        columns = []
        for name, values in self.values.items():
            described = {
                "name": name,
                "description": str(self.attrs[name].get("description", name)),
            }
            if name == "electrodes" and electrodes is not None:
                columns.append(DynamicTableRegion(**described, data=values, table=electrodes))
            else:
                columns.append(VectorData(**described, data=values))
            for ends in self.ends.get(name, ()):
                target = columns[-1]
                data = ends.astype(np.uint64)
                columns.append(VectorIndex(name=f"{target.name}_index", data=data, target=target))
            self.written.update(self.holders.get(name, ()))
        return {"id": labels.tolist(), "columns": columns}


class Tables:
    """Adds the tables to a pynwb file. ``written`` has the variables that are in them."""

    def __init__(self, file: Any, ds: xr.Dataset, reference: times.Reference) -> None:
        self.file = file
        self.written: set[Hashable] = set()
        self.columns = {dim: _Columns(ds, dim, self.written, reference) for dim in _TABLES}
        if "channel" in ds.dims:
            _add_electrodes(file, self.columns["channel"])
        if "trial" in ds.dims:
            arguments = self.columns["trial"].arguments()
            file.trials = TimeIntervals(name="trials", description="Trials.", **arguments)
        if "unit" in ds.dims:
            _add_units(file, self.columns["unit"])
        if not self.columns[INVALID_TIMES].values.keys() >= set(_BOUNDS):  # only its namesake
            self.columns[INVALID_TIMES] = _Columns(xr.Dataset(), INVALID_TIMES, set(), reference)

    def invalid_spans(self) -> np.ndarray:
        """Those that the Dataset's own table lists. An open end could lie anywhere."""
        starts, stops = (self.columns[INVALID_TIMES].values.get(x, np.empty(0)) for x in _BOUNDS)
        return spans.tidy(np.c_[starts, np.where(np.isnan(stops), np.inf, stops)])

    def add_invalid_times(self, unlisted: np.ndarray) -> None:
        columns = self.columns[INVALID_TIMES]
        if len(unlisted):
            columns.append_spans(unlisted)
        if columns.values:
            self.file.invalid_times = TimeIntervals(
                name=INVALID_TIMES, description="Time to leave out.", **columns.arguments()
            )

    def state_units(self, raw: Any) -> None:
        """pynwb has no field for the unit of a column that the schema does not define."""
        for dim, columns in self.columns.items():
            for name in columns.units.keys() & columns.values.keys():
                if (dataset := raw.get(f"{_TABLES[dim][0]}/{name}")) is not None:
                    dataset.attrs.setdefault("unit", columns.units[name])


def _group_name(path: object) -> str:
    return str(path).rpartition("/")[2].replace(":", "_") or _UNKNOWN


def _add_electrodes(file: Any, columns: _Columns) -> None:
    length = columns.ds.sizes["channel"]
    columns.fill("location", [_UNKNOWN] * length)
    columns.fill("group", columns.values.get("group_name", [_UNKNOWN] * length))
    names = [_group_name(group) for group in columns.values["group"]]
    columns.fill("group_name", names)
    device = file.create_device(name=_UNKNOWN)
    for name in dict.fromkeys(names):
        places = {
            x for x, own in zip(columns.values["location"], names, strict=True) if own == name
        }
        location = ", ".join(sorted(places))
        file.create_electrode_group(name=name, description=name, location=location, device=device)
    columns.values["group"] = [file.electrode_groups[name] for name in names]
    file.electrodes = ElectrodesTable(**columns.arguments())


def _add_units(file: Any, columns: _Columns) -> None:
    """References need their targets, so those without are left out."""
    values, ds = columns.values, columns.ds
    if "electrodes" in values:
        labels = ds.get_index("channel") if "channel" in ds.dims else pd.Index([])
        rows = labels.get_indexer(values["electrodes"]) if labels.is_unique else np.array([-1])
        values["electrodes"] = rows
        if (rows < 0).any() or file.electrodes is None:
            del values["electrodes"]
    if "electrode_group" in values:
        groups = [file.electrode_groups.get(_group_name(x)) for x in values["electrode_group"]]
        values["electrode_group"] = groups
        if any(group is None for group in groups):
            del values["electrode_group"]
    file.units = Units(name="units", **columns.arguments(file.electrodes))
