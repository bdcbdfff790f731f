"""Unpickle a file that the user trusts, also from joblib or from another system."""

from __future__ import annotations

import math
import os
import pathlib
import pickle
from typing import IO, Any, ClassVar, Literal

import numpy as np

from xdims.model import limits


def is_joblib_array(module: str, name: str) -> bool:
    """scikit-learn once had its own copy of the module."""
    return module.endswith("joblib.numpy_pickle") and name == "NumpyArrayWrapper"


def _path_class(module: str, name: str) -> type | None:
    """Another system's paths cannot be made here, and Python 3.13 names a module of its own."""
    if module not in ("pathlib", "pathlib._local"):
        return None
    foreign = "PosixPath" if os.name == "nt" else "WindowsPath"
    return getattr(pathlib, f"Pure{name}" if name == foreign else name, None)


class _NeedsJoblibError(Exception):
    """The fast unpickler cannot read the bytes that joblib puts between opcodes."""


class _Trusting(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if is_joblib_array(module, name):
            raise _NeedsJoblibError
        return _path_class(module, name) or super().find_class(module, name)


class _JoblibArray:
    """What joblib pickles in an array's place. The values follow it in the file."""

    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    numpy_array_alignment_bytes: int | None = None  # absent before joblib 1.2

    def read(self, file: IO[bytes]) -> object:
        if self.dtype.hasobject:
            return load(file)
        if self.numpy_array_alignment_bytes is not None:
            file.read(int.from_bytes(file.read(1)))
        size = math.prod(self.shape) * self.dtype.itemsize
        limits.spend(size)
        content = bytearray()
        while len(content) < size:
            if not (block := file.read(min(size - len(content), 2**24))):
                raise EOFError("it ends within an array")
            content += block
        return np.ndarray(self.shape, self.dtype, content, order=self.order)


class _Joblib(pickle._Unpickler):
    """joblib's own loader takes no `find_class`, so would fail on another system's paths."""

    stack: list[Any]
    dispatch: ClassVar[Any] = dict(pickle._Unpickler.dispatch)

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self._file = file

    def find_class(self, module: str, name: str) -> Any:
        if is_joblib_array(module, name):
            return _JoblibArray
        return _path_class(module, name) or super().find_class(module, name)

    def load_build(self) -> None:
        super().load_build()  # type: ignore[misc]
        if isinstance(self.stack[-1], _JoblibArray):
            self.stack[-1] = self.stack[-1].read(self._file)

    dispatch[pickle.BUILD[0]] = load_build


def load(file: IO[bytes]) -> object:
    start = file.tell()
    try:
        return _Trusting(file, encoding="latin1").load()
    except _NeedsJoblibError:
        file.seek(start)
    return _Joblib(file).load()
