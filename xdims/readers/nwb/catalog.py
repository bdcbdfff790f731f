"""What an NWB file holds, and the types of those things."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py

from xdims.model import limits
from xdims.readers.nwb.values import DATASET, GROUP, Links, as_attr, attr, left_out_if_broken, load

#: The core types that we tell apart, under their parents. Early files cache no specification.
_CORE = {
    "TimeSeries": "ElectricalSeries SpatialSeries RoiResponseSeries ImageSeries IndexSeries "
    "DecompositionSeries AbstractFeatureSeries OptogeneticSeries IntervalSeries AnnotationSeries "
    "PatchClampSeries",
    "ElectricalSeries": "SpikeEventSeries",
    "NWBDataInterface": "CompassDirection",
    "ImageSeries": "OpticalSeries OnePhotonSeries TwoPhotonSeries ImageMaskSeries",
    "DynamicTable": "TimeIntervals Units PlaneSegmentation ElectrodeTable ElectrodesTable "
    "EventsTable",
}
_PARENTS = {child: parent for parent, children in _CORE.items() for child in children.split()}


@dataclass(frozen=True)
class Entry:
    kind: str  # "series", "table" or "group"
    node: Any
    is_link: bool = False


class Catalog:
    def __init__(self, links: Links) -> None:
        self.links = links
        self.entries: dict[str, Entry] = {"": Entry("group", links.root)}
        self._members: dict[Any, dict[str, Any]] = {}
        self._seen = {links.root.id}
        self._walk("", links.root, "/")

    def members(self, group: Any) -> dict[str, Any]:
        """The objects in a group, with links followed."""
        if group.id not in self._members:
            found = self._members[group.id] = {}
            for name in group:
                with left_out_if_broken(f"{group.name.rstrip('/')}/{name}"):
                    if (node := self.links.child(group, name)) is not None:
                        found[name] = node
        return self._members[group.id]

    def _walk(self, path: str, group: Any, joint: str) -> None:
        """What lies inside a series or table is its sibling, as a parent holds no indexes."""
        limits.check_nesting(group.name.count("/"))
        for name, node in self.members(group).items():
            if not path and name == "specifications":
                continue
            inner = f"{path}{joint}{name}" if path else name
            with left_out_if_broken(inner):
                kind = self._kind(node)
                is_soft = isinstance(group.get(name, getlink=True), h5py.SoftLink)
                if kind is None:
                    continue
                if is_soft or node.id in self._seen:
                    if kind != "group" and joint == "/":
                        self.entries[inner] = Entry(kind, node, is_link=True)
                    continue
                self._seen.add(node.id)
                self.entries[inner] = Entry(kind, node)
                if isinstance(node, GROUP):
                    self._walk(inner, node, joint if kind == "group" else ".")

    def _kind(self, node: Any) -> str | None:
        if isinstance(node, DATASET):
            return "table" if "id" in (node.dtype.names or ()) and node.ndim == 1 else None
        if not isinstance(node, GROUP):
            return None
        names = set(node)
        if "id" in names and "colnames" in node.attrs:
            return "table"
        has_clock = bool(names & {"timestamps", "starting_time"})
        if has_clock and names & {"data", "external_file"}:
            return "series"
        types = self.types(node) if has_clock or names & {"data", "id"} else ()
        return (
            "series" if "TimeSeries" in types else "table" if "DynamicTable" in types else "group"
        )

    def types(self, node: Any) -> list[str]:
        """Its type, then that type's ancestors."""
        found, name = [], attr(node, "neurodata_type")
        while isinstance(name, str) and name not in found:
            found.append(name)
            if name in _PARENTS or name in _CORE:
                name = _PARENTS.get(name)
            else:
                name = _either(self._specs.get(name, {}), "inc")
        return found

    @functools.cached_property
    def headings(self) -> set[Any]:
        """The ids of the series that a CompassDirection holds, or links to."""
        groups = [entry.node for entry in self.entries.values() if entry.kind == "group"]
        compasses = [node for node in groups if "CompassDirection" in self.types(node)]
        return {member.id for node in compasses for member in self.members(node).values()}

    def declared_dims(self, node: Any, rank: int) -> list[str]:
        """The names that an extension's specification gives to the axes of ``data``."""
        for name in self.types(node):
            if name in _PARENTS or name in _CORE:
                break
            for dataset in self._specs.get(name, {}).get("datasets", ()):
                options = dataset.get("dims") or [] if dataset.get("name") == "data" else []
                for dims in options if options and isinstance(options[0], list) else [options]:
                    if len(dims) == rank:
                        return [re.sub(r"^num_|\W+", "_", str(dim)).strip("_") for dim in dims]
        return []

    @functools.cached_property
    def _specs(self) -> dict[str, dict[str, Any]]:
        specs = {}
        for dataset in self._datasets(self.members(self.links.root).get("specifications"), 3):
            with suppress(ValueError, TypeError):
                pending = list(json.loads(as_attr(load(dataset))).get("groups", ()))
                while pending:
                    spec = pending.pop()
                    specs[_either(spec, "def")] = spec
                    pending += spec.get("groups", ())
        return specs

    def _datasets(self, node: Any, depth: int) -> Iterator[Any]:
        if isinstance(node, DATASET):
            yield node
        elif node is not None and depth:
            for member in self.members(node).values():
                yield from self._datasets(member, depth - 1)


def _either(spec: dict[str, Any], ending: str) -> Any:
    return spec.get(f"neurodata_type_{ending}", spec.get(f"data_type_{ending}"))
