"""FIF files, which hold a continuous recording, epochs or averages."""

from __future__ import annotations

import io
import os
import struct
import tempfile
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from xdims.errors import FormatError, listing, warn
from xdims.files import gzipped
from xdims.files.source import Source

if TYPE_CHECKING:
    import mne

_BLOCK_START = 104
_AVERAGE, _ASPECT = 104, 105
#: By FIFF's codes for blocks. 119 was recorded with MaxShield.
_KINDS = {
    "a recording": (102, 112, 119),
    "epochs": (373, 122),
    "averages": (_AVERAGE,),
}


def read(source: Source) -> mne.io.BaseRaw | mne.BaseEpochs | list[mne.Evoked]:
    """Projections that were not applied stay so."""
    import mne

    is_zipped = gzipped.is_zipped(source)
    content = gzipped.content(source) if is_zipped or not _is_named(source) else None
    with source.open() if content is None else io.BytesIO(content) as file:
        blocks = _blocks(file)
    kinds = [kind for kind, codes in _KINDS.items() if blocks.keys() & codes]
    if not kinds:
        raise FormatError(
            "this FIF file holds no recording, epochs or averages. Read it with MNE: "
            "mne.what(path) tells what it is."
        )
    left_out = kinds[1:]
    if kinds[0] == "averages" and blocks[_ASPECT] > blocks[_AVERAGE]:
        left_out = ["all but the first aspect of each average, such as its standard error"]
    if left_out:
        warn(f"MNE leaves out what else it holds: {listing(left_out)}.")

    if kinds[0] == "a recording":
        given = source.given if _is_named(source) else io.BytesIO(content or b"")
        return mne.io.Raw(given, "yes", preload=not _is_named(source), verbose="warning")
    with tempfile.TemporaryDirectory() as folder:  # these are read only by a path
        path = source.given
        # MNE seeks slowly in gzip, but finds the further parts of epochs only beside the first.
        if content is not None and (kinds[0] == "averages" or not _is_named(source)):
            path = os.path.join(folder, "copy.fif")
            Path(path).write_bytes(content)
        if kinds[0] == "epochs":
            return mne.read_epochs(path, proj=False, preload=content is not None, verbose="warning")
        return mne.read_evokeds(path, proj=False, allow_maxshield="yes", verbose="warning")


def _is_named(source: Source) -> bool:
    """Whether MNE can open it by its path: it goes by the suffix."""
    suffix = Path(source.given).suffix
    return bool(suffix) and (suffix == ".gz") == gzipped.is_zipped(source)


def _blocks(file: BinaryIO) -> Counter[int]:
    """How many blocks of each kind there are.

    MNE would follow the chain of tags for ever if damage has closed it to a ring.
    """
    blocks: Counter[int] = Counter()
    seen, at, end = set(), 0, file.seek(0, os.SEEK_END)
    while 0 <= at <= end - 16:
        file.seek(at)
        kind, size, link = struct.unpack(">i4x2i", file.read(16))
        if at in seen or not 0 <= size <= end - at - 16:
            raise FormatError(f"it is truncated or damaged at byte {at:,}. Copy it again.")
        if kind == _BLOCK_START:
            blocks[int.from_bytes(file.read(4))] += 1
        seen.add(at)
        at = link or at + 16 + size
    return blocks
