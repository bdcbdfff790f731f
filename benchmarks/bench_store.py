"""Writing and reading Zarr, and converting more than fits in memory."""

import shutil
from pathlib import Path

import numpy as np
import xarray as xr

import xdims
from benchmarks.harness import close, compare, row, within_memory
from benchmarks.recordings import noise, write_binary


def size(store: Path) -> int:
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def convert(folder: Path) -> None:
    nbytes = min(10e9, shutil.disk_usage(folder).free / 3)
    options = write_binary(folder / "long.bin", nbytes, 256, 30_000)
    within_memory(
        f"Convert {nbytes / 1e9:.0f} GB to Zarr",
        lambda: xdims.save(
            xdims.open(folder / "long.bin", scaled=False, **options), folder / "long.zarr"
        ),
        megabytes=1000,
    )
    (folder / "long.bin").unlink()
    shutil.rmtree(folder / "long.zarr")


def run(folder: Path) -> None:
    convert(folder)
    values = noise(3_906_250, 64)
    ds = xr.Dataset(
        {"signal": (("time", "channel"), values)}, {"time": np.arange(len(values)) / 30e3}
    )
    ours, theirs = folder / "ours.zarr", folder / "theirs.zarr"
    compare(
        "Save 500 MB of 16-bit signal",
        lambda: xdims.save(ds, ours, overwrite=True),
        {'`ds.chunk("auto").to_zarr()`': lambda: ds.chunk("auto").to_zarr(theirs, mode="w")},
        goal=3,
        agree=lambda *_: xr.testing.assert_equal(xr.open_zarr(ours), xr.open_zarr(theirs)),
    )
    sizes = [size(store) / 1e6 for store in (ours, theirs)]
    verdict = "no larger" + ": **missed**" * (sizes[0] > sizes[1])
    row("Size of that store", f"{sizes[0]:.0f} MB", "the same", f"{sizes[1]:.0f} MB", "", verdict)
    files = [sum(path.is_file() for path in store.rglob("*")) for store in (ours, theirs)]
    verdict = "at most 40 a GB" + ": **missed**" * (files[0] > 40 * ds.nbytes / 1e9)
    row("Files in that store", str(files[0]), "the same", str(files[1]), "", verdict)
    opened, default = xdims.open(ours).signal, xr.open_zarr(theirs).signal
    compare(
        "Read 1 s from that open store",
        lambda: opened.sel(time=slice(50, 51)).values,
        {"xarray's default store": lambda: default.sel(time=slice(50, 51)).values},
        goal=20,
        agree=close,
        turns=15,
    )
