"""Sessions go by labels, keep a user's variables, and take what ClickDV really writes."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xdims
from xdims import clicks

BINS = [0.0, 0.1]


@pytest.fixture
def small():
    return clicks.from_arrays(
        [[0.03], [0.05]], [[0.2], []], [0, 1], clicks_on=[10, 20], spike_times=[[10.1, 20.2]]
    )


def test_series_meet_by_their_index():
    table = pd.DataFrame({"choice": [0, 1, 1], "gain": [1.0, 2, 3]}, [7, 3, 5])
    table["left"] = [[0.1], [0.1, 0.2], []]
    other = table.sort_index()
    session = clicks.from_arrays(other.left, [[]] * 3, table.choice, gain=other.gain)
    assert session.gain.values.tolist() == [1, 2, 3]
    assert session.n_left_clicks.values.tolist() == [1, 2, 0]
    with pytest.raises(xdims.XdimsError, match="gain has no one entry"):
        clicks.from_arrays(other.left, [[]] * 3, table.choice, gain=other.gain.rename({3: 4}))


@pytest.mark.parametrize("by", ["index", "column"])
def test_units_meet_their_spikes_by_id(by):
    units = pd.DataFrame({"id": [4, 9], "region": ["ADS", "NAc"]})
    units = units.set_index("id") if by == "index" else units
    session = clicks.from_arrays([[]], [[]], [1], spike_times={9: [1, 2], 4: [3]}, units=units)
    nine = session.sel(unit=9)
    assert (nine.region.item(), nine.spike_times_count.item()) == ("NAc", 2)


def test_a_decoders_pandas_results_go_by_label(small):
    dvs = pd.DataFrame({1: [3.0, 4], 0: [1.0, 2]})
    session = clicks.with_decision_variables(small, dvs, BINS, pd.Series({0.1: 0.9, 0.0: 0.5}))
    assert session.decision_variable.values.tolist() == [[1, 2], [3, 4]]
    assert session.model_accuracy.values.tolist() == [0.5, 0.9]


@pytest.mark.parametrize("name", ["decision_variable", "model_accuracy", "neural_data", "time"])
def test_a_users_column_is_kept(small, name):
    session = small.assign_coords({name: ("trial", [7, 8])})
    for _ in range(2):
        session = clicks.with_decision_variables(session, np.ones((2, 2)), BINS)
        session = clicks.with_neural_data(session, np.ones((1, 2, 2)))
    assert session[f"trial_{name}"].values.tolist() == [7, 8]


def test_the_columns_of_rates_replace_none_of_the_session():
    session = clicks.from_arrays([[]], [[]], [1], depth=[3.0])
    coords = {"time": BINS, "depth": ("unit", [50.0])}
    rates = xr.DataArray(np.ones((1, 2, 1)), coords, ("trial", "time", "unit"))
    session = clicks.with_neural_data(session, rates)
    assert (session.depth.item(), session.unit_depth.item()) == (3, 50)


def test_added_table_columns_are_kept_or_named(small):
    trials = clicks.trial_table(small).assign(trial_valid=[1, 2], valid=[3, 4])
    with pytest.warns(xdims.XdimsWarning, match="left out: is_early"):
        session = clicks.from_tables(trials, clicks.click_table(small).assign(is_early=True))
    assert_allclose([session.trial_valid, session.trial_valid_2], [[1, 2], [3, 4]])


def test_alignment_to_the_first_click_is_remembered(small):
    rates = xdims.firing_rates(small, "first_click", BINS, 0.05)
    session = small.xd.with_neural_data(rates).xd.with_decision_variables(rates.mean("unit"))
    for x in (session, clicks.from_tables(**clicks.session_data(session))):
        table = clicks.dv_table(x)
        assert_allclose(table.time_absolute, [10.03, 10.13, 20.05, 20.15])
        assert_allclose(table.time_since_first_click, BINS * 2)
        assert x.neural_data.attrs["aligned_to"] == "first_click"
    with pytest.warns(
        xdims.XdimsWarning, match="counts from clicks_on, and neural_data from first"
    ):
        clicks.with_decision_variables(session, np.ones((2, 2)), BINS)


def test_a_count_may_be_a_float(small):
    for count in (1.0, np.array([[1.0]])):
        assert clicks.valid_trials(small, count).sizes["trial"] == 1
    for count in (1.5, np.nan, np.inf, -1.0, "1"):
        with pytest.raises(xdims.XdimsError, match="whole number"):
            clicks.valid_trials(small, count)


def test_a_file_with_only_raw_spikes(content, opened):
    raw_only = {key: value for key, value in content.items() if not key.startswith("filt_")}
    xr.testing.assert_identical(opened(raw_only), opened(content, raw_spikes=True))


def test_json_metadata(small, tmp_path):
    texts = {"analysis_params": json.dumps({"folds": 5}), "data_shapes": "{", "note": "{}"}
    data = clicks.session_data(small) | {"metadata": texts}
    clicks.save_session_data(**data, filepath=tmp_path / "a.h5")
    found = clicks.load_session_data(tmp_path / "a.h5")["metadata"]
    assert found == texts | {"analysis_params": {"folds": 5}}


def test_what_a_masked_array_hides_is_missing():
    padded = np.ma.masked_equal([[0.1, 0], [0.2, 0.3]], 0)
    second = {"mask": [0, 1]}
    session = clicks.from_arrays(
        padded,
        [[], []],
        np.ma.array([0, 1], **second),
        gamma=np.ma.array([3, 4], **second),
        rewarded=np.ma.array([True, True], **second),
        spike_times=padded,
    )
    assert_allclose(session.click_time, [[0.1, np.nan], [0.2, 0.3]])
    assert_allclose(
        [session.choice, session.gamma, session.rewarded], [[0, np.nan], [3, np.nan], [1, np.nan]]
    )
    assert [x.tolist() for x in xdims.ragged.rows(session, "spike_times")] == [[0.1], [0.2, 0.3]]
    decoded = clicks.with_decision_variables(session, padded, BINS, np.ma.array([1, 1], **second))
    assert_allclose(decoded.decision_variable, [[0.1, 0.2], [np.nan, 0.3]])
    assert_allclose(decoded.model_accuracy, [1, np.nan])
    neural = clicks.with_neural_data(session, [padded, padded], BINS).neural_data
    assert_allclose(neural[..., 1], [[0.1, 0.2], [np.nan, 0.3]])
