"""The CF conventions, where xarray's decoding would be silently wrong."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xdims.errors import FormatError, warn
from xdims.files.lazy import Region, picked
from xdims.files.overhearing import overheard
from xdims.model import limits

_MARKS = ("_FillValue", "missing_value")
_WHOLE_FLOATS = 2**53


@dataclass
class _Through(BackendArray):
    stored: xr.Variable
    read: Callable[[xr.Variable, Region], np.ndarray]

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.stored.shape, self.stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        pick = partial(picked, self, read=partial(self.read, self.stored))
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, pick
        )


def read_through(raw: xr.Variable, read: Callable[[xr.Variable, Region], np.ndarray]) -> None:
    """From now on, ``read`` gives each box of ``raw``, from the variable as it was."""
    raw.data = indexing.LazilyIndexedArray(_Through(raw.copy(deep=False), read))


def prepare(name: str, raw: xr.Variable) -> None:
    """Change an undecoded variable in place. Nothing is read."""
    attrs, kind, size = raw.attrs, raw.dtype.kind, raw.dtype.itemsize
    if kind not in "iuf":
        return
    if isinstance(attrs.get("_Unsigned"), str):
        attrs["_Unsigned"] = attrs["_Unsigned"].lower()
    if "missing_value" in attrs:
        attrs["missing_value"] = _comparable(raw, np.ravel(attrs["missing_value"]))
    if kind != "f" and size >= 4 and np.asarray(attrs.get("scale_factor")).dtype == np.float32:
        attrs["scale_factor"] = np.float64(attrs["scale_factor"])  # the result takes its type
    if attrs.keys() & {"valid_range", "valid_min", "valid_max"}:
        read_through(raw, partial(_checked_for_range, name))
    if kind != "f" and size == 8 and attrs.keys() & _MARKS and not _has_since(raw):
        read_through(raw, partial(_checked_for_rounding, name))


def _numbers(attrs: Mapping[Any, Any], *keys: str) -> np.ndarray:
    found = [np.ravel(attrs[key]) for key in keys if key in attrs]
    found = [values for values in found if values.dtype.kind in "iuf"]
    return np.concatenate(found) if found else np.empty(0)


def _is_unsigned(raw: xr.Variable) -> bool:
    """Classic files have only signed types."""
    return raw.dtype.kind == "i" and raw.attrs.get("_Unsigned") == "true"


def _as_meant(raw: xr.Variable, values: np.ndarray) -> np.ndarray:
    is_signed_by_force = _is_unsigned(raw) and values.dtype.kind == "i"
    return values.astype(f"u{raw.dtype.itemsize}") if is_signed_by_force else values


def _comparable(raw: xr.Variable, marks: np.ndarray) -> np.ndarray:
    """A mark given as text, or as a double for singles, would equal no value."""
    if raw.dtype.kind == "f" or marks.dtype.kind in "SU":
        with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
            marks = marks.astype(raw.dtype)
    return _as_meant(raw, marks)


def _unmarked(raw: xr.Variable, values: np.ndarray) -> np.ndarray:
    values = _as_meant(raw, values)
    return values[~np.isin(values, _as_meant(raw, _numbers(raw.attrs, *_MARKS)))]


def _checked_for_range(name: str, raw: xr.Variable, region: Region) -> np.ndarray:
    """They stay, since many files state the range in other units than CF asks for."""
    values = raw[region].values
    lowest = _as_meant(raw, _numbers(raw.attrs, "valid_range", "valid_min"))[:1]
    highest = _as_meant(raw, _numbers(raw.attrs, "valid_max", "valid_range"))[-1:]
    given = _unmarked(raw, values)[:, None]
    if (given < lowest).any() or (given > highest).any():
        warn(
            f"{name!r} holds values outside its valid_range, valid_min or valid_max, which "
            "apply before any scaling. They read as values. If they stand for missing ones, drop "
            "them with x.where(…)."
        )
    return values


def _checked_for_rounding(name: str, raw: xr.Variable, region: Region) -> np.ndarray:
    values = raw[region].values
    given = _unmarked(raw, values)
    if (given > _WHOLE_FLOATS).any() or (given < -_WHOLE_FLOATS).any():
        warn(
            f"{name!r} may have missing values, so it is read as floats, which round its integers "
            "beyond 2**53. xarray.open_dataset(path, mask_and_scale=False) gives them exactly."
        )
    return values


def _has_since(raw: xr.Variable) -> bool:
    return "since" in str(raw.attrs.get("units"))


def stays_numeric(name: str, raw: xr.Variable) -> bool:
    """Whether its units only look like those of dates, or dates could not show its gaps."""
    if not _has_since(raw):
        return False
    alone = xr.Dataset({"x": raw.to_base_variable()})
    with overheard("xarray.coding", "xarray.core.utils"):
        try:
            if xr.decode_cf(alone).x.dtype != object:
                return False
        except FormatError:  # it could not be read, which says nothing of its units
            raise
        except (ValueError, OverflowError):  # such as "seconds since stimulus onset"
            return True
        limits.spend(raw.nbytes)
        has_gaps = bool(xr.decode_cf(alone, decode_times=False).x.isnull().any())
    if has_gaps:  # cftime would give the reference date for them
        warn(
            f"{name!r} stays numbers, in {raw.attrs['units']}: some are missing, and dates of "
            "its calendar or era cannot be. Drop those, then use xarray.decode_cf."
        )
    return has_gaps
