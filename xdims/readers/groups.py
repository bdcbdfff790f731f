"""Files that hold several Datasets: which one `open` gives, and what it says of the rest."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import xarray as xr

from xdims.errors import FormatError, SchemaError, listing, warn
from xdims.model import axes
from xdims.readers.contract import Request, find_group

#: Groups of these names come with every series.
TABLE_GROUPS = ("trials", "units")


def announce(ds: xr.Dataset, groups: Sequence[str]) -> xr.Dataset:
    """List the groups that ``ds`` leaves out, or fail if it has nothing else to offer."""
    advice = (
        f"{listing(groups, 50)}. Open one with open(path, {groups[0]!r}) (--group), "
        "or all with open_tree."
    )
    if not ds.variables:
        raise FormatError(f"it holds several groups, and no one Dataset: {advice}")
    warn(f"these groups are left out, as a Dataset has one clock and one set of dims: {advice}")
    return ds.assign_attrs(groups=list(groups))


def dims_for(ds: xr.Dataset, dims: axes.Dims, path: str = "") -> axes.Dims:
    """The entries of ``dims`` that concern this node, whose keys may begin with its path."""
    prefix = path.replace("/", ".") + "."
    local = {}
    for key, names in dims.items():
        is_the_node = key + "." == prefix
        local["" if is_the_node else key.removeprefix(prefix)] = names
    return {key: names for key, names in local.items() if axes.axes_of(ds, key) is not None}


def check_all_used(dims: axes.Dims, nodes: Iterable[tuple[str, xr.Dataset]]) -> None:
    nodes = list(nodes)
    for key, names in dims.items():
        if not any(dims_for(ds, {key: names}, path) for path, ds in nodes):
            found = listing(name for _, ds in nodes for name in ds.variables)
            raise SchemaError(f"dims= names {key!r}, but there is no such array. Found: {found}.")


def rename_axes(ds: xr.Dataset, dims: axes.Dims) -> xr.Dataset:
    """Apply ``dims=`` to a Dataset whose format had its own say on the names."""
    if not dims:
        return ds
    named = [dim for names in dims.values() for dim in axes.as_tuple(names)]
    return axes.join_by_length(axes.apply_dims(ds, dims), named)


@dataclass(frozen=True)
class Groups:
    """The contents of a format whose groups are Datasets already. The root's path is ''."""

    found: dict[str, xr.Dataset]
    request: Request

    def is_single(self) -> bool:
        return len(self.found) == 1

    def nodes(self) -> dict[str, xr.Dataset]:
        dims = self.request.dims
        check_all_used(dims, self.found.items())
        return {path: rename_axes(ds, dims_for(ds, dims, path)) for path, ds in self.found.items()}

    def dataset(self, group: str | None) -> xr.Dataset:
        ds = self._main() if group is None else self._one(find_group(group, self.found))
        return rename_axes(ds, self.request.dims)

    def _filled(self, under: str = "") -> list[str]:
        prefix = under + "/" if under else ""
        return [p for p, ds in self.found.items() if p and p.startswith(prefix) and ds.variables]

    def _standing_for(self, path: str) -> list[str]:
        """The groups that may be given in a node's place: not those added to what it held."""
        first = [p for p in self._filled(path) if not self._was_added(p, below=path)]
        return first if first or self.found[path].variables else self._filled(path)

    def _was_added(self, path: str, below: str = "") -> bool:
        """Whether ``save(group=)`` added it, or a group above it that lies under ``below``."""
        while len(path) > len(below):
            if path in self.found and self.found[path].encoding.get("was_added"):
                return True
            path = path.rpartition("/")[0]
        return False

    def _tables(self, series: str = "") -> list[str]:
        """The paths of the trials and units that go with ``series``."""
        tables = []
        for name in TABLE_GROUPS:
            paths = [path for path in self._filled() if path.rpartition("/")[2] == name]
            paths = [path for path in paths if not self._is_apart(path, series)]
            if len(paths) == 1 and not _is_series(self.found[paths[0]]):
                tables += paths
        return [path for path in tables if not self._is_a_twins(path, series)]

    def _is_apart(self, table: str, series: str) -> bool:
        """Whether a table lies in an added branch that ``series`` is not in."""
        shared = posixpath.commonpath([table, series]) if series else ""
        return self._was_added(table.rpartition("/")[0], below=shared)

    def _is_a_twins(self, table: str, series: str) -> bool:
        """As m2/trials is not of m1/lfp, where there is an m2/lfp."""
        folder, parts = table.split("/")[:-1], series.split("/")
        twin = "/".join([*folder, *parts[len(folder) :]])
        is_other = len(folder) < len(parts) and twin != series and twin in self.found
        return is_other and _is_series(self.found[twin])

    def _main(self) -> xr.Dataset:
        root, filled = self.found[""], self._filled()
        if not filled:
            return root
        has_draws = {"chain", "draw"} <= set(self.found.get("posterior", root).dims)
        if has_draws and not root.variables and not self._was_added("posterior"):
            # An ArviZ file, whose other groups are diagnostics and data.
            others = [path for path in filled if path != "posterior"]
            return self.found["posterior"].assign_attrs(groups=others)
        if root.data_vars or not (candidates := self._standing_for("")):
            return announce(root, filled)
        tables = self._tables()
        rest = [path for path in candidates if path not in tables]
        series = rest if len(rest) == 1 else [p for p in rest if _is_series(self.found[p])]
        chosen = series if len(series) == 1 else []
        ds, used = self._joined([*chosen, *self._tables(*chosen)])
        ds = ds.assign_attrs({**root.attrs, **ds.attrs})
        if used:
            _warn_of_lost(root, ds)
        left = [path for path in filled if path not in used]
        return announce(ds, left) if left else ds

    def _one(self, path: str) -> xr.Dataset:
        ds, inside = self._inherited(path), self._filled(path)
        if inside and not ds.data_vars:
            if len(candidates := self._standing_for(path)) != 1:
                return announce(ds, inside)
            _warn_of_lost(self.found[path], ds := self._one(candidates[0]))
            return ds
        return self._joined([path, *self._tables(path)])[0] if _is_series(ds) else ds

    def _inherited(self, path: str) -> xr.Dataset:
        """A node with the indexes of its ancestors, as a DataTree shows it."""
        ds = self.found[path]
        while path:
            path = path.rpartition("/")[0]
            ds = _with_labels_of(self.found[path], ds)
        return ds

    def _joined(self, paths: list[str]) -> tuple[xr.Dataset, list[str]]:
        """The first group, with those of the others that do not clash with it."""
        if not paths:
            return xr.Dataset(), []
        ds, used = self._inherited(paths[0]), paths[:1]
        for path in paths[1:]:
            table = self.found[path]
            if set(table.dims) & set(ds.dims):
                continue
            dim = path.rpartition("/")[2].removesuffix("s")
            ds, used = axes.attach(ds, table, dim), [*used, path]
        return ds, used


@dataclass(frozen=True)
class GroupsWithMain(Groups):
    """One stream's own file was opened, so that is the group which is meant."""

    main: str

    def dataset(self, group: str | None) -> xr.Dataset:
        return super().dataset(self.main if group is None else group)


def _with_labels_of(parent: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Add the indexes that ``ds`` lacks, and the labels along them. It keeps all of its own."""
    lacking = [
        name
        for name in parent.xindexes
        if not any(level in ds.variables for level in parent.xindexes.get_all_coords(name))
    ]
    if not lacking:
        return ds
    offered = parent[lacking]
    own = {*ds.variables, *ds.dims} - set(lacking)
    if "time" in ds.variables and not ds.variables["time"].equals(parent.variables.get("time")):
        own.add("fs")  # the rate of another clock
    return ds.assign_coords(offered.drop_vars(own & set(offered.coords)).coords)


def _warn_of_lost(node: xr.Dataset, given: xr.Dataset) -> None:
    if lost := [name for name in node.variables if name not in given.variables]:
        warn(
            f"a group is given, without these coordinates from above it: {listing(lost)}. "
            "open_tree has them."
        )


def _is_series(ds: xr.Dataset) -> bool:
    return "time" in ds.dims or "sample" in ds.dims
