"""Read a gzip dataset of HDF5 without the library's filters.

h5py inflates on one thread, under its lock. Here it only hands over the stored chunks, and
libdeflate inflates them outside that lock, so that tasks run side by side.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from xdims.files.lazy import Region

if TYPE_CHECKING:
    import h5py

_GZIP, _SHUFFLE = 1, 2  # HDF5's numbers for these filters
#: Smaller chunks cost more in Python than they save.
_WORTH_IT_BYTES = 2**13
#: Small chunks are unshuffled together, since each call of NumPy's makes threads wait.
_BATCH_BYTES = 2**22


def filters_of(dataset: h5py.Dataset) -> list[tuple[int, bytes]]:
    """Their numbers and names, in the order in which they were applied."""
    layout = dataset.id.get_create_plist()
    return [(code, name) for code, *_, name in map(layout.get_filter, range(layout.get_nfilters()))]


def read(dataset: h5py.Dataset, region: Region) -> np.ndarray:
    """``dataset[region]``, where ``region`` is a box with explicit ends."""
    filters = _known_filters(dataset)
    if filters is None:
        return dataset[region]
    sizes, is_shuffled = dataset.chunks, _SHUFFLE in filters
    values = np.empty([part.stop - part.start for part in region], dataset.dtype)
    firsts, *others = [
        range(part.start - part.start % size, part.stop, size)
        for part, size in zip(region, sizes, strict=True)
    ]
    kept = [
        slice(part.start - starts.start, part.stop - starts.start)
        for part, starts in zip(region[1:], others, strict=True)
    ]
    for first in firsts:
        low, high = max(region[0].start, first), min(region[0].stop, first + sizes[0])
        out = values[low - region[0].start : high - region[0].start]
        corners = list(itertools.product([first], *others))
        stack = _stacked(dataset, corners, slice(low - first, high - first), is_shuffled)
        if stack is None:
            out[...] = dataset[low:high, *region[1:]]
        else:
            out[...] = _side_by_side(stack, list(map(len, others)))[:, *kept]
    return values


def _known_filters(dataset: h5py.Dataset) -> list[int] | None:
    """Its filters, if undoing them gives bytes that NumPy reads as they are."""
    import h5py

    sizes, dtype = dataset.chunks, dataset.dtype
    if not sizes or dtype.kind not in "iuf" or math.prod(sizes) * dtype.itemsize < _WORTH_IT_BYTES:
        return None
    filters = [code for code, _ in filters_of(dataset)]
    # HDF5 also has such types as 12 bits within 16, which only the library converts.
    is_plain = dataset.id.get_type() == h5py.h5t.py_create(dtype)
    return filters if is_plain and filters in ([_GZIP], [_SHUFFLE, _GZIP]) else None


def _stacked(
    dataset: h5py.Dataset, corners: list[tuple[int, ...]], rows: slice, is_shuffled: bool
) -> np.ndarray | None:
    """Those rows of each chunk, one chunk after the other."""
    sizes, dtype = dataset.chunks, dataset.dtype
    nbytes = math.prod(sizes) * dtype.itemsize
    step, parts = max(_BATCH_BYTES // nbytes, 1), []
    for start in range(0, len(corners), step):
        chunks = _inflated(dataset, corners[start : start + step], nbytes)
        if chunks is None:
            return None
        if is_shuffled:
            planes = np.moveaxis(chunks.reshape(-1, dtype.itemsize, *sizes), 1, 0)
            parts.append(_unshuffled(planes[:, :, rows], dtype))
        else:
            part = chunks.view(dtype).reshape(-1, *sizes)[:, rows]
            parts.append(part if step >= len(corners) else part.copy())  # lets go of other rows
    return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=dtype)


def _side_by_side(stack: np.ndarray, counts: list[int]) -> np.ndarray:
    """The chunks as one array, given how many lie along each axis but the first."""
    if len(stack) == 1:
        return stack[0]
    rows, *sizes = stack.shape[1:]
    # Chunks are often a few channels wide. NumPy moves such a row far quicker as one item.
    width = sizes[-1] * stack.itemsize
    items = stack.view(f"u{width}" if width in (1, 2, 4, 8) else f"V{width}")
    grid = items.reshape(*counts, *items.shape[1:])
    axes = len(counts)
    order = [axes, *itertools.chain(*((k, axes + 1 + k) for k in range(axes)))]
    shape = [count * size for count, size in zip(counts, sizes, strict=True)]
    joined = np.ascontiguousarray(grid.transpose(order)).reshape(rows, -1)
    return joined.view(stack.dtype).reshape(rows, *shape)


def _inflated(
    dataset: h5py.Dataset, corners: list[tuple[int, ...]], nbytes: int
) -> np.ndarray | None:
    """The bytes of these chunks. None if one was never written, skipped a filter or is damaged:
    the library knows what each of those means."""
    import deflate

    try:
        stored = list(map(dataset.id.read_direct_chunk, corners))
        if any(skipped for skipped, _ in stored):
            return None
        contents = [deflate.zlib_decompress(content, nbytes) for _, content in stored]
    except (OSError, RuntimeError, ValueError, deflate.DeflateError):
        return None
    if any(len(content) != nbytes for content in contents):
        return None
    return np.frombuffer(contents[0] if len(contents) == 1 else b"".join(contents), np.uint8)


def _unshuffled(planes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """``planes[k]`` holds byte k of every value."""
    if dtype.itemsize == 2 and np.little_endian:  # words are several times as fast as bytes
        words = np.left_shift(planes[1], 8, dtype=np.uint16, order="C")
        words |= planes[0]
        return words.view(dtype)
    values = np.empty((*planes.shape[1:], dtype.itemsize), np.uint8)
    for k, plane in enumerate(planes):
        values[..., k] = plane
    return values.view(dtype)[..., 0]
