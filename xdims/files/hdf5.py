"""HDF5 access shared by plain HDF5, MATLAB v7.3 and netCDF4."""

from __future__ import annotations

import errno
import functools
import gc
import importlib
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xdims.errors import FormatError, NetworkError
from xdims.files import inflating
from xdims.files.lazy import FileArray, Region
from xdims.files.source import Source
from xdims.model import limits
from xdims.model.shared import shared

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: How a network share says that it has no locks. 524 is Linux's own ENOTSUPP.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524)
_LZF = 32000  # a filter that h5py brings along


def is_hdf5(source: Source) -> bool:
    """Whether the signature is at the start, or after a user block of 512, 1024… bytes."""
    offsets = [0, *(2**power for power in range(9, 17))]
    return any(source.head(8, offset) == _SIGNATURE for offset in offsets if offset < source.size)


def check_heaps(source: Source) -> None:
    """The library loops for ever on a damaged heap of text. Most heaps lie near the start."""
    data, start = source.head(2**22 if source.is_local else 2**16), 0
    while (start := data.find(b"GCOL\x01\0\0\0", start) + 16) >= 16:
        at, end = start, start - 16 + int.from_bytes(data[start - 8 : start], "little")
        while at + 16 <= min(end, len(data)):
            index, size = struct.unpack_from("<H6xQ", data, at)
            step = 16 + size + -size % 8 if index else size  # index 0 is the free space
            if step < 16 or at + step > end:
                raise FormatError(f"its text at byte {at:,} is damaged. Copy it again.")
            at += step


@shared
@contextmanager
def _without_collector() -> Iterator[None]:
    """h5py holds its lock while it waits for fsspec's thread, which would wait for that lock if it
    came to collect an h5py object."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _load_plugins() -> None:
    """Importing it registers Zstd, Blosc and other filters. Each worker must do so itself."""
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")


def _open_local(path: str) -> h5py.File:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in _NO_LOCKS or "lock" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)


@contextmanager
def open_hdf5(source: Source) -> Iterator[h5py.File]:
    import h5py

    _load_plugins()
    if source.is_local:
        with _open_local(source.path) as file:
            yield file
        return
    raw: Any = source.open()
    try:
        with _without_collector(), h5py.File(raw, "r") as file:
            yield file
    finally:
        gc.collect(0)
        if raw.failure is not None:
            raise raw.failure


@dataclass(frozen=True)
class HDF5Array(FileArray):
    """A dataset, or one field of a compound dataset."""

    key: str
    field: str | None = None
    chunks_in_file: tuple[int, ...] | None = None

    @property
    def grain(self) -> tuple[int, ...]:
        return self.chunks_in_file or super().grain

    def read(self, region: Region) -> np.ndarray:
        with open_hdf5(self.source) as file:
            dataset = file[self.key]
            with _blaming_a_foreign_plugin(dataset):
                if self.field is None:
                    return np.asarray(inflating.read(dataset, region), self.dtype)
                rank = dataset.ndim  # a field may add axes of its own
                return dataset.fields(self.field)[region[:rank]][(..., *region[rank:])]


@contextmanager
def _blaming_a_foreign_plugin(dataset: h5py.Dataset) -> Iterator[None]:
    """netCDF4 offers plugins that were built for its own HDF5, which load in h5py and then fail."""
    try:
        yield
    except OSError as error:
        codes = {code for code, _ in inflating.filters_of(dataset)} - {_LZF}
        if max(codes, default=0) < 256 or "hdf5plugin" in sys.modules:
            raise
        raise OSError(f"required filter {max(codes)} is not registered") from error


def load(dataset: h5py.Dataset, field: str | None = None) -> Any:
    """All of a dataset, which may claim any size."""
    import h5py

    dtype, size = dataset.dtype, dataset.size or 0
    limits.spend(size * (64 if dtype.hasobject else dtype.itemsize))
    with _blaming_a_foreign_plugin(dataset):
        is_plain = dtype.kind in "iuf" and not dtype.metadata
        if size and is_plain and isinstance(dataset, h5py.Dataset):
            values = np.zeros(dataset.shape, dtype.str)  # indexing costs several times a small read
            dataset.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
            return values[()]
        return dataset[()] if field is None else dataset.fields(field)[()]


def attribute(node: h5py.HLObject, name: str) -> Any:
    """As ``node.attrs[name]``, with text as bytes, and for one text or double in half the time."""
    import h5py

    stored = h5py.h5a.open(node.id, name if isinstance(name, bytes) else name.encode())
    kind = stored.get_type()
    if isinstance(kind, h5py.h5t.TypeStringID) and kind.is_variable_str():
        value, kind = np.empty((), object), h5py.h5t.PYTHON_OBJECT
    elif kind == h5py.h5t.NATIVE_DOUBLE:
        value = np.empty((), np.float64)
    else:
        return node.attrs[name]
    if stored.get_space().get_simple_extent_type() != h5py.h5s.SCALAR:
        return node.attrs[name]
    stored.read(value, mtype=kind)
    return value[()]


def root_attr_names(source: Source) -> set[str]:
    """For probes: the attribute names of an HDF5 file's root, or none if it will not open."""
    if not is_hdf5(source):
        return set()
    try:
        with open_hdf5(source) as file:
            return set(file.attrs)
    except NetworkError:
        raise
    except Exception:  # the reader that the suffix picks will say what is wrong
        return set()
