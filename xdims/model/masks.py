"""Missing is not zero: the masks, and what stands in a masked cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.errors import UsageError

#: Aligned results have the first, and latent-model inputs the second.
MASK_NAMES = ("valid", "valid_y")


def with_fill(dtype: np.dtype, fill_value: Any = np.nan) -> tuple[np.dtype, Any]:
    """The plainest dtype that holds both the data and ``fill_value``, and that value in it."""
    if dtype.kind in "mM":
        return dtype, np.array("NaT", dtype)
    if dtype.kind not in "biufc":
        return np.dtype(object), fill_value
    if np.ndim(fill_value) or np.asarray(fill_value).dtype.kind not in "biufc":
        raise UsageError(f"fill_value= is a number, such as 0 or NaN; got {fill_value!r}.")
    if dtype.kind in "fc":
        return np.result_type(dtype, np.array(fill_value).item()), fill_value
    if pd.isna(fill_value) or not np.isfinite(fill_value) or fill_value % 1:
        return np.result_type(dtype, np.float32), fill_value
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    fits = low <= fill_value <= high
    return dtype if fits else np.result_type(dtype, np.min_scalar_type(int(fill_value))), fill_value


def mask_of(array: xr.DataArray) -> xr.Variable | None:
    """Its mask, if it has one. After ``reindex`` or ``pad`` a mask holds NaN, which is false."""
    name = next((name for name in MASK_NAMES if name in array.coords), None)
    return None if name is None else array.coords[name].variable.to_base_variable() == 1


def masked(array: xr.DataArray) -> xr.DataArray:
    """With NaN in every masked cell, whatever stood there."""
    mask = mask_of(array)
    return array if mask is None else array.where(mask)
