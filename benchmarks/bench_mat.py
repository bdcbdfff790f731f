"""MAT-files: many small structs, and one large array."""

from pathlib import Path

import numpy as np
import pymatreader
import scipy.io
import xarray as xr

import xdims
from benchmarks.harness import close, compare
from benchmarks.recordings import trial_structs


def run(folder: Path) -> None:
    path = folder / "trials.mat"
    scipy.io.savemat(path, {"trials": trial_structs(5000)}, do_compression=True)
    compare(
        "Open a v7 `.mat` of 5,000 structs",
        lambda: xdims.open(path),
        {"`scipy.io.loadmat`": lambda: scipy.io.loadmat(path)},
        goal=1 / 1.5,
        agree=lambda ds, raw: close(ds["trials.left_flat"], np.hstack(raw["trials"]["left"][0])[0]),
        turns=9,
    )
    path = folder / "large.mat"
    values = np.random.default_rng(0).random((2_000_000, 64))
    xdims.save(xr.Dataset({"lfp": (("time", "channel"), values)}), path, version="7.3")
    del values
    second = slice(1_000_000, 1_001_000)
    compare(
        "Read one slice of a 1 GB v7.3 `.mat`",
        lambda: xdims.open(path, variables="lfp").lfp[second].values,
        {"pymatreader": lambda: pymatreader.read_mat(path, ["lfp"])["lfp"][second]},
        goal=20,
        turns=3,
    )
