import pytest
import scipy.io

import xdims


@pytest.fixture
def study(tmp_path):
    for seed, name in enumerate(["ada/007", "ada/10", "bo/007"]):
        (tmp_path / "study" / name).mkdir(parents=True)
        content = xdims.testing.simulated_clicks_session(trials=60, units=8, seed=seed)
        scipy.io.savemat(tmp_path / "study" / name / "session.mat", content)
    (tmp_path / "study/notes.txt").write_text("no session")
    return tmp_path / "study"
