"""Copy an HDF5 file into either of hdmf-zarr's layouts, a file at a time."""

import base64
import json
import pickle
import sys
import types
from pathlib import Path
from unittest import mock

import h5py
import numcodecs
import numpy as np


class ZarrReference(dict):
    __module__ = "hdmf_zarr.utils"


def pickled(values):
    utils = types.SimpleNamespace(ZarrReference=ZarrReference)
    with mock.patch.dict(sys.modules, {"hdmf_zarr": utils, "hdmf_zarr.utils": utils}):
        return pickle.dumps(values, protocol=5)


def to_zarr(source, target, version, *, consolidated=True):
    target, nodes = Path(target), {}

    def copy(node, key):
        attrs = {name: _attr(value, node.file, version) for name, value in node.attrs.items()}
        (target / key).mkdir(parents=True)
        if isinstance(node, h5py.Dataset):
            write = write_array_2 if version == 2 else _write_array_3
            nodes[key] = write(target / key, _values(node), attrs)
            return
        for name in node:
            if isinstance(link := node.get(name, getlink=True), h5py.HardLink):
                copy(node[name], f"{key}/{name}".lstrip("/"))
                continue
            store = f"../{link.filename}.zarr" if isinstance(link, h5py.ExternalLink) else "."
            links = attrs.setdefault("zarr_link" if version == 2 else "_LINKS", [])
            links.append({"name": name, "source": store, "path": link.path})
        group = {".zgroup": {"zarr_format": 2}, ".zattrs": attrs}
        if version == 3:
            group = {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attrs}}
        nodes[key] = _dump(target / key, group)

    with h5py.File(source) as file:
        copy(file, "")
    if consolidated and version == 2:
        files = {f"{k}/{name}".lstrip("/"): x for k in nodes for name, x in nodes[k].items()}
        _dump(target, {".zmetadata": {"metadata": files, "zarr_consolidated_format": 1}})
    elif consolidated:
        members = {key: files["zarr.json"] for key, files in nodes.items()}
        root = members.pop("") | {"consolidated_metadata": {"kind": "inline", "metadata": members}}
        _dump(target, {"zarr.json": root})
    return target


def _dump(folder, files):
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))
    return files


def _attr(value, file, version):
    if isinstance(value, h5py.Reference):
        target = {"source": ".", "path": file[value].name}
        return {"zarr_dtype": "object", "value": target} if version == 2 else {"_REFERENCE": target}
    if isinstance(value, np.floating) and version == 3 and not np.isfinite(value):
        return json.dumps(float(value))
    return np.asarray(value).tolist()


def _values(dataset):
    """With text as str, and references as ZarrReference."""

    def one(item):
        if isinstance(item, h5py.Reference):
            return ZarrReference(source=".", path=dataset.file[item].name)
        return item.decode()

    fields = [(name, dataset.dtype[name].str) for name in dataset.dtype.names or ()]
    values = np.empty(dataset.shape, fields or dataset.dtype.str)  # without h5py's metadata
    values[...] = dataset[()]
    for part in [values[name] for name in values.dtype.names or ()] or [values]:
        if part.dtype.kind == "O":
            for index in np.ndindex(part.shape):
                part[index] = one(part[index])
    return values


def _chunk_shape(values):
    """Several chunks for all but the shortest, with a part of one at the end."""
    return [max(4, len(values) // 7), *(max(n, 1) for n in values.shape[1:])] if values.ndim else []


def _chunks(values):
    """Along the first axis. The last one is padded, as in Zarr."""
    length = _chunk_shape(values)[0]
    for i, start in enumerate(range(0, len(values), length)):
        rows = np.minimum(start + np.arange(length), len(values) - 1)
        yield [str(i), *"0" * (values.ndim - 1)], values[rows]


def _holds_references(values):
    return values.size > 0 and isinstance(values.flat[0], ZarrReference)


def write_array_2(folder, values, attrs):
    dtype, kind, codec = values.dtype, values.dtype.name, None
    fields = [[name, dtype[name].str] for name in dtype.names or ()]
    if dtype.hasobject:
        is_text = not fields and all(isinstance(x, str) for x in values.flat)
        kind, codec = ("str", numcodecs.VLenUTF8()) if is_text else ("object", "pickle")
        if is_text and "specifications" in folder.parts:
            codec = numcodecs.JSON()
    if fields:
        kind = [{"name": name, "dtype": dtype[name].name} for name in dtype.names]
    if not values.ndim:
        kind, values = "scalar", values.reshape(1)
    for index, chunk in _chunks(values):
        if codec is not None:
            chunk = pickled(chunk) if codec == "pickle" else codec.encode(chunk)
        (folder / ".".join(index)).write_bytes(numcodecs.Blosc().encode(chunk))
    filters = codec and [{"id": "pickle"} if codec == "pickle" else codec.get_config()]
    metadata = {
        "zarr_format": 2,
        "shape": values.shape,
        "chunks": _chunk_shape(values),
        "dtype": fields or dtype.str,
        "fill_value": base64.b64encode(bytes(dtype.itemsize)).decode() if fields else 0,
        "order": "C",
        "compressor": numcodecs.Blosc().get_config(),
        "filters": filters,
    }
    return _dump(folder, {".zarray": metadata, ".zattrs": {"zarr_dtype": kind} | attrs})


def _write_array_3(folder, values, attrs):
    paths = np.vectorize(lambda x: x["path"], [object])
    kind, fill, codec = (
        values.dtype.name,
        0,
        {"name": "bytes", "configuration": {"endian": "little"}},
    )
    if names := values.dtype.names:
        attrs["_REFERENCE_FIELDS"] = [x for x in names if _holds_references(values[x])]
        for name in attrs["_REFERENCE_FIELDS"]:
            values[name] = paths(values[name])
        text = {"name": "fixed_length_utf32", "configuration": {"length_bytes": 2048}}
        kinds = {x: text if values[x].dtype.kind == "O" else values[x].dtype.name for x in names}
        values = values.astype([(x, "U512" if kinds[x] is text else kinds[x]) for x in names])
        fields = [{"name": x, "data_type": kinds[x]} for x in names]
        kind = {"name": "struct", "configuration": {"fields": fields}}
        fill = {x: "" if kinds[x] is text else 0 for x in names}
    elif values.dtype.kind == "O":
        attrs["_DTYPE"] = "object_reference" if _holds_references(values) else "str"
        values = paths(values) if _holds_references(values) else values
        kind, fill, codec = "string", "", {"name": "vlen-utf8", "configuration": {}}
    else:
        attrs["_DTYPE"] = kind
    for index, chunk in _chunks(values) if values.ndim else [([], values.reshape(1))]:
        (path := folder.joinpath("c", *index)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            numcodecs.VLenUTF8().encode(chunk) if kind == "string" else chunk.tobytes()
        )
    grain = _chunk_shape(values)
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": kind,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": grain}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": False if kind == "bool" else fill,
        "codecs": [codec],
        "attributes": attrs,
    }
    return _dump(folder, {"zarr.json": metadata})
