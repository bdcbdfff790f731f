"""Plain HDF5: groups are structs, compound datasets are tables, and numbers stay lazy."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from xdims.errors import FormatError
from xdims.files.hdf5 import is_hdf5, load
from xdims.files.inflating import filters_of
from xdims.files.source import Source
from xdims.files.text import decode_label
from xdims.model import limits
from xdims.readers.contract import Evidence, Reader, Request
from xdims.readers.nested.contents import Nested
from xdims.readers.nested.values import Attribute, Described, Table, Unreadable, scalar_column

if TYPE_CHECKING:
    import h5py

    from xdims.files.links import Links

#: How HDF5 and PyTables keep their books: structure, not content.
_SCALE_ATTRS = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_PYTABLES_ATTRS = {"VERSION", "FLAVOR", "NROWS", "EXTDIM", "PYTABLES_FORMAT_VERSION", "FILTERS"}
_PLUGIN_REMEDY = "install hdf5plugin"
_MANY_OBJECTS = 200


def as_text(value: object) -> object:
    """Bytes, and arrays of them, as text; anything else as it is."""
    if isinstance(value, bytes):
        return decode_label(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "SO" and value.size:
        items = value.ravel().tolist()
        if all(isinstance(item, bytes | str) for item in items):
            return scalar_column([as_text(item) for item in items]).reshape(value.shape)
    return value


def attrs_of(node: h5py.HLObject) -> dict[str, Any]:
    import h5py

    names = list(node.attrs)
    if "CLASS" in names or "DIMENSION_LIST" in names or "DIMENSION_LABELS" in names:
        hidden = _SCALE_ATTRS | _PYTABLES_ATTRS
        names = [name for name in names if name not in hidden and not name.startswith("FIELD_")]
    attrs = {}
    for name in names:
        value = node.attrs[name]
        if isinstance(value, h5py.Empty):
            if name == "TITLE":
                continue
            value = None
        attrs[name] = _without_references(as_text(value), node.file)
    return {name: value for name, value in attrs.items() if name != "TITLE" or value}


def _without_references(value: object, file: h5py.File) -> object:
    """References as the paths that they point to."""
    import h5py

    if isinstance(value, h5py.Reference):
        return file[value].name if value else None
    if isinstance(value, np.ndarray) and h5py.check_ref_dtype(value.dtype):
        paths = [_without_references(item, file) for item in value.flat]
        return scalar_column(paths).reshape(value.shape)
    return value


def _column(links: Links, dataset: h5py.Dataset, field: str | None = None) -> object:
    dtype = dataset.dtype if field is None else dataset.dtype[field]
    if dtype.base.kind in "biufc" and dataset.ndim:
        held = links.small_array(dataset) if field is None else None
        return held.values if held else links.array(dataset, field).lazy()
    values = load(dataset, field)
    return _without_references(as_text(values), dataset.file)


def _own_name(node: h5py.HLObject) -> str:
    return node.name.rpartition("/")[2]


def _axis_names(dataset: h5py.Dataset) -> list[str | None]:
    """From dimension labels and scales, where the writer set any."""
    if not len(dataset.attrs):
        return []
    if dataset.is_scale and dataset.ndim == 1:
        return [_own_name(dataset)]
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return []
    return [_own_name(dim[0]) if len(dim) else dim.label for dim in dataset.dims]


def lacking_filter(dataset: h5py.Dataset) -> str | None:
    """The name of the compression that keeps h5py from reading this dataset, if one does."""
    import h5py

    if dataset.id.get_offset() is not None:  # one plain run of bytes
        return None
    for code, name in filters_of(dataset):
        if not h5py.h5z.filter_avail(code):
            return decode_label(name).partition(";")[0] or f"filter {code}"
    return None


def _is_readable(dataset: h5py.Dataset) -> bool:
    """A writer skips its filter where that gains nothing."""
    skipped: list[int] = []
    dataset.id.chunk_iter(lambda chunk: skipped.append(chunk.filter_mask))
    return all(skipped)


def _dataset(links: Links, dataset: h5py.Dataset) -> Described | Table | Unreadable | None:
    if dataset.shape is None:
        return None
    if (name := lacking_filter(dataset)) and not _is_readable(dataset):
        return Unreadable(f"compressed with {name}: {_PLUGIN_REMEDY}")
    if dataset.dtype.names and dataset.ndim:
        columns = {field: _column(links, dataset, field) for field in dataset.dtype.names}
        return Table(columns, dataset.shape, attrs_of(dataset))
    return Described(_column(links, dataset), attrs_of(dataset), _axis_names(dataset))


#: The names of those members of a group that are to be read, and its attrs.
Listing = Callable[["h5py.Group"], tuple[Iterable[str], dict[str, Any]]]


def _everything(group: h5py.Group) -> tuple[Iterable[str], dict[str, Any]]:
    return group, attrs_of(group)


def content_of(links: Links, listed: Listing = _everything) -> dict[str, object]:
    return _group(links, links.root, listed, {}, 0)


def _group(
    links: Links, group: h5py.Group, listed: Listing, done: dict[Hashable, object], depth: int
) -> dict[str, object]:
    """``done`` has each group that was reached before, so that links do not multiply the work."""
    import h5py

    from xdims.files.links import LinkError

    limits.check_nesting(depth)
    done[group.id] = Unreadable("a link to a group that contains it")
    content: dict[str, object] = {}
    names, attrs = listed(group)
    for name in names:
        try:
            node = links.child(group, name)
        except LinkError as error:
            content[name] = Unreadable(str(error))
            continue
        if isinstance(node, h5py.Dataset):
            content[name] = _dataset(links, node)
        elif isinstance(node, h5py.Group):
            content[name] = (
                done[node.id] if node.id in done else _group(links, node, listed, done, depth + 1)
            )
    for name, value in attrs.items():
        content[f"{name}_attr" if name in content else name] = Attribute(value)
    done[group.id] = content
    return content


def _datasets(content: dict[str, object], seen: set[int]) -> Iterator[object]:
    seen.add(id(content))  # links may lead to one group many times
    for value in content.values():
        if not isinstance(value, dict | Attribute):
            yield value
        elif isinstance(value, dict) and id(value) not in seen:
            yield from _datasets(value, seen)


def _lacks_plugin(value: object) -> bool:
    return isinstance(value, Unreadable) and value.what.endswith(_PLUGIN_REMEDY)


def _holds_many(file: h5py.File) -> bool:
    counter = itertools.count()
    with suppress(RuntimeError, OSError, KeyError):  # reading it names the damage
        return bool(file.visit(lambda name: next(counter) >= _MANY_OBJECTS or None))
    return False


def _read(source: Source, request: Request, *, follow_outside: bool = False) -> Nested:
    from xdims.files.links import open_linked

    with open_linked(source, outside=follow_outside) as links:
        if source.is_local and _holds_many(links.root):
            links.read_small_arrays_at_once()
        content = content_of(links)
        # With nothing else to return, a warning would be too little.
        datasets = _datasets(content, set())
        first = next(datasets, None)
        if isinstance(first, Unreadable) and all(
            map(_lacks_plugin, itertools.chain([first], datasets))
        ):
            raise FormatError(f"its arrays are {first.what}.")
        return Nested(content, request)


def _probe(source: Source) -> Evidence:
    return Evidence.CONTAINER if is_hdf5(source) else Evidence.NONE


READERS = (Reader("hdf5", (".h5", ".hdf5", ".hdf"), _probe, _read),)
