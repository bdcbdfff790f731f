"""Ten times the input may take twelve times as long."""

import pickle
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr

import xdims
from benchmarks.harness import Job, compare
from benchmarks.recordings import noise, trial_structs, write_binary, write_nwb
from tests.readers.recordings import writers


def grows(title: str, prepare: Callable[[int], Job], size: int) -> None:
    larger, smaller = prepare(10 * size), prepare(size)
    # Ten small runs whose results are kept meet as much noise and fresh memory as the large one.
    rivals = {"ten runs on a tenth": lambda: [smaller() for _ in range(10)]}
    compare(
        title.format(f"{10 * size:,}"), larger, rivals, goal=1 / 1.2, agree=lambda *_: None, turns=5
    )


def arrays(count: int) -> dict[str, np.ndarray]:
    return {f"x{i}": np.arange(3.0) + i for i in range(count)}


def write_hdf5(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        file.update(arrays(count))


def table(rows: int) -> pd.DataFrame:
    values = np.random.default_rng(0).random((rows, 4)).round(4)
    return pd.DataFrame(values, columns=list("wxyz")).assign(time=np.arange(rows) / 50, state="run")


def saved(path: Path, rows: int) -> None:
    xdims.save(xr.Dataset({"x": (("time", "channel"), noise(rows, 64))}), path)


READERS = {
    "a `.mat` of {} tiny arrays": (".mat", 5000, lambda p, n: scipy.io.savemat(p, arrays(n))),
    "a `.mat` of {} structs": (
        ".mat",
        5000,
        lambda p, n: scipy.io.savemat(p, {"t": trial_structs(n)}),
    ),
    "a pickle of {} arrays": (".pkl", 1000, lambda p, n: p.write_bytes(pickle.dumps(arrays(n)))),
    "an `.npz` of {} arrays": (".npz", 500, lambda p, n: np.savez(p, **arrays(n))),
    "HDF5 of {} arrays": (".h5", 100, write_hdf5),
    "a CSV of {} rows": (".csv", 20_000, lambda p, n: table(n).to_csv(p, index=False)),
    "an xlsx of {} rows": (".xlsx", 1000, lambda p, n: table(n).to_excel(p, index=False)),
    "Parquet of {} rows": (".parquet", 100_000, lambda p, n: table(n).to_parquet(p)),
    "Zarr of {} samples": (".zarr", 300_000, saved),
    "netCDF of {} samples": (".nc", 100_000, saved),
    "NWB of {} s": (".nwb", 5, lambda p, n: write_nwb(p, n, range(n))),
    "EDF of {} s": (".edf", 100, lambda p, n: writers.edf(p, {1000: noise(n * 1000, 16)})),
    "Open Ephys of {} s": ("", 100, lambda p, n: writers.open_ephys(p, noise(n * 1000, 64), 1000)),
}


def run(folder: Path) -> None:
    def binning(trials: int, units: int) -> Job:
        rng = np.random.default_rng(0)
        spikes = [np.sort(rng.uniform(0, 2 * trials, 20 * trials)) for _ in range(units)]
        return lambda: xdims.bin_spikes(spikes, 2.0 * np.arange(trials), (0, 1), 0.02)

    def duration(seconds: int) -> Job:
        options = write_binary(path := folder / f"{seconds}.bin", seconds * 128e3, 64, 1000)
        return lambda: xdims.ecog.psd(xdims.open(path, **options), method="hann").compute()

    def sessions(count: int) -> Job:
        (study := folder / f"study{count}").mkdir()
        for i in range(count):
            scipy.io.savemat(study / f"{i}.mat", xdims.testing.simulated_clicks_session(seed=i))

        def job() -> xr.Dataset:
            tree = xdims.open_many(study, schema="clicks_session")
            counts = tree.xd.map_sessions(
                lambda s: s.xd.bin_spikes("clicks_on", (0, 1), 0.05).mean("unit")
            )
            return xdims.trial_average(xdims.concat_trials(counts), "choice")

        return job

    grows("Pool {} sessions", sessions, 10)
    grows("Bin {} trials", lambda n: binning(n, 100), 500)
    grows("Bin {} units", lambda n: binning(500, n), 100)
    grows("Spectrum of {} s", duration, 200)
    for number, (title, (suffix, size, write)) in enumerate(READERS.items()):

        def loading(
            count: int, stem: str = f"{number}-", suffix: str = suffix, write: Callable = write
        ) -> Job:
            write(path := folder / f"{stem}{count}{suffix}", count)
            return lambda: xdims.open(path).load()

        grows(f"Load {title}", loading, size)
