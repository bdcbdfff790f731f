"""Simulated recordings for the benchmarks."""

import datetime as dt
from pathlib import Path

import h5py
import numpy as np
import pynwb


def noise(samples: int, channels: int) -> np.ndarray:
    """16-bit samples that compress about as badly as real ones."""
    block = np.random.default_rng(0).normal(0, 60, (min(samples, 100_003), channels))
    return np.resize(block.astype(np.int16), (samples, channels))


def write_nwb(path: Path, seconds: int, filled: range) -> None:
    """64 channels at 30 kHz with 800 trials. Only the ``filled`` seconds take up disk."""
    file = pynwb.NWBFile("simulated", "bench", dt.datetime(2024, 1, 1, tzinfo=dt.UTC))
    group = file.create_electrode_group("shank", "one", "CA1", file.create_device("probe"))
    for _ in range(64):
        file.add_electrode(group=group, location="CA1")
    for start in np.linspace(0, seconds - 2, 800):
        file.add_trial(start, start + 1)
    data = pynwb.H5DataIO(shape=(seconds * 30_000, 64), dtype=np.int16, chunks=(8192, 64))
    region = file.create_electrode_table_region(list(range(64)), "all")
    series = pynwb.ecephys.ElectricalSeries(
        name="raw", data=data, electrodes=region, rate=30e3, conversion=1e-6
    )
    file.add_acquisition(series)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    second = noise(30_000, 64)
    with h5py.File(path, "r+") as raw:
        for i in filled:
            raw["acquisition/raw/data"][i * 30_000 : (i + 1) * 30_000] = second + i % 7


def write_binary(path: Path, nbytes: float, channels: int, fs: int) -> dict:
    """Write bare samples, and return the options that open them."""
    block = noise(20_011, channels)
    with path.open("wb") as file:
        for i in range(round(nbytes / block.nbytes)):
            file.write(block + i % 7)
    return {"dtype": "int16", "n_channels": channels, "fs": fs, "gain": 1e-6}


def trial_structs(count: int) -> np.ndarray:
    """A struct array with scalars, text, vectors of unequal length and a matrix."""
    rng = np.random.default_rng(0)
    names = ("choice", "rt", "gamma", "side", "left", "right", "position")
    rows = [
        (
            i % 2 * 1.0,
            *rng.random(2),
            "LR"[i % 2],
            *(rng.random((1, n)) for n in rng.integers(2, 30, 2)),
            rng.random((3, 4)),
        )
        for i in range(count)
    ]
    return np.array(rows, [(name, object) for name in names])
