import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims
from tests.clicks import reference
from xdims import clicks


@pytest.mark.parametrize("picks", [slice(None), [41, 3, 3, 17], [8], 8])
def test_tables_equal_the_reference(content, decoded, session, picks, store):
    trials = [reference.trials_of(content)[i] for i in np.atleast_1d(np.arange(60)[picks])]
    xdims.save(session.isel(trial=picks), store)
    for chosen in (session.isel(trial=picks), xdims.open(store)):
        reference.assert_same(clicks.trial_table(chosen), reference.trial_rows(trials))
        reference.assert_same(clicks.click_table(chosen), reference.click_rows(trials))
        reference.assert_same(clicks.dv_table(chosen), reference.dv_rows(trials, *decoded))


def test_types_are_nullable_only_where_a_value_is_missing(session):
    def kinds(table):
        dtypes = table.drop(columns="click_side", errors="ignore").dtypes
        return "".join(dtype.kind for dtype in dtypes if isinstance(dtype, np.dtype))

    valid = clicks.valid_trials(session)
    assert kinds(clicks.trial_table(valid)) == "iiibb" + "f" * 9 + "iiiff"
    assert kinds(clicks.click_table(valid)) == "iiifffffib"
    assert kinds(clicks.dv_table(valid)) == "iifffbfibff"
    assert clicks.trial_table(session).choice.dtype == "Int64"
    assert clicks.click_table(session).click_side_matches_choice.dtype == "boolean"
    assert [len(clicks.dv_table(session.isel(trial=[])))] == [0]


def test_no_clicks_and_no_duration():
    table = clicks.trial_table(clicks.from_arrays([[], [0.2], []], [[], [0.2], [0.1]], [0, 1, 1]))
    assert table.click_rate.tolist() == [0, 0, 0]
    assert table.click_asymmetry.tolist() == [0, 0, 1]


def test_changing_a_table_leaves_the_session(session):
    before = session.copy(deep=True)
    for name in ("trial_df", "click_df", "dv_df"):
        table = clicks.session_data(session)[name]
        table.loc[0, table.dtypes == "float64"] = -7.0
    xr.testing.assert_identical(session, before)


def test_the_way_back(session):
    chosen = session.isel(trial=[30, 2, 11, 5]).assign_attrs(rat="a")
    data = clicks.session_data(chosen)
    data["trial_df"]["note"] = list("wxyz")
    shuffled = {key: data[key].sample(frac=1, random_state=0) for key in ("click_df", "dv_df")}
    back = clicks.from_tables(**data | shuffled)
    assert back.trial.values.tolist() == [30, 2, 11, 5]
    assert back.note.values.tolist() == list("wxyz")
    again = clicks.session_data(back)
    for key in ("trial_df", "click_df", "dv_df"):
        pd.testing.assert_frame_equal(again[key], data[key].drop(columns="note", errors="ignore"))
    np.testing.assert_array_equal(back.neural_data, chosen.neural_data)
    with pytest.raises(xdims.SchemaError, match="no row of trial_df .first: trial 0"):
        clicks.from_tables(data["trial_df"][1:], data["click_df"])


def test_labelled_inputs_are_matched_by_label(session, decoded):
    dvs = session.decision_variable.isel(trial=slice(None, None, -1)).T
    xr.testing.assert_identical(clicks.with_decision_variables(session, dvs), session)
    some = clicks.with_neural_data(session, session.neural_data.isel(unit=[2, 0]))
    assert some.neural_data.count(["trial", "time"]).values.astype(bool).tolist() == [1, 0, 1]
    bare = clicks.with_neural_data(session, session.neural_data.values.T)
    xr.testing.assert_equal(bare, session)
    with pytest.warns(xdims.XdimsWarning, match="2 neurons"):
        fewer = clicks.with_neural_data(session, np.ones((2, 5, 60)))
    assert clicks.session_data(fewer)["neural_data"].shape == (2, 5, 60)


def test_inputs_that_do_not_fit(session, decoded):
    dvs, bins, _ = decoded
    with pytest.raises(xdims.SchemaError, match=r"dvs: .*\(60, 5\).*\(5, 60\)"):
        clicks.with_decision_variables(session, dvs.T, bins)
    with pytest.raises(xdims.SchemaError, match="trial 59"):
        clicks.with_decision_variables(session, dvs[:, :59], bins)
    with pytest.raises(xdims.SchemaError, match="trial 0"):
        clicks.with_decision_variables(session, session.decision_variable[1:])
    with pytest.raises(xdims.SchemaError, match="accuracies"):
        clicks.with_decision_variables(session, dvs, bins, [0.5])
    with pytest.raises(xdims.SchemaError, match="not aligned to clicks_on"):
        clicks.with_neural_data(session, xdims.firing_rates(session, "cpoke_out", bins, 0.1))


@pytest.mark.parametrize(
    ("key", "change", "where"),
    [
        ("trial_df", lambda t: t.drop(columns="click_rate"), "trial_df"),
        ("trial_df", lambda t: t.assign(cpoke_out=t.cpoke_out[1:]), "trial_df.cpoke_out"),
        ("trial_df", lambda t: t.assign(choice=t.choice * 2), "trial_df.choice"),
        ("click_df", lambda t: t.assign(trial_id=t.trial_id + 1), "click_df.trial_id"),
        ("click_df", lambda t: t[1:], "trial_df.total_clicks"),
        ("dv_df", lambda t: t[1:], "dv_df"),
        ("neural_data", lambda x: x[..., 1:], "neural_data"),
        ("neural_data", lambda x: x[:, 1:], "neural_data"),
    ],
)
def test_integrity(session, key, change, where):
    data = clicks.session_data(clicks.valid_trials(session))
    assert clicks.check_integrity(data) == xdims.Report()
    report = clicks.check_integrity(data | {key: change(data[key])})
    assert where in [problem.where for problem in report.problems]


def test_integrity_of_a_session(session):
    assert clicks.check_integrity(clicks.valid_trials(session)).ok
    assert "trial_df.choice" in str(clicks.check_integrity(session))


def test_times_in_other_units():
    def ms(x):
        return xr.DataArray(x, attrs={"units": "ms"})

    given = clicks.from_arrays([ms([100, 300])], [ms([200])], [1], clicks_on=ms([2000]))
    assert clicks.click_table(given)["click_time"].tolist() == [2.1, 2.2, 2.3]
    trials, table = clicks.trial_table(given), clicks.click_table(given)
    moved = given.assign_coords(clicks_on=("trial", [2000], {"units": "ms"}))
    pd.testing.assert_frame_equal(clicks.trial_table(moved), trials)
    table["click_time"] = pd.to_timedelta(table["click_time"], "s")
    np.testing.assert_allclose(clicks.from_tables(trials, table).click_time, given.click_time)
    decided = clicks.with_decision_variables(given, np.zeros((2, 1)), ms([100, 200]))
    assert decided.time_bin.values.tolist() == [0.1, 0.2]
