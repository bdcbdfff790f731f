"""Observations as a model takes them: zeros and a mask, never NaN."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError
from xdims.model.axes import is_neutral
from xdims.model.masks import MASK_NAMES, mask_of
from xdims.trials.padding import as_mask, pad_trials

DIMS = ("trial", "time", "feature")


@method
def observations(y: Any, valid_y: Any = None) -> xr.Dataset:
    """``y`` on (trial, time, feature), with the boolean coordinate ``valid_y``.

    Parameters
    ----------
    y : array, DataArray or list
        (trial, time, feature); one trial as (time, feature); a list of unequal trials; or
        the result of `bin_spikes` or `epoch`, whose mask and labels are kept.
    valid_y : binary array, optional
        On (trial, time), or anything that broadcasts to it or to ``y``; for a list of
        trials, a list. NaN in ``y`` is masked too.

    Returns
    -------
    Dataset
        Masked cells of ``y`` are zero. ``valid_y`` is on (trial, time), with ``feature``
        as well only where features differ. A list also gives ``trial_lengths``.
    """
    if isinstance(y, list | tuple) and (not y or np.ndim(y[0]) > 1):
        y, valid_y, lengths = pad_trials(y, valid_y)
        return observations(y, valid_y).assign_coords(trial_lengths=("trial", np.asarray(lengths)))
    is_single = np.ndim(y) == 2
    array = _labelled(y)
    values = array.values
    if values.dtype.kind not in "biuf":
        raise UsageError(f"y must hold real numbers; it holds {values.dtype}.")
    valid = ~np.isnan(values)
    if (own := mask_of(array)) is not None:
        valid &= own.set_dims(DIMS).values
    if valid_y is not None:
        valid &= _broadcastable(valid_y, array, is_single)
    mask = xr.Variable(DIMS, valid)
    if (valid == valid[..., :1]).all():
        mask = mask.all("feature")
    array = array.drop_vars(MASK_NAMES, errors="ignore")
    array = array.copy(
        deep=False, data=np.ascontiguousarray(np.where(valid, values, values.dtype.type(0)))
    )
    return xr.Dataset({"y": array}, {"valid_y": mask})


def _labelled(y: Any) -> xr.DataArray:
    array = y if isinstance(y, xr.DataArray) else xr.DataArray(np.asarray(y))
    if array.ndim not in (2, 3):
        raise UsageError(
            f"y must be (trials, time, features) or (time, features); got {array.shape}."
        )
    if all(map(is_neutral, array.dims)):
        array = array.rename(dict(zip(array.dims, DIMS[-array.ndim :], strict=True)))
    others = [dim for dim in array.dims if dim not in DIMS[:2]]
    if "time" not in array.dims or len(others) != 1:
        raise UsageError(
            f"y needs 'time', one dim of features, and at most 'trial'; got {array.dims}."
        )
    array = array.rename({others[0]: "feature"})
    return (array if "trial" in array.dims else array.expand_dims("trial")).transpose(*DIMS)


def _broadcastable(valid_y: Any, y: xr.DataArray, is_single: bool) -> np.ndarray:
    if isinstance(valid_y, xr.DataArray) and not any(map(is_neutral, valid_y.dims)):
        valid_y = valid_y.rename({dim: "feature" for dim in valid_y.dims if dim not in DIMS})
        for dim in set(valid_y.indexes) & set(y.indexes):
            if not valid_y.indexes[dim].equals(y.indexes[dim]):
                raise UsageError(f"valid_y and y have different labels of {dim}.")
        valid_y = valid_y.variable.set_dims(DIMS)
    given = mask = as_mask(valid_y, "valid_y")
    if mask.ndim == 2 and is_single and mask.shape[0] == y.sizes["time"] > 1:
        mask = mask[None]
    elif mask.ndim < 3:
        mask = np.atleast_2d(mask)[..., None]
    if mask.ndim > 3 or any(
        n not in (1, full) for n, full in zip(mask.shape, y.shape, strict=True)
    ):
        raise UsageError(
            f"valid_y has the shape {given.shape}, which does not broadcast to y's "
            f"(trials, time) {y.shape[:2]}."
        )
    return mask
