"""Stored groups in Zarr 3. The zarr library makes the metadata, and `shards` the values."""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from xdims.errors import FormatError
from xdims.files import atomic
from xdims.files.destination import Destination
from xdims.files.progress import OnProgress
from xdims.files.source import Source
from xdims.model import limits
from xdims.store import chunks, decoding, native, shards, tagged

SUMMARY = "consolidated_metadata"

Node = dict[str, Any]  # the content of a zarr.json


def write(root: native.Group, path: str | Destination, report: OnProgress) -> None:
    folder = path if isinstance(path, Destination) else Destination.new_folder(path)
    documents: dict[str, Any] = {}
    top = zarr.create_group(MemoryStore(documents), zarr_format=3, attributes=root.attrs)
    stamp = secrets.token_hex(8)
    jobs = list(_create(top, root, folder, stamp))
    chunks.write_all(jobs, report)
    nodes = {key.rpartition("/")[0]: json.loads(x.to_bytes()) for key, x in documents.items()}
    stamps: dict[str, dict[str, str]] = {}
    for job in jobs:
        key = job.target.key
        parent, _, name = key.rpartition("/")
        own = stamp if job.data.ndim else shards.scalar_stamp(folder.get(f"{key}/c"))
        stamps.setdefault(parent, {})[name] = own
    for key, found in stamps.items():
        manifest = manifest_of(nodes[key]) | {"stamps": found}
        nodes[key]["attributes"][native.MANIFEST_ATTR] = tagged.dumps(manifest)
    for key in filter(None, nodes):
        folder.put(f"{key}/zarr.json", dumped(nodes[key]))
    folder.put("zarr.json", dumped(consolidated(nodes)))  # which makes it a store, so last


def dumped(node: Node) -> bytes:
    return json.dumps(node, indent=2).encode()


def manifest_of(node: Node) -> dict[str, Any]:
    return dict(json.loads(node.get("attributes", {}).get(native.MANIFEST_ATTR, "{}")))


def consolidated(nodes: dict[str, Node]) -> Node:
    """As ``zarr.consolidate_metadata``, whose warning cannot be silenced safely among threads."""

    def holding(members: dict[str, Node]) -> Node:
        return {SUMMARY: {"kind": "inline", "must_understand": False, "metadata": members}}

    members = {}
    for key in sorted(filter(None, nodes), key=lambda key: (key.count("/"), key)):
        members[key] = nodes[key] | (holding({}) if nodes[key]["node_type"] == "group" else {})
    return nodes[""] | holding(members)


def _create(
    node: zarr.Group, group: native.Group, folder: Destination, stamp: str
) -> Iterator[chunks.Job]:
    for name, array in group.arrays.items():
        data = array.data
        is_text = data.dtype.kind == "O"
        shuffle: Any = "noshuffle" if is_text else "bitshuffle"
        shard = chunks.shard(data, array.chunks)
        layout: Any = {"shape": shard, "index_location": "start"} if shard else None
        compressor = BloscCodec(cname="lz4", clevel=shards.LEVEL, shuffle=shuffle)
        created = node.create_array(
            name,
            shape=data.shape,
            dtype=str if is_text else data.dtype.name,
            chunks=array.chunks,
            shards=layout,
            compressors=[compressor, Crc32cCodec()],
            dimension_names=array.dims,
            attributes=array.attrs,
        )
        target = shards.Target(folder, created.path, data.dtype, array.chunks, shard, stamp)
        yield chunks.Job(data, target, shard)
    for name, child in group.children.items():
        yield from _create(node.create_group(name, attributes=child.attrs), child, folder, stamp)


def root_metadata(source: Source) -> Node:
    """The root's ``zarr.json``; empty for Zarr 2, which has none."""
    return dict(json.loads(source.member("zarr.json") or b"{}"))


def own_metadata(source: Source, key: str) -> Node | None:
    """A node's own ``zarr.json``, unless that is missing or damaged."""
    content = source.member(f"{key}/zarr.json")  # a failed transfer is a ValueError, but no damage
    with suppress(ValueError):
        node = json.loads(content or b"")
        if isinstance(node, dict) and "node_type" in node:
            return node
    return None


def summary_of(root: Node) -> dict[str, Node]:
    members = dict((root.get(SUMMARY) or {}).get("metadata", {}))
    for key in members:
        _check_inside(key)
    return members


def _check_inside(key: str) -> None:
    if {"", ".", ".."} & set(key.split("/")) or "\\" in key or os.path.splitdrive(key)[0]:
        raise FormatError(f"its metadata names {key!r}, which lies outside it.")


def interrupted(source: Source, root: Node) -> str | None:
    """The folder of the group that was being swapped in when ``root`` was written."""
    if (key := root.get("attributes", {}).get(native.CHANGING_ATTR)) is None:
        return None
    _check_inside(key)
    return os.path.join(source.path, *key.split("/"))


def walk(source: Source, key: str = "") -> Iterator[tuple[str, Node]]:
    """The nodes below ``key``, from their own files."""
    limits.check_nesting(key.count("/"))
    for name in source.children(key):
        inner = f"{key}/{name}" if key else name
        if name != "zarr.json" and (node := own_metadata(source, inner)):
            yield inner, node
            if node["node_type"] == "group":
                yield from walk(source, inner)


def added_groups(source: Source) -> list[str]:
    """The topmost of those that `save` added with ``group=``."""
    keys = [key for key, node in walk(source) if native.VERSION_ATTR in node.get("attributes", ())]
    return [key for key in keys if not any(key.startswith(f"{other}/") for other in keys)]


def _members(source: Source, root: Node, summary: dict[str, Node]) -> dict[str, Node]:
    """On a disk the nodes' own files count, as other programs leave the summary stale."""
    if not source.is_local:
        return summary if root.get(SUMMARY) else dict(walk(source))
    if folder := interrupted(source, root):
        atomic.restore(folder)
    return summary | dict(walk(source))


def _is_as_listed(own: Node, listed: Node) -> bool:
    """Each save gives a group other stamps."""
    manifests = [node.get("attributes", {}).get(native.MANIFEST_ATTR) for node in (own, listed)]
    return None in manifests or manifests[0] == manifests[1]


def _is_root(source: Source, node: Node) -> bool:
    return dumped(root_metadata(source)) == dumped(node)


def _home(source: Source, key: str) -> tuple[Source, str]:
    """An array's folder as its source, so that it stays readable while other groups change."""
    folder = os.path.join(source.path, key)
    if source.is_local and os.path.isfile(os.path.join(folder, "zarr.json")):
        return replace(Source.at(folder), name=source.name), ""
    return source, key


def read(source: Source, root: Node) -> native.Group:
    summary = summary_of(root)
    nodes = {"": root, **_members(source, root, summary)}
    attrs = {key: value for key, value in root["attributes"].items() if key != native.CHANGING_ATTR}
    groups = {"": native.Group(attrs, {})}
    stamps = {key: manifest_of(node).get("stamps", {}) for key, node in nodes.items()}
    for key in sorted(filter(None, nodes)):
        node = nodes[key]
        parent, _, name = key.rpartition("/")
        if node["node_type"] != "group":
            groups[parent].arrays[name] = _array(source, key, node, stamps[parent].get(name))
        elif source.is_local and not os.path.isdir(os.path.join(source.path, key)):
            raise decoding.EditedError
        else:
            # If the root has changed too, another process has just swapped the group in.
            is_stranger = not _is_as_listed(node, summary.get(key, {})) and _is_root(source, root)
            groups[key] = native.Group(node.get("attributes", {}), {}, is_stranger=is_stranger)
            groups[parent].children[name] = groups[key]
    return groups[""]


def read_group(source: Source, key: str, node: Node) -> native.Group:
    """One group of a store on a disk, without its children."""
    stamps, arrays = manifest_of(node).get("stamps", {}), {}
    for name in source.children(key):
        inner = f"{key}/{name}" if key else name
        if (own := own_metadata(source, inner)) and own["node_type"] == "array":
            arrays[name] = _array(source, inner, own, stamps.get(name))
    return native.Group(node["attributes"], arrays)


def _array(source: Source, key: str, node: Node, stamp: str | None) -> native.Array:
    codecs = node["codecs"]
    if "pickle" in json.dumps(codecs):
        raise FormatError(f"{key}: its codec is a pickle, which xdims never writes or runs.")
    grain, shard = tuple(node["chunk_grid"]["configuration"]["chunk_shape"]), None
    if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
        inner = codecs[0]["configuration"]
        if inner.get("index_location") != "start":
            raise decoding.EditedError
        grain, shard, codecs = tuple(inner["chunk_shape"]), grain, inner["codecs"]
    if [codec["name"] for codec in codecs[1:]] != ["blosc", "crc32c"]:
        raise decoding.EditedError
    kind = node["data_type"]
    dtype = np.dtype(kind if isinstance(kind, str) and kind != "string" else object)
    home, folder = _home(source, key)
    data = shards.Stored(home, key, tuple(node["shape"]), dtype, folder, grain, shard, stamp)
    dims = tuple(node.get("dimension_names") or ())
    return native.Array(dims, data, node.get("attributes", {}), grain, data.has_lost_a_stamp)


def strangers(group: native.Group, path: str = "") -> Iterator[str]:
    """The groups and arrays that show, short of reading shards, that they are of another save."""
    yield from (x.data.label for x in group.arrays.values() if x.data.is_stranger())
    for name, child in group.children.items():
        if child.is_stranger:
            yield path + name
        yield from strangers(child, f"{path}{name}/")


def is_of_our_making(node: Node) -> bool:
    """For a store whose root no longer says so. xarray's copies of our arrays do not count: they
    keep the compressors, but put a shard's index last and give floats a _FillValue."""
    attrs, codecs = node.get("attributes", {}), node.get("codecs", [])
    is_float = node.get("data_type") in ("float32", "float64")
    match codecs:
        case [{"name": "sharding_indexed", "configuration": {"index_location": "start"} as shard}]:
            codecs = shard.get("codecs")
        case [_, *_] if not is_float or "_FillValue" in attrs:
            return False
    match codecs:
        case [_, {"name": "blosc", "configuration": dict(blosc)}, {"name": "crc32c"}]:
            is_labelled = len(node.get("dimension_names") or ()) == len(node["shape"])
            compression = blosc.get("cname"), blosc.get("clevel")
            return is_labelled and compression == ("lz4", shards.LEVEL)
    return native.MANIFEST_ATTR in attrs
