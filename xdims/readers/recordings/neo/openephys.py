"""Open Ephys's binary and legacy formats."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from xdims.readers.recordings import markers
from xdims.readers.recordings.neo.general import Format, Segment
from xdims.timing.clock import Clock


class Legacy(Format):
    def stream(self, segment: Segment, index: int) -> xr.Dataset:
        key = self.reader.header["signal_streams"]["id"][index]
        return _with_lost_records(super().stream(segment, index), self.reader, segment[1], key)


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
