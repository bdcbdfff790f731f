"""Epochs against their baseline."""

from __future__ import annotations

from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, listing, suggestion, warn
from xdims.events.kinds import Window
from xdims.model.arrays import is_lazy, unwrapped, wrapped
from xdims.model.axes import rebuild
from xdims.model.labels import rows_by_label
from xdims.model.masks import masked
from xdims.signal import kinds
from xdims.signal.engine import recorded, step_text
from xdims.timing.arguments import check_window
from xdims.timing.observed import first_at
from xdims.timing.seconds import labels_in_seconds, stated_unit
from xdims.timing.timeline import timeline

T = TypeVar("T", xr.Dataset, xr.DataArray)
Mode = Literal["subtract", "ratio", "percent", "db", "zscore"]

#: Each mode's unit, and whether it pools trials unless it is told.
_MODES = {
    "subtract": (None, False),
    "ratio": (None, True),
    "percent": ("%", True),
    "db": ("dB", False),
    "zscore": (None, True),
}


@method
def baseline(
    epochs: T,
    window: Window | None = None,
    *,
    reference: xr.DataArray | xr.Dataset | None = None,
    mode: Mode = "subtract",
    pooled: bool | None = None,
) -> T:
    """Express ``epochs`` relative to their mean in a baseline. Masked cells do not count.

    Parameters
    ----------
    epochs : DataArray or Dataset
        On ``time``, or ``time_win`` for a spectrogram, with or without ``trial``.
    window : (start, stop), optional
        In seconds, without ``stop``; MNE's includes it. None leaves an end open. By default, all
        before 0, or all of ``reference``.
    reference : DataArray or Dataset, optional
        Other data to take the baseline from, such as epochs around another event. It meets
        ``epochs`` by its labels.
    mode : str
        "subtract"; "ratio"; "percent", where a doubling is 100 and a rise is positive from a
        negative baseline too; "db", which is 10 log10, for power, less the mean of the baseline's
        logs; or "zscore". Where a baseline to divide by is 0, the result is NaN.
    pooled : bool, optional
        Whether all trials share one baseline. Dividing each by its own noisy one invents effects,
        so "ratio", "percent" and "zscore" pool unless this is False.

    Examples
    --------
    >>> import xarray as xr, xdims
    >>> x = xr.DataArray([2.0, 2, 4], {"time": [-0.2, -0.1, 0]})
    >>> xdims.baseline(x, mode="percent").values
    array([  0.,   0., 100.])
    """
    if mode not in _MODES:
        raise UsageError(f"There is no mode {mode!r}. {suggestion(mode, _MODES)}")
    ds, dim = wrapped(epochs), _clock_dim(epochs)
    if {"mean", "sem", "n"} <= set(ds.data_vars):
        raise UsageError("An average's sem and n have no baseline. Pass average['mean'].")
    pooled = _MODES[mode][1] if pooled is None else pooled
    source = epochs if reference is None else reference
    span = _span(window, is_own=reference is None)
    quiet = _within(source, span)
    step = step_text("baseline", window=span, mode=mode, pooled=pooled)
    changed = {}
    for name in ds.data_vars:
        if dim in ds[name].dims and kinds.is_measured(ds[name]):
            own = _matched(_same_variable(quiet, name, epochs), ds[name], pooled)
            changed[name] = _relative(ds[name], own, dim, mode, step)
    result = rebuild(ds, {**ds.variables, **changed}, ds.coords)
    is_stale = mode != "subtract" and "units" in result.coords
    return unwrapped(result.drop_vars("units") if is_stale else result, epochs)


def _clock_dim(obj: object) -> str:
    dims = wrapped(obj).dims
    if (dim := next((dim for dim in ("time", "time_win") if dim in dims), None)) is None:
        raise UsageError(f"baseline needs a dim 'time' or 'time_win'; there are {listing(dims)}.")
    return dim


def _span(window: Any, is_own: bool) -> tuple[float, float] | None:
    if window is None:
        return (-np.inf, 0.0) if is_own else None
    if isinstance(window, tuple | list) and len(window) == 2 and any(x is None for x in window):
        far = 1e300
        start, stop = check_window(
            [far * (2 * i - 1) if x is None else x for i, x in enumerate(window)]
        )
        return -np.inf if start == -far else start, np.inf if stop == far else stop
    return check_window(window)


def _within(source: Any, span: tuple[float, float] | None) -> Any:
    dim = _clock_dim(source)
    if span is None:
        return source
    index = timeline(source).index if dim == "time" else labels_in_seconds(source, dim)
    if index is None or not len(index):
        raise UsageError(f"Its dim {dim!r} has no times, so the window has no place on it.")
    first, last = first_at(index, np.array(span))
    ranges = (
        f"it runs from {span[0]:g} to {span[1]:g} s, and the data from {index[0]:g} to "
        f"{index[-1]:g} s"
    )
    if last <= first:
        raise UsageError(f"The baseline holds no sample: {ranges}. Give another window=.")
    step = (index[-1] - index[0]) / max(len(index) - 1, 1)
    is_beyond = -np.inf < span[0] < index[0] - 1.5 * step or np.inf > span[1] > index[-1] + 2 * step
    if dim == "time" and is_beyond:
        warn(f"The baseline reaches beyond the data, so only part of it counts: {ranges}.")
    return source.isel({dim: slice(first, last)})


def _same_variable(source: Any, name: Any, epochs: object) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        return source
    name = epochs.name if isinstance(epochs, xr.DataArray) else name
    if name not in source.data_vars:
        raise UsageError(f"reference has no variable {name!r}, only {listing(source.data_vars)}.")
    return source[name]


def _matched(quiet: xr.DataArray, array: xr.DataArray, pooled: bool) -> xr.Variable:
    """The baseline on the labels of ``array``, with its times and any pooled trials as one dim."""
    if stated_unit(quiet) != stated_unit(array):
        raise UsageError(
            f"reference is in {stated_unit(quiet)!r}, and epochs in {stated_unit(array)!r}. "
            "Convert one of them."
        )
    along = {_clock_dim(quiet)} | ({"trial"} if pooled or "trial" not in array.dims else set())
    for other in set(quiet.dims) - along:
        if other in quiet.indexes and other in array.indexes:
            rows = rows_by_label(quiet.indexes[other], array.indexes[other], "reference", "epochs")
            quiet = (
                quiet
                if quiet.indexes[other].equals(array.indexes[other])
                else quiet.isel({other: rows})
            )
        elif quiet.sizes[other] != array.sizes.get(other):
            raise UsageError(
                f"reference has {quiet.sizes[other]} of {other}, and epochs "
                f"{array.sizes.get(other, 'none')}. Select the same in both."
            )
    variable = masked(quiet).variable
    variable = variable.astype(np.result_type(variable.dtype, np.float64))
    return variable.stack({_SAMPLES: [dim for dim in quiet.dims if dim in along]})


_SAMPLES = "__baseline__"


def _relative(
    array: xr.DataArray, quiet: xr.Variable, dim: str, mode: str, step: str
) -> xr.Variable:
    values = masked(array).variable
    dtype = np.result_type(values.dtype, np.float32)
    if mode != "subtract" and dtype.kind == "c":
        raise UsageError(
            f"mode={mode!r} takes real numbers, and these are complex. Take abs first."
        )
    if mode == "db":
        if not is_lazy(values) and (values < 0).any():
            raise UsageError(
                "mode='db' is for power, and some values are negative. Square them first."
            )
        values, quiet = (10 * np.log10(x.where(x > 0)) for x in (values, quiet))
    mean = _mean(quiet)
    if mode in ("subtract", "db"):
        result = values - mean
    elif mode == "zscore":
        spread = _mean((quiet - mean) ** 2) ** 0.5
        result = (values - mean) / spread.where(spread > 1e-14 * abs(mean))
    elif mode == "percent":
        result = 100 * (values - mean) / abs(mean.where(mean != 0))
    else:
        result = values / mean.where(mean != 0)
    others = tuple(other for other in array.dims if other != dim)
    if (codes := kinds.code_channels(array, others)).any():
        result = result.where(xr.Variable(others, ~codes), values)
    attrs = (
        dict(array.attrs)
        if mode == "subtract"
        else {k: v for k, v in array.attrs.items() if k != "units"}
    )
    attrs |= {"units": _MODES[mode][0]} if _MODES[mode][0] else {}
    return xr.Variable(
        array.dims, result.transpose(*array.dims).data.astype(dtype), recorded(attrs, step)
    )


def _mean(values: xr.Variable) -> xr.Variable:
    count = values.count(_SAMPLES)
    return values.sum(_SAMPLES) / count.where(count > 0)
