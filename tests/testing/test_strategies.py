import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xdims
from xdims.schema.loading import builtin_files

OWN = {
    "dims": {"trial": {}, "space": {"size": 2}, "spare": {}},
    "variables": {
        "x": {"dims": ["trial", "space"], "dtype": "float32", "min": 0.1, "max": 0.3, "units": "m"},
        "n": {"dims": ["trial"], "dtype": "uint8", "increasing": True, "max": 3},
        "when": {"dims": ["trial"], "dtype": "datetime", "unique": True},
        "z": {"dtype": "complex", "required": False},
    },
    "coords": {
        "side": {"dims": ["trial"], "allowed": ["L", "R"], "dtype": "category"},
        "note": {"dims": ["trial"], "dtype": "str"},
        "ok": {"dims": [], "dtype": "bool"},
    },
    "attrs": {"rig": {"type": "int", "min": 1}, "tags": {"type": "list"}, "who": {}},
    "extra": "forbid",
}


@pytest.mark.parametrize("schema", [*builtin_files(), OWN])
@settings(max_examples=12)
@given(st.data())
def test_what_is_drawn_is_valid(schema, data):
    ds = data.draw(xdims.testing.datasets(schema))
    assert xdims.check(ds, schema, deep=True).problems == ()
    once = xdims.coerce(ds, schema)
    xr.testing.assert_identical(xdims.coerce(once, schema), once)
