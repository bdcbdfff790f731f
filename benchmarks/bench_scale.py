"""200 sessions on a two-worker cluster, and one second of a large file over HTTP."""

from pathlib import Path

import distributed
import h5py
import scipy.io
import xarray as xr

import xdims
from benchmarks.harness import close, row, within_memory
from benchmarks.recordings import write_nwb
from tests.files.test_remote import Server


def population(session: xr.Dataset) -> xr.DataArray:
    return session.xd.valid_trials().xd.bin_spikes("clicks_on", (0, 1), 0.05).mean("unit")


def sessions(folder: Path) -> None:
    for i in range(200):
        content = xdims.testing.simulated_clicks_session(units=100, seed=i)
        scipy.io.savemat(folder / f"rat{i % 10}_{i}.mat", content)
    size = sum(path.stat().st_size for path in folder.glob("*.mat"))

    def job() -> None:
        study = xdims.open_many(folder, pattern="{animal}_{day}.mat", schema="clicks_session")
        pooled = study.xd.map_sessions(population).xd.concat_trials()
        xdims.save(xdims.trial_average(pooled, "choice"), folder / "average.zarr")

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, **options):
        title = f"Average 200 sessions ({size / 1e9:.1f} GB) on two workers"
        within_memory(title, job, megabytes=1000)


def over_http(folder: Path) -> None:
    write_nwb(path := folder / "large.nwb", 261, range(261))
    with Server(folder) as server, h5py.File(path) as file:
        second = xdims.open(f"{server.url}/large.nwb").signal.sel(time=slice(100, 101)).values
        close(second, file["acquisition/raw/data"][3_000_000:3_030_001] * 1e-6)
        share = server.sent / path.stat().st_size
    verdict = "2%" + ": **missed**" * (share >= 0.02)
    row("Read 1 s of a 1 GB NWB over HTTP", f"{share:.2%} fetched", "", "", "", verdict)


def run(folder: Path) -> None:
    sessions(folder)
    over_http(folder)
