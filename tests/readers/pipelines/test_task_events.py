import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines.task_events_writers import TRIALS, bpod, session
from xdims.files.mat import import_matio
from xdims.readers.pipelines.bpod import suits

nan = np.nan


@pytest.fixture
def read(tmp_path):
    return lambda **how: xdims.open(bpod(tmp_path, **how)[0], schema="task_events")


def rows(ds, name):
    return [row.tolist() for row in ds.xd.rows(name)]


@pytest.mark.parametrize(
    ("generation", "stops"), [(2, [103.5, 109.5, 113.5]), (1, [103, 109, 113])]
)
def test_states_and_events_by_name_on_the_device_clock(read, generation, stops):
    ds = read(generation=generation)
    assert_array_equal(ds.start_time, [100, 104, 111])
    assert_array_equal(ds.stop_time, stops)
    assert_array_equal(ds.Wait, [100, 104.5, nan])
    assert_array_equal(ds.Reward, [102.5, nan, nan])
    assert_array_equal(ds.Timeout, [nan, nan, 111])
    assert rows(ds, "Hold_visits") == [[[101, 101.25], [102, 102.5]], [[104, 104.5]], []]
    assert rows(ds, "Reward_visits") == [[[102.5, 103]], [], []]
    assert rows(ds, "Port1In") == [[101, 102], [], []]
    assert rows(ds, "BNC1High") == [[], [104.25], []]


def test_the_start_labelled_utc_is_local(read):
    assert read().attrs == {
        "Info.SessionDate": "05-Jan-2026",
        "Info.SessionStartTime_local": "10:00:00",
    }


def test_one_trial(read):
    assert rows(read(trials=TRIALS[:1]), "Wait_visits") == [[[100, 101], [101.25, 102]]]


def test_fields_that_the_protocol_added(read):
    ds = read(
        TrialTypes=[1.0, 2, 1],
        Planned=np.ones(10),
        Reward=[3.0, 0, 0],
        Custom={"Side": np.array(["L", "R", "L"], object)},
        SettingsFile={"Volumes": [1.0, 2, 3]},
    )
    assert ds.sel(trial=1).TrialTypes == 2
    assert ds["Custom.Side"].sel(trial=1) == "R"
    assert (ds.Reward[0], ds.trial_Reward[0], ds.Planned.size) == (102.5, 3, 10)
    assert "trial" not in ds["SettingsFile.Volumes"].dims


@pytest.mark.parametrize("name", ["start_time", "trial", "time", "Tup"])
def test_a_state_whose_name_is_taken(read, name):
    with pytest.warns(xdims.XdimsWarning, match=f"called '{name}_2'"):
        ds = read(trials=[{"States": {name: [[1.0, 2]]}, "Events": {"Tup": 2.0}}])
    assert (ds.start_time, ds[f"{name}_2"]) == (100, 101)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"TrialEndTimestamp": [1.0, 2]}, "Trial has 3 trials, but TrialEndTimestamp has 2"),
        ({"RawEvents": 0}, "no trial was completed"),
        ({"trials": [{"States": {"Wait": np.ones((2, 3))}}]}, r"States.Wait has the shape"),
    ],
)
def test_bad_sessions(read, how, message):
    with pytest.raises(xdims.FormatError, match=message):
        read(**how)


def test_other_ways_to_save_it(read, tmp_path):
    path = tmp_path / "other.mat"
    for content in (session(), {"Data": session()}):
        scipy.io.savemat(path, content)
        xr.testing.assert_identical(xdims.open(path, schema="task_events"), read())
    matio = import_matio()
    content = {"SessionData": matio.load_from_mat(path)["Data"]}
    matio.save_to_mat(path, content, version="v7.3")
    xr.testing.assert_identical(xdims.open(path, schema="task_events"), read())


def test_several_variables(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"SessionData": session(), "notes": "sleepy"})
    with pytest.warns(xdims.XdimsWarning, match="without schema= for notes"):
        xdims.open(path, schema="task_events")
    scipy.io.savemat(path, {"am": session(), "pm": session(TRIALS[:2])})
    with pytest.raises(xdims.XdimsError, match="am, pm"):
        xdims.open(path, schema="task_events")
    assert xdims.open(path, "pm", schema="task_events").sizes["trial"] == 2


def test_the_plain_file_points_to_the_schema(read, tmp_path):
    plain = xdims.open(bpod(tmp_path)[0])
    assert suits(plain)
    assert not suits(read())
    with pytest.raises(xdims.SchemaError, match="schema='task_events'"):
        xdims.coerce(plain, "task_events")


def test_sync_then_bin_spikes(read):
    ds = read()
    moved = xdims.sync(ds, "start_time", ds.start_time.values - 90)
    assert_allclose(moved.xd.rows("Wait_visits")[0], [[10, 11], [11.25, 12]])
    assert_allclose(moved.xd.rows("Tup")[1], [19])
    counts = xdims.bin_spikes([np.array([11.1, 11.2, 14.1])], moved.Hold[:2], (0, 0.5), 0.5)
    assert counts.values.ravel().tolist() == [2, 1]


def test_stores(read, store):
    xdims.save(ds := read(TrialTypes=[1.0, 2, 1]), store)
    xr.testing.assert_identical(xdims.open(store, schema="task_events"), ds)
