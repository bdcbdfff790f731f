"""What a fresh process imports, which is most of the time that it takes."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import savemat

from xdims.cli.main import main

PROGRAM = """import sys
from xdims.cli.main import main
main(standalone_mode=False)"""
REPORT = "\nprint(*sys.modules, file=sys.stderr)"
NEVER = {"matplotlib", "netCDF4", "pydantic", "pynwb", "rich", "zarr"}


def run(code, *arguments):
    command = [sys.executable, "-c", code + REPORT, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, set(done.stderr.split())


@pytest.fixture
def nwb(tmp_path):
    with h5py.File(path := tmp_path / "session.nwb", "w") as file:
        file.attrs.update(nwb_version="2.7.0", neurodata_type="NWBFile", namespace="core")
        series = file.create_group("acquisition/lfp")
        series.attrs.update(neurodata_type="TimeSeries", namespace="core")
        series.create_dataset("data", data=np.zeros((200_000, 2), "i2")).attrs["unit"] = "volts"
        series.create_dataset("starting_time", data=0.0).attrs.update(rate=1e3, unit="seconds")
    return str(path)


def test_info_imports_only_what_it_uses(nwb):
    said, loaded = run(PROGRAM, "info", nwb)
    assert said == CliRunner().invoke(main, ["info", nwb]).stdout
    assert "h5py" in loaded
    _, by_xarray = run("import sys, xarray")  # older releases bring SciPy themselves
    assert not (loaded - by_xarray) & {*NEVER, "fsspec", "jinja2", "pint", "scipy"}


def test_opening_and_saving_without_a_schema_import_no_other_formats_library(nwb):
    code = "import sys, xdims; xdims.save(xdims.open(sys.argv[1]).head(), sys.argv[1] + '.csv')"
    _, loaded = run(code, nwb)
    assert "h5py" in loaded
    assert not loaded & NEVER


def test_info_still_has_scipy_and_pint_where_it_needs_them(tmp_path):
    savemat(file := tmp_path / "lab.mat", {"depth": np.arange(3.0), "depth_units": "mm"})
    (schema := tmp_path / "lab.yaml").write_text(
        "name: lab\nvariables:\n  depth: {dims: [site], units: m, source_units: mm}\n"
    )
    said, loaded = run(PROGRAM, "info", str(file), "--schema", str(schema))
    assert "[m]" in said
    assert {"pint", "scipy"} <= loaded
