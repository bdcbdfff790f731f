"""Workers that die, and a parent that does."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /proc")

#: `convert`, with saves that misbehave. Spawned workers run all of it but the last line.
PROGRAM = """
import os, pathlib, signal, time
import xdims
from xdims.cli.main import main

save = xdims.save

def faulty(data, target, **how):
    name = pathlib.Path(target).stem
    if name == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if name.startswith("slow"):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(60)
    save(data, target, **how)
    if name == "once" and not os.path.exists("died"):
        pathlib.Path("died").touch()
        os.kill(os.getpid(), signal.SIGKILL)

xdims.save = faulty
if __name__ == "__main__":
    main()
"""


def converting(folder, names):
    (folder / "raw").mkdir()
    for name in names:
        (folder / f"raw/{name}.csv").write_text("x\n1\n2\n")
    (folder / "program.py").write_text(PROGRAM)
    command = [sys.executable, "program.py", "convert", "raw", "out", "--to", "csv"]
    return subprocess.Popen(command, cwd=folder, stdout=-1, stderr=-1, text=True)


def soon(condition):
    deadline = time.monotonic() + 50
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return result


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_only_the_file_that_kills_its_worker_fails(tmp_path):
    with converting(tmp_path, ["a", "b", "c", "d", "crash", "once"]) as run:
        summary, errors = run.communicate()
    assert summary.startswith("5 converted, 0 skipped as unchanged, 1 failed"), errors
    assert "crash.csv: its worker died twice" in errors
    assert {x.stem for x in tmp_path.glob("out/*.csv")} == {"a", "b", "c", "d", "once"}


@pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGKILL", -9)])
def test_workers_end_with_convert(tmp_path, name, code):
    with converting(tmp_path, [f"slow{k}" for k in range(6)]) as run:
        pids = soon(lambda: [int(x.stem) for x in tmp_path.glob("*.pid")])
        os.kill(run.pid, getattr(signal, name))
        assert run.wait() == code
        assert pids
        assert soon(lambda: all(map(has_ended, pids)))
