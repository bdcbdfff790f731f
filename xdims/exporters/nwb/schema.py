"""The tables and columns that NWB defines, and the names that hdmf keeps for itself."""

from __future__ import annotations

import functools
from collections.abc import Container
from dataclasses import dataclass

import xarray as xr
from pynwb.ecephys import ElectrodesTable
from pynwb.epoch import TimeIntervals
from pynwb.misc import Units

from xdims.store import nwb_electrodes, nwb_marks
from xdims.timing.observed import INVALID_TIMES


@dataclass(frozen=True)
class Column:
    kind: str  # "text", "float", "number", "time" or "label"
    ranks: tuple[int, ...] = (1,)
    #: How many levels of raggedness it has.
    depth: int = 0

    def fits(self, values: xr.Variable, depth: int) -> bool:
        is_typed = self.kind not in ("float", "number") or values.dtype.kind in "biuf"
        has_pairs = self.kind != "time" or values.shape[1:] in ((), (2,))
        return is_typed and has_pairs and values.ndim in self.ranks and depth == self.depth


BOUNDS = ("start_time", "stop_time")
WAVEFORMS = ("waveform_mean", "waveform_sd", "waveforms")

PATHS = {
    "channel": "general/extracellular_ephys/electrodes",
    "trial": "intervals/trials",
    "unit": "units",
    INVALID_TIMES: f"intervals/{INVALID_TIMES}",
}
_INTERVALS = dict.fromkeys(BOUNDS, Column("time")) | {"tags": Column("text", depth=1)}
COLUMNS = {
    "channel": dict.fromkeys(nwb_electrodes.UNITS, Column("float"))
    | dict.fromkeys(nwb_electrodes.TEXT, Column("text")),
    "trial": _INTERVALS,
    "unit": {
        "spike_times": Column("time", depth=1),
        "obs_intervals": Column("time", (2,), 1),
        "electrodes": Column("label", depth=1),
        "electrode_group": Column("text"),
        "waveform_mean": Column("float", (2, 3)),
        "waveform_sd": Column("float", (2, 3)),
        "waveforms": Column("number", (2, 3), 2),
    },
    INVALID_TIMES: _INTERVALS,
}


@functools.cache
def _attributes(dim: str) -> frozenset[str]:
    if dim == "channel":
        return frozenset(dir(ElectrodesTable()))
    table = Units if dim == "unit" else TimeIntervals
    return frozenset(dir(table(name="table", description="")))


def is_reserved(name: str, dim: str, others: Container[str]) -> bool:
    """Whether hdmf would refuse a column of this name, or take it for something else."""
    if name in COLUMNS[dim]:
        return False
    is_index = name.endswith("_index") and name.removesuffix("_index") in others
    is_illegal = name in ("", ".") or bool(set(name) & set("/:"))
    return is_index or is_illegal or name in _attributes(dim) or name == nwb_marks.LABEL_COLUMN
