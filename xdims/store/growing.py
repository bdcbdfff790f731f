"""Adding one group to a Zarr store, or replacing one, while other processes do the same.

Groups are written side by side and swapped in by turns. The root has no consolidated metadata
during a swap, so a kill cannot leave any that is stale.
"""

from __future__ import annotations

import os
import shutil
from contextlib import ExitStack
from dataclasses import replace

import xarray as xr

from xdims.errors import ExistsError, FormatError, UsageError, listing, warn
from xdims.files import atomic, flushing
from xdims.files.names import is_litter
from xdims.files.progress import OnProgress
from xdims.files.source import Source
from xdims.model import axes
from xdims.store import chunks, decoding, native, zarr
from xdims.store.encoding import encode


def add(
    data: xr.Dataset | xr.DataTree,
    store: str,
    label: str,
    group: str,
    overwrite: bool,
    wanted: chunks.Wanted,
    report: OnProgress,
) -> None:
    names = _names(group)
    encoded = encode(data, wanted, "zarr")
    os.makedirs(os.path.dirname(store), exist_ok=True)
    with atomic.alone(store):  # fail before the long write
        _find_place(data, store, label, names, overwrite)
    with atomic.scratch(store) as work:
        zarr.write(encoded, new := os.path.join(work, "0"), report)
        _drop_summary(new)
        flushing.flush_tree(new)  # while nobody waits for us
        with atomic.alone(store):
            found, missing = _find_place(data, store, label, names, overwrite)
            for depth, name in enumerate(reversed(missing), 1):
                parent = os.path.join(work, str(depth))
                zarr.write(encode(xr.Dataset(), None, "zarr"), parent, lambda share: None)
                _drop_summary(parent)
                os.rename(new, os.path.join(parent, name))
                new = parent
            _swap_in(new, store, "/".join(found))


def _names(group: object) -> list[str]:
    names = group.strip("/").split("/") if isinstance(group, str) else [""]
    if {"", ".", ".."} & set(names):
        raise UsageError(
            f"group= takes a path such as 'results' or 'rat1/psth'; got {group!r}. "
            "Leave it out to save the whole store."
        )
    return names


def _find_place(
    data: xr.Dataset | xr.DataTree, store: str, label: str, names: list[str], overwrite: bool
) -> tuple[list[str], list[str]]:
    """The stored path of the folder to swap in, and the groups to make between it and ``data``."""
    atomic.restore(store)
    if not os.path.lexists(store) or (os.path.isdir(store) and not os.listdir(store)):
        return [], [_new_name(name, []) for name in names]
    source = replace(Source.at(store), name=label)
    with source.reading("it"):
        node = zarr.root_metadata(source) if source.is_folder else {}
        if folder := zarr.interrupted(source, node):
            atomic.recover(folder)
        listed = (node.get(zarr.SUMMARY) or {}).get("metadata", {})
        found: list[str] = []
        above: dict[str, xr.Dataset] = {}
        for depth, name in enumerate(names):
            key = "/".join(found)
            above["/".join(names[:depth])] = parent = _dataset(source, key, node)
            found.append(_stored_name(source, key, node, parent, name))
            if not os.path.lexists(os.path.join(store, *found)):
                break
            node = zarr.own_metadata(source, "/".join(found)) or {}
        else:
            has_files = not node and os.listdir(os.path.join(store, *found))
            if has_files and "/".join(found) not in listed:
                raise ExistsError(
                    f"{'/'.join(names)!r} is a folder in it, and no group, so it is never "
                    "replaced. Choose another name."
                )
            if not overwrite:
                raise ExistsError(
                    f"its group {'/'.join(names)!r} already exists. Pass overwrite=True to "
                    "replace that group."
                )
        _check_as_listed(source, listed, "/".join(found))
    _check_aligned(above, "/".join(names), data)
    return found, [_new_name(name, []) for name in names[len(found) :]]


def _check_as_listed(source: Source, listed: dict[str, zarr.Node], replaced: str) -> None:
    """Consolidating anew would erase the evidence that another group is damaged."""
    for key, node in listed.items():
        if node["node_type"] == "group" and not f"{key}/".startswith(f"{replaced}/"):
            if zarr.manifest_of(zarr.own_metadata(source, key) or {}) != zarr.manifest_of(node):
                raise FormatError(
                    f"its group {key!r} is missing, or is not the one that was saved there. "
                    "Replace that group first, with overwrite=True, or copy the store again."
                )


def _dataset(source: Source, key: str, node: zarr.Node) -> xr.Dataset:
    try:
        if manifest := zarr.manifest_of(node):
            decoding.check_version(node["attributes"])
            group = zarr.read_group(source, key, node)
            if group.digest() == manifest["digest"]:
                return decoding.dataset(group, manifest)
    except decoding.EditedError:
        pass
    raise FormatError(
        f"group= adds only to Zarr stores as xdims wrote them, and {key or 'this one'} was written "
        "or changed by another program. Choose another path, or first rewrite it with "
        "save(open_tree(path), path, overwrite=True)."
    )


def _stored_name(source: Source, key: str, node: zarr.Node, parent: xr.Dataset, name: str) -> str:
    for stored, real in zarr.manifest_of(node)["children"].items():
        if real == name:
            return str(stored)
    if name in parent.variables or name in parent.dims:
        raise UsageError(f"group= names {name!r}, which is a variable or dim. Choose another name.")
    manifest, present = zarr.manifest_of(node), source.children(key)
    arrays = [record["stored"] for record in manifest["variables"] if "stored" in record]
    others = [other for other in present if other != name]
    return _new_name(name, [*others, *arrays, *manifest["children"], *manifest["dims"]])


def _new_name(name: str, taken: list[str]) -> str:
    """It must serve as it is, since workers could not agree on a changed one."""
    if is_litter(name):
        taken = [*taken, name]
    names = native.Names("zarr")
    for other in set(taken):
        names.fresh(other)
    names.reserve({name: True})
    if names[name] != name:
        raise UsageError(
            f"group= names {name!r}, which not every file system takes, or tells from a name "
            f"beside it. Use {names[name]!r}."
        )
    return name


def _check_aligned(above: dict[str, xr.Dataset], path: str, data: xr.Dataset | xr.DataTree) -> None:
    nodes = {path: data} if isinstance(data, xr.Dataset) else {}
    if isinstance(data, xr.DataTree):
        for node in data.subtree:
            inner = path if node is data else f"{path}/{node.relative_to(data)}"
            nodes[inner] = node.to_dataset(inherit=node is data)
    for name, parent in above.items():
        for ds in nodes.values():
            if hidden := axes.hidden_by(parent, ds):
                raise UsageError(
                    f"group={path!r}: in a tree, the labels of {name or 'the root'} above it would "
                    f"take the place of its {listing(hidden)}. Rename that, or keep both side by "
                    "side in a new store: save each with its own group=."
                )
            for dim in parent.sizes.keys() & ds.sizes.keys():
                labels = [x.xindexes[dim] for x in (parent, ds) if dim in x.xindexes]
                is_same = len(labels) < 2 or labels[0].equals(labels[1])
                if parent.sizes[dim] != ds.sizes[dim] or not is_same:
                    raise UsageError(
                        f"group={path!r}: its {dim!r} differs from that of {name or 'the root'} "
                        "above it, so the store would no longer open as a tree. Rename that dim, "
                        "or keep both side by side in a new store: save each with its own group=."
                    )


def _drop_summary(folder: str) -> None:
    node = zarr.root_metadata(Source.at(folder))
    del node[zarr.SUMMARY]
    with open(os.path.join(folder, "zarr.json"), "wb") as file:
        file.write(zarr.dumped(node))


def _swap_in(new: str, store: str, key: str) -> None:
    if not key:
        _set_root(new, None)
        with atomic.staged(store, overwrite=os.path.isdir(store)) as aside:
            os.rename(new, aside)
        return
    folder = os.path.join(store, *key.split("/"))
    with ExitStack() as afterwards, atomic.staged(folder, overwrite=True) as aside:
        shutil.move(new, aside)  # the store may be a mount of its own
        _set_root(store, key)
        afterwards.callback(_consolidate, store)


def _consolidate(store: str) -> None:
    try:
        _set_root(store, None)
    except OSError as error:  # too late to say that nothing has changed
        warn(
            f"the store is whole, but its metadata could not be consolidated ({error}), which "
            "reading over HTTP needs. The next save with group= does it."
        )


def _set_root(store: str, changing: str | None) -> None:
    """Name the group that is about to change; or with None, consolidate what is there."""
    source = Source.at(store)
    root = zarr.root_metadata(source)
    root.pop(zarr.SUMMARY, None)
    if changing is None:
        root["attributes"].pop(native.CHANGING_ATTR, None)
        root = zarr.consolidated({"": root, **dict(zarr.walk(source))})
    else:
        root["attributes"][native.CHANGING_ATTR] = changing
    with (
        atomic.staged(os.path.join(store, "zarr.json"), overwrite=True) as aside,
        open(aside, "wb") as file,
    ):
        file.write(zarr.dumped(root))
