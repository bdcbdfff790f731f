"""The data variables on a clock as NWB series, time first."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pynwb
import xarray as xr

from xdims.model.axes import free_name, is_neutral
from xdims.model.units import conversion
from xdims.store import chunks


@dataclass(frozen=True)
class Stream:
    """Samples to copy into the empty dataset that pynwb has made."""

    key: str
    variable: xr.Variable
    chunk_shape: tuple[int, ...]

    def job(self, file: Any) -> chunks.Job:
        dataset = file[self.key]
        for axis, dim in zip(dataset.dims, self.variable.dims, strict=True):
            axis.label = "" if is_neutral(dim) else str(dim)
        return chunks.Job(self.variable.data, chunks.Handle(dataset), self.chunk_shape)


def signals_of(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    if "time" not in ds.variables or ds.variables["time"].ndim != 1:
        return {}
    (dim,) = ds.variables["time"].dims
    return {
        name: variable.transpose(dim, ...)
        for name in ds.data_vars
        if dim in (variable := ds.variables[name]).dims
        and variable.dtype.kind in "biuf"
        and variable.size
        and variable.ndim <= 4
    }


def _units(variable: xr.Variable) -> Any:
    return variable.attrs.get("units", variable.attrs.get("scaled_units"))


def missing(ds: xr.Dataset) -> list[str]:
    return [f"{name}.attrs['units']" for name, var in signals_of(ds).items() if not _units(var)]


def add_all(
    file: Any, ds: xr.Dataset, timing: dict[str, Any], attrs: dict[Any, Any], written: set[Hashable]
) -> list[Stream]:
    """Takes what it uses out of ``attrs``, and adds what it writes to ``written``."""
    streams: list[Stream] = []
    for key, variable in signals_of(ds).items():
        name = str(attrs.get("series", key) if key == "signal" else key).rpartition("/")[2]
        name = free_name(name.replace(":", "_"), file.acquisition)
        shape = chunks.choose(variable.dims, variable.data, None)
        texts = ("description", "comments") if key == "signal" else ()
        fields = timing | {text: str(attrs.pop(text)) for text in texts if text in attrs}
        fields["data"] = pynwb.H5DataIO(shape=variable.shape, dtype=variable.dtype, chunks=shape)
        series = _series(file, ds, variable, name, fields, written)
        file.add_acquisition(series)
        if "timestamps" in timing:
            timing = {"timestamps": series} if not streams else timing
        written.update((key, "time", "fs"))
        streams.append(Stream(f"acquisition/{name}/data", variable, shape))
    return streams


def _series(
    file: Any,
    ds: xr.Dataset,
    variable: xr.Variable,
    name: str,
    fields: dict[str, Any],
    written: set[Hashable],
) -> Any:
    units, attrs = str(_units(variable)), variable.attrs
    is_raw = "units" not in attrs
    gain = float(attrs.get("conversion", 1)) if is_raw else 1.0
    offset = float(attrs.get("offset", 0)) if is_raw else 0.0
    to_volts = conversion(units, "V")
    if variable.dims[1:] == ("channel",) and to_volts is not None:
        if is_raw and "channel_conversion" in ds.variables:
            fields["channel_conversion"] = ds.variables["channel_conversion"].values
        rows = list(range(ds.sizes["channel"]))
        return pynwb.ecephys.ElectricalSeries(
            name=name,
            electrodes=file.create_electrode_table_region(rows, "The columns of the data."),
            conversion=gain * to_volts.scale,
            offset=offset * to_volts.scale,
            **fields,
        )
    fields |= {"name": name, "unit": units, "conversion": gain, "offset": offset}
    if variable.dims[1:] == ("space",) and ds.sizes["space"] <= 3:
        if "space" in ds.indexes and list(ds.indexes["space"]) == [*"xyz"][: ds.sizes["space"]]:
            written.add("space")
            return pynwb.behavior.SpatialSeries(**fields)
    return pynwb.TimeSeries(**fields)
