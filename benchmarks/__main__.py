"""Run each benchmark in a process of its own, and print one Markdown table."""

import importlib
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from benchmarks.harness import row

NAMES = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*"))
LIBRARIES = (
    "numpy xarray pandas dask zarr scipy h5py pynwb pynapple mne spikeinterface pymatreader "
    "pandera distributed"
)


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--here"]:
        warnings.simplefilter("ignore")
        with tempfile.TemporaryDirectory() as folder:
            importlib.import_module(f"benchmarks.bench_{arguments[1]}").run(Path(folder))
        return 0
    if unknown := set(arguments) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    row("Job", "xdims", "Against", "Theirs", "Ratio", "Goal")
    row(*["---"] * 6)
    command = [sys.executable, "-m", "benchmarks", "--here"]
    failed = [name for name in arguments or NAMES if subprocess.call([*command, name])]
    versions = [f"Python {platform.python_version()}"]
    for name in LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    print(f"\n{os.cpu_count()} cores, {platform.system()} {platform.machine()}.", end=" ")
    print(", ".join(versions) + ".")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
