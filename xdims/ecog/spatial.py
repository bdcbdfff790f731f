"""Measures over the grid. They leave out electrodes that are NaN or ``bad``."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.ecog.grids import GRID
from xdims.errors import UsageError, suggestion
from xdims.signal.inputs import apply, labelled, returned

#: The steps (AP, ML) to half of an electrode's neighbours. The other half mirror them.
_NEIGHBOURS = {
    "queen": ((0, 1), (1, -1), (1, 0), (1, 1)),
    "rook": ((0, 1), (1, 0)),
    "ap_only": ((1, 0),),
    "ml_only": ((0, 1),),
}
_BLOCK_CELLS = 2**16


def _grid(x: Any) -> tuple[xr.DataArray, xr.DataArray, list[str]]:
    """The input; the same with NaN for bad or skipped electrodes; and its names for AP and ML."""
    array = labelled(x, *GRID)
    dims = [dim if dim in array.dims else dim.lower() for dim in GRID]
    clean = array.where(array["bad"].variable != 1) if "bad" in array.coords else array
    for dim in dims:
        labels = clean[dim].values
        if labels.dtype.kind in "iu" and len(set(steps := np.diff(labels).tolist())) > 1:
            clean = clean.reindex(
                {dim: np.arange(labels.min(), labels.max() + 1, np.gcd.reduce(steps))}
            )
    return array, clean, dims


@method
def moran_i(x: Any, *, adjacency: Literal["queen", "rook", "ap_only", "ml_only"] = "queen") -> Any:
    """Moran's spatial autocorrelation of each map, with weight 1 between neighbours.

    ``x`` is a DataArray on ``AP`` and ``ML``, or an array on (…, AP, ML). A map that is constant,
    or has no two neighbours left, gives NaN.
    """
    if adjacency not in _NEIGHBOURS:
        raise UsageError(
            f"There is no adjacency {adjacency!r}. {suggestion(adjacency, _NEIGHBOURS)}"
        )
    _, clean, dims = _grid(x)
    result = apply(_moran, clean, dims, keeps=False, steps=_NEIGHBOURS[adjacency])
    return returned(x, result.rename("moran_i").assign_attrs(adjacency=adjacency))


def _moran(values: np.ndarray, steps: tuple[tuple[int, int], ...]) -> np.ndarray:
    rows, columns = values.shape[-2:]
    maps = values.reshape(-1, rows, columns) if values.size else np.empty((0, rows, columns))
    out = np.full(values.shape[:-2], np.nan, values.dtype)
    # With a column of zeros after each row, every neighbour is at a fixed distance in memory.
    distances = [down * (columns + 1) + across for down, across in steps]

    def pairs(padded: np.ndarray) -> Any:
        flat = padded.reshape(len(padded), -1)
        return sum(np.vecdot(flat[:, :-d], flat[:, d:]) for d in distances)

    size = max(_BLOCK_CELLS // max(rows * columns, 1), 1)
    for start in range(0, len(maps), size):
        block = maps[start : start + size]
        present = np.isfinite(block)
        is_uniform = (present == present[0]).all()
        z = np.zeros((len(block), rows, columns + 1))
        np.copyto(z[..., :-1], block, where=True if present.all() else present)
        weights = np.zeros_like(z[:1] if is_uniform else z)
        weights[..., :-1] = present[: len(weights)]
        count = weights.sum(axis=(1, 2))
        mean = z.sum(axis=(1, 2)) / np.maximum(count, 1)
        z -= mean[:, None, None] * weights
        spread = np.vecdot(z.reshape(len(z), -1), z.reshape(len(z), -1))
        scale = np.where(spread > count * (1e-13 * mean) ** 2, spread, 0) * pairs(weights)
        out.reshape(-1)[start : start + size] = (
            count * pairs(z) / np.where(scale > 0, scale, np.nan)
        )
    return out


@method
def csd(x: Any, *, spacing: float | tuple[float, float] = 1.0) -> Any:
    """Current source density: the negative five-point Laplacian of each map.

    It is NaN at the border, and at and beside an electrode that is left out.

    Parameters
    ----------
    x : DataArray on ``AP`` and ``ML``, or array on (…, AP, ML)
    spacing : float, or (AP, ML)
        The distance between neighbours. The result is per square of its unit.
    """
    if np.shape(spacing) not in ((), (2,)) or not (np.asarray(spacing) > 0).all():
        raise UsageError(f"spacing is a positive distance, or one for AP and ML; got {spacing!r}.")
    array, clean, dims = _grid(x)
    result = apply(
        _laplacian, clean, dims, keeps=True, spacing=np.broadcast_to(spacing, 2).tolist()
    )
    if not all(clean[dim].variable.equals(array[dim].variable) for dim in dims):
        result = result.sel({dim: array[dim].values for dim in dims})
    result = array.copy(data=result.data).rename("csd")
    if np.any(np.asarray(spacing) != 1):
        result.attrs.pop("units", None)
    return returned(x, result)


def _laplacian(values: np.ndarray, spacing: list[float]) -> np.ndarray:
    out, twice = np.full_like(values, np.nan), 2 * values[..., 1:-1, 1:-1]
    with np.errstate(invalid="ignore"):
        along = (twice - values[..., :-2, 1:-1] - values[..., 2:, 1:-1]) / spacing[0] ** 2
        across = (twice - values[..., 1:-1, :-2] - values[..., 1:-1, 2:]) / spacing[1] ** 2
        out[..., 1:-1, 1:-1] = along + across
    return out
