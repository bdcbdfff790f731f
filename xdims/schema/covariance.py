"""Whether the matrices on a variable's last two dims are covariances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

_FAULTS = {1: "hold NaN or infinity", 2: "are not symmetric", 3: "are not positive semi-definite"}


def _fault_codes(matrices: np.ndarray) -> np.ndarray:
    rounding = np.finfo(np.result_type(matrices.dtype, np.float32)).eps ** 0.5
    finite = np.isfinite(matrices).all((-2, -1))
    values = np.where(finite[..., None, None], matrices, 0).astype(np.float64)
    tolerance = rounding * np.abs(values).max((-2, -1), initial=0)
    skewed = np.abs(values - values.mT).max((-2, -1), initial=0) > tolerance
    negative = np.linalg.eigvalsh(values).min(-1, initial=0) < -tolerance
    return np.select([~finite, skewed, negative], list(_FAULTS), 0)


def covariance_faults(variable: xr.Variable) -> Iterator[str]:
    if variable.ndim < 2 or variable.shape[-1] != variable.shape[-2]:
        yield f"a covariance is square on its last two dims, and its shape is {variable.shape}."
        return
    codes = xr.apply_ufunc(
        _fault_codes,
        variable,
        input_core_dims=[variable.dims[-2:]],
        dask="parallelized",
        output_dtypes=[np.int64],
        dask_gufunc_kwargs={"allow_rechunk": True},
    ).values
    for code, fault in _FAULTS.items():
        if count := int((codes == code).sum()):
            at = np.unravel_index(np.argmax(codes == code), codes.shape)
            places = ", ".join(f"{dim} {i}" for dim, i in zip(variable.dims, at, strict=False))
            first = f" (first: {places})" if places else ""
            yield f"{count} of {codes.size} matrices {fault}{first}. Check the order of its axes."
