"""What is alike in all of neo's formats. A format that differs overrides a step."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import require
from xdims.files import views
from xdims.files.lazy import FileArray
from xdims.files.source import Source
from xdims.model import ragged
from xdims.model.axes import free_name
from xdims.readers.contract import Request
from xdims.readers.groups import Groups
from xdims.readers.recordings import streams
from xdims.readers.recordings.neo.finding import files_below
from xdims.readers.recordings.neo.samples import Recording, Samples, opened

#: A block, and a segment in it.
Segment = tuple[int, int]


class Format:
    """A recording that neo has opened. ``path`` is the file or folder that marks its format."""

    def __init__(
        self,
        source: Source,
        io: str,
        path: str,
        options: Mapping[str, Any],
        *,
        scaled: bool,
        allow_truncated: bool,
    ) -> None:
        self.source, self.scaled, self.allow_truncated = source, scaled, allow_truncated
        arguments, paths = self.locate(io, path)
        files = tuple(Source.at(x) for x in paths if os.path.isfile(x) and os.path.getsize(x))
        self.recording = Recording(io, json.dumps({**arguments, **options}), files)

    @property
    def reader(self) -> Any:
        return opened(self.recording)[0]

    def locate(self, io: str, path: str) -> tuple[dict[str, Any], list[str]]:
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

    def stream(self, segment: Segment, index: int) -> xr.Dataset:
        source, recording, reader, scaled = self.source, self.recording, self.reader, self.scaled
        name, key = reader.header["signal_streams"][["name", "id"]][index]
        channels = reader.header["signal_channels"]
        channels = channels[channels["stream_id"] == key]
        shape = (int(reader.get_signal_size(*segment, index)), len(channels))
        stored = np.dtype(channels["dtype"][0]).newbyteorder("=")
        array: FileArray = Samples(source, str(name), shape, stored, recording, segment, index)
        array[-1:]  # a cut shows now, not an hour into an analysis
        factors, units = zip(*map(streams.in_volts, channels["units"].tolist()), strict=True)
        if scaled:
            array = views.scaled(array, channels["gain"] * factors, channels["offset"] * factors)
        start = float(reader.get_signal_t_start(*segment, index) or 0)
        time = streams.clock_coords(start, channels["sampling_rate"][0], shape[0])
        names, ids = channels["name"].tolist(), channels["id"].tolist()
        stated = [unit if scaled else None for unit in units]
        return streams.stream(array.lazy(), time, names, stated, {"channel_id": ids})

    def tables(self, segment: Segment) -> dict[str, xr.Dataset]:
        """The markers as ``trials``, and the spikes as ``units``."""
        reader = self.reader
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

    def contents(self, request: Request) -> Groups:
        nodes, segments = {"": xr.Dataset()}, self.segments()
        for number, segment in enumerate(segments):
            found: dict[str, xr.Dataset] = {}
            for index, name in self.stream_names().items():
                key = free_name(name.replace("/", "_") or "signals", {*found, "trials", "units"})
                found[key] = self.stream(segment, index)
            tables = self.tables(segment)
            if len(segments) == 1:
                return streams.contents(found, tables, request)
            nodes[f"segment_{number}"] = xr.Dataset()
            for key, ds in (found or {"tables": xr.Dataset()}).items():
                nodes[f"segment_{number}/{key}"] = streams.with_tables(ds, tables)
        return Groups(nodes, request)
