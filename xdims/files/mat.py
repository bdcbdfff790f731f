"""mat-io, which reads and writes MAT-files."""

from __future__ import annotations

import functools
from typing import Any

from xdims.files.overhearing import overheard


@functools.cache
def import_matio() -> Any:
    import pandas  # noqa: F401

    with overheard("pandas._config"):  # it sets a deprecated option
        import matio
    from xdims.files import mat5

    mat5.matreader5.VarReader5 = mat5.Reader
    return matio
