"""Simulated recordings."""

from __future__ import annotations

from typing import Any

import numpy as np


def simulated_session(*, trials: int = 120, units: int = 8, seed: int = 0) -> dict[str, Any]:
    """A simulated two-choice session, as the bare arrays that a rig would save.

    Returns
    -------
    dict
        ``t`` in ms from the cue, in steps of 10; ``spikes``, counts of shape
        (units, trials, time); ``choice``, 0 or 1; ``rt`` in ms; and ``subject``. After the
        cue, units fire more when the choice is 1.
    """
    rng = np.random.default_rng(seed)
    t = np.arange(-500.0, 1500.0, 10.0)
    choice = rng.integers(0, 2, trials)
    response = np.exp(-0.5 * ((t - 300) / 150) ** 2)
    gain = rng.uniform(10, 30, units)[:, None, None] * (0.3 + choice)[:, None]
    return {
        "t": t,
        "spikes": rng.poisson((5 + gain * response) * 0.01).astype(float),
        "choice": choice.astype(float),
        "rt": rng.gamma(9, 40, trials).round(),
        "subject": "simulated",
    }
