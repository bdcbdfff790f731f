"""mat-io, which reads and writes MAT-files."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import threading
from types import ModuleType

from xdims.errors import warn
from xdims.files.overhearing import overheard

#: Hold it to call SciPy's ``savemat``, whose writers all keep an element's size in one place.
WRITING = threading.Lock()


@functools.cache
def import_matio() -> ModuleType:
    import pandas as pd

    # Its import turns on future.infer_string for the whole program. pandas 3 has that on
    # already, and calls the option deprecated.
    inferred = pd.options.future.infer_string if pd.__version__.startswith("2.") else None
    with overheard("pandas._config"):
        import matio
    if inferred is not None:
        pd.options.future.infer_string = inferred
    # In a context of its own, so that the trial does not count against a file's limits.
    if not contextvars.Context().run(_adopt_own_reader):
        warn(
            "This version of mat-io has other internals than xdims knows, so MAT-files before "
            "v7.3 are read without limits on their size, and text that is not ASCII may be cut. "
            "Upgrade xdims, or run: pip install mat-io==1.0.2"
        )
    return matio


def _adopt_own_reader() -> bool:
    """Put `mat5.Reader` in the place of mat-io's private one, if it reads a known file rightly."""
    try:
        from xdims.files import mat5

        usual = mat5.matreader5.VarReader5
    except (ImportError, AttributeError, TypeError):
        return False
    mat5.matreader5.VarReader5 = mat5.Reader
    with contextlib.suppress(Exception), WRITING:
        if mat5.reads_rightly():
            return True
    mat5.matreader5.VarReader5 = usual
    return False
