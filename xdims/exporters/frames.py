"""Datasets as DataFrames, never as a cross product of unrelated dims."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

import xdims  # for annotations: it loads Schema, and with that pydantic, only on demand
from xdims.errors import UsageError, about, listing, suggestion, warn
from xdims.exporters.times import with_clock_in_seconds
from xdims.files.source import PathLike
from xdims.model import ragged
from xdims.model.arrays import pandas_array
from xdims.model.axes import as_tuple, free_name
from xdims.schema.targets import source_name

Dims = tuple[Hashable, ...]


def as_dataset(obj: object) -> xr.Dataset:
    """A DataArray becomes a Dataset of one variable, called ``data`` if it has no name."""
    if isinstance(obj, xr.DataArray):
        name = "data" if obj.name is None else obj.name
        return obj.to_dataset(name=free_name(str(name), obj.coords) if name in obj.coords else name)
    if not isinstance(obj, xr.Dataset):
        hint = " Pass one node: tree[path].to_dataset()." if isinstance(obj, xr.DataTree) else ""
        raise UsageError(f"Expected a Dataset or DataArray; got a {type(obj).__name__}.{hint}")
    return obj


def to_dataframe(
    ds: xr.Dataset | xr.DataArray,
    dim: str | Sequence[str] | None = None,
    *,
    schema: xdims.Schema | Mapping[str, object] | PathLike | None = None,
) -> pd.DataFrame:
    """One table, with a row for each label of ``dim``.

    A variable with one more dim is spread over columns (``position.x``), a ragged array
    gives a column of arrays, and a warning names whatever else does not fit. Unlike xarray's own
    method, it never makes a row for each combination of unrelated dims.

    Parameters
    ----------
    ds : Dataset or DataArray
        What goes into the table is loaded.
    dim : str or list of str, optional
        The dims of the rows. By default the dims that all data variables share; failing that
        ``time``, or the dim with the most variables.
    schema : str, path, mapping or Schema, optional
        Coerces first. A FlyRigLoader column configuration also chooses and shapes the
        columns, and gives numbered rows with the clock as a column.

    Returns
    -------
    DataFrame
        Indexed by ``dim``, with the coordinates and then the data variables as columns. A clock
        in another unit of time becomes seconds, along with all that is in that unit.

    See Also
    --------
    to_tables : Every variable, in as many tables as that takes.

    Examples
    --------
    >>> import xarray as xr
    >>> import xdims
    >>> ds = xr.Dataset(
    ...     {"position": (("time", "space"), [[1, 5], [2, 6]]), "speed": ("time", [0.0, 2.8])},
    ...     {"time": [0.0, 0.5], "space": ["x", "y"]},
    ... )
    >>> print(xdims.to_dataframe(ds).reset_index())
       time  position.x  position.y  speed
    0   0.0           1           5    0.0
    1   0.5           2           6    2.8
    """
    ds = as_dataset(ds)
    with about(source_name(ds)):
        if schema is not None:
            from xdims.exporters.columns import configured_frame  # pydantic is slow to import
            from xdims.schema.coercion import coerce_dataset
            from xdims.schema.loading import load_schema

            schema = load_schema(schema)
            if schema.columns:
                if dim not in (None, "time"):
                    raise UsageError("A column configuration gives rows of time. Leave out dim.")
                return configured_frame(ds, schema)
            ds = coerce_dataset(ds, schema)
        dims = row_dims(ds, dim)
        return frame(fitting(with_clock_in_seconds(ds), dims), dims)


def row_dims(ds: xr.Dataset, dim: str | Sequence[str] | None) -> Dims:
    if dim is not None:
        dims = as_tuple(dim)
        for name in dims:
            if name not in ds.dims:
                raise UsageError(f"there is no dim {name!r}. {suggestion(name, ds.dims)}")
        if len(dims) > 1 and not any(set(dims) <= set(v.dims) for v in ds.variables.values()):
            raise UsageError(
                f"no variable spans {listing(dims)}, so the rows would be a cross product. "
                "to_tables gives a table for each."
            )
        return dims
    shapes = [ds.variables[name].dims for name in ds.data_vars if ds.variables[name].ndim]
    if len({frozenset(dims) for dims in shapes}) == 1:
        return shapes[0]
    for name in ("time", "sample"):
        if name in ds.dims:
            return (name,)
    votes = Counter(d for v in ds.variables.values() for d in v.dims if not ragged.is_entry(d))
    ranked = votes.most_common(2)
    if len(ranked) == 2 and ranked[0][1] == ranked[1][1]:
        raise UsageError(
            f"its rows could be any of {listing(votes)}. Choose with dim=, name shared axes "
            "with dims= when opening, or use to_tables."
        )
    return tuple(name for name, _ in ranked[:1])


def fitting(ds: xr.Dataset, dims: Dims) -> xr.Dataset:
    """What a table with these rows can hold. A warning names the rest."""
    rows = set(dims)
    kept: set[Hashable] = set()
    left: list[Hashable] = []
    hidden = ragged.all_members(ds)
    for name in ragged.names(ds):
        if set(ds.variables[ragged.parts(name)[2]].dims) <= rows:
            kept.update(ragged.members(ds, name))
        else:
            left.append(name)
    headings = set()
    for key, variable in ds.variables.items():
        extra = set(variable.dims) - rows
        spreads_over_columns = len(extra) == 1 and rows and rows < set(variable.dims)
        if key not in hidden and (not extra or spreads_over_columns):
            kept.add(key)
            headings |= extra
    kept |= headings & set(ds.variables)
    left += [key for key in ds.variables if key not in kept and key not in hidden]
    if left:
        warn(
            f"left out of the table of {listing(dims)}: {listing(left, 50)}. "
            "to_tables gives every variable."
        )
    return ds.drop_vars([key for key in ds.variables if key not in kept], errors="ignore")


def frame(ds: xr.Dataset, dims: Dims) -> pd.DataFrame:
    """The table of a Dataset that `fitting` has cut down."""
    sizes = {dim: ds.sizes[dim] for dim in dims}
    index = _index(ds, dims)
    hidden = ragged.all_members(ds)
    columns: dict[Hashable, object] = {}
    for key in (*ds.coords, *ds.data_vars):
        variable = ds.variables[key]
        extra = [dim for dim in variable.dims if dim not in sizes]
        if key in hidden or key in index.names or key in sizes or (extra and variable.ndim == 1):
            continue
        if not extra:
            columns[key] = _column(variable, sizes)
            continue
        values = variable.transpose(*dims, *extra).values
        for i, label in enumerate(ds.get_index(extra[0])):
            columns[free_name(f"{key}.{label}", {*columns, *ds.variables})] = values[..., i].ravel()
    for name in ragged.names(ds):
        cells, counts = ragged.row_list(ds, name)
        cells = cells.reshape(counts.shape)
        columns[name] = _column(xr.Variable(counts.dims, cells, fastpath=True), sizes)
    return pd.DataFrame(columns, index=index)


def _column(
    variable: xr.Variable, sizes: dict[Hashable, int]
) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if (array := pandas_array(variable)) is None:
        return variable.to_base_variable().set_dims(sizes).values.ravel()
    positions = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
    return array.take(_column(positions, sizes))


def _index(ds: xr.Dataset, dims: Dims) -> pd.Index:
    indexes = [
        ds.get_index(dim).rename(dim) if dim not in ds.indexes else ds.indexes[dim] for dim in dims
    ]
    if len(dims) < 2:
        return indexes[0] if dims else pd.RangeIndex(1)
    sizes = {dim: ds.sizes[dim] for dim in dims}
    levels = []
    for dim, index in zip(dims, indexes, strict=True):
        positions = _column(xr.Variable([dim], np.arange(len(index))), sizes)
        levels += [index.get_level_values(level).take(positions) for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


def to_tables(ds: xr.Dataset | xr.DataArray) -> dict[str, pd.DataFrame]:
    """Every variable, in one table for each set of dims.

    The tables are in long form, as seaborn and R take them, and join on their indexes.

    Parameters
    ----------
    ds : Dataset or DataArray
        All of it is loaded.

    Returns
    -------
    dict of DataFrame
        Keyed by the dims joined with ``_``, such as ``"trial"`` and ``"trial_time"``, and
        indexed by them. A ragged array has a table under its own name, with a row for each
        entry. Variables without dims are in ``"scalars"``. A clock in another unit of time
        becomes seconds, along with all that is in that unit.

    Examples
    --------
    >>> import xdims
    >>> units = {"spike_times": [[0.1, 0.5], [0.3]], "area": ["CA1", "V1"]}
    >>> tables = xdims.to_tables(xdims.from_dict(units, dims={"spike_times": "unit"}))
    >>> list(tables)
    ['unit', 'spike_times']
    >>> print(tables["spike_times"].join(tables["unit"]).reset_index())
       unit  spike_times area
    0     0          0.1  CA1
    1     0          0.5  CA1
    2     1          0.3   V1
    """
    ds = with_clock_in_seconds(as_dataset(ds))
    hidden = ragged.all_members(ds)
    members: dict[frozenset[Hashable], list[Hashable]] = {}
    for key, variable in ds.variables.items():
        # A dim's own labels become the table's index.
        is_column = variable.dims != (key,) if key in ds.xindexes else key not in hidden
        if is_column:
            members.setdefault(frozenset(variable.dims), []).append(key)
    covered = set(itertools.chain.from_iterable(members))
    members |= {
        frozenset([d]): [d] for d in ds.dims if d in ds.xindexes and d not in covered | hidden
    }
    tables: dict[str, pd.DataFrame] = {}
    for keys in members.values():
        dims = ds.variables[keys[0]].dims
        sizes = {dim: ds.sizes[dim] for dim in dims}
        index = _index(ds, dims)
        columns = {key: _column(ds.variables[key], sizes) for key in keys if key not in index.names}
        name = "_".join(map(str, dims)) or "scalars"
        tables[free_name(name, tables)] = pd.DataFrame(columns, index=index)
    for name in ragged.names(ds):
        tables[free_name(name, tables)] = _ragged_table(ds, name)
    return tables


def _ragged_table(ds: xr.Dataset, name: str) -> pd.DataFrame:
    entries, dim, counts = ragged.gather(ds, name)
    lengths = np.nan_to_num(counts.values).astype(np.int64).ravel()
    index = _index(ds, counts.dims).repeat(lengths)
    values = entries.transpose(dim, ...).values
    if values.ndim == 1:
        return pd.DataFrame({name: values}, index=index)
    spread = {
        ".".join(map(str, (name, *at))): values[:, *at] for at in np.ndindex(values.shape[1:])
    }
    return pd.DataFrame(spread, index=index)
