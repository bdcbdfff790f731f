"""Warning filters belong to the whole process, so code that runs in threads leaves them alone."""

import ast
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import numpy as np
import pytest
import xarray as xr

import xdims
from xdims.files.overhearing import overheard


def test_only_the_listening_thread_is_overheard():
    say = mne.utils.warn
    with mne.use_log_level("warning"):
        with overheard("mne.utils") as messages, ThreadPoolExecutor(1) as pool:
            say("here")
            with pytest.raises(RuntimeWarning, match="there"):
                pool.submit(say, "there").result()
        with pytest.warns(RuntimeWarning, match="later"):
            say("later")
    assert messages == ["here"]


def test_only_the_command_line_and_the_nwb_writer_change_filters():
    root, changes = (
        Path(xdims.__file__).parent,
        {"catch_warnings", "simplefilter", "filterwarnings"},
    )
    found = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in changes
    }
    assert found <= {"cli/main.py", "exporters/nwb/__init__.py"}


@pytest.mark.parametrize("dtype", ["int16", "float32", "bool"])
def test_complex_casts_need_no_filter(dtype):
    schema = {"variables": {"x": {"dtype": dtype}}}
    ds = xr.Dataset({"x": ("n", np.array([0, 1], complex))}).chunk(1)
    assert xdims.coerce(ds, schema).x.values.tolist() == [0, 1]
    with pytest.raises(xdims.SchemaError, match="would change"):
        xdims.coerce(ds + 1j, schema).compute()
