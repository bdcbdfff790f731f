"""Importing xdims may take 1.3 times as long as importing xarray."""

import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Job, compare


def importing(module: str) -> Job:
    return lambda: subprocess.check_call([sys.executable, "-c", f"import {module}"])


def run(folder: Path) -> None:
    rivals = {"`import xarray`": importing("xarray")}
    compare("`import xdims`", importing("xdims"), rivals, goal=1 / 1.3, turns=11)
