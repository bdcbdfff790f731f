"""Sessions from arrays and tables in memory, and their usable trials."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdims.accessor import method
from xdims.clicks import trains
from xdims.clicks.decoding import with_decision_variables, with_neural_data
from xdims.clicks.extras import RESERVED
from xdims.clicks.fields import unequal
from xdims.clicks.integrity import key_problems
from xdims.clicks.tables import ALIGNED_TO, DECODED, TABLES, TRIAL_COLUMNS, values_of
from xdims.errors import SchemaError, UsageError, listing, warn
from xdims.model.arrays import gaps_as_nan
from xdims.model.axes import free_name
from xdims.model.columns import in_one_order, in_order_of
from xdims.model.labels import rows_by_label
from xdims.opening import from_dict
from xdims.readers.nested.values import Described, pandas_column
from xdims.schema.report import raise_if_any
from xdims.timing.seconds import seconds, stated_unit, states_unit


def from_arrays(
    left_clicks: Any,
    right_clicks: Any,
    choice: Any,
    *,
    clicks_on: Any = 0.0,
    spike_times: Any = None,
    units: Mapping[str, Any] | pd.DataFrame | None = None,
    metadata: Mapping[str, Any] | None = None,
    **columns: Any,
) -> xr.Dataset:
    """The session that `xdims.open` would build from a file with these contents.

    Series and DataArrays are matched to each other by their labels, in the order of ``choice``.
    What a masked array hides is missing in a column, and left out of clicks and spikes.

    Parameters
    ----------
    left_clicks, right_clicks : list of arrays
        For each trial, seconds from ``clicks_on``.
    choice : array
        0 or -1 for left, 1 for right, and NaN for none.
    clicks_on : array or float
        In seconds. It sets the clock that all other times are on.
    spike_times : list or dict, optional
        An array for each unit, or for each trial a list with an array for each unit.
    units : mapping or DataFrame, optional
        Columns of the unit table, such as ``region``. If ``spike_times`` is a dict, its keys
        are looked up in the column ``id``, or else in the index.
    metadata : mapping, optional
        Becomes the attrs.
    **columns
        ``cpoke_in``, ``cpoke_out``, ``rewarded`` or ``correct_side``, ``violated``,
        ``never_cpoked``, and any others: one value for each trial, or one for all.
    """
    choice = gaps_as_nan(choice)
    sides = {"left_clicks": left_clicks, "right_clicks": right_clicks}
    columns = in_one_order({"choice": choice, **sides, "clicks_on": clicks_on, **columns})
    trials = {
        name: _listed(x) if name in sides else _trial_column(x, np.size(choice), name)
        for name, x in columns.items()
    }
    known = ("choice", "left_clicks", "right_clicks", "correct_side", *trains.TIMES, *trains.FLAGS)
    layout = {name: f"trials.{name}" for name in known if name in trials}
    content: dict[str, Any] = {"trials": trials}
    if spike_times is not None:
        is_named = isinstance(spike_times, Mapping)
        rows = _listed(spike_times.values() if is_named else spike_times)
        table = in_one_order({} if units is None else dict(units))
        if is_named:
            table = _on_units(table, pd.Index(list(spike_times)))
        per_trial = any(len(row) and np.ndim(row[0]) for row in rows if row is not None)
        count = max(len(row) for row in rows if row is not None) if per_trial else len(rows)
        if isinstance(spike_times, pd.Series) and per_trial:
            ordered = in_one_order({**columns, "spike_times": spike_times})
            rows = _listed(ordered["spike_times"])
        elif isinstance(spike_times, pd.Series):
            table = _on_units(table, spike_times.index)
        table.setdefault("id", list(spike_times) if is_named else np.arange(count))
        content["units"] = {k: _column(v, count, k, "unit") for k, v in table.items()}
        content["spike_times"] = [[*map(_vector, row)] for row in rows] if per_trial else rows
        layout |= {"spike_times": "spike_times", "unit_id": "units.id"}
        layout["spikes_per"] = "trial_and_unit" if per_trial else "unit"
    elif units is not None:
        raise UsageError("units= describes the units of spike_times=. Pass both, or neither.")
    schema = {"extends": "clicks_session", "options": {"layout": layout}}
    return from_dict(content, schema=schema).assign_attrs(metadata or {})


def _on_units(table: dict[str, Any], keys: pd.Index) -> dict[str, Any]:
    """In the order of the spikes' keys. Ids that are none of the keys are new names for them."""
    ids = pd.Index(np.ravel(table.get("id", [])))
    if len(ids) == len(keys) and ids.isin(keys).all():
        rows = rows_by_label(ids, keys, "units", "spike_times")
        columns = {name: _column(x, len(ids), name, "unit") for name, x in table.items()}
        return {name: column[rows] for name, column in columns.items()}
    return {
        name: in_order_of(x, keys, f"units[{name!r}]", "spike_times") for name, x in table.items()
    }


def _with_units_heeded(times: Any, name: str) -> Any:
    items = times if isinstance(times, list | tuple) else [times]
    return seconds(times, name) if len(items) and states_unit(items[0]) else times


def _trial_column(values: Any, length: int, name: str) -> Any:
    if name in trains.TIMES:
        return _column(_with_units_heeded(values, name), length, name)
    column = _column(getattr(values, "magnitude", values), length, name)
    return Described(column, {"units": units}) if (units := stated_unit(values)) else column


def _listed(rows: Any) -> list[Any]:
    rows = list(rows)
    nested = [isinstance(row, list | tuple) and len(row) and np.ndim(row[0]) for row in rows]
    return rows if any(nested) else [row if row is None else _vector(row) for row in rows]


def _vector(row: Any) -> np.ndarray:
    if np.ma.isMaskedArray(row) and row.ndim == 1 and row.dtype != object:
        row = row.compressed()
    array = np.asarray(_with_units_heeded(gaps_as_nan(row), "a row of times"))
    if array.shape == (1,) and array.dtype == object and np.ndim(array[0]):
        return _vector(array[0])  # a row of an (n, 1) cell, as loadmat gives it
    return array.reshape(-1) if array.size in (0, 1, *array.shape) else array


def _column(values: Any, length: int, name: str, dim: str = "trial") -> Any:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = pandas_column(values)
        values = values.data if isinstance(values, Described) else values
    values = gaps_as_nan(values)
    values = np.full(length, values) if np.ndim(values) == 0 else np.asarray(values)
    values = values.ravel() if values.size == length or 1 in values.shape[:1] else values
    if len(values) != length:
        raise unequal(name, len(values), length, dim)
    return values


def from_tables(
    trial_df: pd.DataFrame,
    click_df: pd.DataFrame,
    dv_df: pd.DataFrame | None = None,
    neural_data: Any = None,
    metadata: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """The session behind the results of `session_data` or `load_session_data`.

    It has the trials of ``trial_df``, in that order, with any columns that you added to it.
    """
    needed = {
        "trial_df": (trial_df, ("trial_id", "choice", "clicks_on")),
        "click_df": (click_df, ("trial_id", "click_side", "click_time")),
        "dv_df": (dv_df, ("trial_id", "time_bin", "decision_variable")),
    }
    tables = {name: table for name, (table, _) in needed.items() if table is not None}
    for name, table in tables.items():
        if len(table) or name == "trial_df":
            if absent := [column for column in needed[name][1] if column not in table]:
                raise SchemaError(f"{name}: it lacks the columns {listing(absent)}. Add them.")
    raise_if_any(list(key_problems(tables)), "clicks_session")
    for name in ("click_df", "dv_df"):
        if added := [column for column in tables.get(name, ()) if column not in TABLES[name]]:
            warn(
                f"{name}: a session has no place for these, so they are left out: {listing(added)}."
            )
    keys = pd.Index(trial_df["trial_id"])
    session = _trials_and_clicks(trial_df, click_df, keys)
    attrs = dict(metadata or {})
    times = attrs.pop("neural_times", None)
    stated = {name: attrs.pop(f"{name}_{ALIGNED_TO}", None) for name in DECODED}
    if dv_df is not None and len(dv_df):
        bins, column = np.unique(_times(dv_df["time_bin"]), return_inverse=True)
        dvs, accuracies = np.full((len(bins), len(keys)), np.nan), np.full(len(bins), np.nan)
        dvs[column, keys.get_indexer(dv_df["trial_id"])] = _floats(dv_df["decision_variable"])
        accuracies[column] = _floats(dv_df.get("model_accuracy", np.nan))
        session = with_decision_variables(
            session, _aligned(dvs, stated["decision_variable"]), bins, accuracies
        )
    if neural_data is not None and np.size(neural_data):
        if times is None and not isinstance(neural_data, xr.DataArray):
            times = session.coords.get("time_bin")
        session = with_neural_data(session, _aligned(neural_data, stated["neural_data"]), times)
    return session.assign_attrs(attrs)


def _aligned(values: Any, anchor: str | None) -> Any:
    return xr.DataArray(values).assign_attrs({ALIGNED_TO: anchor}) if anchor else values


def _floats(column: Any) -> np.ndarray:
    return pd.Series(column).to_numpy(np.float64, na_value=np.nan)


def _times(column: pd.Series) -> np.ndarray:
    return seconds(column.to_numpy(), str(column.name))


def _trials_and_clicks(trials: pd.DataFrame, clicks: pd.DataFrame, keys: pd.Index) -> xr.Dataset:
    columns = {name: _times(trials[name]) for name in trains.TIMES if name in trials}
    for name in ("choice", *trains.FLAGS):
        if name in trials:
            columns[name] = trains.binary(_floats(trials[name]), name, (0, 1))
    if not len(clicks):  # an empty table may have no columns either
        clicks = clicks.reindex(columns=["trial_id", "click_side", "click_time"])
    trial, time = keys.get_indexer(clicks["trial_id"]), _times(clicks["click_time"])
    side = trains.binary(clicks["click_side"].to_numpy(), "click_side", None)
    session = trains.assemble(columns, trial, side, time, time - columns["clicks_on"][trial])
    if "original_trial_num" in trials:
        numbers = trials["original_trial_num"].to_numpy(np.int64)
        session = session.assign_coords(original_trial_num=("trial", numbers))
        session = session.assign_coords(
            trial=numbers if pd.Index(numbers).is_unique else keys.values
        )
    for name in trials.columns.difference([*TRIAL_COLUMNS, *trains.FLAGS], sort=False):
        taken = {*session.variables, "click", *RESERVED}
        free = free_name(f"trial_{name}", {*taken, *trials.columns}) if name in taken else name
        session = session.assign_coords({free: ("trial", _column(trials[name], len(keys), name))})
    return session


@method
def valid_trials(session: xr.Dataset, max_trials: float | None = None) -> xr.Dataset:
    """Of the first ``max_trials``, those not known to be unstarted, violated or choiceless."""
    keep = ~np.isnan(values_of(session, "choice"))
    keep &= (values_of(session, "never_cpoked") != 1) & (values_of(session, "violated") != 1)
    if max_trials is not None:
        count = np.asarray(max_trials)  # MATLAB stores a count as a 1 × 1 double
        if (
            count.size != 1
            or count.dtype.kind not in "iuf"
            or not 0 <= count.item() < np.inf
            or count % 1
        ):
            raise UsageError(f"max_trials is a whole number, 0 or more; got {max_trials!r}.")
        keep[int(count.item()) :] = False
    return session.isel(trial=keep)
