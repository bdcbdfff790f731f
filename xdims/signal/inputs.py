"""What every measure takes: a DataArray by its dims, or a bare array by its last axes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import UsageError, listing
from xdims.model.arrays import is_lazy
from xdims.model.masks import masked


def is_bare(x: Any) -> bool:
    return not isinstance(x, xr.DataArray | xr.Dataset)


def labelled(x: Any, *dims: str) -> xr.DataArray:
    """As `one_variable`, but as floats, with NaN in masked cells."""
    array = masked(one_variable(x, *dims))
    is_float = array.dtype in (np.float32, np.float64)
    return array if is_float else array.astype(np.result_type(array.dtype, "f4"))


def one_variable(x: Any, *dims: str) -> xr.DataArray:
    """Real numbers on ``dims``, which may be there in lower case too."""
    if isinstance(x, xr.Dataset):
        names: list[Hashable] = [
            name for name in x.data_vars if name in ("signal", "power")
        ] or list(x.data_vars)
        if len(names) != 1:
            raise UsageError(f"Pass one of the Dataset's variables: {listing(x.data_vars)}.")
        x = x[names[0]].assign_attrs({"fs": x.attrs["fs"]} if "fs" in x.attrs else {})
    elif is_bare(x):
        values = x if is_lazy(x) or np.ma.isMaskedArray(x) else np.asarray(x)  # xarray heeds a mask
        if values.ndim < len(dims):
            raise UsageError(
                f"Expected an array on (…, {listing(dims)}); its shape is {values.shape}."
            )
        x = xr.DataArray(
            values, dims=(*(f"dim_{i}" for i in range(values.ndim - len(dims))), *dims)
        )
        x.name = None
    if absent := [dim for dim in dims if dim not in x.dims and dim.lower() not in x.dims]:
        hint = " Place its channels with to_grid." if "AP" in absent else ""
        raise UsageError(f"It has no dim {listing(absent)}, only {listing(x.dims)}.{hint}")
    if x.dtype.kind not in "biuf":
        raise UsageError(f"Expected real numbers; it holds {x.dtype}.")
    return x


def coords_without(x: xr.DataArray, *dims: Hashable) -> dict[Hashable, xr.Variable]:
    """The coordinates that outlast a measure over ``dims``. A rate does not outlast its clock."""
    gone = {"fs"} if "time" in dims else set()
    kept = x.coords.variables.items()
    return {k: v for k, v in kept if not set(v.dims) & set(dims) and k not in gone}


def returned(given: Any, result: xr.DataArray) -> Any:
    """Bare in, bare out."""
    return (
        (result.data if is_lazy(result.variable) else result.values[()])
        if is_bare(given)
        else result
    )


def apply(
    kernel: Any, x: xr.DataArray, dims: list[Any], *, keeps: bool, **options: Any
) -> xr.DataArray:
    """Run ``kernel``, which works on the last axes, on each chunk."""
    variable = x.variable.chunk(dict.fromkeys(dims, -1)) if is_lazy(x.variable) else x.variable
    result = xr.apply_ufunc(
        kernel,
        variable,
        input_core_dims=[dims],
        output_core_dims=[dims if keeps else []],
        kwargs=options,
        dask="parallelized",
        output_dtypes=[x.dtype],
        keep_attrs=False,
    )
    if keeps:
        return x.copy(data=result.transpose(*x.dims).data)
    return xr.DataArray(result, coords_without(x, *dims))
