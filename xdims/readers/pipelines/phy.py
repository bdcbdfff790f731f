"""The folder that Kilosort writes and Phy curates."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xdims.errors import FormatError, UsageError, warn
from xdims.files.lazy import FileArray, FlatArray, Region
from xdims.files.source import Source
from xdims.model import limits, ragged
from xdims.readers.contract import Evidence, Request
from xdims.readers.groups import Groups
from xdims.readers.pipelines import parts
from xdims.readers.pipelines.phy_tables import cluster_table
from xdims.readers.pipelines.unit_table import WAVEFORM, WAVEFORM_DIMS, sorted_spikes

_TIMES, _CLUSTERS, _TEMPLATES = (f"spike_{x}.npy" for x in ("times", "clusters", "templates"))
_AMPLITUDES = "amplitudes.npy"
#: Spikes that are sorted at once: few enough for the processor's cache.
_BLOCK = 2**18


def probe(source: Source) -> Evidence:
    names = set(parts.names_in(source))
    is_phy = _TIMES in names or {"params.py", _CLUSTERS} <= names
    return Evidence.CERTAIN if is_phy else Evidence.NONE


def read(source: Source, request: Request, *, fs: float | None = None) -> Groups:
    if not source.is_folder:
        raise FormatError(f"Phy's output is a folder. Open the one that holds {_TIMES}.")
    names = parts.names_in(source)
    if _CLUSTERS not in names and _TEMPLATES not in names:
        raise parts.missing(_CLUSTERS, "each spike's unit")
    optional = [name for name in (_CLUSTERS, _TEMPLATES, _AMPLITUDES) if name in names]
    files = {name: _vector(source, name) for name in (_TIMES, *optional)}
    parts.check_lengths("spikes", {name: file.shape[0] for name, file in files.items()})
    rate = _rate(source, names) if fs is None else _checked_rate(fs)

    limits.spend(8 * files[_TIMES].shape[0])
    units = _units_of(files.get(_CLUSTERS) or files[_TEMPLATES])
    times = units.grouped(files[_TIMES], np.dtype(np.float64))
    if rate != 1 and files[_TIMES].dtype.kind == "f" and not all(map(_is_whole, units.rows(times))):
        warn(f"{_TIMES} has fractions, and is read as samples. If it is in seconds, pass fs=1.")
    times /= rate
    unsorted = [row for row in units.rows(times) if (row[1:] < row[:-1]).any()]
    for row in unsorted:
        row.sort()

    amplitudes = None
    if (file := files.get(_AMPLITUDES)) is not None:
        sort_by = files[_TIMES] if unsorted else None
        array = _Amplitudes(file.source, "it", file.shape, file.dtype, file, units, sort_by)
        amplitudes = array.lazy_if_large()
    waveforms = _waveforms(source, names, units, files.get(_TEMPLATES))
    table = cluster_table(source, units.ids, units.counts).assign_attrs(sample_rate=rate)
    ds = sorted_spikes(units.ids, units.counts, times, amplitudes, waveforms, table)
    return Groups({"": ds}, request)


def _rate(folder: Source, names: list[str]) -> float:
    """By pattern, as a Windows path elsewhere in the file can make it invalid Python."""
    if "params.py" not in names:
        raise parts.missing("params.py", "the sampling rate", "fs")
    text = parts.part(folder, "params.py").content().decode("utf-8-sig", "replace")
    stated = re.findall(r"^sample_rate[ \t]*=([^#;\r\n]*)", text, re.MULTILINE)
    try:
        return _checked_rate(float(stated[-1]))
    except (IndexError, ValueError):
        raise FormatError(
            "params.py does not give sample_rate as a positive number, and is never run. "
            "Pass the rate in Hz as fs=."
        ) from None


def _checked_rate(fs: float) -> float:
    if not isinstance(fs, int | float | np.number) or not 0 < float(fs) < math.inf:
        raise UsageError(f"fs= is the sampling rate in Hz, a positive number; got {fs!r}.")
    return float(fs)


def _vector(folder: Source, name: str) -> FlatArray:
    """MATLAB writes columns."""
    array = parts.npy_on_disk(folder, name)
    size = math.prod(array.shape)
    if size and size != max(array.shape, default=1):
        raise FormatError(f"{name} has the shape {array.shape}, and is no vector. Export it again.")
    return replace(array, shape=(size,))


def _is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool(np.isfinite(values).all() and (values == np.floor(values)).all())


def _blocks(array: FlatArray) -> Iterator[np.ndarray]:
    return (array[start : start + _BLOCK] for start in range(0, array.shape[0], _BLOCK))


@dataclass(frozen=True)
class _Units:
    """Some clusters with consecutive places among the sorted ids."""

    clusters: FlatArray
    ids: np.ndarray = field(repr=False)
    counts: np.ndarray = field(repr=False)

    def __getitem__(self, places: slice) -> _Units:
        return _Units(self.clusters, self.ids[places], self.counts[places])

    def rows(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.counts)[:-1])

    def grouped(self, values: FlatArray, dtype: np.dtype) -> np.ndarray:
        """Their spikes' values, unit after unit. A counting sort needs no second long array."""
        out = np.empty(self.counts.sum(), dtype)
        if not out.size:
            return out
        low, span = self.ids[0], self.ids[-1] - self.ids[0]
        narrow = np.min_scalar_type(span)  # NumPy sorts 16 bits by radix
        keys, filled = (self.ids - low).astype(narrow), np.cumsum(self.counts) - self.counts
        for ids, block in zip(_blocks(self.clusters), _blocks(values), strict=True):
            offsets = ids.astype(np.int64) - low
            if out.size < values.shape[0]:
                ours = (offsets >= 0) & (offsets <= span)
                offsets, block = offsets[ours], block[ours]
            offsets = offsets.astype(narrow)
            order = np.argsort(offsets, kind="stable")
            found = np.diff(np.searchsorted(offsets, keys, "right", order), prepend=0)
            out[ragged.runs(filled, found)] = block[order]
            filled += found
        return out


def _units_of(clusters: FlatArray) -> _Units:
    tally: Counter[int] = Counter()
    for block in _blocks(clusters):
        ids, counts = np.unique(block, return_counts=True)
        if not _is_whole(ids):
            raise FormatError(
                f"{clusters.source.name} holds ids that are no whole numbers. Export it again."
            )
        tally.update(dict(zip(map(int, ids.tolist()), counts.tolist(), strict=True)))
    ids, counts = np.array(sorted(tally.items()), np.int64).reshape(-1, 2).T.copy()
    return _Units(clusters, ids, counts)


@dataclass(frozen=True)
class _Amplitudes(FileArray):
    stored: FlatArray
    units: _Units
    sort_by: FlatArray | None  # the times, if they were out of order

    def read(self, region: Region) -> np.ndarray:
        (span,), ends = region, np.cumsum(self.units.counts)
        first, last = np.searchsorted(ends, [span.start, span.stop - 1], "right")
        units = self.units[first : last + 1]
        values = units.grouped(self.stored, self.dtype)
        if self.sort_by is not None:
            times = units.grouped(self.sort_by, self.sort_by.dtype)
            for row, own in zip(units.rows(values), units.rows(times), strict=True):
                row[:] = row[np.argsort(own, kind="stable")]
        skipped = span.start - (ends[first] - units.counts[0])
        return values[skipped : skipped + span.stop - span.start]


@dataclass(frozen=True)
class _Waveforms(FileArray):
    """The mean over each unit's spikes of their templates."""

    templates: FlatArray
    spike_templates: FlatArray
    units: _Units
    channels: FlatArray | None  # of each sparse template; -1 is padding
    unwhitening: FlatArray | None

    def read(self, region: Region) -> np.ndarray:
        units = self.units[region[0]]
        matrix = None if self.unwhitening is None else self.unwhitening[()]
        out = np.full((len(units.ids), *self.shape[1:]), np.nan, self.dtype)
        for i, row in enumerate(units.rows(units.grouped(self.spike_templates, np.dtype("i4")))):
            total, weight = np.zeros(self.shape[1:]), 0
            for number, count in zip(*np.unique(row, return_counts=True), strict=True):
                if not np.isnan(template := self._dense(int(number), matrix)).any():
                    total, weight = total + count * template, weight + count
            if weight:
                out[i] = total / weight
        return out[:, *region[1:]]

    def _dense(self, number: int, matrix: np.ndarray | None) -> np.ndarray:
        if not 0 <= number < self.templates.shape[0]:
            raise FormatError(
                f"it has {self.templates.shape[0]} templates, but {_TEMPLATES} refers to number "
                f"{number}. They may come from different runs: copy or export them together."
            )
        template = self.templates[number]
        if self.channels is None:
            return template if matrix is None else template @ matrix
        channels = self.channels[number].astype(np.int64)
        used = (channels >= 0) & (channels < self.shape[2])
        template, channels = template[:, used], channels[used]
        if matrix is not None:
            template = template @ matrix[np.ix_(channels, channels)]
        dense = np.zeros(self.shape[1:])
        dense[:, channels] = template
        return dense


def _waveforms(
    folder: Source, names: list[str], units: _Units, spike_templates: FlatArray | None
) -> dict[Hashable, xr.Variable]:
    if "templates.npy" not in names:
        return {}
    if spike_templates is None:
        warn(f"templates.npy is left out: only {_TEMPLATES}, which is missing, ties it to units.")
        return {}
    templates = _shaped(folder, "templates.npy", ("template", "sample", "channel"))
    coords, lengths = _channels(folder, names)
    sparse = None
    if "template_ind.npy" in names:  # Kilosort's templates_ind.npy just counts all channels
        sparse = _shaped(folder, "template_ind.npy", ("template", "channel"))
        for what, axis in (("templates", 0), ("channels", -1)):
            both = {x.source.name: x.shape[axis] for x in (templates, sparse)}
            parts.check_lengths(what, both)
        lengths = lengths or {"template_ind.npy": int(sparse[()].max(initial=0)) + 1}
    else:
        lengths["templates.npy"] = templates.shape[2]
    unwhitening = _unwhitening(folder, names)
    if unwhitening is not None:
        lengths[unwhitening.source.name] = unwhitening.shape[0]
    parts.check_lengths("channels", lengths)

    shape = (len(units.ids), templates.shape[1], max(lengths.values()))
    inputs = (templates, spike_templates, units, sparse, unwhitening)
    array = _Waveforms(templates.source, "it", shape, np.dtype(np.float32), *inputs)
    state = "as stored, which for Kilosort is whitened" if unwhitening is None else "unwhitened"
    attrs = {"description": f"The mean template of the unit's spikes, {state}. Not in volts."}
    return {WAVEFORM: xr.Variable(WAVEFORM_DIMS, array.lazy(), attrs), **coords}


def _shaped(folder: Source, name: str, dims: tuple[str, ...]) -> FlatArray:
    array = parts.npy_on_disk(folder, name)
    if array.ndim == len(dims) - 1:  # MATLAB drops a last axis of one channel
        array = replace(array, shape=(*array.shape, 1))
    if array.ndim != len(dims):
        raise FormatError(
            f"{name} has the shape {array.shape}; expected ({', '.join(dims)}). Export it again."
        )
    return array


def _channels(
    folder: Source, names: list[str]
) -> tuple[dict[Hashable, xr.Variable], dict[str, int]]:
    """The coordinates of the templates' channels, and how many channels each file has."""
    dim = WAVEFORM_DIMS[2]
    coords: dict[Hashable, xr.Variable] = {}
    lengths = {}
    for name, key in (("channel_map.npy", dim), ("channel_shanks.npy", "channel_shank")):
        if name in names:
            coords[key] = xr.Variable(dim, _vector(folder, name).load().astype(np.int64))
            lengths[name] = coords[key].size
    if (name := "channel_positions.npy") in names:
        positions = _shaped(folder, name, ("channel", "space")).load()
        for axis, values in zip("xyz", positions.T, strict=False):
            coords[f"channel_{axis}"] = xr.Variable(dim, values)
        lengths[name] = len(positions)
    return coords, lengths


def _unwhitening(folder: Source, names: list[str]) -> FlatArray | None:
    """Kilosort 2.5 and 3 save a scaled identity, which undoes nothing."""
    if (name := "whitening_mat_inv.npy") not in names:
        return None
    array = _shaped(folder, name, ("channel", "channel"))
    matrix = array.load()
    scaled_identity = np.diag(np.resize(matrix, 1).repeat(len(matrix)))
    return None if np.array_equal(matrix, scaled_identity) else array
