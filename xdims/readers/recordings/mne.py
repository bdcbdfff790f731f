"""EDF, BrainVision, FIF and the other formats that MNE reads."""

from __future__ import annotations

import io
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import FormatError, require, warn
from xdims.files.lazy import FileArray, Region
from xdims.files.overhearing import overheard
from xdims.files.source import Source
from xdims.readers.contract import Contents, Evidence, Reader, Request
from xdims.readers.recordings import brainvision, edf, markers, streams
from xdims.readers.recordings.bids import with_sidecars

_SUFFIXES = (
    *(".edf", ".bdf", ".gdf", ".vhdr", ".ahdr", ".fif", ".fif.gz", ".cnt", ".mff", ".mefd"),
    *(".ds", ".sqd", ".con", ".lay", ".nedf", ".cdt", ".nxe", ".snirf"),
)
_FIF = b"\0\0\0d\0\0\0\x1f"
#: By FIFF's codes.
UNITS = {107: "V", 112: "T", 201: "T/m", 6: "mol", 110: "S", 114: "degC", 1: "m", 3: "s"}
#: MNE's other warnings are about metadata that is not kept, or about its naming conventions.
_RELEVANT = re.compile("annotation|Scaling factor|Physical range|not unique|Number of records")
#: MNE's ``verbose=`` sets the level of the whole process, and with it whether MNE warns at all.
_opening = threading.RLock()


@dataclass(frozen=True)
class _Samples(FileArray):
    """``raw`` is not loaded, so it holds only paths. It gives ``(value - offset) * gain``."""

    raw: Any = field(repr=False, compare=False)
    files: tuple[Source, ...]
    gain: tuple[float, ...]
    offset: tuple[float, ...]

    def read(self, region: Region) -> np.ndarray:
        rows, columns = region
        try:
            block = self.raw.get_data(
                np.arange(columns.start, columns.stop), rows.start, rows.stop
            ).T
        finally:
            for file in self.files:
                file.check_unchanged()
        if any(self.offset) or set(self.gain) != {1}:
            block = (block - self.offset[columns]) * self.gain[columns]
        return np.ascontiguousarray(block.round() if self.dtype.kind == "i" else block, self.dtype)


@contextmanager
def _relayed_warnings() -> Iterator[None]:
    import mne.io  # noqa: F401

    with _opening, overheard("mne.utils") as messages, np.errstate(all="ignore"):
        yield
    for message in dict.fromkeys(" ".join(text.split()) for text in messages):
        if "Invalid tag" in message:
            raise FormatError(f"it is truncated or damaged ({message}). Copy it again.")
        if _RELEVANT.search(message):
            warn(message)


def channel_units(info: Any) -> list[str | None]:
    pairs = zip(info["chs"], info.get_channel_types(), strict=True)
    return ["" if kind == "stim" else UNITS.get(int(ch["unit"]), "") for ch, kind in pairs]


def described(data: Any, time: Any, info: Any, units: list[str | None]) -> xr.Dataset:
    """A stream with the names, types, bad channels and positions of an ``mne.Info``."""
    columns = {"bad": np.isin(info["ch_names"], info["bads"]), "type": info.get_channel_types()}
    ds = streams.stream(data, time, info["ch_names"], units, columns)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    places[~places.any(axis=1)] = np.nan
    if np.isnan(places).all():
        return ds
    return ds.assign_coords(
        {x: ("channel", places[:, i], {"units": "m"}) for i, x in enumerate("xyz")}
    )


def annotation_tables(notes: Any, first_time: float) -> dict[str, xr.Dataset]:
    if not len(notes):
        return {}
    labels = np.array(notes.description.tolist(), str)
    columns = {"onset": notes.onset - first_time, "duration": notes.duration, "trial_type": labels}
    if any(map(len, notes.ch_names)):
        columns["ch_names"] = np.array([", ".join(names) for names in notes.ch_names], str)
    return {"trials": streams.trial_table(columns)}


def with_observed(ds: xr.Dataset, annotations: Any, first_time: float) -> xr.Dataset:
    """With the ``valid`` and ``segment`` that MNE's annotations imply, and NaN in skips.

    An annotation lies at ``onset - first_time`` on the clock of ``ds``.
    """
    return markers.with_observed(
        ds,
        annotations.onset - first_time,
        annotations.duration,
        annotations.description,
        annotations.ch_names,
        cut_labels=[markers.BOUNDARY],
    )


def _lazy(
    source: Source, raw: Any, label: str, dtype: Any, gain: Any = 1.0, offset: Any = 0.0
) -> Any:
    shape = (int(raw.n_times), len(raw.ch_names))
    files = tuple(Source.at(name) for name in raw.filenames if name is not None)
    gains, offsets = (tuple(np.broadcast_to(x, shape[1]).tolist()) for x in (gain, offset))
    array = _Samples(source, label, shape, np.dtype(dtype), raw, files, gains, offsets)
    array[-1:]  # a cut shows now, not an hour into an analysis
    return array.lazy()


def _stream(source: Source, raw: Any, scaled: bool) -> xr.Dataset:
    units, stored = channel_units(raw.info), raw.orig_format
    if scaled:
        data = _lazy(source, raw, "signal", "f4" if stored in ("short", "single") else "f8")
    else:
        gains = [1 / (channel["cal"] * channel["range"]) for channel in raw.info["chs"]]
        dtype = {"short": "i2", "int": "i4", "single": "f4"}.get(stored, "f8")
        data, units = _lazy(source, raw, "signal", dtype, gains), [None] * len(units)
    return described(data, streams.clock_coords(0, raw.info["sfreq"], len(data)), raw.info, units)


def _edf(source: Source, scaled: bool, allow_truncated: bool) -> tuple[Any, Any, Any]:
    """MNE would resample, so each rate's channels are opened on their own."""
    module = require("mne.io.edf.edf", "mne", "Reading EDF")
    header, is_bdf = edf.read_header(source, allow_truncated), edf.kind_of(source) == "BDF"

    def opened(**options: Any) -> Any:
        kind = module.RawBDF if is_bdf else module.RawEDF
        verbose = "warning" if header.record_starts is None else "error"  # see the end
        options |= {"exclude_after_unique": True, "verbose": verbose}
        try:
            return kind(source.given, **options)
        except Exception:  # annotations should be UTF-8, and often are not
            return kind(source.given, encoding="latin-1", **options)

    whole, found = opened(), {}
    for count in dict.fromkeys(header.counts):
        picks = [i for i, own in enumerate(header.counts) if own == count]
        names = [whole.ch_names[i] for i in picks]
        raw = whole if len(picks) == len(header.counts) else opened(include=names)
        extras, fs = raw._raw_extras[0], float(raw.info["sfreq"])
        factors, units = zip(*(streams.in_volts(header.units[i]) for i in picks), strict=True)
        is_code = np.array(raw.get_channel_types()) == "stim"
        if scaled:
            gain = np.where(is_code, 1, np.divide(factors, extras["units"]))
            data = _lazy(source, raw, f"{fs:g}Hz", "f8" if is_bdf else "f4", gain)
        else:
            gain = np.where(is_code, 1, 1 / (extras["cal"] * extras["units"]))
            offset = np.where(is_code, 0, extras["offsets"] * extras["units"])
            data = _lazy(source, raw, f"{fs:g}Hz", "i4" if is_bdf else "i2", gain, offset)
        time = streams.clock_coords(0, fs, len(data))
        if header.record_starts is not None:
            times = (header.record_starts[:, None] + np.arange(count) / fs).ravel()
            time = {"time": xr.Variable("time", times, {"units": "s"})}
        stated = [
            None if not scaled else "" if code else unit or None
            for unit, code in zip(units, is_code, strict=True)
        ]
        found[f"{fs:g}Hz"] = described(data, time, raw.info, stated).drop_vars(
            ["type"] * (not is_code.any())
        )
    notes = whole.annotations
    if header.record_starts is not None:  # MNE leaves out those past the sum of the records
        notes = module._read_annotations_edf(source.given, encoding="latin-1")
    return whole, found, notes


def _read(
    source: Source,
    request: Request,
    *,
    scaled: bool = True,
    space: str | None = None,
    allow_truncated: bool = False,
    follow_outside: bool = False,
) -> Contents:
    mne = require("mne", "mne", "Reading this format")
    header = source if brainvision.is_header(source) else _header_beside(source)
    if source.has_suffix(".edf", ".bdf") and not edf.kind_of(source):
        raise FormatError("it has no EDF header, so it is truncated or damaged. Copy it again.")
    with _relayed_warnings():
        if edf.kind_of(source):
            raw, found, notes = _edf(source, scaled, allow_truncated)
        else:
            if header is not None:
                with brainvision.clean_header(header, follow_outside, allow_truncated) as path:
                    raw = mne.io.read_raw_brainvision(path, verbose="warning")
                    brainvision.name_channels_of_bad_intervals(raw, path)
            elif source.head(8) == _FIF:
                _check_tags(source)
                named = bool(Path(source.given).suffix)  # MNE opens no other path
                file = source.given if named else io.BytesIO(source.content())
                raw = mne.io.Raw(file, "yes", preload=not named, verbose="warning")
            else:
                raw = mne.io.read_raw(source.given, verbose="warning")
            found, notes = {"": _stream(source, raw, scaled)}, raw.annotations
    date = raw.info["meas_date"]
    attrs = {"session_start_time": date.isoformat()} if date else {}
    found = {name: with_observed(ds, notes, raw.first_time) for name, ds in found.items()}
    tables = annotation_tables(notes, raw.first_time)
    return with_sidecars(source, found, tables, request, attrs, space)


def _check_tags(source: Source) -> None:
    """MNE follows a FIF file's chain of tags for ever if damage has closed it to a ring."""
    seen, at = set(), 0
    with source.open() as file:
        while 0 <= at <= source.size - 16:
            file.seek(at)
            size, link = struct.unpack(">8x2i", file.read(16))
            if at in seen or not 0 <= size <= source.size - at - 16:
                raise FormatError(f"it is truncated or damaged at byte {at:,}. Copy it again.")
            seen.add(at)
            at = link or at + 16 + size


def _header_beside(source: Source) -> Source | None:
    return source.sidecar(".vhdr") if source.has_suffix(".eeg", ".dat", ".seg", ".vmrk") else None


def _probe(source: Source) -> Evidence:
    signed = edf.kind_of(source) or source.head(8) == _FIF or brainvision.is_header(source)
    if signed or _header_beside(source) or (source.has_suffix(".snirf") and not source.is_folder):
        return Evidence.CERTAIN
    is_nihon_kohden = source.has_suffix(".eeg") and re.match(rb"(EEG|QI|DAE)-\d", source.head(8))
    return Evidence.CONTAINER if is_nihon_kohden else Evidence.NONE


READERS = (Reader("mne", _SUFFIXES, _probe, _read, reads_urls=False),)
