"""What is alike in the formats that are read from their bytes, under the names that neo gives."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xdims.errors import UsageError, listing, warn
from xdims.files.names import is_litter
from xdims.files.source import Source
from xdims.model import limits
from xdims.readers.recordings import streams
from xdims.readers.recordings.neo import tabling
from xdims.readers.recordings.neo.layouts import Snippets


class Direct:
    """A recording. ``path`` is the file or folder that marks its format."""

    #: What ``io_options`` may hold.
    OPTIONS: ClassVar[tuple[str, ...]] = ()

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
        if unknown := [name for name in options if name not in self.OPTIONS]:
            raise UsageError(
                f"io_options= has {listing(unknown)}, and {io} takes "
                f"{listing(self.OPTIONS) if self.OPTIONS else 'none'}."
            )
        self.source, self.path, self.options = source, path, options
        self.scaled, self.allow_truncated = scaled, allow_truncated
        self.omissions: list[str] = []

    def file(self, path: str) -> Source:
        return self.source if path == self.source.given else Source.at(path)

    def report(self) -> None:
        """The one warning, once all is read."""
        if self.omissions:
            warn(f"left out: {'; '.join(dict.fromkeys(self.omissions))}.")
        self.omissions = []


def files_in(folder: str) -> list[str]:
    paths = (os.path.join(folder, name) for name in sorted(os.listdir(folder)))
    return [path for path in paths if os.path.isfile(path) and not is_litter(path)]


def text(stored: bytes) -> str:
    """A C string. What follows its end is whatever was in memory."""
    stored = stored.partition(b"\0")[0]
    try:
        return stored.decode().strip()
    except UnicodeDecodeError:
        return stored.decode("cp1252", "replace").strip()


def clock_with_gaps(starts: np.ndarray, lengths: np.ndarray, fs: float) -> dict[Hashable, Any]:
    """The clock of runs of samples, each with the number of its first sample and its length."""
    total = int(lengths.sum())
    shifts = starts - (np.cumsum(lengths) - lengths)
    if (shifts == shifts[0]).all():
        return streams.clock_coords(starts[0] / fs, fs, total)
    limits.spend(8 * total)
    times = (np.arange(total) + np.repeat(shifts, lengths)) / fs
    return {"time": xr.Variable("time", times, {"units": "s"})}


def marker_table(columns: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """``trials`` in order of onset, if there are any."""
    order = np.argsort(columns["onset"], kind="stable")
    ordered = {name: np.asarray(values)[order] for name, values in columns.items()}
    return {"trials": streams.trial_table(ordered)} if len(order) else {}


@dataclass(frozen=True)
class Unit:
    name: str
    code: int
    columns: Mapping[str, Any]
    times: np.ndarray
    snippets: Snippets
    offsets: np.ndarray  # of each spike's waveform, in bytes
    fs: float  # of the waveforms


def unit_table(units: Sequence[Unit], *, scaled: bool) -> dict[str, xr.Dataset]:
    """``units``, if there are any."""
    if not units:
        return {}
    trains = [x.times for x in units]
    table = tabling.unit_table([x.name for x in units], [str(x.code) for x in units], trains)
    table = table.assign_coords(
        {k: ("unit", [x.columns[k] for x in units]) for k in units[0].columns}
    )
    kinds = list(dict.fromkeys(x.snippets for x in units))
    which = np.repeat([kinds.index(x.snippets) for x in units], list(map(len, trains)))
    offsets, rates = np.concatenate([x.offsets for x in units]), {x.fs for x in units}
    fs = rates.pop() if len(rates) == 1 else 0.0
    return {"units": tabling.with_snippets(table, kinds, which, offsets, scaled, fs)}
