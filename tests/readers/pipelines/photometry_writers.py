"""Simulated outputs of pyPhotometry and Neurophotometrics."""

import json

import numpy as np
import pandas as pd


def write_ppd(path, words, **header):
    usual = {
        "subject_ID": "m1",
        "date_time": "2024-03-01T09:30:00",
        "mode": "2EX_2EM_pulsed",
        "sampling_rate": 100,
        "volts_per_division": [0.001, 0.001],
        "version": "1.0",
    }
    text = json.dumps(usual | header).encode()
    path.write_bytes(len(text).to_bytes(2, "little") + text + np.array(words, "<u2").tobytes())
    return path


def write_frames(path, frames, states, **columns):
    """Frames at 40 Hz from 500 s, where G0 is the frame's number. None leaves a column out."""
    frames = np.array(frames)
    usual = {
        "FrameCounter": frames,
        "SystemTimestamp": 500 + frames / 40,
        "LedState": states,
        "G0": frames + 0.5,
    }
    table = {name: x for name, x in (usual | columns).items() if x is not None}
    pd.DataFrame(table).to_csv(path, index=False)
    return path


def _pyphotometry(folder):
    words = 2 * np.random.default_rng(0).integers(1000, 2000, (400, 2))
    words[100:110, 0] += 1
    return write_ppd(folder / "m1.ppd", words), {}, "photometry"


def _neurophotometrics(folder):
    path = write_frames(folder / "fibres.csv", range(81), [7, *[2, 1] * 40])
    return path, {"schema": "photometry"}, "photometry"


OUTPUTS = {"pyPhotometry": _pyphotometry, "Neurophotometrics": _neurophotometrics}
