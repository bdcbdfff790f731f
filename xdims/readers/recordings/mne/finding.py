"""Which of MNE's formats a file or folder is in, told without importing MNE."""

from __future__ import annotations

import functools
import importlib.util
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from xdims.files import gzipped
from xdims.files.source import Source
from xdims.files.text import is_text
from xdims.readers.contract import Evidence
from xdims.readers.recordings import brainvision, edf, egi


class Found(NamedTuple):
    format: str  # as in the name of MNE's function, read_raw_<format>
    source: Source  # what that function opens
    evidence: Evidence


#: MNE itself knows formats by their endings alone, and many share one.
_SIGNATURES = {
    "fif": rb"\0\0\0d\0\0\0\x1f",
    "gdf": rb"GDF [0-2]\.\d\d",
    "cnt": rb"Version 3\.0\0",
    "ant": rb"RIFF.{4}CNT |RF64.{8}CNT ",
    "kit": rb"\0{4}\x10\0\0\0.\0\0\0.\0\0\0\0[\x01-\x0f]\0\0",
    "nihon": rb"(EEG|QI|DAE)-\d",
    "nedf": rb"\s*<.{,200}<NEDFversion>",
    "eyelink": rb"\*\* (CONVERTED FROM|DATE:)",
    "boxy": rb"BOXY\.EXE:",
    "hitachi": rb"Header,*\s+File Version,",
    "besa": rb"Npts= *\d+ +TSB=|TimePoints= *\d+ +Channels=",
    "curry": rb"(\xef\xbb\xbf)?\s*DATA_PARAMETERS START",
    "persyst": rb"\s*\[FileInfo\].*\bWaveformCount=",
    "nirx": rb"\s*\[GeneralInfo\]",
}
#: Signatures that other files may have too, and the endings that they need.
_ONLY_AS = {
    "nihon": (".eeg",),
    "curry": (".dap", ".dpa", ".dpo"),
    "persyst": (".lay",),
    "nirx": (".hdr",),
}
#: By the ending of a file without a header: its format, and the ending and start of the header.
_BESIDE = (
    ((".dat", ".rs3", ".cef"), "curry", ".dap", _SIGNATURES["curry"]),
    ((".cdt",), "curry", ".cdt.dpa", _SIGNATURES["curry"]),
    ((".cdt",), "curry", ".cdt.dpo", _SIGNATURES["curry"]),
    ((".cdt.cef", ".cdt.ceo"), "curry", ".dpa", _SIGNATURES["curry"]),
    ((".cdt.cef", ".cdt.ceo"), "curry", ".dpo", _SIGNATURES["curry"]),
    ((".dat",), "persyst", ".lay", _SIGNATURES["persyst"]),
    ((".data", ".head"), "nicolet", ".head", rb".*\belec_names="),
    ((".bin",), "artemis123", ".txt", rb"<start main header>"),
    (("_meg.bin",), "fil", ".json", rb".*SamplingFrequency"),
)
#: The formats that need the file with this ending, whichever of theirs was given.
_OPENED_BY = {"persyst": ".lay", "nicolet": ".data"}
#: Readers of ours give more of these than MNE does.
_OURS = ("eeglab", "fieldtrip", "nsx", "bci2k")
_HEAD = 4096


def identify(source: Source) -> Found | None:
    """The format that the content shows."""
    if source.is_folder:
        return _folder(source)
    if edf.kind_of(source):
        return Found("edf", source, Evidence.CERTAIN)
    if header := brainvision.header_of(source):
        return Found("brainvision", header, Evidence.CERTAIN)
    if egi.is_simple_binary(source):
        return Found("egi_simple", source, Evidence.CERTAIN)
    if source.has_suffix(".snirf"):
        return Found("snirf", source, Evidence.CERTAIN)
    if re.match(_SIGNATURES["fif"], gzipped.head(source, 8)):
        return Found("fif", source, Evidence.CERTAIN)
    head = source.head(_HEAD)
    if (name := _signed(source, head)) is not None:
        return Found(name, source, Evidence.NONE if _is_table(name, head) else Evidence.CERTAIN)
    if (name := _described_beside(source)) is not None:
        opened = source.sidecar(_OPENED_BY[name]) if name in _OPENED_BY else None
        is_table = source.has_suffix(".dat") and is_text(head)
        return Found(name, opened or source, Evidence.NONE if is_table else Evidence.CONTAINER)
    return Found("bti", source, Evidence.CONTAINER) if _is_bti(source) else None


def _signed(source: Source, head: bytes) -> str | None:
    for name, pattern in _SIGNATURES.items():
        if source.has_suffix(*_ONLY_AS.get(name, ("",))) and re.match(pattern, head, re.DOTALL):
            return name
    return None


def _is_table(name: str, head: bytes) -> bool:
    """An export that is a plain table opens as one, unless ``format=`` names MNE."""
    if name == "hitachi":
        return head.startswith(b"Header,")
    return name == "besa" or (name == "boxy" and b"exmux" not in head)


def _described_beside(source: Source) -> str | None:
    for endings, name, ending, pattern in _BESIDE:
        if source.has_suffix(*endings) and (header := source.sidecar(ending)):
            if re.match(pattern, header.head(_HEAD), re.DOTALL):
                return name
    return None


def _is_bti(source: Source) -> bool:
    """Its last 8 bytes point to a header, which follows the samples."""
    if source.size < 128:
        return False
    pointer = int.from_bytes(source.head(8, source.size - 8))
    places = (at + -at % 8 for at in {pointer, pointer & 0x7FFFFFFF})
    return any(source.head(6, at)[2:] == b"Bts\0" for at in places if 0 < at < source.size)


def bti_runs(folder: Source) -> list[Source]:
    paths = (Path(folder.given, name) for name in folder.children("") if name[0] != ".")
    files = (Source.at(path) for path in paths if path.is_file() and path.stat().st_size)
    return [file for file in files if _is_bti(file)]


def _folder(source: Source) -> Found | None:
    names = [name for name in os.listdir(source.path) if not name.startswith(".")]
    endings = {os.path.splitext(name)[1] for name in names}
    if {".hdr", ".wl1"} <= endings:
        return Found("nirx", source, Evidence.CONTAINER)
    if "config" in names and bti_runs(source):
        return Found("bti", source, Evidence.CONTAINER)
    return None


def by_ending(source: Source) -> list[str]:
    """The formats that the installed MNE would try for this name, where content shows none."""
    known = installed_endings()
    ending = max((x for x in known if source.has_suffix(x)), key=len, default="")
    # ANT's library crashes the process on a file that lacks its signature.
    return [name for name in known.get(ending, ()) if name not in ("ant", *_OURS)]


def probe(source: Source) -> Evidence:
    if not source.is_local:  # enough to say that it must be downloaded
        is_signed = edf.kind_of(source) or re.match(_SIGNATURES["fif"], source.head(8))
        return Evidence.CERTAIN if is_signed or brainvision.is_header(source) else Evidence.NONE
    if (found := identify(source)) is not None:
        return found.evidence
    # What is left is a format that a later MNE has added. Text is left to the reader of tables.
    checked = {*_SIGNATURES, *(name for _, name, _, _ in _BESIDE)}
    if set(by_ending(source)) - checked and not is_text(source.head(_HEAD)):
        return Evidence.PLAUSIBLE
    return Evidence.NONE


@functools.cache
def installed_endings() -> dict[str, list[str]]:
    """The formats that have each ending. It reads MNE's source, which is slow to import."""
    found = {}
    with suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec("mne")
        for folder in (spec and spec.submodule_search_locations) or ():
            # Not with ast, which fails in threads before Python 3.11.8.
            code = Path(folder, "io", "_read_raw.py").read_text("utf-8")
            for ending, entry in re.findall(r'"(\.[\w.]+)": (?:dict\(|{)([^)}]*)', code):
                found[ending] = re.findall(r"read_raw_(\w+)", entry)
    return {ending: names for ending, names in found.items() if names}
