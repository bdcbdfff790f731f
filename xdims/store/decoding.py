"""From stored groups back to the Datasets that were saved."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

from xdims.errors import FormatError, warn
from xdims.files.lazy import FileArray, Region
from xdims.model import limits, longclock, ragged
from xdims.model.arrays import is_lazy
from xdims.store import codecs, native, tagged
from xdims.store.chunks import CHUNK_BYTES
from xdims.store.encoding import FORMAT_VERSION

if TYPE_CHECKING:
    import dask.array as da

#: Coordinates below this size are loaded on opening, so that sel and groupby can use them.
_TABLE_BYTES = 16 * 2**20


class EditedError(Exception):
    """Another program has changed the arrays, so the manifest no longer describes them."""


@dataclass(frozen=True)
class _Decoded(FileArray):
    stored: FileArray
    record: codecs.Record = field(repr=False)

    def read(self, region: Region) -> np.ndarray:
        pair = (slice(0, 2),) * (self.stored.ndim - self.ndim)
        values = codecs.decode(self.stored.read(region + pair), self.record)
        if values.itemsize > self.dtype.itemsize:  # a lazy array cannot change its dtype
            warn(
                f"another program has made text in {self.label} longer, and it is cut to the "
                "saved width. Plain xarray reads it whole."
            )
        return values


def check_version(attrs: dict[str, object]) -> None:
    version = attrs.get(native.VERSION_ATTR, FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise FormatError(
            f"it is in store format version {version}, and this xdims reads up to "
            f"{FORMAT_VERSION}. Upgrade xdims to read it."
        )


def child_names(group: native.Group, manifest: dict[str, Any]) -> dict[str, str]:
    """Real names by stored ones. A group that was added later states a version of its own."""
    names = dict(manifest.get("children", {}))
    for stored, child in group.children.items():
        if native.VERSION_ATTR in child.attrs:
            names.setdefault(stored, stored)
    return names


def is_edited(group: native.Group, manifest: dict[str, Any]) -> bool:
    children = child_names(group, manifest)
    return manifest.get("digest") != group.digest() or children.keys() != group.children.keys()


def decode(group: native.Group, path: str = "") -> dict[str, xr.Dataset]:
    """Every node, by path."""
    if native.MANIFEST_ATTR not in group.attrs:
        raise EditedError
    manifest = json.loads(group.attrs[native.MANIFEST_ATTR])
    check_version(group.attrs)
    if is_edited(group, manifest):
        raise EditedError
    nodes = {path: dataset(group, manifest)}
    if manifest["name"] is not None and not path:
        nodes[path].encoding["tree_name"] = manifest["name"]
    for stored, name in child_names(group, manifest).items():
        nodes |= decode(group.children[stored], inner := f"{path}/{name}" if path else name)
        if stored not in manifest["children"]:
            nodes[inner].encoding["was_added"] = True
    return nodes


def dataset(group: native.Group, manifest: dict[str, Any]) -> xr.Dataset:
    """One node, without its children."""
    dims = {stored: tagged.unpack(name) for stored, name in manifest["dims"].items()}
    records = {tagged.unpack(record["name"]): record for record in manifest["variables"]}
    indexed = {
        name
        for index in manifest["indexes"]
        for name in tagged.unpack(index.get("levels", [index.get("coord")]))
    }
    variables: dict[Hashable, xr.Variable] = {}
    for name, record in records.items():
        if "stored" in record:
            array = group.arrays[record["stored"]]
            own = [dims[dim] for dim in array.dims if dim in dims]
            data = _data(array, record, name, len(own), name in indexed)
            attrs = dict(tagged.unpack(record["attrs"]))
            plain = not isinstance(data, pd.Index) and "pandas" not in record
            variables[name] = xr.Variable(own, data, attrs, fastpath=plain)

    indexes: dict[Hashable, xr.Index] = {}
    for index in manifest["indexes"]:
        if "levels" in index:
            built = _multi_index(index, variables)
        else:
            built = _index(index, variables, records)
        for name, variable in built.variables.items():
            variable.attrs = dict(tagged.unpack(records[name]["attrs"]))
            variables[name], indexes[name] = variable, built.xindexes[name]
    coords = xr.Coordinates({n: variables[n] for n, r in records.items() if r["coord"]}, indexes)
    data_vars = {name: variables[name] for name, record in records.items() if not record["coord"]}
    return xr.Dataset(data_vars, coords, _group_attrs(group, manifest))[list(records)]


def formula_labels(record: codecs.Record) -> pd.Index | None:
    """The labels that ``record`` gives as a formula, if it does."""
    if "range" in record:
        return pd.RangeIndex(*record["range"])
    if "clock" in record:
        k0, fs, *span = record["clock"]
        return longclock.labels(k0, fs, range(*span))
    return None


def _still_hold(labels: pd.Index, stored: FileArray | np.ndarray) -> bool:
    """Whether no other program has rewritten them. Of long ones, only the ends are read."""
    if stored.nbytes <= CHUNK_BYTES and not isinstance(labels, longclock.LongClock):
        return np.array_equal(stored[:], labels)
    return all(stored[end] == labels[end] for end in (0, -1))


def _data(
    array: native.Array, record: codecs.Record, name: Hashable, ndim: int, indexed: bool
) -> Any:
    stored, dtype = array.data, codecs.decoded_dtype(record)
    if (labels := formula_labels(record)) is not None and _still_hold(labels, stored):
        return labels
    is_read_now = dtype.kind in "US" and (
        not ndim or not _stays_lazy(array, record, indexed) or array.looks_edited()
    )
    label = f"the variable {name!r}"
    data: np.ndarray | da.Array
    if isinstance(stored, FileArray) and is_read_now:  # whatever width it has now
        with stored.source.reading(label):
            limits.spend(math.prod(stored.shape) * dtype.itemsize)
            data = codecs.decode(np.asarray(replace(stored, label=label)[()]), record)
    elif isinstance(stored, FileArray):
        decoded = _Decoded(stored.source, label, stored.shape[:ndim], dtype, stored, record)
        if _stays_lazy(array, record, indexed):
            data = decoded.lazy(array.chunks[:ndim])
        else:
            data = decoded.load()
    elif is_lazy(stored) and _stays_lazy(array, record, indexed):
        data = stored.astype(dtype)
    else:
        data = codecs.decode(np.asarray(stored), record)
    if "pandas" in record:
        values = np.asarray(data)
        try:
            column = codecs.to_pandas(values, record)
        except (KeyError, TypeError, ValueError):  # such as a label that is no category
            raise EditedError from None
        # xarray keeps a time zone only in an index.
        return pd.Index(column) if indexed or column.dtype.kind == "M" else column
    return data


def _stays_lazy(array: native.Array, record: codecs.Record, indexed: bool) -> bool:
    is_table = record["coord"] and not any(map(ragged.is_entry, array.dims))
    # On computing, xarray would turn any marker of missing text into NaN.
    is_fragile = record["dtype"] == "T" or "missing" in record or "pandas" in record
    return not (indexed or is_fragile or (is_table and array.data.nbytes < _TABLE_BYTES))


def _index(
    record: codecs.Record,
    variables: dict[Hashable, xr.Variable],
    records: dict[Hashable, codecs.Record],
) -> xr.Coordinates:
    name = tagged.unpack(record["coord"])
    index = PandasIndex.from_variables({name: variables[name]}, options={})
    if "index_dtype" in records[name]:
        labels = index.index.astype(tagged.unpack(records[name]["index_dtype"]))
        index = PandasIndex(labels, index.dim, index.coord_dtype)
    return xr.Coordinates(index.create_variables(), {name: index})


def _multi_index(record: codecs.Record, variables: dict[Hashable, xr.Variable]) -> xr.Coordinates:
    dim, levels = tagged.unpack(record["dim"]), tagged.unpack(record["levels"])
    index = PandasMultiIndex(
        pd.MultiIndex.from_arrays([variables[name].data for name in levels], names=levels),
        dim,
        {name: variables[name].dtype for name in levels},
    )
    built = index.create_variables()
    return xr.Coordinates(built, dict.fromkeys(built, index))


def _group_attrs(group: native.Group, manifest: dict[str, Any]) -> dict[Hashable, object]:
    """The saved attrs, and any edits that another program has made to the native ones."""
    attrs = dict(tagged.unpack(manifest["attrs"]))
    own = (native.MANIFEST_ATTR, native.VERSION_ATTR, "coordinates")
    now = {key: value for key, value in group.attrs.items() if key not in own}
    was = native.shown({key: attrs[key] for key in manifest["shown"]})
    for key in was.keys() - now.keys():
        del attrs[key]
    for key, value in now.items():
        if key not in was or native.canonical({key: value}) != native.canonical({key: was[key]}):
            attrs[key] = value
    return attrs
