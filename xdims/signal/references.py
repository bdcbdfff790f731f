"""References: the average or median of channels, named channels, or the next channel."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, listing, suggestion, warn
from xdims.model.arrays import is_lazy, unwrapped, wrapped
from xdims.model.axes import rebuild
from xdims.signal import blocks, engine, kinds
from xdims.signal.channels import By, Channels, channel_dims
from xdims.signal.engine import T
from xdims.signal.stretches import rows_in, runs_between
from xdims.timing import observed

_NAMED = ("average", "median", "bipolar")


@method
def rereference(x: T, to: Hashable | Sequence[Hashable] = "average", *, by: By = None) -> T:
    """Subtract a reference, formed from the good channels of one type and unit.

    Channels that are ``bad`` are referenced too. Trigger channels pass through, as does the only
    channel of its type. Where a channel of the reference is missing, so is the result: leaving it
    out for a while would make the others step. The electrode that the recording was made against
    is not in the average; add it first, as a channel of zeros, if it should be.

    Parameters
    ----------
    x : DataArray or Dataset
        On ``time`` and ``channel``, or on a grid, whose channels are ``AP`` and ``ML`` together.
    to : "average", "median", "bipolar", or labels of channels
        Labels give the mean of those channels. The median of an odd number is one of them, which
        is then exactly 0. "bipolar" takes each channel less the next in its group, in the order
        given, under labels such as ``A1-A2``. A pair has the columns of its first channel, and is
        bad if either is. A grid's pairs lie along its rows, on the dim ``channel``.
    by : name of a coordinate, or a value for each channel
        Groups, such as shafts, each of which gets a reference of its own.

    Examples
    --------
    >>> import xarray as xr, xdims
    >>> x = xr.DataArray([[1, 2, 6]], {"channel": ["A1", "A2", "A3"]}, ("time", "channel"))
    >>> xdims.signal.rereference(x, "bipolar")[0].to_series().to_dict()
    {'A1-A2': -1.0, 'A2-A3': -4.0}
    """
    ds, notes = wrapped(x), engine.Notes()
    arrays = {name: y for name, y in engine.on_time(ds).items() if kinds.is_measured(y)}
    dims: tuple[str, ...] = channel_dims(ds) or ("channel",)
    arrays = {name: y for name, y in arrays.items() if set(dims) <= set(y.dims)} or arrays
    if not arrays:
        raise UsageError("It holds no numbers to reference.")
    is_bipolar = isinstance(to, str) and to == "bipolar"
    by = dims[0] if by is None and is_bipolar and len(dims) == 2 else by
    channels = Channels.of(next(iter(arrays.values())), by)
    step = engine.step_text("rereference", to=to, by=by if isinstance(by, str | None) else "given")
    invalid, variables = observed.invalid_runs(ds), dict(ds.variables)
    if is_bipolar:
        first, second = _pairs(channels)
        variables = _on_pairs(ds.drop_vars(list(arrays)), channels, first, second)
        job: Any = functools.partial(_differences, first, second)
    else:
        parts = _parts(channels, to)
    for name, given in arrays.items():
        array: xr.DataArray = given.transpose(..., *dims)
        data = engine.without_fine_masks(array)
        if not is_bipolar:
            own = _without_dead(parts, data, channels)
            job = _Subtraction(own, isinstance(to, str) and to == "median", channels.labels, notes)
        found = _across_channels(data, array.dims.index("time"), channels, job, invalid)
        attrs = engine.recorded(array.attrs, step)
        if is_bipolar:
            dim = "channel" if len(dims) == 2 else dims[0]
            flat = found.reshape(*found.shape[: -len(dims)], -1) if len(dims) == 2 else found
            result = xr.Variable((*array.dims[: -len(dims)], dim), flat[..., : len(first)], attrs)
        else:
            result = xr.Variable(array.dims, found, attrs)
        order = [dim for dim in arrays[name].dims if dim in result.dims]
        variables[name] = result.transpose(*order, ...)
    notes.release()
    return unwrapped(rebuild(ds, variables, variables.keys() - ds.data_vars.keys()), x)


@dataclass(frozen=True)
class _Part:
    """Some channels, and those that form their reference."""

    members: np.ndarray
    sources: np.ndarray


def _parts(channels: Channels, to: Any) -> list[_Part]:
    if isinstance(to, str) and to in _NAMED:
        groups = [members for members in channels.groups() if (~channels.bad[members]).sum() > 1]
        parts = [_Part(members, members[~channels.bad[members]]) for members in groups]
    else:
        parts = _parts_for(channels, _positions(channels, to))
    _check_all_served(channels, [part.members for part in parts])
    return parts


def _positions(channels: Channels, to: Any) -> np.ndarray:
    wanted = np.atleast_1d(np.asarray(to, object)).tolist()
    if absent := [label for label in wanted if label not in channels.labels]:
        hint = suggestion(absent[0], [*_NAMED, *channels.labels])
        raise UsageError(f"to= names no reference or channel {listing(absent, 5)}. {hint}")
    found = np.flatnonzero(channels.labels.isin(wanted))
    if (unfit := channels.bad[found] | channels.codes[found]).all():
        raise UsageError(f"to= names no good channel: {listing(wanted)}. Choose others.")
    if unfit.any():
        warn(f"Left out of the reference, as bad: {listing(channels.labels[found[unfit]])}.")
    return found[~unfit]


def _parts_for(channels: Channels, named: np.ndarray) -> list[_Part]:
    own = np.isin(channels.kind, channels.kind[named])
    if own.sum() > len(named):
        found = [_Part(members, np.intersect1d(members, named)) for members in channels.groups()]
        return [part for part in found if len(part.sources)]
    # They have a type to themselves, as mastoids may, and so serve all that share their unit.
    return [
        _Part(np.flatnonzero(np.isin(channels.unit, channels.unit[named]) & ~channels.codes), named)
    ]


def _check_all_served(channels: Channels, served: list[np.ndarray]) -> None:
    if not served:
        raise UsageError(
            "No two good channels share a type, a unit and a group, so there is no reference."
        )
    left = ~channels.codes & ~channels.bad
    left[np.concatenate(served)] = False
    counts = pd.Series(channels.kind).map(pd.Series(channels.kind[~channels.bad]).value_counts())
    if (left := left & (counts > 1).to_numpy()).any():
        warn(
            f"These have no group, or no reference in theirs, and stay as they are: "
            f"{listing(channels.labels[left], 10)}."
        )


def _without_dead(parts: list[_Part], data: Any, channels: Channels) -> list[_Part]:
    """Channels that are missing throughout make no step. In lazy data, that cannot be seen."""
    if is_lazy(data) or data.dtype.kind in "iu" or not data.size:
        return parts
    rows = tuple(range(data.ndim - len(channels.dims)))
    if not np.isnan(data[(0,) * len(rows)]).any():
        return parts
    dead = np.isnan(data).all(axis=rows).ravel()
    return [_Part(x.members, x.sources[~dead[x.sources] | dead[x.sources].all()]) for x in parts]


@dataclass(frozen=True)
class _Subtraction:
    parts: list[_Part]
    is_median: bool
    labels: pd.Index
    notes: engine.Notes

    def __call__(self, values: np.ndarray, out: np.ndarray) -> None:
        if sum(len(part.members) for part in self.parts) < values.shape[-1]:
            out[...] = values
        for part in self.parts:
            sources = values[..., _run(part.sources)]
            precise = np.result_type(values.dtype, np.float64)
            if self.is_median:
                reference = np.median(sources.astype(precise), axis=-1, keepdims=True)
            else:
                reference = sources.mean(axis=-1, keepdims=True, dtype=precise)
            out[..., _run(part.members)] = values[..., _run(part.members)] - reference
            if (lost := np.isnan(reference[..., 0])).any():
                self._explain(np.isnan(sources[lost]), part.sources)

    def _explain(self, missing: np.ndarray, sources: np.ndarray) -> None:
        if (alone := missing[~missing.all(axis=-1)].any(axis=0)).any():
            self.notes.say(
                f"Where {self.labels[sources[alone.argmax()]]} is missing, so are the channels "
                "whose reference it is part of. To leave it out, mark it as bad."
            )


def _run(positions: np.ndarray) -> np.ndarray | slice:
    """A slice if they are consecutive, which needs no copy."""
    is_run = positions[-1] - positions[0] + 1 == len(positions)
    return slice(positions[0], positions[-1] + 1) if is_run else positions


def _across_channels(
    data: Any, axis: int, channels: Channels, job: Any, invalid: np.ndarray
) -> Any:
    """Run ``job(values, out)``, which takes the channels on the last axis."""
    # The pairs lie elsewhere than their channels.
    passed = channels.codes if isinstance(job, _Subtraction) else np.zeros_like(channels.codes)
    plan = functools.partial(
        _plan, functools.partial(_flattened, job, len(channels.dims), passed), invalid
    )
    dtype = np.result_type(data.dtype, np.float32)
    return blocks.run(data, axis, blocks.Work(plan, data.shape[axis], dtype, is_whole=True))


def _plan(job: Any, invalid: np.ndarray, start: int, stop: int) -> tuple[int, int, blocks.Job]:
    return start, stop, functools.partial(job, runs_between(invalid, start, stop))


def _flattened(
    job: Any,
    ndim: int,
    codes: np.ndarray,
    bad: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    _: blocks.Columns,
) -> None:
    values, out = (x.reshape(*x.shape[:-ndim], -1) for x in (values, out))
    usable = values
    if len(bad):
        usable = values.astype(out.dtype)
        usable[rows_in(bad)] = np.where(codes, values[rows_in(bad)], np.nan)
    with np.errstate(invalid="ignore"):
        job(usable, out)


def _pairs(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """Each result's channel, and the one that is taken from it, or -1 if it passes through."""
    following = np.full(len(channels.labels), -1)
    kept = np.ones(len(following), bool)
    groups = [members for members in channels.groups() if len(members) > 1]
    _check_all_served(channels, groups)
    for members in groups:
        following[members[:-1]], kept[members[-1]] = members[1:], False
    return np.flatnonzero(kept), following[kept]


def _differences(
    first: np.ndarray, second: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    values = values.astype(out.dtype, copy=False)
    out[..., : len(first)] = values[..., first] - np.where(second < 0, 0, values[..., second])
    out[..., len(first) :] = np.nan


def _on_pairs(
    ds: xr.Dataset, channels: Channels, first: np.ndarray, second: np.ndarray
) -> dict[Hashable, xr.Variable]:
    """All else in the Dataset, for each pair's first channel."""
    dim = "channel" if len(channels.dims) == 2 else channels.dims[0]
    shape = [ds.sizes.get(name, len(channels.labels)) for name in channels.dims]
    places = np.unravel_index(first, shape)
    picks = {name: xr.Variable(dim, at) for name, at in zip(channels.dims, places, strict=True)}
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.drop_vars("channel_order", errors="ignore").variables.items():
        own = {key: at for key, at in picks.items() if key in variable.dims}
        variables[name] = variable.to_base_variable().isel(own) if own else variable
    labels = channels.labels
    names = [
        f"{labels[a]}-{labels[b]}" if b >= 0 else str(labels[a])
        for a, b in zip(first, second, strict=True)
    ]
    variables[dim] = xr.Variable(dim, np.array(names))
    if "bad" in variables and dim in variables["bad"].dims:
        variables["bad"] = xr.Variable(
            dim, channels.bad[first] | ((second >= 0) & channels.bad[second])
        )
    return variables
