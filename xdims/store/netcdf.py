"""Stored groups in netCDF4."""

from __future__ import annotations

import mmap
import os
from dataclasses import dataclass
from typing import Any, Literal

import netCDF4
import numpy as np

from xdims.files import locks
from xdims.files.hdf5 import HDF5Array
from xdims.files.lazy import FileArray, Region
from xdims.files.progress import OnProgress
from xdims.files.source import Source
from xdims.store import checksums, chunks, hdf5_output, native
from xdims.store.fills import default_fill, unmasked
from xdims.store.netcdf_lock import LOCK

#: Says that the variable's _FillValue is ours, and marks no value.
_UNUSED_FILL = "_xdims_fill_is_unused"


def dataset(path: str, mode: Literal["r"] = "r") -> Any:
    """Open a file to read, also where the library cannot by its path. Hold `LOCK` meanwhile."""
    try:
        return netCDF4.Dataset(path, mode)
    except (OSError, UnicodeError):
        if path.isascii() and not locks.is_unsupported(path):  # Windows needs ASCII
            raise
    with open(path, "rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset("mapped", mode, memory=mapped)


@dataclass(frozen=True)
class _Target(chunks.Handle):
    grain: tuple[int, ...]
    sums: dict[int, int]
    looks_missing: set[int]

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        block = np.asarray(block)
        self.array[region] = block if region or block.dtype != object else block.item()
        self.sums.update(checksums.of_chunks(block, region, self.grain, self.array.shape))
        # With a _FillValue, xarray reads floats, which do not hold 64-bit integers.
        if block.dtype.kind in "iu" and block.dtype.itemsize in (2, 4):
            if (block == (fill := int(default_fill(block.dtype)))).any():
                self.looks_missing.add(fill)


def write(root: native.Group, path: str, report: OnProgress) -> None:
    """The netCDF library lays the file out, and h5py fills in the values."""
    arrays: dict[tuple[str, str], native.Array] = {}

    def lay_out(at: str) -> None:
        try:
            with LOCK, netCDF4.Dataset(at, "w") as file:
                _create(file, root, arrays)
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            os.truncate(at, 0)  # the library keeps it open
            raise OSError(str(error)) from error  # a full disk shows only as "HDF error"

    hdf5_output.draft(path, lay_out, _layout_bytes(root))
    with hdf5_output.opened(path) as output:
        jobs = {
            name: chunks.Job(a.data, _Target(output.file[key], a.chunks, {}, set()), a.chunks)
            for (name, key), a in arrays.items()
        }
        output.write_all(jobs.values(), report)
        for job in jobs.values():
            if job.target.looks_missing:
                _move_fill_value(job)
    checksums.append(path, {key: (job.chunks, job.target.sums) for key, job in jobs.items()})


def _layout_bytes(group: native.Group) -> int:
    """An upper estimate."""
    own = 4 * len(group.attrs[native.MANIFEST_ATTR]) + 4096 * (1 + len(group.arrays))
    return own + sum(map(_layout_bytes, group.children.values()))


def _move_fill_value(job: chunks.Job) -> None:
    """Other readers take a type's default fill value for missing, unless another is named."""
    stored = job.target.array
    lowest = np.iinfo(stored.dtype).min
    is_free = np.ones(2**16, bool)
    for region in job.regions():
        offsets = np.ravel(stored[region]).astype(np.int64) - lowest
        is_free[offsets[offsets < is_free.size]] = False
    if is_free.any():
        stored.attrs["_FillValue"] = np.array([lowest + is_free.argmax()], stored.dtype)
        stored.attrs[_UNUSED_FILL] = np.ones(1, np.int8)


def keys_of(node: netCDF4.Dataset, name: str, dims: tuple[str, ...]) -> tuple[str, str]:
    """A variable's path in netCDF, and in HDF5."""
    # netCDF renames a variable that is named like a dim without being its coordinate.
    hidden = name in node.dimensions and dims[:1] != (name,)
    parent = node.path.rstrip("/")
    prefix = "_nc4_non_coord_" if hidden else ""
    return f"{parent}/{name}", f"{parent}/{prefix}{name}"


def _create(
    node: netCDF4.Dataset, group: native.Group, arrays: dict[tuple[str, str], native.Array]
) -> None:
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
            layout = {"chunksizes": array.chunks, "fletcher32": True}
            layout |= {"compression": "zlib", "complevel": 1} if dtype.kind in "iu" else {}
        if dtype.itemsize == 1:  # else 255 and -127 read as missing
            layout["fill_value"] = False
        variable = node.createVariable(
            name, str if dtype.kind == "O" else dtype.name, array.dims, **layout
        )
        variable.setncatts(array.attrs)
        arrays[keys_of(node, name, array.dims)] = array
    node.setncatts(group.attrs)
    for name, child in group.children.items():
        _create(node.createGroup(name), child, arrays)


def read(source: Source) -> native.Group:
    """The groups of a file. Their values are read with h5py, which opens a file far faster."""
    with LOCK, dataset(source.path) as file:
        return _group(source, file, checksums.read(source))


@dataclass(frozen=True)
class _Unmasked(FileArray):
    """In an edited file, a value that equals ``fill`` may be another program's mask."""

    stored: FileArray
    fill: float

    def read(self, region: Region) -> np.ndarray:
        return unmasked(self.stored.read(region), self.fill, self.label)


def _attrs(node: netCDF4.Dataset | netCDF4.Variable) -> dict[str, object]:
    values = {name: node.getncattr(name) for name in node.ncattrs()}
    if values.pop(_UNUSED_FILL, None):
        values.pop("_FillValue", None)
    return {
        k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in values.items()
    }


def _group(source: Source, node: netCDF4.Dataset, sums: checksums.Sums) -> native.Group:
    arrays = {}
    for name, variable in node.variables.items():
        dims, shape = variable.dimensions, variable.shape
        path, key = keys_of(node, name, dims)
        dtype = np.dtype(object if variable.dtype is str else variable.dtype)
        chunking = variable.chunking()
        grain = tuple(chunking) if isinstance(chunking, list) else (1,) * len(shape)
        data: FileArray = HDF5Array(source, name, shape, dtype, key)
        if (own := sums.get(path)) is not None:
            grain = own[0]
            data = checksums.Checked(source, name, shape, dtype, data, *own)
        elif dtype.kind in "iuf":
            fill = getattr(variable, "_FillValue", default_fill(dtype))
            data = _Unmasked(source, name, shape, dtype, data, np.array(fill, dtype).item())
        # A program that edits the file drops its checksums.
        arrays[name] = native.Array(dims, data, _attrs(variable), grain, lambda: not sums)
    children = {name: _group(source, child, sums) for name, child in node.groups.items()}
    return native.Group(_attrs(node), arrays, children)
