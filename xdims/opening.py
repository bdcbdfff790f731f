"""`open`, `open_tree` and `from_dict`: the ways in."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

import xdims  # for annotations: it loads Schema, and with that pydantic, only on demand
from xdims.arguments import check_options, option_names
from xdims.errors import FormatError, UsageError, about, listing, suggestion, warn
from xdims.files import atomic, causes
from xdims.files.remote import RemoteSource
from xdims.files.source import PathLike, Source, full_path
from xdims.files.urls import is_url
from xdims.model import axes, limits
from xdims.readers import registry
from xdims.readers.contract import Contents, Request
from xdims.readers.nested.contents import Nested
from xdims.schema.builders import KINDS, builder_named, builder_options

if TYPE_CHECKING:
    from xdims.schema.loading import SchemaLike

Chunks = str | int | Mapping[str, int | str | tuple[int, ...] | None] | None

_APPLE_DOUBLE = bytes.fromhex("0005160700020000")


def open(
    source: PathLike,
    group: str | None = None,
    *,
    schema: xdims.Schema | Mapping[str, object] | PathLike | None = None,
    dims: axes.Dims | None = None,
    format: str | None = None,
    chunks: Chunks = "auto",
    **options: Any,
) -> xr.Dataset:
    """Open a file as a Dataset with named dims.

    Opening reads the metadata and the small tables. Where the format allows, large arrays stay in
    the file until their values are needed, so a recording may be far larger than the memory.

    Parameters
    ----------
    source : path or URL
        A file, or a folder such as Phy's. It is never written to. For a URL, ``storage_options=``
        goes to fsspec.
    group : str, optional
        One series or table, by its path in the file or any unambiguous tail of it. Without
        it, a file with several clocks gives its tables and lists ``attrs["groups"]``.
    schema : str, path, mapping or Schema, optional
        Names, converts and checks the result, as `coerce` does.
    dims : mapping, optional
        Names for the axes of some variables: ``{"spikes": ("trial", "time")}``. Other axes
        join a named dim if exactly one has their length.
    format : str, optional
        Such as ``"mat"``, ``"nwb"`` or ``"binary"``. By default it is told from the content, then
        from the suffix.
    chunks : "auto", None, int or mapping
        "auto" leaves large arrays lazy where the format allows, None loads everything, and
        anything else sets the dask chunks of the data variables, in samples.
    **options
        Those of the format, such as ``variables=`` for MAT-files and ``trusted=`` for
        pickles, and those of the schema's builder. Any other is an error.

    Returns
    -------
    Dataset
        A recording is the variable ``signal`` on (time, channel), in the unit that
        ``attrs["units"]`` gives, with ``time`` in seconds and the rate ``fs`` in Hz. The columns of
        trial, unit and electrode tables are coordinates on ``trial``, ``unit`` and ``channel``.
        Spike times are ragged: `ragged.rows` reads them. In a file of bare arrays, each keeps its
        name, scalars are attrs, and an axis that nothing names is ``<variable>_dim_<i>``.

    Raises
    ------
    FormatError
        If the file is missing, damaged or of an unknown kind.
    SchemaError
        If it does not fit ``schema`` or ``dims``.

    See Also
    --------
    open_tree : Everything in a file that has several clocks.
    open_many : Several sessions at once.
    from_dict : The same for arrays in memory.

    Examples
    --------
    A MAT-file does not say what its axes are. Name those of one array, and the others follow.

    >>> import scipy.io
    >>> import xdims
    >>> scipy.io.savemat("rig.mat", xdims.testing.simulated_session(trials=20, units=3))
    >>> session = xdims.open("rig.mat", dims={"spikes": ("unit", "trial", "time")})
    >>> dict(session.spikes.sizes)
    {'unit': 3, 'trial': 20, 'time': 200}
    >>> session.choice.dims
    ('trial',)
    >>> session.attrs["subject"]
    'simulated'
    """
    request = _request(schema, dims, options)
    with _opened(source, request, format, options) as (file, contents):
        return _dataset(file, contents, group, request, chunks)


def open_tree(
    source: PathLike,
    *,
    schema: xdims.Schema | Mapping[str, object] | PathLike | None = None,
    dims: axes.Dims | None = None,
    format: str | None = None,
    chunks: Chunks = "auto",
    **options: Any,
) -> xr.DataTree:
    """Open everything in a file: each series and table is a node at its path.

    A Dataset has one ``time``. Use this for a file with several clocks, such as an NWB file with
    LFP and position, and for a store that was saved in groups.

    Parameters
    ----------
    source : path or URL
        It is never written to.
    schema : str, path, mapping or Schema, optional
        Applies to each leaf and each node with data variables.
    dims : mapping, optional
        Names for the axes of some variables, wherever in the file those are.
    format, chunks, **options
        As for `open`.

    Returns
    -------
    DataTree
        ``tree[path].to_dataset()`` gives one node as a Dataset. Each has its own clock.

    Examples
    --------
    >>> import numpy as np
    >>> import xdims
    >>> for name, fs in {"lfp": 1000, "speed": 50}.items():
    ...     series = xdims.from_dict({"time_s": np.arange(2 * fs) / fs, name: np.zeros(2 * fs)})
    ...     xdims.save(series, "day1.zarr", group=name)
    >>> tree = xdims.open_tree("day1.zarr")
    >>> sorted(tree.children)
    ['lfp', 'speed']
    >>> tree["lfp"].sizes["time"], tree["speed"].sizes["time"]
    (2000, 100)
    """
    request = _request(schema, dims, options)
    with _opened(source, request, format, options) as (file, contents):
        return _tree(file, contents, request, chunks)


def open_whole(
    source: PathLike,
    *,
    schema: SchemaLike | None = None,
    dims: axes.Dims | None = None,
    format: str | None = None,
    **options: Any,
) -> xr.Dataset | xr.DataTree:
    """A Dataset if that leaves nothing out, else a tree."""
    request = _request(schema, dims, options)
    with _opened(source, request, format, options) as (file, contents):
        if contents.is_single() or (request.schema and request.schema.builder in KINDS):
            return _dataset(file, contents, None, request, "auto")
        return _tree(file, contents, request, "auto")


def from_dict(
    mapping: Mapping[str, object] | pd.DataFrame,
    *,
    schema: xdims.Schema | Mapping[str, object] | PathLike | None = None,
    dims: axes.Dims | None = None,
    metadata: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Label arrays that are in memory, by the rules that `open` applies to a file.

    A vector called ``t``, ``time``, ``times``, ``time_s`` or ``timestamps`` is the clock, and axes
    of its length are ``time``. It gets a unit and the rate ``fs`` only if its name (``time_s``)
    or the schema gives the unit.

    Parameters
    ----------
    mapping : mapping or DataFrame
        Nested mappings flatten to dotted names, a list of like mappings becomes a dim,
        arrays of unequal length become ragged, and scalars become attrs.
    schema : str, path, mapping or Schema, optional
        Names, converts and checks the result, as `coerce` does.
    dims : mapping, optional
        Names for the axes of some variables: ``{"spikes": ("trial", "time")}``. Other axes
        join a named dim if exactly one has their length.
    metadata : mapping, optional
        More attrs. They take the place of scalars of the same name.

    Returns
    -------
    Dataset
        Vectors on ``trial``, ``unit`` or ``channel`` are coordinates, and so follow every result.
        An axis that nothing names is ``<variable>_dim_<i>``.

    Examples
    --------
    >>> import numpy as np
    >>> import xdims
    >>> arrays = {
    ...     "time_s": np.arange(500) / 1000,
    ...     "lfp": np.zeros((3, 500)),
    ...     "choice": ["left", "right", "left"],
    ...     "rat": "A12",
    ... }
    >>> ds = xdims.from_dict(arrays, dims={"lfp": ("trial", "time")})
    >>> dict(ds.lfp.sel(trial=ds.choice == "left").sizes)
    {'trial': 2, 'time': 500}
    >>> float(ds.fs), ds.attrs["rat"]
    (1000.0, 'A12')
    """
    if not hasattr(mapping, "keys") and not isinstance(mapping, list):
        raise UsageError(
            f"from_dict takes a mapping of names to arrays; got a {type(mapping).__name__}."
        )
    request = _request(schema, dims, {})
    ds = Nested(mapping, request).whole()
    return _finish(ds.assign_attrs(metadata or {}), request, unlabelled=True)


def _request(
    schema: SchemaLike | None, dims: axes.Dims | None, options: Mapping[str, object]
) -> Request:
    axes.check_dims_argument(dims)
    if schema is None:
        return Request(dims or {})
    from xdims.schema.loading import load_schema  # pydantic is slow to import

    loaded = load_schema(schema)
    if own := {k: options[k] for k in builder_options(loaded) if k in options}:
        loaded = loaded.model_copy(update={"options": loaded.options | own})
    return Request(dims or {}, loaded)


def source_at(source: PathLike, storage_options: Mapping[str, object] | None = None) -> Source:
    if is_url(source):
        return RemoteSource.at_url(str(source), dict(storage_options or {}))
    if storage_options:
        raise UsageError(f"{source}: storage_options= is for URLs. Leave it out.")
    atomic.restore(full_path(source))
    return Source.at(source)


@contextmanager
def _opened(
    source: PathLike, request: Request, format: str | None, options: Mapping[str, Any]
) -> Iterator[tuple[Source, Contents]]:
    options = dict(options)
    file = source_at(source, options.pop("storage_options", None))
    with file.reading("it"):
        if file.head(8) == _APPLE_DOUBLE:
            raise FormatError(
                "macOS left it beside the file whose name follows '._'. Open that one."
            )
        if not file.is_local and file.size <= causes.POINTER_BYTES:
            if pointer := causes.pointer_in(file.head(file.size)):
                raise FormatError(f"it is {pointer}")
        reader = registry.choose(file, format, options)
        check_options(reader.name, reader.read, options, builder_options(request.schema))
        if not (file.is_local or reader.reads_urls):
            raise FormatError(f"the format {reader.name!r} is read from a disk only. Download it.")
    options = {name: options[name] for name in option_names(reader.read) if name in options}
    with file.reading(f"it as {reader.name}"), limits.budget():
        yield file, reader.read(file, request, **options)


def _dataset(
    file: Source, contents: Contents, group: str | None, request: Request, chunks: Chunks
) -> xr.Dataset:
    ds = None
    if request.schema and request.schema.builder:
        if gather := builder_named(request.schema.builder).gather:
            ds = gather(file, contents, group)
    if ds is None:
        ds = contents.dataset(group)
    ds.encoding = {"source": file.name}
    ds = _finish(ds, request, unlabelled=isinstance(contents, Nested))
    return _chunked(ds, chunks, strict=True)


def _tree(file: Source, contents: Contents, request: Request, chunks: Chunks) -> xr.DataTree:
    nodes = contents.nodes()
    name = nodes[""].encoding.get("tree_name") if "" in nodes else None
    parents = {path.rpartition("/")[0] for path in nodes if path}
    if len(nodes) > 1:
        parents.add("")
    for path, ds in nodes.items():
        ds.encoding = {"source": file.name}
        with about(f"/{path}"):
            if ds.data_vars or path not in parents:
                ds = _finish(ds, request, unlabelled=isinstance(contents, Nested))
            nodes[path] = without_slashes(_chunked(ds, chunks, strict=False))
    _warn_of_hidden(nodes)
    tree = xr.DataTree.from_dict({f"/{path}": ds for path, ds in nodes.items()}, name=name)
    tree.encoding = {"source": file.name}
    return tree


def _warn_of_hidden(nodes: Mapping[str, xr.Dataset]) -> None:
    filled = {path for path, ds in nodes.items() if ds.variables}
    for path, ds in nodes.items():
        above = path
        while above:
            above = above.rpartition("/")[0]
            if above in filled and (hidden := axes.hidden_by(nodes[above], ds)):
                warn(
                    f"/{path}: in a tree, the labels of /{above} take the place of its "
                    f"{listing(hidden)}. open(path, {path!r}) gives its own."
                )


def _finish(ds: xr.Dataset, request: Request, unlabelled: bool) -> xr.Dataset:
    """Apply the schema. ``unlabelled`` sources do not say what is a coordinate."""
    schema = request.schema
    if schema is not None:
        from xdims.schema.coercion import coerce_dataset

        ds = coerce_dataset(ds, schema)
    if not unlabelled:
        return ds
    declared = schema.variables if schema else ()
    return axes.text_to_coords(axes.tables_to_coords(ds, declared), declared)


def _chunked(ds: xr.Dataset, chunks: Chunks, strict: bool) -> xr.Dataset:
    """Apply ``chunks=``. If ``strict``, it may name only dims that ``ds`` has."""
    if chunks is None:
        limits.spend(sum(x.nbytes for x in ds.variables.values() if x.chunks is not None))
        return ds.compute()
    if chunks == "auto" or chunks == {}:
        return ds
    if isinstance(chunks, Mapping):
        for dim in chunks:
            if strict and dim not in ds.dims:
                raise UsageError(f"chunks= names no dim {dim!r}. {suggestion(dim, ds.dims)}")
    elif not isinstance(chunks, int):
        raise UsageError(f"chunks= is 'auto', None, a length or a dict of them; got {chunks!r}.")
    variables = dict(ds.variables)
    for name in ds.data_vars:
        variable = variables[name]
        if not variable.size or not isinstance(variable.dtype, np.dtype):
            continue
        if isinstance(chunks, int):
            variables[name] = variable.chunk(chunks)
        else:
            own = {dim: length for dim, length in chunks.items() if dim in variable.dims}
            variables[name] = variable.chunk(own)
    return axes.rebuild(ds, variables, ds.coords)


def without_slashes(ds: xr.Dataset) -> xr.Dataset:
    """A DataTree allows none in a variable's name."""
    names: dict[Hashable, Hashable] = {}
    for name in ds.variables:
        if isinstance(name, str) and "/" in name:
            names[name] = axes.free_name(name.replace("/", "_"), {*ds.variables, *names.values()})
    if names:
        warn(f"'/' becomes '_' in these names, as a tree allows none: {listing(names)}.")
    return axes.relabel(ds, {old: new for old, new in names.items() if old in ds.dims}, names)
