"""A session's units, with their spike times or binned counts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xdims.clicks.fields import Fields, Rows
from xdims.clicks.layouts import Layout
from xdims.clicks.trains import SECONDS
from xdims.errors import UsageError, warn
from xdims.model import ragged
from xdims.timing.arguments import check_duration
from xdims.timing.clock import Clock


def units_of(
    fields: Fields, layout: Layout, columns: Mapping[str, np.ndarray], bin_size: float | None
) -> xr.Dataset:
    trials = len(columns["choice"])
    if bin_size is not None and layout.spike_counts not in fields:
        raise UsageError(
            "bin_size= is for spikes that come binned, and these do not. Leave it out."
        )
    if layout.spike_counts and layout.spike_counts in fields:
        ds = _counts(fields.rows(layout.spike_counts, trials), bin_size)
    elif layout.spike_times and layout.spike_times in fields:
        ds = _times(fields, layout.spike_times, layout, columns)
    else:
        return xr.Dataset()
    count = ds.sizes["unit"]
    table = {
        key: ("unit", fields.column(name, count, "unit"))
        for key, name in (("region", layout.region), ("hemisphere", layout.hemisphere))
        if name and name in fields
    }
    return ds.assign_coords(table).assign_coords(unit=_labels(fields, layout.unit_id, count))


def _labels(fields: Fields, name: str | None, count: int) -> pd.Index:
    """The ids, if each unit has one of its own throughout. Otherwise the field just rides along."""
    if name and name in fields and count and not (ids := fields.array(name)).size % count:
        ids = ids.reshape(-1, count)
        if len(ids) and (ids == ids[0]).all() and (labels := pd.Index(ids[0])).is_unique:
            fields.discard(name)
            whole = ids.dtype.kind == "f" and not (ids % 1).any()
            return labels.astype(np.int64) if whole else labels
    return pd.RangeIndex(count)


def _times(
    fields: Fields, name: str, layout: Layout, columns: Mapping[str, np.ndarray]
) -> xr.Dataset:
    per, origin = layout.spikes_per, layout.spikes_from
    if per == "unit" and origin != "clock":
        raise UsageError(f"Spikes that count from {origin} need spikes_per='trial_and_unit'.")
    trials = None if per == "unit" else len(columns["choice"])
    rows = fields.rows(name, trials, 1 if per == "trial" else None)
    values, counts = fields.seconds(name, rows.values), rows.counts
    if origin != "clock":
        values = np.asarray(values) + rows.per_value(columns[origin])
        if (unknown := np.isnan(columns[origin])).any():
            warn(
                f"{name}: its spikes count from {origin}, which {unknown.sum()} trials lack "
                f"(first: trial {unknown.argmax()}), so their spikes are marked missing."
            )
            values = values[rows.per_value(~unknown)]
            counts = np.where(unknown[:, None], np.nan, counts)
    owner, counts = (("unit",), counts[0]) if per == "unit" else (("trial", "unit"), counts)
    return xr.Dataset(coords=ragged.build("spike_times", values, counts, owner, attrs=SECONDS))


def _counts(rows: Rows, bin_size: float | None) -> xr.Dataset:
    lengths = np.nan_to_num(rows.counts)
    valid = np.arange(int(lengths.max(initial=0))) < lengths[..., None]
    counts = np.full(valid.shape, np.nan)
    counts[valid] = rows.values
    dims = ("trial", "spike_bin", "unit")
    counts = np.ascontiguousarray(counts.swapaxes(1, 2))
    valid = ~np.isnan(counts)
    alike = counts.shape[2] and (valid == valid[..., :1]).all()
    coords: dict[Hashable, xr.Variable] = {
        "valid": xr.Variable(dims[:2], valid[..., 0].copy()) if alike else xr.Variable(dims, valid)
    }
    if bin_size is not None:
        size = check_duration(bin_size, "bin_size")
        centres = Clock.starting_at(size / 2, 1 / size, counts.shape[1]).values()
        coords["spike_bin"] = xr.Variable("spike_bin", centres, SECONDS)
    return xr.Dataset({"spike_counts": (dims, counts)}, coords)
