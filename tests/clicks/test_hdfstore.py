import json
import os

import numpy as np
import pandas as pd
import pytest
import tables

import xdims
from xdims import clicks

NESTED = {"session_id": "A1", "n": 3, "params": {"sigma": 0.05, "window": (-0.5, 1.0), "x": None}}


@pytest.mark.parametrize("metadata", [NESTED, {"n": 3, "rate": 0.5, "id": "a"}, {}])
def test_round_trip(session, tmp_path, metadata):
    path, data = tmp_path / "A1_session_data.h5", clicks.session_data(session)
    clicks.save_session_data(**data | {"metadata": metadata}, filepath=path)
    back = clicks.load_session_data(path)
    for key in ("trial_df", "click_df", "dv_df"):
        pd.testing.assert_frame_equal(back[key], data[key])
    np.testing.assert_array_equal(back["neural_data"], data["neural_data"])
    assert repr(back["metadata"]) == repr(metadata)
    assert json.loads((tmp_path / "A1_metadata.json").read_text()).keys() == metadata.keys()
    assert "Trials: 60" in (tmp_path / "A1_summary.txt").read_text()
    with pd.HDFStore(path, "r") as store:  # as a notebook without xdims reads it
        assert store.get_storer("trials").is_table
        assert store["trials"].choice.dtype == np.float64
        assert store["neural_data_shape"]["shape"].iloc[0] == (3, 5, 60)
        assert store["neural_data"].shape == (3, 300)
        assert store["metadata"].iloc[0].to_dict() == metadata


def test_a_bare_session(tmp_path):
    data = clicks.session_data(clicks.from_arrays([[]], [[]], [1]))
    clicks.save_session_data(**data, filepath=tmp_path / "a.h5")
    back = clicks.load_session_data(tmp_path / "a.h5")
    assert (back["dv_df"], back["neural_data"], back["click_df"].shape) == (None, None, (0, 11))
    assert clicks.from_tables(**back).choice.values.tolist() == [1]


def test_a_failed_save_leaves_the_old_files(session, tmp_path):
    data = clicks.session_data(session)
    clicks.save_session_data(**data, filepath=tmp_path / "a.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    data["trial_df"]["odd"] = [{}] * 60
    with pytest.raises(xdims.XdimsError, match="a.h5.*odd"):
        clicks.save_session_data(**data | {"metadata": NESTED}, filepath=tmp_path / "a.h5")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.makedirs, (self.path, 0o777, True)


@pytest.mark.parametrize("place", ["info", "column"])
def test_loading_runs_no_code(session, tmp_path, place):
    path, mark = tmp_path / "a.h5", tmp_path / "ran"
    clicks.save_session_data(**clicks.session_data(session), filepath=path)
    with tables.open_file(path, "a") as file:
        if place == "column":
            file.remove_node("/neural_data_shape/block0_values")
            column = file.create_vlarray("/neural_data_shape", "block0_values", tables.ObjectAtom())
            column.append(MakesFolder(mark))
        else:
            file.set_node_attr("/trials", place, MakesFolder(mark))
    with pytest.raises(xdims.FormatError, match="a.h5.*os.makedirs.*trusted=True"):
        clicks.load_session_data(path)
    assert not mark.exists()
    if place != "column":
        clicks.load_session_data(path, trusted=True)
        assert mark.exists()


def test_it_opens_as_its_tables(session, tmp_path):
    data = clicks.session_data(session)
    clicks.save_session_data(**data, filepath=tmp_path / "a.h5")
    tree = xdims.open_tree(tmp_path / "a.h5")
    for key, name in (("trials", "trial_df"), ("clicks", "click_df")):
        for column, values in data[name].select_dtypes("number").items():
            np.testing.assert_array_equal(tree[key][column], values.astype(float))
    assert tree["decision_variables"].to_dataset().variables.keys() == set(data["dv_df"])
    np.testing.assert_array_equal(tree["neural_data/data"], data["neural_data"].reshape(3, -1))
    with pytest.warns(xdims.XdimsWarning, match="left out.*clicks"):
        assert xdims.open(tmp_path / "a.h5").choice.size == 60
