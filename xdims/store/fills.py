"""netCDF marks a masked or unwritten cell with a number, also where no attribute names it."""

from __future__ import annotations

import netCDF4
import numpy as np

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
