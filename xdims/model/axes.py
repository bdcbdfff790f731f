"""Dim names: the neutral ones, and how an axis earns a real one."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from xdims.errors import SchemaError, UsageError, listing, suggestion, warn
from xdims.model import ragged
from xdims.model.arrays import loaded, variables_of

#: Dims whose 1-D variables describe the rows, and so ride along as coordinates.
TABLE_DIMS = ("trial", "unit", "channel", "ch")

T = TypeVar("T", xr.Dataset, xr.DataArray)
Dims = Mapping[str, str | Sequence[str]]

#: The columns of a struct of this name do not join that dim, which is another table's.
_FOREIGN = {"units": "trial", "channels": "trial", "electrodes": "trial", "trials": "unit"}

_NEUTRAL = re.compile(r"(^|_)dim_\d+$")


def neutral_dim(variable: str, axis: int) -> str:
    return f"{variable}_dim_{axis}" if variable else f"dim_{axis}"


def is_neutral(dim: Hashable) -> bool:
    """Whether a dim is a placeholder: ours, xarray's ``dim_0`` or netCDF's ``phony_dim_0``."""
    return isinstance(dim, str) and _NEUTRAL.search(dim) is not None


def as_tuple(dims: str | Iterable[str]) -> tuple[str, ...]:
    return (dims,) if isinstance(dims, str) else tuple(dims)


def free_name(name: str, taken: Container[Hashable]) -> str:
    """``name``, or ``name_2``, ``name_3``… if it is taken."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def set_aside(obj: T, names: Iterable[Hashable], taken: Iterable[Hashable] = ()) -> T:
    """Make room for variables of ours: one that has such a name gets its dim as a prefix."""
    present: Mapping[Hashable, xr.Variable] = variables_of(obj)
    used = {*present, *obj.dims, *taken}
    renames = {}
    for name in names:
        if name in present:
            prefix = next((dim for dim in present[name].dims if dim != name), "trial")
            renames[name] = free_name(f"{prefix}_{name}", used)
    return obj.rename(renames) if renames else obj


def rebuild(
    ds: xr.Dataset,
    variables: Mapping[Hashable, xr.Variable],
    coords: Container[Hashable],
    attrs: Mapping[Hashable, object] | None = None,
) -> xr.Dataset:
    """A Dataset of ``variables``, keeping the indexes of ``ds`` whose variables are untouched.

    One construction for any number of changes: xarray's own methods copy the whole
    Dataset for each, which is quadratic in a file of many variables.
    """
    indexes = {
        name: index
        for name, index in ds.xindexes.items()
        if name in coords and variables.get(name) is ds.variables[name]
    }
    kept = {name: variables[name] for name in variables if name in coords}
    for name, variable in variables.items():
        unindexed_before = variable is ds.variables.get(name)
        if variable.dims == (name,) and name not in indexes and not unindexed_before:
            fresh = xr.Coordinates({name: loaded(variable) if variable.chunks else variable})
            kept[name], indexes[name] = fresh.variables[name], fresh.xindexes[name]
    result = xr.Dataset(
        {name: variable for name, variable in variables.items() if name not in kept},
        xr.Coordinates(kept, indexes),
        dict(ds.attrs if attrs is None else attrs),
    )
    result.encoding = dict(ds.encoding)
    return result


def relabel(
    ds: xr.Dataset,
    dims: Mapping[Hashable, Hashable],
    names: Mapping[Hashable, Hashable] | None = None,
) -> xr.Dataset:
    """Rename dims and variables at once. Unlike ``rename``, several dims may become one."""
    dims = {old: new for old, new in dims.items() if old != new}
    names = dict(names or {})
    if not dims and not names:
        return ds
    _check_lengths(ds, dims)
    for old, new in dims.items():
        if old in ds.variables and new not in ds.variables and new not in names.values():
            names.setdefault(old, new)
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.variables.items():
        renamed = tuple(dims.get(dim, dim) for dim in variable.dims)
        if len(set(renamed)) < len(renamed):
            raise SchemaError(
                f"{name}: its axes would be {renamed}, but no two may share a name. "
                "Give each axis a name of its own."
            )
        if renamed != variable.dims:
            variable = variable.to_base_variable().copy(deep=False)
            variable.dims = renamed
        if (new := names.get(name, name)) in variables and not variables[new].equals(variable):
            raise SchemaError(f"{new}: two variables would have this name. Rename one of them.")
        variables[new] = variable
    return rebuild(ds, variables, {names.get(name, name) for name in ds.coords})


def _check_lengths(ds: xr.Dataset, dims: Mapping[Hashable, Hashable]) -> None:
    first: dict[Hashable, Hashable] = {}
    sizes = dict(ds.sizes)
    for old, size in sizes.items():
        new = dims.get(old, old)
        other = first.setdefault(new, old)
        if sizes[other] != size:
            one, two = (
                next(f"{name} {var.shape}" for name, var in ds.variables.items() if dim in var.dims)
                for dim in (other, old)
            )
            raise SchemaError(
                f"{new}: its length is {sizes[other]} in {one} but {size} in {two}. "
                "Check the order of the names in dims= or in the schema."
            )


def apply_dims(ds: xr.Dataset, dims: Dims) -> xr.Dataset:
    """Name axes as the caller's ``dims=`` says. A key is a variable or a struct array."""
    mapping: dict[Hashable, Hashable] = {}
    for name, given in dims.items():
        wanted = as_tuple(given)
        current = axes_of(ds, name)
        if current is None:
            hint = suggestion(name, ds.variables)
            raise SchemaError(f"dims= names {name!r}, but there is no such array. {hint}")
        if len(wanted) != len(current):
            shape = tuple(ds.sizes[dim] for dim in current)
            raise SchemaError(
                f"{name}: dims= gives {len(wanted)} names {wanted}, but its shape is {shape}. "
                "Give one name for each axis."
            )
        for old, new in zip(current, wanted, strict=True):
            if mapping.setdefault(old, new) != new:
                raise SchemaError(
                    f"{name}: dims= calls one shared axis both {mapping[old]!r} and {new!r}. "
                    "Use one name."
                )
    if unlike := _unlike_rows(ds, mapping):
        warn(
            f"dims= joins {listing(sorted(map(str, unlike)))} by position, though their indexes "
            "hold different labels. Reindex them first, or give them different names."
        )
    return relabel(ds, mapping)


def axes_of(ds: xr.Dataset, name: str) -> tuple[Hashable, ...] | None:
    """The dims of a variable, the owning dims of a ragged array, or those of a struct array."""
    for candidate in (name, ragged.parts(name)[2]):
        if candidate in ds.variables:
            return ds.variables[candidate].dims
    present = ds.sizes
    return tuple(dim for axis in range(32) if (dim := neutral_dim(name, axis)) in present) or None


def check_dims_argument(dims: object) -> None:
    if dims is None:
        return
    if not isinstance(dims, Mapping) or not all(
        isinstance(names, str | list | tuple) and all(isinstance(name, str) for name in names)
        for names in dims.values()
    ):
        raise UsageError(
            "dims= maps variables to the names of their axes, as in "
            f"dims={{'spikes': ('trial', 'time')}}; got {dims!r}."
        )


def join_by_length(ds: xr.Dataset, named: Iterable[Hashable]) -> xr.Dataset:
    """Give each neutral axis the one dim in ``named`` that has its length.

    An axis stays neutral if two named dims have its length, if another axis of the same
    variable has as good a claim, or if its labels or what it holds speak against it.
    """
    sizes = dict(ds.sizes)
    by_length: dict[int, list[Hashable]] = defaultdict(list)
    for dim in dict.fromkeys(named):
        if dim in sizes:
            by_length[sizes[dim]].append(dim)
    mapping = {
        dim: by_length[size][0]
        for dim, size in sizes.items()
        if is_neutral(dim) and len(by_length.get(size, ())) == 1
    }
    contested: set[Hashable] = set()
    together = [variable.dims for variable in ds.variables.values()]
    for flat, _, count in map(ragged.parts, ragged.names(ds)):
        together.append(ds.variables[flat].dims + ds.variables[count].dims)
    for dims in together:
        claims = Counter(mapping.get(dim, dim) for dim in dims)
        contested.update(dim for dim in dims if claims[mapping.get(dim, dim)] > 1)
    mapping = {old: new for old, new in mapping.items() if old not in contested}
    if mapping:
        contested = _unlike_rows(ds, mapping) | _of_other_tables(ds, mapping)
    return relabel(ds, {old: new for old, new in mapping.items() if old not in contested})


def _unlike_rows(ds: xr.Dataset, mapping: Mapping[Hashable, Hashable]) -> set[Hashable]:
    """The axes that would become one, though indexes of one name label them differently."""
    indexes: dict[tuple[Hashable, str], list[xr.Variable]] = defaultdict(list)
    skipped, targets = ragged.all_members(ds), set(mapping.values())
    for name, variable in ds.coords.variables.items():
        if variable.ndim == 1 and name not in skipped and not variable.chunks:
            if (dim := mapping.get(variable.dims[0], variable.dims[0])) in targets:
                indexes[dim, str(name).rpartition(".")[2]].append(variable)
    unlike: set[Hashable] = set()
    for (dim, _), found in indexes.items():
        if len({variable.dims for variable in found}) > 1:
            own = [variable for variable in found if variable.dims == (dim,)]
            first = xr.Variable("row", (own or found)[0].values)
            odd = [x for x in found if not first.equals(xr.Variable("row", x.values))]
            if odd and not own:  # none is the dim's own, so none is more right than another
                odd = found
            unlike.update(x.dims[0] for x in odd)
    return unlike


def _of_other_tables(ds: xr.Dataset, mapping: Mapping[Hashable, Hashable]) -> set[Hashable]:
    """The axes that have the length of one table, and may well be the rows of another."""
    rows = {name: ds.variables[ragged.parts(name)[2]] for name in ragged.names(ds)}
    arrays = {str(name): x for name, x in ds.variables.items()} | rows
    on_trial = {dim for dim, new in mapping.items() if new == "trial"}
    # A row's values, such as the two ends of an interval, do not run over trials.
    found = {dim for name in rows for dim in ds.variables[ragged.parts(name)[0]].dims} & on_trial
    for name, variable in arrays.items():
        *path, last = name.split(".")
        group = path[-1] if path else ""
        if variable.ndim == 1 and mapping.get(variable.dims[0], "") == _FOREIGN.get(group):
            found.add(variable.dims[0])
        elif last == "obs_intervals":
            found |= on_trial & set(variable.dims)
        elif last == "spike_times" and group != "trials" and "unit" not in ds.dims:
            has_one_owner = variable.ndim <= (1 if name in rows else 2)
            if has_one_owner and (doubtful := on_trial & set(variable.dims)):
                found |= doubtful | _with_the_same_counts(rows, name)
                if group != "units":
                    warn(
                        f"{name}: an axis has the length of 'trial', but may be one of units, so "
                        f"it stays unnamed. Name it in dims=, as in dims={{{name!r}: 'unit'}}, and "
                        "likewise any column of the units, which is otherwise put on 'trial'."
                    )
    return found


def _with_the_same_counts(rows: Mapping[str, xr.Variable], name: str) -> set[Hashable]:
    """The owners of the ragged arrays that have a value for each value of ``name``."""
    alike = [x for x in rows.values() if name in rows and np.array_equal(x, rows[name])]
    return {dim for counts in alike for dim in counts.dims}


def tables_to_coords(ds: xr.Dataset, keep: Container[Hashable] = ()) -> xr.Dataset:
    """Load the columns of trial, unit and channel tables and make them coordinates."""
    columns = {
        name: loaded(variable)
        for name in ds.data_vars
        if (variable := ds.variables[name]).ndim == 1
        and variable.dims[0] in TABLE_DIMS
        and name not in keep
    }
    return rebuild(ds, {**ds.variables, **columns}, {*ds.coords, *columns}) if columns else ds


def text_to_coords(ds: xr.Dataset, keep: Container[Hashable] = ()) -> xr.Dataset:
    """Beside a clock, text and dates are no measurements, and would stop arithmetic."""
    if "time" not in ds.coords:
        return ds
    text = [k for k in ds.data_vars if ds.variables[k].dtype.kind in "OSUTMm" and k not in keep]
    return rebuild(ds, ds.variables, {*ds.coords, *text}) if text else ds


def hidden_by(parent: xr.Dataset, ds: xr.Dataset) -> list[Hashable]:
    """What a DataTree would lose of ``ds`` below ``parent``, whose indexes win over namesakes."""
    return [
        name
        for name in parent.xindexes
        if name in ds.variables
        and (name not in ds.coords or ds.variables[name].dims != parent.variables[name].dims)
    ]


def attach(ds: xr.Dataset, table: xr.Dataset, dim: str) -> xr.Dataset:
    """Add a table to ``ds``. A column whose name is taken gets ``dim`` as a prefix."""
    taken = {*ds.variables, *ds.dims}
    used = {*taken, *table.variables}
    names: dict[Hashable, Hashable] = {}
    dims: dict[Hashable, Hashable] = {}
    for name in ragged.names(table):
        if taken & set(ragged.members(table, name)):
            new = f"{dim}_{name}"
            while used & {*ragged.parts(new), ragged.entry_name(new)}:
                new += "_"
            names.update(zip(ragged.parts(name), ragged.parts(new), strict=True))
            dims[ragged.entry_dim(table, name)] = ragged.entry_name(new)
    for other in table.dims:
        if other in taken and other != dim and other not in dims:
            dims[other] = free_name(f"{dim}_{other}", used)
    for key in table.variables:
        if key in taken and key not in names and key not in dims and key != dim:
            names[key] = free_name(f"{dim}_{key}", used)
    table = relabel(table, dims, names)
    coords = xr.Coordinates(
        {**ds.coords.variables, **table.coords.variables}, {**ds.xindexes, **table.xindexes}
    )
    data = {name: part.variables[name] for part in (ds, table) for name in part.data_vars}
    return xr.Dataset(data, coords, ds.attrs)
