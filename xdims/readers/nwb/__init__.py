"""NWB 2 in HDF5, read with h5py."""

from __future__ import annotations

import os
import zipfile

from xdims.errors import FormatError
from xdims.files.hdf5 import is_hdf5, open_hdf5, root_attr_names
from xdims.files.source import Source
from xdims.readers.contract import Contents, Evidence, Reader, Request

_ROOT_TYPE = b'"NWBFile"'


def _is_zarr(source: Source) -> bool:
    """Whether this is NWB in a Zarr store, zipped or not."""
    names = (".zattrs", "zarr.json")
    if source.is_folder:
        return any(_ROOT_TYPE in (source.member(name) or b"") for name in names)
    if source.head(2) != b"PK":
        return False
    try:
        with source.open() as raw, zipfile.ZipFile(raw) as archive:
            tops = [x for x in archive.namelist() if os.path.basename(x) in names]
            with archive.open(min(tops, key=len)) as file:
                return _ROOT_TYPE in file.read(2**16)
    except (zipfile.BadZipFile, ValueError):
        return False


def _probe(source: Source) -> Evidence:
    if {"nwb_version", "neurodata_type"} <= root_attr_names(source) or _is_zarr(source):
        return Evidence.CERTAIN
    return Evidence.CONTAINER if source.has_suffix(".nwb") and is_hdf5(source) else Evidence.NONE


def _read(
    source: Source,
    request: Request,
    *,
    intervals: str | None = None,
    scaled: bool = True,
    space: str | None = None,
    follow_outside: bool = False,
) -> Contents:
    from xdims.readers.nwb.contents import NWB
    from xdims.readers.recordings.bids import beside_nwb

    if _is_zarr(source):
        raise FormatError(
            "it is NWB in Zarr, and xdims reads NWB in HDF5. Export it to HDF5 with hdmf-zarr, or "
            "open the unpacked folder with format='zarr' for its bare arrays."
        )
    with open_hdf5(source) as file:
        if "nwb_version" not in file.attrs and "neurodata_type" not in file.attrs:
            old = any(name in list(file) for name in ("nwb_version", "neurodata_version"))
            raise FormatError(
                f"it is {'NWB 1' if old else 'HDF5 with no nwb_version'}, and xdims reads NWB 2. "
                "format='hdf5' (--format hdf5) gives its bare arrays."
            )
    return beside_nwb(source, NWB(source, request, intervals, scaled, follow_outside), space)


READERS = (Reader("nwb", (".nwb",), _probe, _read),)
