"""The values in another program's netCDF file, where the library or xarray misreads them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from xdims.errors import warn
from xdims.files.lazy import Region
from xdims.model import limits, ragged
from xdims.readers.arrays.conventions import read_through
from xdims.store import netcdf
from xdims.store.fills import default_fill, unmasked

#: By HDF5's path, the shapes of the arrays that can grow.
Extents = Mapping[str, tuple[int, ...]]


class Store(NetCDF4DataStore):
    """One group, for xarray to decode, but for its `rows`. Hold `netcdf.LOCK` to open it."""

    def __init__(self, manager: CachingFileManager, path: str, extents: Extents) -> None:
        super().__init__(manager, path, "r", netcdf.LOCK)
        self.extents = extents

    def get_variables(self) -> dict[str, xr.Variable]:
        variables, stored = dict(super().get_variables()), self.ds.variables
        for name, x in variables.items():
            if (extent := self._extent(stored[name])) != x.shape:
                read_through(x, partial(_padded, name, extent))
            if x.dtype.kind in "iuf" and "_FillValue" not in x.attrs and not _is_bytes(x):
                read_through(x, partial(_unmasked, name))
        return {name: x for name, x in variables.items() if not _holds_rows(stored[name])}

    def rows(self) -> dict[Hashable, xr.Variable]:
        """As ragged coordinates."""
        found = {}
        for variable in filter(_holds_rows, self.ds.variables.values()):
            found.update(_ragged(variable, self._extent(variable)))
        return found

    def _extent(self, variable: netCDF4.Variable) -> tuple[int, ...]:
        _, key = netcdf.keys_of(variable.group(), variable.name, variable.dimensions)
        return self.extents.get(key, variable.shape)


def _holds_rows(variable: netCDF4.Variable) -> bool:
    return isinstance(variable.datatype, netCDF4.VLType) and variable.dtype is not str


def _is_bytes(raw: xr.Variable) -> bool:
    """They have too few values to spare one as a mark. xarray's booleans have enough."""
    return raw.dtype.kind in "iu" and raw.dtype.itemsize == 1 and raw.attrs.get("dtype") != "bool"


def _unmasked(name: str, raw: xr.Variable, region: Region) -> np.ndarray:
    return unmasked(raw[region].values, default_fill(raw.dtype), name)


def _padded(name: str, extent: tuple[int, ...], raw: xr.Variable, region: Region) -> np.ndarray:
    """Another variable has made a dim longer. Read past its own end, the library shifts the rows
    and leaves stray memory."""
    stored = tuple(slice(x.start, min(x.stop, n)) for x, n in zip(region, extent, strict=True))
    values = np.full([x.stop - x.start for x in region], _fill(raw), raw.dtype)
    if stored != region and _is_bytes(raw) and "_FillValue" not in raw.attrs:
        warn(
            f"{name!r} was written only to the shape {extent}, and the rest reads as {_fill(raw)}. "
            "Select the part that was written."
        )
    if all(x.start < x.stop for x in stored):
        values[tuple(slice(x.stop - x.start) for x in stored)] = raw[stored].values
    return values


def _fill(raw: xr.Variable) -> object:
    if "_FillValue" in raw.attrs:
        return raw.attrs["_FillValue"]
    if raw.dtype.kind in "iuf":
        return default_fill(raw.dtype)
    return "" if raw.dtype.kind == "O" else np.zeros((), raw.dtype)


def _ragged(variable: netCDF4.Variable, extent: tuple[int, ...]) -> dict[Hashable, xr.Variable]:
    limits.spend(objects=variable.size)
    counts, rows = np.zeros(variable.shape, np.int64), [np.empty(0, variable.dtype)]
    variable.set_auto_maskandscale(False)
    for place in np.ndindex(extent):
        rows.append(np.ravel(variable[place or ...]))
        counts[place] = len(rows[-1])
        limits.spend(rows[-1].nbytes)
    attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
    values = np.concatenate(rows)
    return ragged.build(variable.name, values, counts, variable.dimensions, attrs=attrs)
