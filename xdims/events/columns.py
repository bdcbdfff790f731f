"""The columns of a table of events: their units, their names in BIDS, and their checks."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xdims.errors import SchemaError, UsageError, listing, warn
from xdims.model.arrays import gaps_as_nan
from xdims.model.axes import free_name
from xdims.model.units import Conversion, conversion
from xdims.schema.report import Problem, Report
from xdims.timing.seconds import (
    is_time_unit,
    seconds,
    stated_unit,
    states_unit,
    unit_change,
)

COLUMNS = tuple(
    "event_id t t0 t1 duration freq AP ML channel label score detector pipeline".split()
)
TIMES = ("t", "t0", "t1", "duration")
ANY_TIMES = (*TIMES, "onset", "time", "time_s")


def converted(
    table: Any, origin: pd.Timestamp | None = None, units: Mapping[str, object] | None = None
) -> Any:
    """With times in seconds and ``freq`` in Hz, since a DataFrame cannot say otherwise."""
    is_frame = isinstance(table, pd.DataFrame)
    if not is_frame and not isinstance(table, Mapping):
        return table
    if not is_frame:
        table = {name: gaps_as_nan(column) for name, column in table.items()}
    changed, scaled, bare = {}, [], []
    for name, column in table.items():
        values = column.array if is_frame else column  # a frame's attrs are no one column's
        unit = stated_unit(values) or (units or {}).get(name)
        if name == "freq" and unit:
            if (change := conversion(unit, "Hz")) is None:
                raise UsageError(f"freq is in {unit!r}, which is no frequency. Give it in Hz.")
            changed[name] = change(np.asarray(gaps_as_nan(getattr(values, "magnitude", values))))
        elif _is_stated_time(name, values, unit, origin):
            changed[name] = seconds(values, str(name), units=unit, origin=origin)[()]
            if name in ANY_TIMES and unit_change(unit or "s") != Conversion():
                scaled.append(name)
        elif name in TIMES:
            bare.append(name)
    if scaled and bare:
        warn(
            f"{scaled[0]} is not in seconds, but {listing(bare)} states no unit and is taken as "
            "seconds. State its unit too."
        )
    if is_frame:
        table = table.copy(deep=False)
        for name, values in changed.items():
            table[name] = values
        return table
    return {**table, **changed}


def _is_stated_time(name: Hashable, values: Any, unit: object, origin: pd.Timestamp | None) -> bool:
    """Plain numbers need no converting, and `checked` has more to say about text."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if str(name).lower() not in ANY_TIMES:
        return kind in "iuf" and is_time_unit(unit)
    if kind == "M":
        return origin is not None
    if kind != "O" or stated_unit(values):
        return kind == "m" or unit is not None
    items = values if pd.api.types.is_list_like(values) else [values]
    return any(isinstance(item, datetime.timedelta) or states_unit(item) for item in items)


def to_bids(df: pd.DataFrame) -> pd.DataFrame:
    first = {"onset": df.get("t0", df["t"]).fillna(df["t"]), "duration": df.get("duration", np.nan)}
    if "onset" in df and not df["onset"].equals(first["onset"]):
        df = df.rename(columns={"onset": free_name("event_onset", df)})
    rest = df.drop(columns=list(first), errors="ignore")
    rest = rest if "trial_type" in rest else rest.rename(columns={"label": "trial_type"})
    return pd.concat([pd.DataFrame(first), rest], axis=1)


def with_our_columns(df: pd.DataFrame) -> pd.DataFrame:
    """From a table that may lack ids, or have BIDS's names."""
    if "onset" in df:
        df = df if "label" in df else df.rename(columns={"trial_type": "label"})
        if "duration" in df and df["duration"].isna().all() and "t1" not in df:
            df = df.drop(columns="duration")
        if "t" not in df:
            df = df.rename(columns={"onset": "t"})
            if all(name in df and df[name].dtype.kind in "iuf" for name in ("t", "duration")):
                df = df.assign(t0=df["t"], t1=df["t"] + df["duration"])
        elif df["onset"].astype(object).eq(df.get("t0", df["t"]).fillna(df["t"])).all():
            df = df.drop(columns="onset")
    elif "t" not in df:
        names = [name for name in df if str(name).lower() in ("time", "time_s")]
        if len(names) > 1:
            raise SchemaError(f"{listing(names)} could each be the events' times. Call one 't'.")
        df = df.rename(columns=dict.fromkeys(names, "t"))
    return df if "event_id" in df else df.assign(event_id=np.arange(len(df)))


def is_text(ids: pd.Series) -> bool:
    return pd.api.types.infer_dtype(ids.astype(object)) == "string"


def checked(df: pd.DataFrame) -> pd.DataFrame:
    df = df.copy()
    problems = [
        Problem(name, f"the column is required; found {listing(df.columns)}. Add it.")
        for name in COLUMNS[:2]
        if name not in df
    ]

    def rule(name: str, broken: ArrayLike, what: str) -> bool:
        if (broken := np.asarray(broken, bool)).any():
            at = int(broken.argmax())
            where = f"(first: {df[name].iloc[at]} in row {at})"
            problems.append(
                Problem(name, f"{broken.sum()} of {len(df)} {what} {where}. Mend them.")
            )
        return bool(broken.any())

    numbers, numeric = {}, ["event_id", *TIMES]
    if "event_id" in df and is_text(names := df["event_id"]):
        if pd.to_numeric(names.dropna().astype(object), errors="coerce").isna().any():
            numeric.remove("event_id")
            if not rule("event_id", names.isna() | names.eq(""), "are missing"):
                rule("event_id", names.duplicated(), "repeat an earlier id")
            df["event_id"] = names.astype(str)
    for name in (name for name in numeric if name in df):
        column = df[name].astype(str) if df[name].dtype.kind in "mMb" else df[name]
        values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if not rule(name, np.isnan(values) & column.notna(), "are no numbers"):
            numbers[name] = values
    if "event_id" in numbers:
        ids = numbers.pop("event_id")
        if not rule("event_id", ~np.isfinite(ids) | (ids != np.floor(ids)), "are no integers"):
            df["event_id"] = pd.to_numeric(df["event_id"]).astype(np.int64)
            rule("event_id", df["event_id"].duplicated(), "repeat an earlier id")
    if "t" in numbers:
        rule("t", ~np.isfinite(numbers["t"]), "are not finite")
    if {"t0", "t1"} <= numbers.keys():
        span = numbers["t1"] - numbers["t0"]
        rule("t1", span < 0, "are before t0")
        given = numbers.get("duration", span)
        blamed = "duration" if "duration" in df else "t1"
        rule(blamed, np.abs(given - span) > 1e-6, "are not t1 - t0")
        numbers["duration"] = np.where(np.isnan(given), span, given)
    elif "duration" in numbers:
        rule("duration", numbers["duration"] < 0, "are negative")
    if problems:
        raise SchemaError(f"these are no valid events: {Report(tuple(problems))}", problems)
    df = df.assign(**numbers)
    ours = [name for name in COLUMNS if name in df]
    others = [name for name in df if name not in COLUMNS]
    return df[ours + others]
