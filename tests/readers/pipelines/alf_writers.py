"""Simulated ALF folders."""

import numpy as np

TRIALS = {
    "_ibl_trials.intervals": [[0.0, 2.0], [2.0, 4.0]],
    "_ibl_trials.stimOn_times": [0.5, 2.5],
    "_ibl_trials.choice": [-1, 1],
}
WHEEL = {
    "_ibl_wheel.position": np.arange(41.0),
    "_ibl_wheel.timestamps": [[0.0, 0.0], [40.0, 4.0]],
}
SPIKES = {
    "spikes.times": [0.6, 0.7, 2.6, 3.9],
    "spikes.clusters": [2, 0, 2, 0],
    "spikes.amps": [1.0, 2.0, 3.0, 4.0],
    "clusters.depths": [100.0, 200.0, 300.0],
}


def write_alf(folder, arrays):
    for name, values in arrays.items():
        path = folder / f"{name}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, values)
    return folder


def inside(folder, arrays):
    return {f"{folder}/{name}": values for name, values in arrays.items()}


OUTPUTS = {"ALF": lambda folder: (write_alf(folder / "alf", TRIALS | WHEEL | SPIKES), {}, None)}
