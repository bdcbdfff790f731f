"""Which of neo's formats a file or folder is in."""

from __future__ import annotations

import os
from pathlib import Path

from xdims.files.source import ZARR_MARKERS, Source

#: neo's name for each format, and the endings of its files.
_ENDINGS = {
    "SpikeGLX": ".meta",
    "OpenEphysBinary": ".oebin",
    "OpenEphys": ".continuous",
    "Neuralynx": ".ncs",
    "Tdt": ".tsq .tev",
    "AlphaOmega": ".mpx",
    "Blackrock": ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6 .nev",
    "Intan": ".rhd .rhs",
    "Axon": ".abf",
    "Spike2": ".smr",
    "Plexon": ".plx",
    "NeuroExplorer": ".nex",
    "Micromed": ".trc",
    "SpikeGadgets": ".rec",
    "WinEdr": ".edr",
    "WinWcp": ".wcp",
}
_BY_ENDING = {ending: name for name, endings in _ENDINGS.items() for ending in endings.split()}
_FOLDER_DEPTH = 5
_FOLDER_ENTRIES = 20_000


def files_below(folder: str) -> list[str]:
    found: list[str] = []
    for parent, folders, names in os.walk(folder):
        found += sorted(os.path.join(parent, name) for name in names)
        if parent[len(folder) :].count(os.sep) >= _FOLDER_DEPTH or len(found) > _FOLDER_ENTRIES:
            folders.clear()
        folders[:] = sorted(name for name in folders if not name.lower().endswith(".zarr"))
    return found


def identify(source: Source) -> tuple[str, str] | None:
    """neo's name for the format, and the file or folder that marks it."""
    path = Path(source.given)
    if source.is_folder:
        if any(map(source.member, ZARR_MARKERS)):
            return None
        endings = {os.path.splitext(name)[1].lower() for name in files_below(source.given)}
        return next(
            ((_BY_ENDING[x], source.given) for x in list(_BY_ENDING)[:7] if x in endings), None
        )
    if path.suffix.lower() in _BY_ENDING:
        return _BY_ENDING[path.suffix.lower()], source.given
    if source.has_suffix(".bin") and source.sidecar(".meta"):
        return "SpikeGLX", source.given
    if path.name == "continuous.dat" and len(path.parents) > 2:
        if (index := path.parents[2] / "structure.oebin").exists():
            return "OpenEphysBinary", str(index)
    if source.has_suffix(".dat"):
        marks = [path.with_name(name) for name in ("info.rhd", "info.rhs")]
        return next((("Intan", str(mark)) for mark in marks if mark.exists()), None)
    return None
