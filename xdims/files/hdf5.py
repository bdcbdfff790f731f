"""HDF5 access shared by plain HDF5, MATLAB v7.3 and netCDF4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xdims.files.lazy import FileArray, Region
from xdims.files.source import Source
from xdims.model import limits

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(source: Source) -> bool:
    """Whether the signature is at the start, or after a user block of 512, 1024… bytes."""
    offsets = [0, *(2**power for power in range(9, 17))]
    return any(source.head(8, offset) == _SIGNATURE for offset in offsets if offset < source.size)


@contextmanager
def open_hdf5(source: Source) -> Iterator[h5py.File]:
    import h5py

    with h5py.File(source.path, "r") as file:
        yield file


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
            if self.field is None:
                return np.asarray(dataset[region], self.dtype)
            rank = dataset.ndim  # a field may add axes of its own
            return dataset.fields(self.field)[region[:rank]][(..., *region[rank:])]


def load(dataset: h5py.Dataset, field: str | None = None) -> Any:
    """All of a dataset, which may claim any size."""
    limits.spend((dataset.size or 0) * (64 if dataset.dtype.hasobject else dataset.dtype.itemsize))
    return dataset[()] if field is None else dataset.fields(field)[()]


def root_attr_names(source: Source) -> set[str]:
    """For probes: the attribute names of an HDF5 file's root, or none if it will not open."""
    if not is_hdf5(source):
        return set()
    try:
        with open_hdf5(source) as file:
            return set(file.attrs)
    except Exception:  # the reader that the suffix picks will say what is wrong
        return set()
