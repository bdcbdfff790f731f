"""MAT-file v7.3: mat-io's reader, with large arrays left in the file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matio.v7.matreader7 import MatRead7, read_subsystem

from xdims.files.hdf5 import open_hdf5
from xdims.files.lazy import SMALL_BYTES, FileArray, Region
from xdims.files.source import Source
from xdims.readers.nested.values import Unreadable


def _decoded(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if not stored.dtype.names:
        return stored.astype(dtype, copy=False).T
    values = np.empty(stored.shape, dtype)
    values.real, values.imag = stored["real"], stored["imag"]
    return values.T


@dataclass(frozen=True)
class _MatlabArray(FileArray):
    """In MATLAB's order of axes, which is the reverse of the file's."""

    key: str

    def read(self, region: Region) -> np.ndarray:
        with open_hdf5(self.source) as file:
            return _decoded(file[self.key][region[::-1]], self.dtype)


class _Reader(MatRead7):
    def __init__(self, source: Source, file: Any) -> None:
        order = "<" if source.head(2, 126) == b"IM" else ">"
        super().__init__(file, read_subsystem(file, order, False, True))
        self._source = source
        self._in_object = False

    def read_numeric(self, obj: Any, is_empty: int = 0) -> Any:
        if is_empty:
            return super().read_numeric(obj, is_empty)
        dtype = obj.dtype.newbyteorder("=")
        if dtype.names:
            dtype = np.dtype(np.complex64 if dtype["real"] == np.float32 else np.complex128)
        elif obj.attrs.get("MATLAB_class") == b"logical":
            dtype = np.dtype(bool)
        if self._in_object or obj.nbytes < SMALL_BYTES:
            return _decoded(obj[()], dtype)
        array = _MatlabArray(self._source, obj.name, obj.shape[::-1], dtype, obj.name)
        return array.lazy(obj.chunks and obj.chunks[::-1], fortran=True)

    def read_sparse(self, obj: Any, nrows: int) -> Any:
        outer, self._in_object = self._in_object, True  # its parts are needed now
        matrix = super().read_sparse(obj, int(nrows))
        self._in_object = outer
        return matrix.astype(bool) if obj.attrs.get("MATLAB_class") == b"logical" else matrix

    def read_struct(self, obj: Any, is_empty: int = 0) -> Any:
        if is_empty or not len(obj) or not self.is_struct_matrix(obj):
            return super().read_struct(obj, is_empty)
        fields = obj.attrs.get("MATLAB_fields")
        if fields is not None and not isinstance(fields, np.ndarray):
            fields = self.h5stream[fields]
        names = list(obj) if fields is None else [name.tobytes().decode() for name in fields]
        cells = {name: self.read_cell(obj[name]) for name in names}
        array = np.empty(cells[names[0]].shape, [(name, object) for name in names])
        for name, cell in cells.items():
            array[name] = cell
        return array

    def read_cell(self, obj: Any, is_empty: int = 0) -> Any:
        if is_empty:
            return super().read_cell(obj, is_empty)
        references = obj[()]  # in one read, where mat-io makes one for each
        items = (self.read_h5_data(self.h5stream[ref]) for ref in references.flat)
        return np.fromiter(items, object, references.size).reshape(references.shape).T

    def read_h5_data(self, obj: Any) -> Any:
        try:
            return super().read_h5_data(obj)
        except NotImplementedError:
            name = obj.attrs.get("MATLAB_class", b"unknown")
            return Unreadable(f"of MATLAB class {bytes(name).decode(errors='replace')}")


def load(source: Source, names: list[str] | None) -> dict[str, Any]:
    with open_hdf5(source) as file:
        reader = _Reader(source, file)
        wanted = [key for key in file if key[0] != "#" and (names is None or key in names)]
        return {key: reader.read_h5_data(file[key]) for key in wanted}
