"""What the formats that we write share: our own encoding if it is there, else xarray's reading."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xdims.errors import warn
from xdims.files.lazy import SMALL_BYTES, FileArray, Region
from xdims.files.source import Source
from xdims.model import limits
from xdims.model.axes import rebuild
from xdims.readers.arrays import conventions
from xdims.store import decoding, native

if TYPE_CHECKING:
    from xarray.backends import AbstractDataStore

_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)


def own_nodes(read: Callable[[], native.Group]) -> dict[str, xr.Dataset] | None:
    """The nodes of a store that xdims wrote; None if it has been edited since."""
    try:
        root = read()
        decoding.check_version(root.attrs)
        return decoding.decode(root)
    except decoding.EditedError:
        warn(
            "another program has changed its arrays since xdims wrote it, or it was copied only in "
            "part. It is read like any other program's file. If it is whole, save it again with "
            "xdims to silence this."
        )
        return None


@dataclass(frozen=True)
class _XarrayArray(FileArray):
    group: str
    variable: xr.Variable = field(repr=False)  # decoded but unread; it reopens the file by path
    close: Callable[[], None] | None = field(default=None, repr=False)

    def read(self, region: Region) -> np.ndarray:
        try:
            return self.variable[region].values
        finally:
            if self.close is not None:
                self.close()


def undecoded(store: AbstractDataStore) -> xr.Dataset:
    """One group of one of xarray's data stores, for `decoded_nodes`."""
    return xr.open_dataset(store, cache=False, create_default_indexes=False, **_UNDECODED)


def foreign_nodes(source: Source, store: Any, engine: str, **options: Any) -> dict[str, xr.Dataset]:
    options |= {"cache": False, "create_default_indexes": False}
    groups = xr.open_groups(store, engine=engine, **_UNDECODED, **options)
    return decoded_nodes(source, groups)


def decoded_nodes(
    source: Source, groups: dict[str, xr.Dataset], close: Callable[[], None] | None = None
) -> dict[str, xr.Dataset]:
    """``close`` is called after each lazy read."""
    try:
        for raw in groups.values():  # decoding loads the indexes
            limits.spend(sum(raw.variables[dim].nbytes for dim in raw.dims if dim in raw.variables))
        return {at.strip("/"): _decoded(source, at, raw, close) for at, raw in groups.items()}
    finally:
        for raw in groups.values():
            raw.close()


def _decoded(
    source: Source, path: str, raw: xr.Dataset, close: Callable[[], None] | None
) -> xr.Dataset:
    undated = {}
    for name, variable in raw.variables.items():
        conventions.prepare(str(name), variable)
        if conventions.stays_numeric(str(name), variable):
            undated[str(name)] = False
    ds = xr.decode_cf(raw, decode_times=undated or True)
    variables = dict(ds.variables)
    for name, variable in ds.variables.items():
        if name in ds.xindexes:
            continue
        dtype = np.dtype(object) if variable.dtype.kind == "T" else variable.dtype
        array = _XarrayArray(
            source, f"the variable {name!r}", variable.shape, dtype, path, variable
        )
        grain = [variable.encoding.get("preferred_chunks", {}).get(d, 1) for d in variable.dims]
        small = name in ds.coords and array.nbytes < 64 * SMALL_BYTES
        data = array.load() if small or not array.ndim else replace(array, close=close).lazy(grain)
        variables[name] = xr.Variable(variable.dims, data, variable.attrs)
    ours = (native.MANIFEST_ATTR, native.VERSION_ATTR, native.CHANGING_ATTR)
    attrs = {key: value for key, value in ds.attrs.items() if key not in ours}
    result = rebuild(ds, variables, set(ds.coords), attrs)
    result.encoding = {}
    return result
