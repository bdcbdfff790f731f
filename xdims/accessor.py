"""The ``.xd`` accessor: xdims functions as methods, so that they chain."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import xarray as xr

F = TypeVar("F", bound=Callable[..., Any])

_marked: set[object] = set()


def method(function: F) -> F:
    """Offer a public function on ``.xd`` too, where the object is its first argument."""
    _marked.add(function)
    return function


def _namespaces() -> Iterator[ModuleType]:
    """xdims, then its public modules."""
    root = importlib.import_module("xdims")
    yield root
    for name in root.__all__:
        if importlib.util.find_spec(f"xdims.{name}") is not None:
            yield getattr(root, name)


def _lookup(name: str) -> Callable[..., Any] | None:
    declared = (getattr(space, name) for space in _namespaces() if name in space.__all__)
    return next((function for function in declared if function in _marked), None)


class Accessor:
    """``obj.xd.f(…)`` is ``xdims.f(obj, …)``."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if (function := _lookup(name)) is None:
            raise AttributeError(f".xd has no {name!r}. It has: {', '.join(dir(self))}.")
        bound = functools.partial(function, self._obj)
        bound.__doc__ = function.__doc__
        return bound

    def __dir__(self) -> list[str]:
        names = {name for space in _namespaces() for name in space.__all__}
        return [name for name in names if _lookup(name)]


xr.register_dataset_accessor("xd")(Accessor)
xr.register_dataarray_accessor("xd")(Accessor)
xr.register_datatree_accessor("xd")(Accessor)
