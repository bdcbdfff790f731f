"""Starting and ending quickly, for processes that are wholly ours."""

from __future__ import annotations

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr


def start_lean() -> None:
    """Import dask without the optional libraries that it and xarray look for.

    Any Dataset makes xarray import dask.array and pint, only to learn their array types, and
    dask takes SciPy for sparse chunks and FFTs, and Jinja for notebooks. Readers can still import
    all of them, but xarray and dask will not know them, so this is for our own process only.
    """
    gc.disable()  # imports make many objects and no garbage
    try:
        with _absent("jinja2", "pint", "scipy"):
            xr.Variable("x", [0]).to_numpy()
    finally:
        gc.freeze()
        gc.enable()


def end_quickly() -> None:
    """Spare Python a search of every module for cycles before it exits."""
    atexit.register(gc.freeze)


@contextmanager
def _absent(*packages: str) -> Iterator[None]:
    hidden = [name for name in packages if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
