"""A recording as neo lays it out, in segments. A format that differs overrides a step."""

from __future__ import annotations

import datetime as dt
import functools
import json
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from xdims.errors import FormatError, require, suggestion
from xdims.files import views
from xdims.files.lazy import FileArray
from xdims.files.source import Source
from xdims.model import limits
from xdims.model.axes import free_name
from xdims.readers.contract import Request
from xdims.readers.groups import Groups
from xdims.readers.recordings import streams
from xdims.readers.recordings.neo import tabling
from xdims.readers.recordings.neo.base import Format
from xdims.readers.recordings.neo.finding import files_below
from xdims.readers.recordings.neo.samples import Recording, Samples, Waveforms, opened
from xdims.timing.clock import clock_fault

if TYPE_CHECKING:
    from neo.rawio.baserawio import BaseRawIO

#: A block, and a segment in it.
Segment = tuple[int, int]

#: Earlier dates are what a clock that was never set, or an empty field, gives.
_FIRST_YEAR = 1981


def date_of(*parts: Any) -> dt.datetime | None:
    """From the year down, or None if there is no such date."""
    try:
        return dt.datetime(*parts)
    except (ValueError, OverflowError):
        return None


class Segmented(Format):
    """A recording that neo has opened."""

    known_options: ClassVar[tuple[str, ...] | None] = None  # neo's reader knows its own
    #: What corrects neo's reader of this format.
    mend: ClassVar[Callable[[BaseRawIO], None] | None] = None

    def parse(self, path: str) -> None:
        arguments, paths = self.locate(self.io, path)
        files = tuple(Source.at(x) for x in paths if os.path.isfile(x) and os.path.getsize(x))
        text = json.dumps({**arguments, **self.options}, default=os.fspath)
        self.recording = Recording(self.io, text, files, type(self).mend)

    @property
    def reader(self) -> BaseRawIO:
        return opened(self.recording)[0]

    def locate(self, io: str, path: str) -> tuple[dict[str, str], list[str]]:
        """The arguments for neo, and the files that it may read."""
        kind = getattr(require("neo.rawio", "neo", "Reading this format"), f"{io}RawIO")
        folder = path if os.path.isdir(path) else os.path.dirname(path)
        if kind.rawmode == "one-dir":
            endings = (".dat", ".bin", *(f".{x.lower()}" for x in kind.extensions))
            paths = [x for x in files_below(folder) if x.lower().endswith(endings)]
            return {"dirname": path if io == "Tdt" else folder}, paths
        stem = Path(path).stem
        beside = [os.path.join(folder, x) for x in sorted(os.listdir(folder))]
        paths = [
            x for x in beside if Path(x).stem == stem or (stem == "info" and x.endswith(".dat"))
        ]
        return {"filename": path}, paths

    def segments(self) -> list[Segment]:
        reader = self.reader
        return [(b, s) for b in range(reader.block_count()) for s in range(reader.segment_count(b))]

    def stream_names(self) -> dict[int, str]:
        """By neo's index."""
        return dict(enumerate(self.reader.header["signal_streams"]["name"].tolist()))

    def fragments(self, segment: Segment, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The first sample of each piece that a stream is stored in, and its time."""
        return np.array([0]), np.array([self.reader.get_signal_t_start(*segment, index) or 0.0])

    def digital_channels(self, channels: np.ndarray) -> np.ndarray:
        """Which of these rows of neo's header hold bits."""
        return np.zeros(len(channels), bool)

    def stream(self, segment: Segment, index: int) -> xr.Dataset:
        source, recording, reader, scaled = self.source, self.recording, self.reader, self.scaled
        name, key = reader.header["signal_streams"][["name", "id"]][index]
        channels = reader.header["signal_channels"]
        channels = channels[channels["stream_id"] == key]
        shape = (int(reader.get_signal_size(*segment, index)), len(channels))
        stored = np.result_type(*set(channels["dtype"].tolist())).newbyteorder("=")
        place = recording, reader.layout, segment
        array: FileArray = Samples(source, str(name), shape, stored, *place, index)
        array[-1:]  # a cut shows now, not an hour into an analysis
        is_digital = self.digital_channels(channels)
        factors, units = zip(*map(streams.in_volts, channels["units"].tolist()), strict=True)
        if scaled:
            gain = np.where(is_digital, 1, channels["gain"] * factors)
            array = views.scaled(array, gain, np.where(is_digital, 0, channels["offset"] * factors))
        stated = [unit if scaled else None for unit in np.where(is_digital, "", units).tolist()]
        columns = {"channel_id": channels["id"].tolist()}
        if is_digital.any():
            columns["type"] = np.where(is_digital, "digital", "misc")
        time = self.time(segment, index, float(channels["sampling_rate"][0]), shape[0])
        return streams.stream(array.lazy(), time, channels["name"].tolist(), stated, columns)

    def time(
        self, segment: Segment, index: int, fs: float, length: int
    ) -> dict[Hashable, xr.Variable]:
        """Regular, unless a fragment lies over half a sample from where that would put it."""
        firsts, starts = self.fragments(segment, index)
        regular = streams.clock_coords(float(starts[0]), fs, length)
        lags = starts - firsts / fs
        if np.ptp(lags) <= 0.5 / fs:
            return regular
        limits.spend(8 * length)
        times = np.arange(length) / fs + np.repeat(lags, np.diff(firsts, append=length))
        if fault := clock_fault(times):
            name = self.stream_names()[index]
            self.omissions.append(f"the timestamps of {name}, as {fault}, so its time is counted")
            return regular
        return {"time": xr.Variable("time", times, {"units": "s"})}

    def streams_of(self, segment: Segment) -> list[tuple[str, xr.Dataset]]:
        return [(name, self.stream(segment, i)) for i, name in self.stream_names().items()]

    def marker_channels(self, segment: Segment) -> list[tabling.Markers]:
        reader, found = self.reader, []
        for index, channel in enumerate(reader.header["event_channels"]):
            stamps, durations, labels = reader.get_event_timestamps(*segment, index)
            if stamps is not None and len(stamps):
                onsets = reader.rescale_event_timestamp(stamps, "float64", index)
                if durations is not None:
                    durations = reader.rescale_epoch_duration(durations, "float64", index)
                lengths = 0.0 if durations is None else durations
                found.append(tabling.Markers(str(channel["name"]), onsets, labels, lengths))
        return found

    def unit_table(self, segment: Segment) -> xr.Dataset | None:
        reader = self.reader
        if not len(units := reader.header["spike_channels"]):
            return None
        trains = [
            reader.rescale_spike_timestamp(reader.get_spike_timestamps(*segment, i), "float64")
            for i in range(len(units))
        ]
        table = tabling.unit_table(units["name"].tolist(), units["id"].tolist(), trains)
        return self._with_waveforms(table, segment, trains)

    def _some_waveforms(self, segment: Segment, index: int, train: np.ndarray) -> np.ndarray | None:
        """Enough of a unit's to tell their shape, or None if it has none."""
        if not len(train):
            return None
        read = functools.partial(self.reader.get_spike_raw_waveforms, *segment, index)
        found = read(train[0] - 0.001, train[0] + 0.001)
        found = read() if found is not None and not len(found) else found
        return found[:1].copy() if found is not None and found.size else None

    def _with_waveforms(
        self, table: xr.Dataset, segment: Segment, trains: list[np.ndarray]
    ) -> xr.Dataset:
        try:
            examples = [self._some_waveforms(segment, *pair) for pair in enumerate(trains)]
        except (NotImplementedError, ValueError, IndexError) as error:
            self.omissions.append(f"the spikes' waveforms, which neo cannot read ({error})")
            return table
        found = {index: x for index, x in enumerate(examples) if x is not None}
        if not found:
            return table
        scales, units = [], []
        for row in self.reader.header["spike_channels"]:
            factor, unit = streams.in_volts(str(row["wf_units"]))
            scales.append((float(row["wf_gain"]) * factor, float(row["wf_offset"]) * factor))
            units.append(unit)
        shapes = {x.shape for x in found.values()}
        _, channels, samples = np.max(list(shapes), axis=0).tolist()
        dtype = np.result_type(*{x.dtype for x in found.values()}).newbyteorder("=")
        if self.scaled or len(shapes) > 1:
            dtype = np.result_type(dtype, np.float32)
        counts = tuple(len(x) if i in found else 0 for i, x in enumerate(trains))
        shape, scaling = (sum(counts), samples, channels), tuple(scales) if self.scaled else None
        place = self.recording, self.reader.layout, segment
        values = Waveforms(self.source, "waveforms", shape, dtype, *place, counts, scaling)
        stated = {units[index] if self.scaled else "" for index in found}
        if len(stated) > 1:
            table = table.assign_coords(waveform_units=("unit", units))
        rates = set(self.reader.header["spike_channels"]["wf_sampling_rate"][list(found)])
        common_unit = stated.pop() if len(stated) == 1 else None
        fs = rates.pop() if len(rates) == 1 else 0
        has_all = np.equal(counts, list(map(len, trains)))
        return tabling.with_waveforms(
            table, values.lazy(), np.where(has_all, counts, np.nan), common_unit, fs
        )

    def tables(self, segment: Segment) -> dict[str, xr.Dataset]:
        """The markers as ``trials``, and the spikes as ``units``."""
        found = tabling.marker_table(self.marker_channels(segment))
        units = self.unit_table(segment)
        return found if units is None else found | {"units": units}

    def recorded_at(self, segment: Segment) -> dt.datetime | None:
        """The date of 0 s on a segment's clock."""
        reader, (block, number) = self.reader, segment
        notes = reader.raw_annotations["blocks"][block]
        if number and reader.segment_t_start(*segment) <= reader.segment_t_start(block, 0):
            return None  # a sweep, whose clock starts again
        return notes.get("rec_datetime") or notes["segments"][0].get("rec_datetime")

    def _dated(self, segment: Segment) -> dict[str, str]:
        date = self.recorded_at(segment)
        if not isinstance(date, dt.datetime) or date.year < _FIRST_YEAR:
            return {}
        return {"timestamps_reference_time": date.isoformat()}

    def contents(self, request: Request) -> Groups:
        segments = self.segments()
        dates = [self._dated(segment) for segment in segments]
        is_shared = bool(dates) and all(x == dates[0] for x in dates)
        nodes = {"": xr.Dataset(attrs=dates[0] if is_shared else {})}
        for number, (segment, attrs) in enumerate(zip(segments, dates, strict=True)):
            found: dict[str, xr.Dataset] = {}
            for name, ds in self.streams_of(segment):
                key = free_name(name.replace("/", "_") or "signals", {*found, "trials", "units"})
                found[key] = ds
            tables = {name: x.assign_attrs(attrs) for name, x in self.tables(segment).items()}
            if len(segments) == 1:
                return streams.contents(found, tables, request, attrs)
            nodes[f"segment_{number}"] = xr.Dataset()
            for key, ds in (found or {"tables": xr.Dataset()}).items():
                ds = streams.with_tables(ds, tables).assign_attrs(attrs)
                nodes[f"segment_{number}/{key}"] = ds
        return Groups(nodes, request)


class Unaided(Segmented):
    """A format that is read without a raw reader of neo's. `parse` takes the place of that."""

    known_options: ClassVar[tuple[str, ...] | None] = ()

    def unknown_options(self, names: list[str]) -> str:
        hint = suggestion(names[0], self.known_options or ())
        return f"io_options= has no {names[0]!r} here. {hint}"

    def parse(self, path: str) -> None:
        raise NotImplementedError

    def segments(self) -> list[Segment]:
        return [(0, 0)]


def header_of(file: Source, size: int, offset: int = 0) -> bytes:
    if not 0 <= size <= file.size - offset:
        name = os.path.basename(file.given)
        raise FormatError(f"{name} is truncated: it ends within its header. Copy it again.")
    return file.head(size, offset)
