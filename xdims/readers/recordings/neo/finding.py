"""Which of neo's formats a file or folder is in, told without importing neo."""

from __future__ import annotations

import functools
import importlib.util
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from xdims.files.names import is_litter
from xdims.files.source import ZARR_MARKERS, Source
from xdims.files.text import is_text
from xdims.readers.contract import Evidence


class Found(NamedTuple):
    io: str  # neo's name for the format
    path: str  # the file or folder that marks it
    evidence: Evidence


#: How the files of each format begin, and the endings that they need where that is not enough.
#: neo itself knows formats by their endings alone, and many share one.
_SIGNATURES: tuple[tuple[str, bytes, tuple[str, ...]], ...] = (
    ("Axograph", rb"AxGr\0|axgx\0", ()),
    ("Axon", rb"ABF[ 2].{0,32}\0", ()),
    ("Axona", rb"trial_date [^\n]*\d{4}\s*\ntrial_time \d", ()),
    ("BCI2000", rb"(BCI2000V= *[\d.]+ +)?HeaderLen= *\d+ +SourceCh=", ()),
    ("Blackrock", rb"(NEURAL(EV|SG|CD)|BREVENTS|BRSMPGRP).{0,32}\0", ()),
    ("Blackrock", rb"", (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6")),
    ("BrainwareF32", rb"\0\0\0\xc0", (".f32",)),
    ("BrainwareSrc", rb".[\x71\x72].{0,32}\0", (".src",)),
    ("Elphy", rb".DAC2(/GS/2000| objects)", ()),
    ("Intan", rb"\x02\x27\x91\xc6|\xac\x27\x91\xd6", ()),
    ("Micromed", rb"\* MICROMED.*\0", ()),
    ("Neuralynx", rb"#+ *Neuralynx.*\0", ()),
    ("Neuralynx", rb"#|.*-(FileType|RecordSize)", (".ncs", ".nev", ".nse", ".nst", ".ntt")),
    ("NeuroExplorer", rb"NEX[15]..\0\0", ()),
    ("OpenEphys", rb"header\.format = 'Open Ephys", ()),
    ("OpenEphys", rb"header\.", (".continuous", ".spikes", ".events")),
    ("OpenEphys", rb".*<EXPERIMENT", (".openephys",)),
    ("OpenEphysBinary", rb"", (".oebin",)),
    ("Plexon", rb"PLEX..\0\0", ()),
    ("Plexon2", rb"\xfe.{9}PLEXON", ()),
    ("RawMCS", rb"MC_DataTool binary conversion", ()),
    ("Spike2", rb".\0\(C\) CED 87", ()),
    ("SpikeGadgets", rb".*<Configuration", (".rec",)),
    ("SpikeGLX", rb".*\b(acqApLfSy|acqMnMaXaDw|fileSizeBytes|nSavedChans|typeThis)=", (".meta",)),
    ("WinEdr", rb".*\bNC=", (".edr",)),
    ("WinWcp", rb".*\bNC=", (".wcp",)),
    # These have no signature.
    ("AlphaOmega", rb"", (".mpx",)),
    ("Tdt", rb"", (".tsq", ".tev")),
)
_HEAD = 4096

#: The formats whose recordings are folders, and the endings of the files that mark them.
_FOLDERS = {
    "SpikeGLX": (".meta",),
    "OpenEphysBinary": (".oebin",),
    "OpenEphys": (".continuous", ".spikes", ".events"),
    "Neuralynx": (".ncs", ".nev", ".nse", ".nst", ".ntt"),
    "Tdt": (".tsq", ".tev"),
    "AlphaOmega": (".mpx",),
    "Intan": ("info.rhd", "info.rhs"),
}
#: Those that neo does not look for in subfolders.
_FLAT = ("OpenEphys", "Neuralynx", "AlphaOmega")
#: What Phy, suite2p and ALF put in a folder. A recording there is only their input.
_PIPELINE = re.compile(r"spike_times\.npy|ops\.npy|suite2p|plane0|alf|spikes\.times\.(.+\.)?npy")
_INTAN_SAMPLES = re.compile(
    r"(time|(dc)?amplifier|auxiliary|supply|stim|spike|(low|high)pass|(analog|digital)(in|out)"
    r"|(amp|aux|vdd|board|dc|stim|low|high|spike)-.+)\.dat"
)
_DECLARED = re.compile(r"^class (\w+?)(?:Raw)?IO\(|^    extensions = \[([^\]]*)\]", re.MULTILINE)
#: neo's simulation, what would run a file's code, and what only repeats another reader.
_NEVER = ("Example", "Pickle", "Stimfit", "NeoMatlab", "NWB", "Nix")
#: Other programs use these endings too, so a file needs the signature.
_COMMON = (".f32", ".src", ".spk", ".res", ".json", ".bin", ".dat", ".raw")
_FOLDER_DEPTH = 5
_FOLDER_ENTRIES = 20_000


def files_below(folder: str) -> list[str]:
    found: list[str] = []
    for parent, folders, names in os.walk(folder):
        found += sorted(os.path.join(parent, name) for name in names if not is_litter(name))
        if parent[len(folder) :].count(os.sep) >= _FOLDER_DEPTH or len(found) > _FOLDER_ENTRIES:
            folders.clear()
        folders[:] = sorted(x for x in folders if not (x.lower().endswith(".zarr") or is_litter(x)))
    return found


def identify(source: Source) -> Found | None:
    if source.is_folder:
        return _folder(source)
    head = source.head(_HEAD)
    if io := _signed(source.given, head):
        return Found(io, source.given, Evidence.CERTAIN)
    if marked := _marked_beside(source):
        return Found(*marked, Evidence.CONTAINER)
    # Only an ending is left to go by, so any other reader's claim is stronger.
    if not is_text(head) and (io := _by_ending(source.given)):
        return Found(io, source.given, Evidence.PLAUSIBLE)
    return None


def signed(path: str) -> str | None:
    """The format whose signature this file has."""
    try:
        with open(path, "rb") as file:
            return _signed(path, file.read(_HEAD))
    except OSError:
        return None


def _signed(path: str, head: bytes) -> str | None:
    for io, pattern, endings in _SIGNATURES:
        if path.lower().endswith(endings or "") and re.match(pattern, head, re.DOTALL):
            return io
    return None


def _marked_beside(source: Source) -> tuple[str, str] | None:
    """The format of a file without a header, and the file that has it."""
    path = Path(source.given)
    name = path.name.lower()
    if name.endswith(".bin"):
        if source.sidecar(".meta"):
            return "SpikeGLX", source.given
        if source.head(3) == b"ADU" and (mark := source.sidecar(".set")):
            return "Axona", mark.given
    if name.endswith(".xdat.json"):
        return "NeuroNexus", source.given
    marks = []
    if name == "continuous.dat" and len(path.parents) > 2:
        marks = [("OpenEphysBinary", path.parents[2] / "structure.oebin")]
    elif _INTAN_SAMPLES.fullmatch(name):
        marks = [("Intan", path.with_name(x)) for x in _FOLDERS["Intan"]]
    elif name.endswith(("_data.xdat", "_timestamps.xdat")):
        marks = [("NeuroNexus", path.with_name(path.name.rpartition("_")[0] + ".xdat.json"))]
    elif name.endswith(".eeg") and os.path.isfile(f"{path}.ent"):
        marks = [("Elan", path)]
    elif name.endswith(".eeg.ent"):
        marks = [("Elan", path.with_suffix(""))]
    return next(((io, str(mark)) for io, mark in marks if mark.exists()), None)


def _folder(source: Source) -> Found | None:
    folder = source.given
    if any(os.path.exists(os.path.join(folder, marker)) for marker in ZARR_MARKERS):
        return None
    if source.has_suffix(".medd"):
        return Found("Med", folder, Evidence.CONTAINER)
    files = files_below(folder)
    for io, endings in _FOLDERS.items():
        marks = [x for x in files if x.lower().endswith(endings) and os.path.isfile(x)]
        if not any(signed(x) == io for x in marks):
            continue
        parents = {os.path.dirname(x) for x in marks}
        path = parents.pop() if io in _FLAT and len(parents) == 1 else folder
        if io == "Intan" and len(marks) == 1:
            path = marks[0]
        is_output = any(map(_PIPELINE.fullmatch, os.listdir(folder)))
        return Found(io, path, Evidence.PLAUSIBLE if is_output else Evidence.CONTAINER)
    return None


def _by_ending(path: str) -> str | None:
    """The one format of neo's that has this ending."""
    formats = installed_endings().get(Path(path).suffix[1:].lower(), ())
    return formats[0] if len(formats) == 1 and not path.lower().endswith(_COMMON) else None


@functools.cache
def installed_endings() -> dict[str, list[str]]:
    """The formats that have each ending. It reads neo's source, which is slow to import."""
    try:
        spec = importlib.util.find_spec("neo")
    except (ImportError, ValueError):
        spec = None
    formats = defaultdict(list)
    for folder in (spec and spec.submodule_search_locations) or ():
        for module in sorted(Path(folder).glob("*io/**/*io.py")):
            io = ""
            for name, endings in _DECLARED.findall(module.read_text("utf-8", "replace")):
                io = name or io
                if io not in _NEVER:
                    for ending in re.findall(r"[\"'](\w+)[\"']", endings.lower()):
                        formats[ending].append(io)
    return {ending: list(dict.fromkeys(names)) for ending, names in formats.items()}
