import numpy as np
import pytest
import scipy.io

import xdims


@pytest.fixture
def content():
    return xdims.testing.simulated_clicks_session(trials=60, units=3)


@pytest.fixture
def opened(tmp_path):
    def run(content, **options):
        scipy.io.savemat(tmp_path / "rat.mat", content)
        return xdims.open(tmp_path / "rat.mat", **{"schema": "clicks_session", **options})

    return run


@pytest.fixture
def decoded():
    """Decision variables, time bins and accuracies."""
    dvs = np.random.default_rng(0).normal(size=(5, 60))
    dvs[3:, ::4] = np.nan
    return dvs, np.arange(5) / 10, np.linspace(0.5, 0.9, 5)


@pytest.fixture
def session(content, opened, decoded):
    session = xdims.clicks.with_decision_variables(opened(content), *decoded)
    return session.xd.with_neural_data(session.xd.firing_rates("clicks_on", decoded[1], 0.05))
