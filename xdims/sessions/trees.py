"""List, choose and transform the sessions of a tree."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, XdimsError, suggestion, warn
from xdims.exporters.frames import as_dataset
from xdims.files.names import composed
from xdims.model import ragged
from xdims.model.axes import free_name, is_neutral
from xdims.sessions import running


def _sessions(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    if not isinstance(tree, xr.DataTree):
        raise UsageError(f"Expected a tree from open_many; got a {type(tree).__name__}.")
    return {node.relative_to(tree): node.to_dataset() for node in tree.leaves if node is not tree}


def _tree(like: xr.DataTree, sessions: dict[str, xr.Dataset]) -> xr.DataTree:
    root = xr.Dataset(attrs=like.attrs)
    if any("/" in name for name in sessions):
        return xr.DataTree.from_dict({"/": root, **sessions}, name=like.name)
    children = {name: xr.DataTree(ds) for name, ds in sessions.items()}
    return xr.DataTree(root, children, like.name)


def _scalars(ds: xr.Dataset) -> dict[Any, xr.Variable]:
    return {name: x for name, x in ds.coords.variables.items() if not x.dims}


@method
def list_sessions(tree: xr.DataTree) -> pd.DataFrame:
    """A row for each session: its scalar coordinates and attrs, and ``n_trial`` and the like."""
    rows = {}
    for name, ds in _sessions(tree).items():
        row: dict[Any, Any] = {key: variable.values[()] for key, variable in _scalars(ds).items()}
        attrs = {k: v for k, v in ds.attrs.items() if np.isscalar(v) and k not in row}
        for dim, size in ds.sizes.items():
            if not (is_neutral(dim) or ragged.is_entry(dim)):
                key = f"n_{dim}"
                if (own := (row if key in row else attrs).pop(key, size)) != size:
                    attrs[free_name(f"session_{key}", {*row, *attrs})] = own
                row[key] = size
        rows[name] = row | attrs
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="node"))


def _as_typed(value: Any) -> Any:
    return composed(value) if isinstance(value, str) else value


@method
def select_sessions(
    tree: xr.DataTree, condition: Callable[[xr.Dataset], Any] | None = None, /, **columns: Any
) -> xr.DataTree:
    """The sessions for which ``condition(session)`` is true, and that have the values given.

    ``columns`` are those of `list_sessions`, each with a value or a list of them.
    """
    table, sessions = list_sessions(tree), _sessions(tree)
    for name, wanted in columns.items():
        if name not in table and sessions:
            raise UsageError(f"The sessions have no {name!r}. {suggestion(name, table.columns)}")
        if sessions:
            values = wanted if pd.api.types.is_list_like(wanted) else [wanted]
            table = table[table[name].map(_as_typed).isin([_as_typed(x) for x in values])]
    kept = {name: sessions[name] for name in table.index}
    return _tree(tree, {k: ds for k, ds in kept.items() if condition is None or condition(ds)})


@method
def map_sessions(
    tree: xr.DataTree, function: Callable[..., Any], *args: Any, **kwargs: Any
) -> xr.DataTree:
    """A tree of ``function(session, *args, **kwargs)``, a Dataset or DataArray for each session.

    With a ``dask.distributed`` client, its workers run it. Lazy results stay lazy, and each keeps
    the fields of its session's path.
    """
    sessions = _sessions(tree)
    names, results = list(sessions), {}
    job = functools.partial(_mapped, function=function, args=args, kwargs=kwargs)
    for position, outcome in running.outcomes(job, list(sessions.values())):
        name, error = names[position], outcome.error
        for message in outcome.warnings:
            warn(f"session {name}: {message}")
        if isinstance(error, XdimsError):
            error.args = (f"session {name}: {error}",)
        elif error is not None:
            error.add_note(f"In session {name}.")
        if error is not None:
            raise error
        results[name] = outcome.value
    return _tree(tree, {name: results[name] for name in names})


def _mapped(
    session: xr.Dataset, function: Callable[..., Any], args: Any, kwargs: Any
) -> xr.Dataset:
    result = as_dataset(function(session, *args, **kwargs))
    fields = {k: v for k, v in _scalars(session).items() if k in session.attrs and k != "fs"}
    result = result.assign_coords({k: v for k, v in fields.items() if k not in result.variables})
    return result.assign_attrs({**{name: session.attrs[name] for name in fields}, **result.attrs})
