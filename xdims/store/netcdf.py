"""Stored groups in netCDF4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as LOCK  # the C library is not thread-safe

from xdims.files.hdf5 import HDF5Array
from xdims.files.lazy import FileArray, Region
from xdims.files.progress import OnProgress
from xdims.files.source import Source
from xdims.store import checksums, chunks, native


@contextmanager
def _opened(path: str, mode: Any) -> Iterator[Any]:
    with LOCK:
        file = netCDF4.Dataset(path, mode)
    try:
        yield file
    finally:
        with LOCK:
            file.close()


@dataclass(frozen=True)
class _Target(chunks.Handle):
    grain: tuple[int, ...]
    sums: dict[int, int]

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        self.array[region or ...] = block if region or block.dtype != object else block.item()
        self.sums.update(checksums.of_chunks(block, region, self.grain, self.array.shape))


def write(root: native.Group, path: str, report: OnProgress) -> None:
    jobs: dict[str, chunks.Job] = {}
    try:
        with _opened(path, "w") as file:
            with LOCK:
                _create(file, root, jobs)
            chunks.write_all(list(jobs.values()), report, LOCK)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(str(error)) from error  # a full disk shows only as "HDF error"
    checksums.append(path, {key: (job.chunks, job.target.sums) for key, job in jobs.items()})


def _create(node: Any, group: native.Group, jobs: dict[str, chunks.Job]) -> None:
    sizes = {
        dim: size
        for array in group.arrays.values()
        for dim, size in zip(array.dims, array.data.shape, strict=True)
    }
    for dim, size in sizes.items():
        node.createDimension(dim, size)
    for name, array in group.arrays.items():
        dtype = array.data.dtype
        layout: dict[str, Any] = {}
        if dtype.kind != "O" and array.dims and array.data.size:
            # Floats of real signals barely shrink, and zlib is slow.
            layout = {"chunksizes": array.chunks, "fletcher32": True, "chunk_cache": 1}
            layout |= {"compression": "zlib", "complevel": 1} if dtype.kind in "iu" else {}
        variable = node.createVariable(
            name, str if dtype.kind == "O" else dtype.name, array.dims, **layout
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(array.attrs)
        target = _Target(variable, array.chunks, {})
        jobs[f"{node.path.rstrip('/')}/{name}"] = chunks.Job(array.data, target, array.chunks)
    node.setncatts(group.attrs)
    for name, child in group.children.items():
        _create(node.createGroup(name), child, jobs)


def read(source: Source) -> native.Group:
    """The groups of a file. Their values are read with h5py, which opens a file far faster."""
    with _opened(source.path, "r") as file, LOCK:
        return _group(source, file, checksums.read(source))


def _attrs(node: Any) -> dict[str, Any]:
    values = {name: node.getncattr(name) for name in node.ncattrs()}
    return {
        k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in values.items()
    }


def _group(source: Source, node: Any, sums: checksums.Sums) -> native.Group:
    arrays = {}
    for name, variable in node.variables.items():
        dims, shape = variable.dimensions, variable.shape
        # netCDF renames a variable that is named like a dim without being its coordinate.
        hidden = name in node.dimensions and dims[:1] != (name,)
        key = f"{node.path.rstrip('/')}/{'_nc4_non_coord_' * hidden}{name}"
        dtype = np.dtype(object if variable.dtype is str else variable.dtype)
        grain = variable.chunking()
        grain = tuple(grain) if isinstance(grain, list) else (1,) * len(shape)
        data: FileArray = HDF5Array(source, name, shape, dtype, key)
        if (own := sums.get(f"{node.path.rstrip('/')}/{name}")) is not None:
            grain = own[0]
            data = checksums.Checked(source, name, shape, dtype, data, *own)
        arrays[name] = native.Array(dims, data, _attrs(variable), grain)
    children = {name: _group(source, child, sums) for name, child in node.groups.items()}
    return native.Group(_attrs(node), arrays, children)
