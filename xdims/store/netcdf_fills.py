"""netCDF marks a masked or unwritten cell with a number, also where no attribute names it."""

from __future__ import annotations

from dataclasses import dataclass

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, NetCDF4DataStore
from xarray.core import indexing

from xdims.errors import warn


def default_fill(dtype: np.dtype) -> float:
    return np.array(netCDF4.default_fillvals[dtype.str[1:]], dtype).item()


def unmasked(values: np.ndarray, fill: float, name: str) -> np.ndarray:
    """No float is that number by chance, but an integer may be, as at an amplifier's limit."""
    if values.dtype.kind not in "iuf" or not (is_fill := values == fill).any():
        return values
    if values.dtype.kind == "f":
        return np.where(is_fill, np.nan, values)
    warn(
        f"{name!r} holds {fill}, which is also netCDF's mark of a masked cell, and reads as a "
        f"value. If another program masked cells or left them unwritten, drop them: x.where(x != "
        f"{fill}), or for dates, booleans and scaled values by the mask that the netCDF4 package "
        "gives."
    )
    return values


@dataclass
class _Unmasked(BackendArray):
    stored: xr.Variable
    name: str

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.stored.shape, self.stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        def read(parts: tuple[int | slice, ...]) -> np.ndarray:
            return unmasked(self.stored[parts].values, default_fill(self.dtype), self.name)

        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, read
        )


class Store(NetCDF4DataStore):
    """xarray's, which by itself knows only the marks that a variable names."""

    def get_variables(self) -> dict[str, xr.Variable]:
        variables = dict(super().get_variables())
        for name, x in variables.items():
            # Bytes have too few values to spare one.
            if x.dtype.kind in "iuf" and x.dtype.itemsize > 1 and "_FillValue" not in x.attrs:
                data = indexing.LazilyIndexedArray(_Unmasked(x, name))
                variables[name] = xr.Variable(x.dims, data, x.attrs, x.encoding)
        return variables
