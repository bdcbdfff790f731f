"""Dim names: the neutral ones, and how an axis earns a real one."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence

import xarray as xr

from xdims.errors import SchemaError, UsageError, suggestion
from xdims.model import ragged
from xdims.model.arrays import loaded

#: Dims whose 1-D variables describe the rows, and so ride along as coordinates.
TABLE_DIMS = ("trial", "unit", "channel", "ch")

Dims = Mapping[str, str | Sequence[str]]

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
    variables = {}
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
        variables[names.get(name, name)] = variable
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

    An axis stays neutral if two named dims have its length, or if another axis of the
    same variable has as good a claim.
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
    return relabel(ds, {old: new for old, new in mapping.items() if old not in contested})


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


def attach(ds: xr.Dataset, table: xr.Dataset, dim: str) -> xr.Dataset:
    """Add a table to ``ds``. A column whose name is taken gets ``dim`` as a prefix."""
    taken = {*ds.variables, *ds.dims}
    used = {*taken, *table.variables}
    names: dict[Hashable, Hashable] = {}
    dims: dict[Hashable, Hashable] = {}
    for name in ragged.names(table):
        if taken & set(ragged.members(table, name)):
            new = f"{dim}_{name}"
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
