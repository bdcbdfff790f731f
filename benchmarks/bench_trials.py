"""Binning, smoothing and cutting around events."""

from pathlib import Path

import mne
import numpy as np
import pynapple
import xarray as xr

import xdims
from benchmarks.harness import close, compare

EVENTS = 2 + 2.5 * np.arange(800)


def trains(units: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [np.sort(rng.uniform(0, 2005, 20_000)) for _ in range(units)]


def same_counts(ours: xr.DataArray, theirs: np.ndarray) -> None:
    """pynapple rounds times to a nanosecond, which moves the odd spike over an edge."""
    assert np.count_nonzero(ours.transpose("unit", ...).values != theirs) < 20


def binning() -> None:
    spikes = trains(1000)
    group = pynapple.TsGroup({unit: pynapple.Ts(times) for unit, times in enumerate(spikes)})
    windows = pynapple.IntervalSet(EVENTS - 0.5, EVENTS + 1.5)
    compare(
        "Bin 20 million spikes",
        lambda: xdims.bin_spikes(spikes, EVENTS, (-0.5, 1.5), 0.01),
        {"`pynapple.build_tensor`": lambda: pynapple.build_tensor(group, windows, 0.01)},
        goal=15,
        agree=same_counts,
        turns=3,
    )


def rates() -> None:
    spikes, events, times = trains(200), EVENTS[::200], np.arange(-0.5, 1.5, 0.02)

    def loop(reach: float) -> np.ndarray:
        out = np.empty((len(events), len(times), len(spikes)))
        for i, event in enumerate(events):
            for unit, train in enumerate(spikes):
                near = train[np.abs(train - event) < reach]
                lags = (event + times[:, None] - near) / 0.05
                out[i, :, unit] = np.exp(-0.5 * lags**2).sum(axis=1) / (0.05 * np.sqrt(2 * np.pi))
        return out

    compare(
        "Rates of 200 units in 4 trials",
        lambda: xdims.firing_rates(spikes, events, times, 0.05),
        {
            "a loop over trials and units": lambda: loop(np.inf),
            "the same, on nearby spikes only": lambda: loop(2.0),
        },
        goal=100,
        agree=lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-7),
        turns=1,
    )


def epochs() -> None:
    values = np.random.default_rng(0).random((1_000_000, 256), np.float32)
    time, events = np.arange(len(values)) / 1000, np.round(1 + 1.4 * np.arange(700), 3)
    signal = xr.DataArray(values, {"time": time}, ("time", "channel"))
    frame = pynapple.TsdFrame(time, values)
    windows = pynapple.IntervalSet(events - 0.0005, events + 0.9995)
    raw = mne.io.RawArray(values.T, mne.create_info(256, 1000.0), verbose=False)
    marks = np.c_[np.round(events * 1000), np.zeros(700), np.ones(700)].astype(int)

    def with_mne() -> np.ndarray:
        cut = mne.Epochs(raw, marks, None, 0, 0.999, None, preload=True, verbose=False)
        return cut.get_data(copy=False).transpose(0, 2, 1)

    def agree(ours: xr.DataArray, theirs: np.ndarray) -> None:
        assert ours.size == theirs.size
        if theirs.ndim == 3:
            close(ours[::50], theirs[::50])

    compare(
        "Cut 700 epochs of 256 channels",
        lambda: xdims.epoch(signal, events, (0, 1)),
        {
            "a plain copy of as many bytes": values[:700_000].copy,
            "pynapple": lambda: pynapple.build_tensor(frame, windows).transpose(1, 2, 0),
            "MNE": with_mne,
        },
        goal=1 / 1.5,
        agree=agree,
        turns=3,
    )


def run(folder: Path) -> None:
    binning()
    rates()
    epochs()
