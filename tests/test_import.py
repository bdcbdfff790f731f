import subprocess
import sys

import xdims


def test_importing_loads_no_library_beyond_xarray():
    code = (
        "import sys, xarray; before = set(sys.modules); import xdims\n"
        "new = {name.partition('.')[0] for name in set(sys.modules) - before}\n"
        "print(*new - set(sys.stdlib_module_names))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert set(loaded.split()) == {"lazy_loader", "xdims"}


def test_every_public_name_resolves_and_is_documented():
    for name in xdims.__all__:
        assert getattr(xdims, name).__doc__
