"""The three tables of a clicks session."""

from pathlib import Path

import numpy as np

import xdims
from benchmarks.harness import compare
from tests.clicks import reference
from xdims import clicks


def run(folder: Path) -> None:
    content = xdims.testing.simulated_clicks_session(trials=5000, units=1)
    decoded = np.random.default_rng(0).normal(size=(30, 5000)), np.arange(30) / 20, np.ones(30)
    session = xdims.from_dict(content, schema="clicks_session")
    session, trials = session.xd.with_decision_variables(*decoded), reference.trials_of(content)
    compare(
        "The three tables of 5,000 trials",
        lambda: [f(session) for f in (clicks.trial_table, clicks.click_table, clicks.dv_table)],
        {
            "a loop over clicks": lambda: [
                reference.trial_rows(trials),
                reference.click_rows(trials),
                reference.dv_rows(trials, *decoded),
            ]
        },
        goal=10,
        agree=lambda ours, theirs: list(map(reference.assert_same, ours, theirs)),
        turns=3,
    )
