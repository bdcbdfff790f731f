import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from click.testing import CliRunner

import xdims
from xdims.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", time_s=np.arange(5) / 10, y=np.ones((3, 5)))

    def run(line, code=0):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stdout if code == 0 else result.stderr

    return run


def test_info(run):
    assert "(trial: 3, time: 5)" in run("info a.npz --dims y=trial,time")
    found = json.loads(run("info a.npz --json"))
    assert (found["variables"]["y"]["shape"], found["coords"]["time"]["units"]) == ([3, 5], "s")


def test_convert(run):
    run("convert a.npz a.zarr --dims y=trial,time")
    assert xdims.open("a.zarr").y.dims == ("trial", "time")
    assert "--overwrite" in run("convert a.npz a.zarr", 1)
    run("convert a.npz a.zarr --overwrite --schema experiment_matrix")
    assert xdims.open("a.zarr").y.shape == (5, 3)


def test_convert_keeps_every_group(run):
    pd.to_pickle({"eye": {"t": [0, 1]}, "wheel": {"t": [0, 1, 2]}}, "two.pkl")
    assert "group wheel" in run("info two.pkl")
    run("convert two.pkl two.nc")
    assert list(xdims.open_tree("two.nc").children) == ["eye", "wheel"]
    run("convert two.nc wheel.csv --group wheel")
    assert len(pd.read_csv("wheel.csv")) == 3


def test_infer_then_validate(run, tmp_path):
    run("convert a.npz a.zarr")
    (tmp_path / "s.yaml").write_text(run("infer a.npz"))
    assert "ok" in run("validate a.zarr --schema s.yaml --strict")
    (tmp_path / "s.yaml").write_text("variables: {y: {max: 0}}")
    assert "a.zarr: the data does not fit" in run("validate a.zarr --schema s.yaml", 1)
    assert "not checked" in run("validate a.zarr --schema s.yaml --no-deep")


def test_schemas(run):
    assert "experiment_matrix" in run("schemas")
    assert "timestamps" in run("schemas experiment_matrix")
    assert "variables" in json.loads(run("schemas --json-schema"))["properties"]


def test_demo_runs_twice_and_spares_other_files(run, tmp_path):
    assert run("demo out") == run("demo out")
    assert xdims.open("out/simulated.zarr").spikes.dims == ("trial", "time", "unit")
    (tmp_path / "simulated.mat").write_text("mine")
    assert "not the demo's" in run("demo .", 1)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("info gone.mat", 1),
        ("info a.npz --dims y=trial", 1),
        ("info a.npz --dims y", 2),
        ("info a.npz --option colour=red", 2),
        ("convert a.npz a.xyz", 2),
        ("validate a.npz", 2),
    ],
)
def test_exit_codes(run, line, code):
    assert "Error" in run(line, code)


def test_info_recognises_a_clicks_session(run):
    scipy.io.savemat("a.mat", xdims.testing.simulated_clicks_session(trials=5))
    assert "--schema clicks_session" in run("info a.mat")
