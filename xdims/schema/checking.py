"""Compare data with a schema, changing nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdims.accessor import method
from xdims.errors import SchemaError, about, listing
from xdims.model import ragged
from xdims.model.arrays import is_lazy, long_clock
from xdims.model.units import Conversion
from xdims.schema import targets
from xdims.schema.builders import builder_named
from xdims.schema.casting import has_dtype
from xdims.schema.covariance import covariance_faults
from xdims.schema.loading import SchemaLike, load_schema
from xdims.schema.report import Problem, Report, raise_if_any
from xdims.schema.spec import Attr, Schema, Variable
from xdims.schema.units import conversion, units_of
from xdims.timing.seconds import origin_of

T = TypeVar("T", xr.Dataset, xr.DataArray, xr.DataTree)

ATTR_TYPES: dict[str, Any] = {
    "bool": (bool, np.bool_),
    "int": (int, np.integer),
    "float": (int, float, np.integer, np.floating),
    "str": str,
    "list": (list, tuple, np.ndarray),
    "dict": dict,
}


@method
def check(obj: targets.Labelled, schema: SchemaLike, *, deep: bool = False) -> Report:
    """Find every way in which ``obj`` departs from a schema.

    Parameters
    ----------
    obj : Dataset, DataArray or DataTree
        In a tree, each leaf and each node with data variables is checked.
    schema : str, path, mapping or Schema
    deep : bool
        Also check the values of lazy arrays, which reads them. Otherwise those checks
        are listed under ``skipped``.

    Returns
    -------
    Report
    """
    targets.require_labelled(obj)
    schema = load_schema(schema)
    if isinstance(obj, xr.DataTree):
        reports = {path: check(ds, schema, deep=deep) for path, ds in targets.filled_nodes(obj)}
        problems, skipped = (
            tuple(
                Problem(f"{path}: {item.where}", item.message)
                for path, report in reports.items()
                for item in getattr(report, field)
            )
            for field in ("problems", "skipped")
        )
        return Report(problems, skipped)
    if isinstance(obj, xr.DataArray):
        obj, schema, _ = targets.as_dataset(obj, schema)
    return check_dataset(obj, schema, deep)


@method
def validate(obj: T, schema: SchemaLike, *, deep: bool = False) -> T:
    """Return ``obj`` if it passes `check`; else raise a `SchemaError` with all ``problems``."""
    schema = load_schema(schema)
    report = check(obj, schema, deep=deep)
    with about(targets.source_name(obj)):
        raise_if_any(report.problems, schema.name)
    return obj


def check_dataset(ds: xr.Dataset, schema: Schema, deep: bool) -> Report:
    problems = list(_dim_problems(ds, schema))
    skipped: list[Problem] = []
    arrays = schema.arrays
    for name, spec in arrays.items():
        key = targets.holder(ds, name)
        if key is None:
            # Whether a column holds an array is for to_dataframe to judge.
            if spec.needed and not (name in schema.columns and name in ds.attrs):
                problems.append(Problem(name, _absent(spec.aliases, ds.variables)))
            continue
        variable = ds.variables[key]
        messages = list(_structure(ds, schema, name, spec, variable))
        if spec.units and units_of(variable, spec.source_units) is None:
            skipped.append(Problem(name, f"it states no units; the schema expects {spec.units}."))
        if deep and is_lazy(variable):
            messages += _lazy_values(ds, variable, spec)
        elif _constrains_values(spec) and is_lazy(variable):
            skipped.append(Problem(name, "its values are lazy; deep=True (--deep) reads them."))
        elif _constrains_values(spec):
            messages += _values(ds, variable, spec)
        if spec.covariance and deep:
            messages += covariance_faults(variable)
        elif spec.covariance:
            skipped.append(Problem(name, "deep=True (--deep) checks that it is a covariance."))
        problems += [Problem(name, message) for message in messages]
    for other in ds.data_vars:
        if other not in arrays:
            problems += [Problem(str(other), m) for m in _unlisted(ds, schema, other)]
    for name, attr in schema.attrs.items():
        problems += [Problem(f"attrs[{name!r}]", m) for m in _attr(ds, schema, name, attr)]
    if schema.builder is not None and (find := builder_named(schema.builder).problems):
        failed = {problem.where for problem in problems}
        problems += [problem for problem in find(ds) if problem.where not in failed]
    return Report(tuple(problems), tuple(skipped))


def _absent(aliases: tuple[str, ...], present: Any) -> str:
    if found := [alias for alias in aliases if alias in present]:
        return f"it is required, and goes by {found[0]!r} here. coerce renames it."
    known = f" (also as {listing(aliases)})" if aliases else ""
    return (
        f"it is required but missing{known}; found: {listing(present)}. "
        "Add it, or list its name in the data under the schema's aliases."
    )


def _dim_problems(ds: xr.Dataset, schema: Schema) -> Iterator[Problem]:
    sizes = ds.sizes
    for dim, spec in zip(
        targets.actual_dims(ds, tuple(schema.dims)), schema.dims.values(), strict=True
    ):
        if dim not in sizes:
            if spec.required:
                yield Problem(f"dim {dim}", _absent(spec.aliases, sizes))
        elif spec.size is not None and sizes[dim] != spec.size:
            yield Problem(
                f"dim {dim}",
                f"expected length {spec.size}, found {sizes[dim]}. Check which axis it names.",
            )
        elif (first := dim.removesuffix("_2")) in schema.dims and first in sizes:
            if sizes[first] != sizes[dim]:
                message = f"its length is {sizes[dim]}, and that of {first} {sizes[first]}."
                yield Problem(f"dim {dim}", f"{message} Select on both axes of a matrix.")


def _structure(
    ds: xr.Dataset, schema: Schema, name: str, spec: Variable, variable: xr.Variable
) -> Iterator[str]:
    dims = ds.variables[name if name in ds.variables else ragged.parts(name)[2]].dims
    wanted = targets.wanted_order(ds, schema, spec, dims)
    if dims != wanted:
        remedy = "coerce transposes it" if set(dims) == set(wanted) else "Name its axes with dims="
        yield f"expected dims ({listing(wanted)}), found ({listing(dims)}). {remedy}."
    if name in schema.coords and name in ds.data_vars:
        yield "expected a coordinate, found a data variable. coerce makes it one."
    if spec.dtype and not has_dtype(variable, spec.dtype):
        yield f"expected dtype {spec.dtype}, found {variable.dtype}. coerce can cast it."
    units = units_of(variable, spec.source_units)
    if spec.units and units not in (None, spec.units):
        change = conversion(units, spec.units, origin_of(ds))
        if change != Conversion():
            remedy = "coerce converts it" if change else "They do not convert: correct one of them"
            yield f"expected units {spec.units!r}, found {units!r}. {remedy}."


def _unlisted(ds: xr.Dataset, schema: Schema, name: Hashable) -> Iterator[str]:
    if schema.extra == "forbid":
        yield "the schema does not list it. Drop it, list it, or set 'extra: allow'."
    dims = ds.variables[name].dims
    if dims != (wanted := targets.wanted_order(ds, schema, None, dims)):
        yield f"expected dims ({listing(wanted)}), found ({listing(dims)}). coerce transposes it."


def _constrains_values(spec: Variable) -> bool:
    bounded = spec.min is not None or spec.max is not None or spec.allowed is not None
    return bounded or spec.unique or spec.increasing or not spec.nullable


def _lazy_values(ds: xr.Dataset, variable: xr.Variable, spec: Variable) -> list[str]:
    """As `_values`. Reading is also when a lossy cast by coerce comes to light."""
    try:
        if _constrains_values(spec):
            return list(_values(ds, variable, spec))
        if spec.dtype:
            variable.data.map_blocks(pd.isna, dtype=bool).any().compute()
    except SchemaError as error:
        return [str(error)]
    return []


def _values(ds: xr.Dataset, variable: xr.Variable, spec: Variable) -> Iterator[str]:
    if long_clock(variable) is not None and spec.allowed is None:
        if not any(_values(ds, variable[[0, -1]], spec)):  # then all between pass too
            return
    data: Any = variable.data if is_lazy(variable) else variable.values
    kind = data.dtype.kind
    missing = xr.Variable(variable.dims, data).isnull().data
    faults: dict[str, Any] = {}
    if not spec.nullable:
        faults["are missing"] = missing
    if (spec.min is not None or spec.max is not None) and kind not in "biuf":
        yield f"min and max need numbers, but it holds {variable.dtype}. Check the schema."
    else:
        if spec.min is not None:
            faults[f"are below the minimum {spec.min:g}"] = data < spec.min
        if spec.max is not None:
            faults[f"are above the maximum {spec.max:g}"] = data > spec.max
    if spec.allowed is not None:
        outside = (
            data.map_blocks(_outside, spec.allowed, dtype=bool)
            if is_lazy(data)
            else _outside(data, spec.allowed)
        )
        faults[f"are not among {list(spec.allowed)}"] = outside & ~missing
    if spec.unique:
        repeated = pd.Series(np.asarray(data).ravel()).duplicated().to_numpy()
        faults["repeat an earlier value"] = repeated.reshape(data.shape) & ~missing
    if spec.increasing and variable.ndim != 1:
        yield f"only a 1-D variable can be increasing, and it has {variable.ndim} dims."
    elif spec.increasing:
        series = pd.Series(np.asarray(data))
        stalls = np.zeros(len(series), dtype=bool)
        stalls[1:] = ~(series.iloc[1:].reset_index(drop=True) > series.iloc[:-1]).to_numpy()
        faults["are not above the one before, so it is not increasing"] = stalls
    for fault, mask in faults.items():
        if count := int(mask.sum()):
            at = np.unravel_index(int(mask.argmax()), data.shape)
            places = [
                f"{dim} {ds.indexes[dim][i] if dim in ds.indexes and dim != 'time' else i}"
                for dim, i in zip(variable.dims, at, strict=True)
            ]
            where = f" at {', '.join(places)}" if places else ""
            yield (
                f"{count} of {data.size} values {fault} (first: {np.asarray(data[at])}{where}). "
                "Mend the data or relax the schema."
            )


def _outside(values: np.ndarray, allowed: tuple[Any, ...]) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind in "biuf":
        numbers = [item for item in allowed if not isinstance(item, str)]
        like = values.dtype if values.dtype.kind == "f" else None  # float32(0.1) is 0.1
        return ~np.isin(values, np.array(numbers, dtype=like))
    return ~pd.Series(values.ravel(), dtype=object).isin(allowed).to_numpy().reshape(values.shape)


def is_attr_type(value: Any, name: str) -> bool:
    truth = isinstance(value, ATTR_TYPES["bool"])
    return isinstance(value, ATTR_TYPES[name]) and truth == (name == "bool")


def _attr(ds: xr.Dataset, schema: Schema, name: str, spec: Attr) -> Iterator[str]:
    if name in ds.attrs:
        value = ds.attrs[name]
    elif name in ds.variables and ds.variables[name].ndim == 0:
        value = ds.variables[name].values.item()
    else:
        if spec.needed and not (name in schema.columns and name in ds.variables):
            yield _absent(spec.aliases, ds.attrs)
        return
    if spec.type and not is_attr_type(value, spec.type):
        yield f"expected {spec.type}, found {type(value).__name__} {value!r}. Correct it."
    elif spec.allowed is not None and not (np.isscalar(value) and value in spec.allowed):
        yield f"{value!r} is not among {list(spec.allowed)}. Correct it or allow it."
    elif spec.min is not None or spec.max is not None:
        low = -np.inf if spec.min is None else spec.min
        high = np.inf if spec.max is None else spec.max
        if not (is_attr_type(value, "float") and low <= value <= high):
            yield f"expected a number from {low:g} to {high:g}, found {value!r}. Correct it."
