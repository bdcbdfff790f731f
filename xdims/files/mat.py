"""mat-io, which reads and writes MAT-files."""

from __future__ import annotations

import functools
import warnings
from typing import Any


@functools.cache
def import_matio() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_string")  # it sets a deprecated pandas option
        import matio
    from xdims.files import mat5

    mat5.matreader5.VarReader5 = mat5.Reader
    return matio
