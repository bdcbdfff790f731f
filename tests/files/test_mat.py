import subprocess
import sys

import pytest
from scipy.io import savemat

import xdims
from xdims.files import mat, mat5


def test_reading_leaves_the_options_of_pandas_alone(tmp_path):
    savemat(tmp_path / "a.mat", {"x": [1.0, 2.0]})
    code = (
        "import pandas as pd, sys, xdims; before = pd.Series(['a']).dtype;"
        "xdims.open(sys.argv[1]); assert pd.Series(['a']).dtype == before"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.mat"], check=True)


@pytest.mark.parametrize("changed", [None, lambda self, header: self.read_numeric()])
def test_a_reader_that_fails_its_trial_gives_way(monkeypatch, tmp_path, changed):
    usual = mat5.Reader.__base__
    monkeypatch.setattr(mat5.matreader5, "VarReader5", usual)
    monkeypatch.setattr(mat5.Reader, "read_char", changed)
    with pytest.warns(xdims.XdimsWarning, match="other internals"):
        mat.import_matio.__wrapped__()
    assert mat5.matreader5.VarReader5 is usual
    savemat(tmp_path / "a.mat", {"x": [1.0, 2.0]})
    assert xdims.open(tmp_path / "a.mat").x.values.tolist() == [1, 2]
