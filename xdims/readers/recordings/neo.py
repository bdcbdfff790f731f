"""SpikeGLX, Open Ephys, Intan, Blackrock and the other formats that neo reads."""

from __future__ import annotations

import functools
import json
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import FormatError, UsageError, require, suggestion
from xdims.files import views
from xdims.files.lazy import FileArray, Region
from xdims.files.source import ZARR_MARKERS, Source
from xdims.model import ragged
from xdims.model.axes import free_name
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.groups import Groups
from xdims.readers.recordings import markers, streams
from xdims.timing.clock import Clock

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


def _files_below(folder: str) -> list[str]:
    found: list[str] = []
    for parent, folders, names in os.walk(folder):
        found += sorted(os.path.join(parent, name) for name in names)
        if parent[len(folder) :].count(os.sep) >= _FOLDER_DEPTH or len(found) > _FOLDER_ENTRIES:
            folders.clear()
        folders[:] = sorted(name for name in folders if not name.lower().endswith(".zarr"))
    return found


def _identify(source: Source) -> tuple[str, str] | None:
    """neo's name for the format, and the file or folder that marks it."""
    path = Path(source.given)
    if source.is_folder:
        if any(map(source.member, ZARR_MARKERS)):
            return None
        endings = {os.path.splitext(name)[1].lower() for name in _files_below(source.given)}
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


@dataclass(frozen=True)
class _Recording:
    """How to open it again in any process, and the files that must not have changed by then."""

    io: str
    arguments: str  # as JSON
    files: tuple[Source, ...]

    def check(self) -> None:
        for file in self.files:
            file.check_unchanged()


@functools.lru_cache(maxsize=4)
def _opened(recording: _Recording) -> tuple[Any, Any]:
    rawio = require("neo.rawio", "neo", "Reading this format")
    reader = getattr(rawio, f"{recording.io}RawIO")(**json.loads(recording.arguments))
    reader.parse_header()
    lock = threading.Lock()
    weakref.finalize(lock, _close, reader)
    return reader, lock


def _close(reader: Any) -> None:
    """neo leaves Blackrock's files open."""
    for file in getattr(reader, "_nsx_fids", {}).values():
        file.close()


@dataclass(frozen=True)
class _Samples(FileArray):
    recording: _Recording
    segment: tuple[int, int]
    stream: int

    def read(self, region: Region) -> np.ndarray:
        rows, columns = region
        self.recording.check()  # touching a mapping past the end would kill the process
        reader, lock = _opened(self.recording)
        with lock:
            block = reader.get_analogsignal_chunk(*self.segment, rows.start, rows.stop, self.stream)
        block = np.array(block[:, columns])
        self.recording.check()
        return block


def _recording(source: Source, io: str | None, options: Mapping[str, Any]) -> _Recording:
    rawio = require("neo.rawio", "neo", "Reading this format")
    known = {x[:-5]: kind for x, kind in vars(rawio).items() if x.endswith("RawIO")}
    name, path = (io, source.given) if io else _identify(source) or (None, "")
    if name is None:
        raise FormatError("neo's name for its format is unknown. Pass it, as in io='Axona'.")
    if name not in known:
        raise UsageError(f"neo has no format {name!r}. {suggestion(name, known)}")
    folder = path if os.path.isdir(path) else os.path.dirname(path)
    if known[name].rawmode == "one-dir":
        arguments = {"dirname": path if name == "Tdt" else folder}
        endings = (".dat", ".bin", *(f".{x.lower()}" for x in known[name].extensions))
        paths = [x for x in _files_below(folder) if x.lower().endswith(endings)]
    else:
        arguments, stem = {"filename": path}, Path(path).stem
        beside = [os.path.join(folder, x) for x in sorted(os.listdir(folder))]
        paths = [
            x for x in beside if Path(x).stem == stem or (stem == "info" and x.endswith(".dat"))
        ]
    files = tuple(Source.at(x) for x in paths if os.path.isfile(x) and os.path.getsize(x))
    return _Recording(name, json.dumps({**arguments, **options}), files)


def _stream(
    source: Source, recording: _Recording, segment: tuple[int, int], index: int, scaled: bool
) -> xr.Dataset:
    reader, _ = _opened(recording)
    name, key = reader.header["signal_streams"][["name", "id"]][index]
    channels = reader.header["signal_channels"]
    channels = channels[channels["stream_id"] == key]
    shape = (int(reader.get_signal_size(*segment, index)), len(channels))
    stored = np.dtype(channels["dtype"][0]).newbyteorder("=")
    array: FileArray = _Samples(source, str(name), shape, stored, recording, segment, index)
    array[-1:]  # a cut shows now, not an hour into an analysis
    factors, units = zip(*map(streams.in_volts, channels["units"].tolist()), strict=True)
    if scaled:
        array = views.scaled(array, channels["gain"] * factors, channels["offset"] * factors)
    start = float(reader.get_signal_t_start(*segment, index) or 0)
    time = streams.clock_coords(start, channels["sampling_rate"][0], shape[0])
    names, ids = channels["name"].tolist(), channels["id"].tolist()
    stated = [unit if scaled else None for unit in units]
    ds = streams.stream(array.lazy(), time, names, stated, {"channel_id": ids})
    return _with_lost_records(ds, reader, segment[1], key) if recording.io == "OpenEphys" else ds


def _with_lost_records(ds: xr.Dataset, reader: Any, segment: int, stream: str) -> xr.Dataset:
    """neo puts zeros where Open Ephys's legacy format lacks records, and only logs it."""
    channels = reader.header["signal_channels"]
    gapped = getattr(reader, "_sig_has_gap", {}).get(segment, {})
    lost = defaultdict(list)
    for row in filter(gapped.get, np.flatnonzero(channels["stream_id"] == stream).tolist()):
        records = reader._sigs_memmap[segment][row]
        firsts = np.array(records["timestamp"])
        runs = np.c_[firsts[:-1] + records["samples"].shape[1], firsts[1:]]
        for start, stop in runs[runs[:, 1] > runs[:, 0]].tolist():
            lost[start, stop].append(str(channels["name"][row]))
    starts, stops = Clock(0, float(ds["fs"]), 0).at(np.reshape(list(lost), (-1, 2))).T
    labels = [markers.SKIP] * len(lost)
    return markers.with_observed(ds, starts, stops - starts, labels, list(lost.values()))


def _tables(reader: Any, segment: tuple[int, int]) -> dict[str, xr.Dataset]:
    tables, rows = {}, []
    for index, channel in enumerate(reader.header["event_channels"]):
        stamps, durations, labels = reader.get_event_timestamps(*segment, index)
        if stamps is not None and len(stamps):
            onsets = reader.rescale_event_timestamp(stamps, "float64", index)
            lengths = np.zeros(len(stamps))
            if durations is not None:
                lengths = reader.rescale_epoch_duration(durations, "float64", index)
            names = [str(channel["name"])] * len(stamps)
            rows.append((onsets, lengths, np.asarray(labels).astype(str), names))
    if rows:
        columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
        order, keys = (
            np.argsort(columns[0], kind="stable"),
            ("onset", "duration", "trial_type", "event_channel"),
        )
        tables["trials"] = streams.trial_table(
            {k: x[order] for k, x in zip(keys, columns, strict=True)}
        )
    if len(units := reader.header["spike_channels"]):
        trains = [
            reader.rescale_spike_timestamp(reader.get_spike_timestamps(*segment, i), "float64")
            for i in range(len(units))
        ]
        counts = np.array(list(map(len, trains)))
        coords = ragged.build(
            "spike_times", np.concatenate(trains), counts, ["unit"], attrs={"units": "s"}
        )
        names = units["name"].tolist()
        coords["unit"] = xr.Variable(
            "unit", names if len(set(names)) == len(names) else range(len(names))
        )
        tables["units"] = xr.Dataset(coords=coords)
    return tables


def _check_lengths(reader: Any, allow_truncated: bool) -> None:
    """neo takes a SpikeGLX file's length from its size."""
    for info in getattr(reader, "signals_info_dict", {}).values():
        held, stated = os.path.getsize(info["bin_file"]), int(info["meta"].get("fileSizeBytes", 0))
        if held < stated:
            cause = f"{Path(info['bin_file']).name} should have {stated:,} bytes, and has {held:,}"
            streams.truncated(cause, allow_truncated)


def _own_stream(source: Source, reader: Any) -> tuple[int, str] | None:
    """The segment and stream in a SpikeGLX file. neo reads its whole folder."""
    stem = Path(source.given).with_suffix("")
    found = getattr(reader, "signals_info_dict", {}).items()
    return next(
        (key for key, info in found if Path(info["bin_file"]).with_suffix("") == stem), None
    )


@dataclass(frozen=True)
class _WithMain(Groups):
    main: str

    def dataset(self, group: str | None) -> xr.Dataset:
        return super().dataset(self.main if group is None else group)


def _read(
    source: Source,
    request: Request,
    *,
    io: str | None = None,
    io_options: Mapping[str, Any] | None = None,
    scaled: bool = True,
    allow_truncated: bool = False,
) -> Contents:
    recording = _recording(source, io, io_options or {})
    reader, _ = _opened(recording)
    _check_lengths(reader, allow_truncated)
    own = _own_stream(source, reader)
    segments = [(b, s) for b in range(reader.block_count()) for s in range(reader.segment_count(b))]
    segments = [(0, own[0])] if own else segments
    nodes = {"": xr.Dataset()}
    for number, segment in enumerate(segments):
        found: dict[str, xr.Dataset] = {}
        for index, name in enumerate(reader.header["signal_streams"]["name"].tolist()):
            if own is None or name in (own[1], f"{own[1]}-SYNC"):
                key = free_name(name.replace("/", "_") or "signals", {*found, "trials", "units"})
                found[key] = _stream(source, recording, segment, index, scaled)
        tables = _tables(reader, segment)
        if len(segments) == 1:
            groups = streams.contents(found, tables, request)
            return _WithMain(groups.found, request, own[1]) if own and len(found) > 1 else groups
        nodes[f"segment_{number}"] = xr.Dataset()
        for key, ds in (found or {"tables": xr.Dataset()}).items():
            nodes[f"segment_{number}/{key}"] = streams.with_tables(ds, tables)
    return Groups(nodes, request)


def _probe(source: Source) -> Evidence:
    return Evidence.CONTAINER if source.is_local and _identify(source) else Evidence.NONE


READERS = (Reader("neo", (), _probe, _read, implied_by="io", reads_urls=False),)
