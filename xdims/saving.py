"""`save`: the way out."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdims.arguments import check_options
from xdims.errors import ExistsError, UsageError, WriteError, XdimsError, about, listing, suggestion
from xdims.exporters.frames import as_dataset
from xdims.files import atomic
from xdims.files.destination import uploading
from xdims.files.progress import progress_bar
from xdims.files.source import ZARR_MARKERS, PathLike, full_path
from xdims.files.urls import is_url, shown
from xdims.store import chunks as chunking
from xdims.store.encoding import encode


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    module: str
    function: str  # takes (data, path, report), then its options by keyword
    is_store: bool = False  # whether it holds anything, trees included, without loss


FORMATS = {
    "zarr": Format((".zarr",), "store.zarr", "write", is_store=True),
    "netcdf": Format((".nc", ".nc4"), "store.netcdf", "write", is_store=True),
    "mat": Format((".mat",), "store.mat", "write", is_store=True),
    "nwb": Format((".nwb",), "exporters.nwb", "write"),
    "parquet": Format((".parquet", ".pq"), "exporters.tables", "write_parquet"),
    "csv": Format((".csv",), "exporters.tables", "write_csv"),
    "tsv": Format((".tsv",), "exporters.tables", "write_tsv"),
}


def save(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    path: PathLike,
    *,
    group: str | None = None,
    format: str | None = None,
    overwrite: bool = False,
    chunks: chunking.Wanted = None,
    progress: bool | None = None,
    **options: Any,
) -> None:
    """Write data to a file, so that ``path`` holds either the old data or the new, whole.

    Zarr (``.zarr``), netCDF (``.nc``) and MAT-files (``.mat``) give back what was saved,
    identically, through `open` or `open_tree`; only ragged values that no row refers to any more
    are left out. NWB (``.nwb``) and tables (``.parquet``, ``.csv``, ``.tsv``) are for other tools,
    and a warning names the variables that they have no place for. Lazy data is written a block at
    a time, except to a MAT-file of version 7.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        A DataArray becomes a Dataset of one variable, called ``data`` if it has no name. A tree
        needs Zarr, netCDF or a MAT-file.
    path : path or URL
        It may be the store that ``obj`` is lazily read from. Zarr can go to an object store,
        with ``storage_options=`` for fsspec.
    group : str, optional
        For Zarr on a disk: write only this group, such as ``"results"`` or ``"rat1/psth"``, and
        leave the rest of the store as it is. Workers may write different groups at once. Dims
        that it shares with the groups above it must have the same labels, as in any tree.
    format : {"zarr", "netcdf", "mat", "nwb", "parquet", "csv", "tsv"}, optional
        By default it is told from the suffix.
    overwrite : bool
        Whether to replace what is there: with ``group``, only that group and those below it.
        A folder that is not a store is never replaced.
    chunks : int or mapping, optional
        For Zarr and netCDF: chunk lengths by dim, with -1 for all of it. By default about
        2 MB, cut along time.
    progress : bool, optional
        Whether to draw a bar. By default only on a terminal.
    **options
        Those of the format: ``dim=`` for the rows of a table, ``sep=`` for CSV, ``version=``
        ("7" or "7.3") for a MAT-file, and ``session_description=``, ``identifier=`` and
        ``session_start_time=`` for NWB. Any other is an error.

    Raises
    ------
    FileExistsError
        If something is at ``path`` that may not be replaced.
    FormatError
        If the format cannot hold the data.
    OSError
        If the system refuses the write, as when the disk is full.

    See Also
    --------
    verify : Check a store after copying it.

    Examples
    --------
    >>> import xdims
    >>> arrays = xdims.testing.simulated_session(trials=20, units=3)
    >>> session = xdims.from_dict(arrays, dims={"spikes": ("unit", "trial", "time")})
    >>> xdims.save(session, "session.zarr")
    >>> xdims.open("session.zarr").identical(session)
    True

    Add a result to the store, without writing the rest again:

    >>> xdims.save(session.spikes.mean("trial"), "session.zarr", group="psth")
    >>> list(xdims.open_tree("session.zarr").children)
    ['psth']
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"save takes the data, then the path; got a {type(path).__name__}.")
    storage_options = options.pop("storage_options", None)
    with about(label := shown(os.fspath(path))):
        name = format_of(label, format)
        if (is_url(path) and name != "zarr") or (storage_options and not is_url(path)):
            raise UsageError("only Zarr goes to a URL, and only a URL takes storage_options=.")
        if group is not None and (name != "zarr" or is_url(path)):
            raise UsageError(
                "group= needs a Zarr store on a disk. Save to a path that ends in .zarr, or "
                "leave out group= and save a whole DataTree."
            )
        kind = FORMATS[name]
        write = getattr(importlib.import_module(f"xdims.{kind.module}"), kind.function)
        check_options(name, write, options)
        data = obj if isinstance(obj, xr.DataTree) and kind.is_store else as_dataset(obj)
        _check_chunks(chunks, data, name)
        bar = progress_bar(os.path.basename(label.rstrip("/")), progress)
        if group is not None:
            from xdims.store import growing

            with _as_write_error(), bar as report:
                _check_replaceable(store := full_path(path))
                growing.add(data, store, label, group, overwrite, chunks, report)
            return
        with writing(path, overwrite, storage_options) as aside, bar as report:
            content = encode(data, chunks, name) if kind.is_store else data
            write(content, aside, report, **options)


@contextmanager
def writing(
    path: PathLike, overwrite: bool, storage_options: Mapping[str, object] | None = None
) -> Iterator[Any]:
    """Yield a path to write to, which takes the place of ``path`` if all goes well."""
    with _as_write_error():
        if is_url(path):
            with uploading(str(path), storage_options or {}, overwrite) as folder:
                yield folder
        else:
            _check_replaceable(target := full_path(path))
            with atomic.staged(target, overwrite=overwrite) as aside:
                yield aside


@contextmanager
def _as_write_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, XdimsError):
            raise
        raise WriteError(
            f"cannot write it ({error.strerror or error}). What was there is unchanged. "
            "Check the free space and your rights to the folder."
        ) from error


def format_of(path: PathLike, format: str | None) -> str:
    suffix = os.path.splitext(os.fspath(path).rstrip("/\\"))[1]
    wanted = (suffix if format is None else "." + str(format).lstrip(".")).lower()
    for name, kind in FORMATS.items():
        if wanted in (f".{name}", *kind.suffixes):
            return name
    if format is not None:
        raise UsageError(f"there is no format {format!r} to save in. {suggestion(format, FORMATS)}")
    known = listing(kind.suffixes[0] for kind in FORMATS.values())
    raise UsageError(f"its suffix names no format. Use one of {known}, or pass format=.")


def _check_chunks(chunks: object, data: xr.Dataset | xr.DataTree, format: str) -> None:
    if chunks is None:
        return
    if not FORMATS[format].is_store:
        raise UsageError(f"the format {format!r} has no chunks. Leave out chunks=.")
    by_dim = chunks if isinstance(chunks, Mapping) else {}
    lengths = chunks.values() if isinstance(chunks, Mapping) else [chunks]
    for length in lengths:
        if not isinstance(length, int | np.integer) or not (length > 0 or length == -1):
            raise UsageError(f"chunks= takes positive lengths, or -1 for all; got {length!r}.")
    nodes = data.subtree if isinstance(data, xr.DataTree) else [data]
    dims = {dim for node in nodes for dim in node.dims}
    for dim in by_dim:
        if dim not in dims:
            raise UsageError(f"chunks= names no dim {dim!r}. {suggestion(dim, dims)}")


def _check_replaceable(target: str) -> None:
    if os.path.isdir(target):
        content = os.listdir(target)
        if content and not set(content) & set(ZARR_MARKERS):
            raise ExistsError(
                "it is a folder, and no Zarr store, so it is never replaced. Choose another path."
            )
    elif os.path.exists(target) and not os.path.isfile(target):
        raise ExistsError("it is a pipe or device, so it is never replaced. Choose another path.")
