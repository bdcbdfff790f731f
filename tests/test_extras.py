"""With no extra installed, the core works, and the rest says what to install."""

import subprocess
import sys

SCRIPT = """
import socket, sys
extras = "aiohttp distributed hypothesis matplotlib mne neo openpyxl pyarrow pynapple pynwb tables"
extras += " python_calamine pyxdf"
sys.modules.update(dict.fromkeys(extras.split()))
import numpy as np, xdims
from click.testing import CliRunner
from xdims.cli.main import main

def refused(extra, job):
    try:
        job()
    except xdims.XdimsError as error:
        assert f"pip install 'xdims[{extra}]'" in str(error), error
    else:
        raise AssertionError(extra)

def command(line):
    return CliRunner().invoke(main, line)

assert command("demo .").exit_code == 0
ds = xdims.open("simulated.zarr")
for suffix in ("nc", "mat"):
    xdims.save(ds, f"copy.{suffix}")
    assert xdims.open(f"copy.{suffix}").spikes.equals(ds.spikes)
table = ds.spikes.isel(trial=0, unit=0, drop=True)
xdims.save(table, "table.csv")
assert xdims.open("table.csv").spikes.values.tolist() == table.values.tolist()

session = xdims.from_dict(xdims.testing.simulated_clicks_session(), schema="clicks_session")
refused("plot", lambda: xdims.plot.psth(ds.spikes))
refused("mne", lambda: xdims.bridges.to_mne(table))
refused("mne", lambda: xdims.open("copy.mat", format="mne"))
refused("neo", lambda: xdims.open("copy.mat", format="neo"))
refused("xlsx", lambda: xdims.open("copy.mat", format="xlsx"))
refused("pynapple", lambda: xdims.bridges.to_pynapple(table))
refused("parquet", lambda: xdims.save(table, "table.parquet"))
refused("nwb", lambda: xdims.save(table, "table.nwb"))
with socket.create_server(("127.0.0.1", 0)) as server:
    refused("http", lambda: xdims.open(f"http://127.0.0.1:{server.getsockname()[1]}/a.nwb"))
refused("testing", lambda: xdims.testing.datasets("ecog_grid"))
tables = xdims.clicks.session_data(session)
refused("hdfstore", lambda: xdims.clicks.save_session_data(**tables, filepath="tables.h5"))
assert "xdims[cluster]" in command("convert copy.nc again.zarr --workers 2").output
assert "xdims[plot]" in command("plot copy.nc -o a.png").output
"""


def test_without_extras(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
