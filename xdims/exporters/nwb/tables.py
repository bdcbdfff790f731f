"""The coordinates on ``channel``, ``trial`` and ``unit`` as NWB tables."""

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

from xdims.model import ragged
from xdims.store import nwb_marks

_UNKNOWN = "unknown"
#: Columns whose type the NWB schema fixes.
_TEXT = {"location", "filtering", "group_name", "reference", "tags"}
_FLOAT = {"x", "y", "z", "imp", "rel_x", "rel_y", "rel_z", "start_time", "stop_time"}
_FLOAT |= {"spike_times", "obs_intervals", "waveform_mean", "waveform_sd"}


def missing(ds: xr.Dataset) -> list[str]:
    names = ("start_time", "stop_time") if "trial" in ds.dims else ()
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
    def __init__(self, ds: xr.Dataset, dim: str, written: set[Hashable]) -> None:
        self.ds, self.dim, self.written = ds, dim, written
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

    def _add(self, name: str, variable: xr.Variable, holders: list[Hashable]) -> None:
        values = _storable(name, variable.values)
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
        self.ends[name] = [*ends, np.cumsum(counts.values)]
        self._add(name, entries.transpose(dim, ...), holders)

    def fill(self, name: str, values: list[Any]) -> None:
        if name not in self.values:
            self.values[name], self.attrs[name] = values, {"description": nwb_marks.FILLER}

    def arguments(self, electrodes: Any = None) -> dict[str, Any]:
        """The ids and columns, for a table's constructor."""
        labels = self.ds.get_index(self.dim)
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


def add_all(file: Any, ds: xr.Dataset) -> set[Hashable]:
    """Returns the variables that it has written."""
    written: set[Hashable] = set()
    if "channel" in ds.dims:
        _add_electrodes(file, _Columns(ds, "channel", written))
    if "trial" in ds.dims:
        arguments = _Columns(ds, "trial", written).arguments()
        file.trials = TimeIntervals(name="trials", description="Trials.", **arguments)
    if "unit" in ds.dims:
        _add_units(file, _Columns(ds, "unit", written))
    return written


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
