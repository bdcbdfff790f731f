"""Spectrograms and spatial measures of a 16 × 16 grid."""

from pathlib import Path

import numpy as np
import scipy.signal
import xarray as xr

import xdims
from benchmarks.harness import compare, within_memory
from benchmarks.recordings import write_binary
from xdims import ecog


def stored_spectrogram(folder: Path) -> None:
    options = write_binary(folder / "grid.bin", 4e9, 256, 1000)

    def job() -> None:
        grid = xdims.open(folder / "grid.bin", schema="ecog_grid", shape=(16, 16), **options)
        xdims.save(ecog.spectrogram(grid, method="hann"), folder / "power.zarr")

    within_memory("Store the spectrogram of 4 GB", job, megabytes=1000)


def hann() -> None:
    values = np.random.default_rng(0).standard_normal((120_000, 16, 16), np.float32)
    grid = xr.DataArray(values, {"time": np.arange(len(values)) / 1000}, ("time", "AP", "ML"))
    rows = np.ascontiguousarray(values.transpose(1, 2, 0))  # the order that suits SciPy

    def with_scipy() -> np.ndarray:
        return scipy.signal.spectrogram(rows, 1000, "hann", 1000, 500)[2].transpose(3, 0, 1, 2)

    compare(
        "Hann spectrogram of a grid, 2 min",
        lambda: ecog.spectrogram(grid, method="hann"),
        {"`scipy.signal.spectrogram`": with_scipy},
        goal=1,
        agree=lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-6),
    )


def moran() -> None:
    maps = np.random.default_rng(0).standard_normal((10_000, 16, 16))
    maps[:, 3, 4] = np.nan
    places = np.indices((16, 16)).reshape(2, -1)
    weights = (np.abs(places[:, :, None] - places[:, None]).max(axis=0) == 1).astype(float)

    def one(values: np.ndarray) -> float:
        present = ~np.isnan(values)
        z, own = values[present] - values[present].mean(), weights[present][:, present]
        return len(z) / own.sum() * (z @ own @ z) / (z @ z)

    compare(
        "Moran's I of 10,000 maps",
        lambda: ecog.moran_i(maps),
        {"a loop over maps": lambda: [one(values.ravel()) for values in maps]},
        goal=20,
        turns=3,
    )


def run(folder: Path) -> None:
    stored_spectrogram(folder)
    hann()
    moran()
