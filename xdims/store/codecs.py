"""Arrays of any dtype as arrays that Zarr and netCDF hold, and back."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xdims.errors import FormatError
from xdims.store import tagged

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UNSAFE_TEXT = re.compile("[\0\ud800-\udfff]")

Record = dict[str, Any]


@dataclass(frozen=True)
class Encoded:
    """``data`` is numeric, or an object array of text. ``record`` says how to undo it."""

    data: Any
    record: Record
    attrs: dict[str, str] = field(default_factory=dict)  # so that plain xarray decodes it too


def is_safe_text(text: str) -> bool:
    """Whether UTF-8 and C strings keep it: no NUL and no lone surrogate."""
    return _UNSAFE_TEXT.search(text) is None


def encode(data: Any, format: str) -> Encoded:
    """Lazy numbers and times stay lazy; text is loaded."""
    dtype = data.dtype
    if isinstance(dtype, pd.api.extensions.ExtensionDtype):
        inner = encode(_plain_array(data), format)
        return Encoded(inner.data, inner.record | {"pandas": tagged.pack(dtype)}, inner.attrs)
    record: Record = {"dtype": "T" if dtype.kind == "T" else dtype.str}
    if dtype.kind in "OUST":
        return _encode_text(np.asarray(data), record, format)
    double_bytes = 16 if dtype.kind == "c" else 8
    is_extended = dtype.char in "gG" and dtype.itemsize > double_bytes
    if dtype.kind == "V" or is_extended:
        raise FormatError(
            f"the dtype {dtype} cannot be stored. Split records into variables, and cast "
            "extended precision to float64."
        )
    data = data.astype(dtype.newbyteorder("="), copy=False)
    if dtype.kind in "mM":
        unit = _TIME_UNITS[np.datetime_data(dtype)[0]]
        if dtype.kind == "M":
            attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        else:
            attrs = {"units": unit, "dtype": dtype.name}
        return Encoded(data.astype(np.int64), record | {"codec": "ticks"}, attrs)
    if format == "netcdf" and dtype.kind == "b":
        return Encoded(data.astype(np.int8), record, {"dtype": "bool"})
    if format != "zarr" and dtype.char == "e":
        return Encoded(data.astype(np.float32), record)
    if format == "netcdf" and dtype.kind == "c":
        return Encoded(np.stack([data.real, data.imag], axis=-1), record | {"codec": "pairs"})
    return Encoded(data, record)


def _plain_array(array: pd.api.extensions.ExtensionArray) -> np.ndarray:
    """A pandas array as the NumPy array that a reader without xdims would want to see."""
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return np.asarray(array.tz_convert(None))
    missing = np.asarray(pd.isna(array))
    items = np.array(array.astype(object), dtype=object)
    items[missing] = None
    inner = getattr(array.dtype, "categories", array).dtype
    numeric = np.dtype(getattr(inner, "numpy_dtype", inner)) if inner.kind in "biuf" else None
    if numeric is not None and not missing.any():
        return items.astype(numeric)
    if numeric is not None and all(float(item) == item for item in items[~missing]):
        return items.astype(np.float64)
    return items


def _encode_text(values: np.ndarray, record: Record, format: str) -> Encoded:
    items = values.ravel().tolist()
    if values.dtype.kind == "S":
        items = [item.decode("latin-1") for item in items]
    if values.dtype.kind == "T" and hasattr(values.dtype, "na_object"):
        record["na_object"] = tagged.pack(values.dtype.na_object)
    texts = [item for item in items if type(item) is str]
    others = {tagged.dumps(tagged.pack(item)) for item in items if type(item) is not str}
    is_gap = others <= {"null", '{"float":"nan"}', '{"missing":"NA"}'}
    joined = "".join(texts)
    # MATLAB counts characters in UTF-16, and its readers disagree on those that take two.
    is_safe = is_safe_text(joined) and (format != "mat" or max(joined, default="") < "\U00010000")
    if len(others) > 1 or not is_gap or not is_safe:
        record["codec"] = "json"
        items = [tagged.dumps(tagged.pack(item)) for item in items]
    else:
        record["codec"] = "text"
        if others:
            marker, used = "", set(texts)
            while marker in used:
                marker += "<NA>"
            record["missing"] = [marker, json.loads(others.pop())]
            items = [item if type(item) is str else marker for item in items]
    return Encoded(np.fromiter(items, object, len(items)).reshape(values.shape), record)


def decoded_dtype(record: Record) -> np.dtype:
    if "na_object" in record:
        return np.dtypes.StringDType(na_object=tagged.unpack(record["na_object"]))
    return np.dtype(record["dtype"])


def decode(block: np.ndarray, record: Record) -> np.ndarray:
    """Undo `encode` on any part of an array, short of making it a pandas array."""
    dtype, codec = decoded_dtype(record), record.get("codec")
    if codec == "pairs":
        values = np.empty(block.shape[:-1], dtype)
        values.real, values.imag = block[..., 0], block[..., 1]
        return values
    if codec not in ("text", "json"):
        return block.astype(dtype, copy=False)
    items = [x.decode() if isinstance(x, bytes) else x for x in block.ravel().tolist()]
    if codec == "json":
        try:
            items = [tagged.unpack(json.loads(item)) for item in items]
        except json.JSONDecodeError as error:
            raise FormatError(
                f"another program wrote {error.doc[:40]!r} into a variable whose values are "
                "stored as JSON. Write it there with double quotes around it."
            ) from None
    elif "missing" in record:
        marker, gap = record["missing"][0], tagged.unpack(record["missing"][1])
        items = [gap if item == marker else item for item in items]
    if dtype.kind == "S":
        items = [item.encode("latin-1") for item in items]
    if dtype.kind in "US" and max(map(len, items), default=0) > dtype.itemsize // dtype.alignment:
        dtype = np.dtype(dtype.kind)  # another program has made some of it longer
    return np.fromiter(items, object, len(items)).astype(dtype).reshape(block.shape)


def to_pandas(values: np.ndarray, record: Record) -> pd.api.extensions.ExtensionArray:
    dtype = tagged.unpack(record["pandas"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.array(values).tz_localize("UTC").tz_convert(dtype.tz)
    if isinstance(dtype, pd.CategoricalDtype):
        code_of = {label: code for code, label in enumerate(dtype.categories)}
        gaps = np.asarray(pd.isna(values))
        codes = [-1 if gap else code_of[x] for x, gap in zip(values.tolist(), gaps, strict=True)]
        return pd.Categorical.from_codes(codes, dtype=dtype)
    return pd.array(values, dtype=dtype)
