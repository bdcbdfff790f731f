"""`open_many`."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

import xdims  # it loads schemas, and with them pydantic, only on demand
from xdims import opening
from xdims.errors import (
    FormatError,
    UsageError,
    XdimsError,
    cause_of,
    collected_warnings,
    listing,
    warn,
)
from xdims.files.lazy import FileArray, Region
from xdims.files.source import PathLike, Source, replaced, sources_made
from xdims.files.urls import shown
from xdims.model import axes, ragged
from xdims.sessions import running
from xdims.sessions.finding import Found, Sources, find

#: Arrays from this size on are dropped from memory, and read again when they are needed.
_KEPT_BYTES = 2**16

_Stamps = dict[str, tuple[int, ...]]


def open_many(
    sources: Sources,
    *,
    pattern: str | None = None,
    errors: Literal["raise", "warn"] = "raise",
    group: str | None = None,
    schema: xdims.Schema | Mapping[str, object] | PathLike | None = None,
    **same: Any,
) -> xr.DataTree:
    """Open many sessions as one tree. Large arrays are lazy, whatever the format.

    With a ``dask.distributed`` client, its workers open the files.

    Parameters
    ----------
    sources : glob, folder, or list of paths or URLs
        A list keeps its order, and globs and folders are sorted.
    pattern : str, optional
        The end of each path, with fields and wildcards: ``"{animal}/{date}/*.mat"``. The
        fields name the node, and become its attrs and scalar coordinates, as text.
    errors : "raise" or "warn"
        With "warn", bad files are left out, and listed in the root's ``attrs["failed"]``.
    group, schema
        As for `open`.
    **same
        Other options of `open`, the same for every file.

    Returns
    -------
    DataTree
        A node for each session, for `list_sessions`, `select_sessions` and `map_sessions`.

    Examples
    --------
    >>> import xarray as xr, xdims
    >>> for name in ("rat1_mon.nc", "rat2_mon.nc"):
    ...     _ = xdims.save(xr.Dataset({"hit": ("trial", [1, 0, 1])}), name)
    >>> tree = xdims.open_many("*.nc", pattern="{animal}_{day}.nc")
    >>> list(tree), tree["rat2_mon"].attrs["animal"]
    (['rat1_mon', 'rat2_mon'], 'rat2')
    """
    if errors not in ("raise", "warn"):
        raise UsageError(f"errors= is 'raise' or 'warn'; got {errors!r}.")
    found = find(sources, pattern)
    loaded = None if schema is None else xdims.load_schema(schema)
    options = {"group": group, "schema": loaded, **same}
    job = functools.partial(_session, pattern=pattern, options=options)
    results = dict(running.outcomes(job, found))
    nodes, failed = {}, {}
    for position, item in enumerate(found):
        outcome = results[position]
        for message in outcome.warnings:
            warn(message)
        if outcome.error is None:
            nodes[item.name] = outcome.value
        elif isinstance(outcome.error, XdimsError) or running.cluster_client() is not None:
            name = shown(item.path)
            failed[name] = cause_of(outcome.error, name)
        else:
            raise outcome.error
    if failed:
        causes = listing((f"\n  - {name}: {cause}" for name, cause in failed.items()), 50)
        summary = f"{len(failed)} of {len(found)} files cannot be opened"
        if errors == "raise" or not nodes:
            hint = " With errors='warn', the rest go on." if nodes else ""
            first = next(x.error for x in results.values() if x.error)
            kind = type(first) if isinstance(first, XdimsError) else FormatError
            raise kind(f"{summary}.{hint}{causes}")
        warn(f"{summary}, and are left out:{causes}")
    children = {name: xr.DataTree(ds) for name, ds in nodes.items()}
    return xr.DataTree(xr.Dataset(attrs={"failed": failed} if failed else {}), children)


def with_fields(ds: Any, item: Found, pattern: str | None) -> Any:
    """Add what the path says. A field whose name the file uses too gets a prefix."""
    if item.fields is None:
        raise FormatError(f"{shown(item.path)}: its path does not fit {pattern!r}.")
    if isinstance(ds, xr.DataTree):
        ds.attrs = {**ds.attrs, **item.fields}
        return ds
    taken = {*ds.variables, *ds.dims}
    used = {*taken, *ds.attrs, *item.fields}
    fields = {}
    for name, value in item.fields.items():
        clashes = name in taken or str(ds.attrs.get(name, value)) != value
        fields[axes.free_name(f"session_{name}", used) if clashes else name] = value
    return ds.assign_coords(fields).assign_attrs(fields)


def _session(item: Found, pattern: str | None, options: Mapping[str, Any]) -> xr.Dataset:
    source = opening.source_at(item.path, options.get("storage_options"))
    ds, stamps = _opened(item.path, options)
    if options.get("chunks", "auto") is not None:
        ds = _with_large_arrays_lazy(ds, _OpenCall(source.given, dict(options), stamps), source)
    return opening.without_slashes(with_fields(ds, item, pattern))


def _opened(path: str, options: Mapping[str, Any]) -> tuple[xr.Dataset, _Stamps]:
    """With the state of each file that it was read from, as a folder or a header has several."""
    with sources_made() as files:
        ds = opening.open(path, **options)
    return ds, {file.path: file.stamp for file in files}


@dataclass(frozen=True)
class _OpenCall:
    """The arguments that open a file again. Its token tells one opening from another."""

    path: str
    options: dict[str, Any] = field(repr=False, compare=False)
    stamps: _Stamps = field(repr=False, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@functools.lru_cache(maxsize=2)  # a session's arrays are mostly needed together
def _reopened(call: _OpenCall) -> xr.Dataset:
    with collected_warnings():  # they were given the first time
        ds, stamps = _opened(call.path, call.options)
    if stamps != call.stamps:
        raise replaced(call.path)
    return ds


@dataclass(frozen=True)
class _Reread(FileArray):
    call: _OpenCall

    def read(self, region: Region) -> np.ndarray:
        self.source.check_unchanged()
        return _reopened(self.call).variables[self.label].values[region].copy()


def _with_large_arrays_lazy(ds: xr.Dataset, call: _OpenCall, source: Source) -> xr.Dataset:
    variables = dict(ds.variables)
    for name in (*ds.data_vars, *(ragged.parts(name)[0] for name in ragged.names(ds))):
        variable = variables[name]
        is_plain = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
        if is_plain and variable.chunks is None and variable.nbytes >= _KEPT_BYTES:
            array = _Reread(source, str(name), variable.shape, variable.dtype, call)
            variables[name] = xr.Variable(variable.dims, array.lazy(variable.shape), variable.attrs)
    return axes.rebuild(ds, variables, ds.coords)
