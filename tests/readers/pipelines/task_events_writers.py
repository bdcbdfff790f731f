"""Small simulated sessions of Bpod."""

import numpy as np
import scipy.io

UNVISITED = [[np.nan, np.nan]]
TRIALS = (
    {
        "States": {
            "Wait": [[0, 1], [1.25, 2]],
            "Hold": [[1, 1.25], [2, 2.5]],
            "Reward": [[2.5, 3]],
        },
        "Events": {"Port1In": [1.0, 2.0], "Tup": [2.5, 3.0]},
    },
    {
        "States": {"Hold": [[0.0, 0.5]], "Reward": UNVISITED, "Wait": [[0.5, 5.0]]},
        "Events": {"Tup": 5.0, "BNC1High": 0.25},
    },
    {"States": {"Timeout": [[0.0, 2.0]]}},
)


def session(trials=TRIALS, generation=2, **fields):
    cells = np.empty((1, len(trials)), object)
    cells[0] = trials
    data = {
        "nTrials": float(len(trials)),
        "RawEvents": {"Trial": cells},
        "TrialStartTimestamp": np.array([100.0, 104.0, 111.0][: len(trials)]),
    }
    if generation == 2:
        data["TrialEndTimestamp"] = np.array([103.5, 109.5, 113.5][: len(trials)])
        data["Info"] = {"SessionDate": "05-Jan-2026", "SessionStartTime_UTC": "10:00:00"}
    return data | fields


def bpod(folder, **how):
    scipy.io.savemat(path := folder / "m1_task.mat", {"SessionData": session(**how)})
    return path, {"schema": "task_events"}, "task_events"


OUTPUTS = {"Bpod": bpod, "Bpod, first generation": lambda folder: bpod(folder, generation=1)}
