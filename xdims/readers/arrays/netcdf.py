"""netCDF, ours or anyone's."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from xdims.errors import FormatError
from xdims.files.hdf5 import open_hdf5, root_attr_names
from xdims.files.source import Source
from xdims.readers.contract import Evidence, Reader, Request
from xdims.readers.groups import Groups

if TYPE_CHECKING:
    import h5py
    import netCDF4
    from xarray.backends import CachingFileManager

    from xdims.readers.arrays.netcdf_values import Extents

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _probe(source: Source) -> Evidence:
    if source.head(4) in _CLASSIC or "_NCProperties" in root_attr_names(source):
        return Evidence.CERTAIN
    # Older writers leave no mark, so the suffix decides between this and plain HDF5.
    is_unmarked = source.has_suffix(".nc", ".nc4") and source.head(4) == b"\x89HDF"
    return Evidence.CONTAINER if is_unmarked else Evidence.NONE


def _check_classic(source: Source) -> None:
    """The netCDF library reads what is missing from a cut classic file as zeros."""
    from xdims.store import netcdf

    with netcdf.LOCK, netcdf.dataset(source.path) as file:
        needed = sum(var.size * var.dtype.itemsize for var in file.variables.values())
    if source.head(4) != b"CDF\x05":
        from scipy.io import netcdf_file

        with source.open() as raw:
            netcdf_file(raw, mmap=True).close()
    if needed > source.size:
        raise FormatError(
            f"it is truncated: its variables need {needed:,} bytes, and it has {source.size:,}. "
            "Copy it again."
        )


def _group_paths(node: netCDF4.Dataset) -> Iterator[str]:
    yield node.path
    for child in node.groups.values():
        yield from _group_paths(child)


def _extents(source: Source) -> Extents:
    found = {}

    def note(key: str, node: h5py.HLObject) -> None:
        if None in getattr(node, "maxshape", ()):
            found[f"/{key}"] = node.shape

    with open_hdf5(source) as file:
        file.visititems(note)
    return found


def _close(manager: CachingFileManager) -> None:
    """xarray would keep the file open, and Windows cannot replace or delete an open file."""
    from xdims.store import netcdf

    with netcdf.LOCK:  # which every read holds, from opening the file to its last value
        manager.close(needs_lock=False)


def _foreign_nodes(source: Source, extents: Extents) -> dict[str, xr.Dataset]:
    from xarray.backends import CachingFileManager

    from xdims.readers.arrays import labelled, netcdf_values
    from xdims.store import netcdf

    manager = CachingFileManager(netcdf.dataset, source.path, mode="r", lock=netcdf.LOCK)
    try:
        groups, rows = {}, {}
        with netcdf.LOCK:  # xarray takes it only for values
            for path in _group_paths(manager.acquire()):
                store = netcdf_values.Store(manager, path, extents)
                groups[path], rows[path.strip("/")] = labelled.undecoded(store), store.rows()
        nodes = labelled.decoded_nodes(source, groups, partial(_close, manager))
        return nodes | {at: nodes[at].assign_coords(own) for at, own in rows.items() if own}
    finally:
        _close(manager)


def _read(source: Source, request: Request, *, follow_outside: bool = False) -> Groups:
    from xdims.files.links import open_linked
    from xdims.readers.arrays import labelled
    from xdims.store import native, netcdf

    if source.head(4) in _CLASSIC:
        _check_classic(source)
        return Groups(_foreign_nodes(source, {}), request)
    with open_linked(source, outside=follow_outside) as links:
        links.check_tree()
        is_ours = native.VERSION_ATTR in links.root.attrs
    if is_ours and (nodes := labelled.own_nodes(lambda: netcdf.read(source))):
        return Groups(nodes, request)
    return Groups(_foreign_nodes(source, _extents(source)), request)


READERS = (Reader("netcdf", (".nc", ".nc4", ".cdf"), _probe, _read, reads_urls=False),)
