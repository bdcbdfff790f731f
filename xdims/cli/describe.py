"""What `xdims info` prints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdims.clicks.layouts import recognise
from xdims.errors import SchemaError
from xdims.model import ragged
from xdims.model.arrays import is_lazy
from xdims.model.axes import is_neutral
from xdims.schema.builders import KINDS, builder_named

_MAX_ATTRS = 25


def summary(file: str, obj: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    """The root's description, with each other node's under ``groups``. It is strict JSON."""
    if isinstance(obj, xr.Dataset):
        return {"file": file, **_node(obj), "groups": {}}
    nodes = {node.path: node.to_dataset(inherit=False) for node in obj.subtree}
    root = nodes.pop("/")
    groups = {path[1:]: _node(ds) for path, ds in nodes.items() if ds.variables or ds.attrs}
    return {"file": file, **_node(root), "groups": groups}


def _node(ds: xr.Dataset) -> dict[str, Any]:
    rows = ragged.names(ds)
    hidden = ragged.all_members(ds)
    described = {str(k): _variable(ds, k) for k in ds.variables if k not in hidden}
    return {
        "dims": {str(dim): size for dim, size in ds.sizes.items() if dim not in hidden},
        "variables": {
            str(name): described[str(name)] for name in ds.data_vars if name not in hidden
        },
        "coords": {str(name): described[str(name)] for name in ds.coords if name not in hidden},
        "ragged": {name: _ragged(ds, name) for name in rows},
        "attrs": {str(key): _json(value) for key, value in ds.attrs.items()},
    }


def _variable(ds: xr.Dataset, name: Any) -> dict[str, Any]:
    variable = ds.variables[name]
    found = {
        "dims": [str(dim) for dim in variable.dims],
        "shape": list(variable.shape),
        "dtype": "str" if variable.dtype.kind in "UT" else str(variable.dtype),
        "units": _json(variable.attrs.get("units")),
        "lazy": name not in ds.xindexes and is_lazy(variable),
    }
    if name in ds.indexes and variable.size and not ragged.is_entry(name):
        found["span"] = [_json(ds.indexes[name][end]) for end in (0, -1)]
    elif not variable.ndim and not found["lazy"]:
        found["span"] = [_json(variable.values[()])]
    return found


def _ragged(ds: xr.Dataset, name: str) -> dict[str, Any]:
    flat, _, count = ragged.parts(name)
    owner = _variable(ds, count)
    entries = int(ds[count].sum())
    return _variable(ds, flat) | {
        "dims": owner["dims"],
        "shape": owner["shape"],
        "entries": entries,
    }


def _json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _json(item) for key, item in value.items()}
    if value is None or isinstance(value, int | str):
        return value
    return value if isinstance(value, float) and math.isfinite(value) else str(value)


def kinds_in(obj: xr.Dataset | xr.DataTree) -> list[str]:
    """The built-in schemas that would make more of it."""
    nodes = [obj] if isinstance(obj, xr.Dataset) else [node.to_dataset() for node in obj.subtree]
    checks = {kind: builder_named(kind).suits for kind in KINDS}
    return [kind for kind, suits in checks.items() if suits and any(map(suits, nodes))]


def text(found: dict[str, Any], kinds: Sequence[str] = ()) -> str:
    lines = [found["file"], *_node_lines(found)]
    for path, node in found["groups"].items():
        lines += ["", f"group {path}", *_node_lines(node)]
    nodes = (found, *found["groups"].values())
    if _is_clicks_file(found):
        lines += ["", "It looks like a clicks-task session. Open it with --schema clicks_session."]
    elif kinds:
        lines += [
            "",
            *(f"It holds {x.replace('_', ' ')}. Open it with --schema {x}." for x in kinds),
        ]
    elif any(is_neutral(dim) for node in nodes for dim in node["dims"]):
        lines += [
            "",
            "Some axes have no name yet. Name them with --dims VARIABLE=DIM,DIM or --schema.",
        ]
    return "\n".join(lines)


def _is_clicks_file(node: dict[str, Any]) -> bool:
    try:
        recognise({name for part in ("variables", "coords", "ragged") for name in node[part]}, None)
    except SchemaError:
        return False
    return True


def _node_lines(node: dict[str, Any]) -> list[str]:
    lines = []
    for section in ("variables", "coords", "ragged"):
        rows = [_row(name, entry) for name, entry in node[section].items()]
        if rows:
            widths = [min(max(len(row[i]) for row in rows), 40) for i in range(3)]
            lines.append(f"  {section}")
            lines += [
                f"    {name:{widths[0]}}  {dtype:{widths[1]}}  {dims:{widths[2]}}  {notes}".rstrip()
                for name, dtype, dims, notes in rows
            ]
    attrs = list(node["attrs"].items())
    if attrs:
        lines.append("  attrs")
        lines += [f"    {key}: {_short(value)}" for key, value in attrs[:_MAX_ATTRS]]
    if len(attrs) > _MAX_ATTRS:
        lines.append(f"    and {len(attrs) - _MAX_ATTRS} more; --json lists them all")
    return lines


def _row(name: str, entry: dict[str, Any]) -> tuple[str, str, str, str]:
    axes = [f"{dim}: {size}" for dim, size in zip(entry["dims"], entry["shape"], strict=True)]
    notes = [
        f"{entry['entries']} values" if "entries" in entry else "",
        " to ".join(_short(end) for end in entry.get("span", ())),
        f"[{entry['units']}]" if entry["units"] else "",
        "lazy" if entry["lazy"] else "",
    ]
    return name, entry["dtype"], f"({', '.join(axes)})", " ".join(filter(None, notes))


def _short(value: Any) -> str:
    words = f"{value:.8g}" if isinstance(value, float) else " ".join(str(value).split())
    words = "".join(char if char.isprintable() else "?" for char in words[:71])
    return words if len(words) <= 70 else words[:67] + "..."
