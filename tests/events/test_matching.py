import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims
from xdims import EventCatalog

SESSION = xr.Dataset(
    {"x": ("time", np.arange(500.0)), "target": (("trial", "xy"), np.arange(6).reshape(3, 2))},
    {
        "time": np.arange(500) / 10,
        "trial": [2, 0, 1],
        "cue": ("trial", [1.0, 11, 21]),
        "stop_time": ("trial", [1.1, 11.2, 21.3]),
    },
)


def lengths(cut):
    return cut.valid.sum("time").values.tolist()


def test_a_series_meets_the_trials_by_its_index():
    ends = SESSION.stop_time.to_series().sort_index()
    assert lengths(xdims.epoch(SESSION, "cue", (0, 1), until=ends)) == [1, 2, 3]
    cut = xdims.epoch(SESSION, SESSION.cue.to_series().loc[[1, 2]], (0, 1), until="stop_time")
    assert (cut.trial.values.tolist(), lengths(cut)) == ([1, 2], [3, 1])
    sides = pd.Series({0: "L", 1: "R", 2: "L"})
    assert xdims.trial_average(cut.x, sides)["mean"][:, 0].values.tolist() == [10, 210]
    with pytest.raises(xdims.XdimsError, match="no one entry for these labels"):
        xdims.trial_average(cut.x, pd.Series({7: "L", 8: "R"}))


def test_a_series_that_is_only_numbered_goes_in_order():
    ds = SESSION.assign_coords(trial=[7, 8, 9])
    cut = xdims.epoch(ds, pd.Series([1.0, 11, 21]), (0, 1), until="stop_time")
    assert lengths(cut) == [1, 2, 3]
    assert lengths(xdims.epoch(ds, "cue", (0, 1), until=pd.Series([1.1, 11.2, 21.3]))) == [1, 2, 3]


def test_a_catalogs_ids_are_no_trials():
    with pytest.raises(xdims.XdimsError, match="'event' and until on 'trial'.*column 'trial'"):
        xdims.epoch(SESSION, EventCatalog.from_times([11.0, 21.0]), (0, 1), until="stop_time")
    with pytest.warns(xdims.XdimsWarning, match="paired in order"):
        xdims.epoch(SESSION, EventCatalog.from_times([1.0, 11, 21]), (0, 1), until="stop_time")
    linked = EventCatalog.from_times([21.0, 21.1, 1.0, 11], trial=[1, 1, 2, 0])
    assert lengths(xdims.epoch(SESSION, linked, (0, 1), until="stop_time")) == [3, 2, 1, 2]
    ends = EventCatalog({"event_id": [1, 0], "t": [21.1, 11.5]})
    starts = EventCatalog.from_times([11.0, 21.0])
    assert lengths(xdims.epoch(SESSION, starts, (0, 1), until=ends)) == [5, 1]
    assert lengths(xdims.epoch(SESSION, starts, (0, 1), until=[11.5, 21.1])) == [5, 1]


def test_trial_variables_follow_their_own_events_only():
    for ds in (SESSION, SESSION.drop_vars("trial")):
        for events in ("cue", ds.cue + 0.5):
            np.testing.assert_array_equal(xdims.epoch(ds, events, (0, 1)).target, ds.target)
    others = SESSION.assign_coords(cue=SESSION.cue + 3, stop_time=SESSION.stop_time + 3)
    assert "target" not in xdims.epoch(SESSION, others.cue, (0, 1))


def test_a_variable_on_time_called_valid_is_no_mask():
    ds = SESSION.assign(valid=("time", np.arange(500) % 2))
    cut = xdims.epoch(ds, "cue", (0, 0.2))
    assert (lengths(cut), cut.time_valid[0].values.tolist()) == ([2, 2, 2], [0, 1])


def test_masks_combine():
    x = xr.DataArray(np.arange(4.0).reshape(4, 1) + 1, dims=("trial", "time"))
    first, second = (xr.Variable(x.dims, np.arange(4)[:, None] != i) for i in (0, 1))
    assert xdims.trial_average(x.assign_coords(valid=first, valid_y=second))["mean"] == 3.5
    trial = x.rename(trial="time", time="unit").assign_coords(valid=("time", first.values[:, 0]))
    assert xdims.pad_trials([trial], [[1, 0, 1, 1]])[1].values.tolist() == [[0, 0, 1, 1]]
    hidden = np.ma.masked_equal(x.values, 4)
    assert xdims.pad_trials([hidden], [[1, 0, 1, 1]])[1].tolist() == [[1, 0, 1, 0]]


def test_padding_is_not_averaged():
    y, *_ = xdims.pad_trials([xr.DataArray(np.ones((n, 1)), dims=("time", "unit")) for n in (2, 4)])
    assert xdims.trial_average(y)["mean"].values.ravel().tolist() == [1, 1, 1, 1]


def test_frames_are_padded_by_their_columns():
    frame = pd.DataFrame({"a": [1.0], "b": [2.0]})
    assert xdims.pad_trials([frame, frame[["b", "a"]]])[0].tolist() == [[[1, 2]], [[1, 2]]]


@pytest.mark.parametrize(
    "by", [["L", np.nan, "R"], ("L", None, "R"), np.ma.array([*"LXR"], mask=[0, 1, 0])]
)
def test_a_missing_condition_is_in_no_group(by):
    found = xdims.trial_average(xr.DataArray([1.0, 2, 3], dims="trial"), by)
    assert found["mean"].to_series().to_dict() == {"L": 1, "R": 3}


def test_columns_called_like_the_averages():
    x = xr.DataArray(
        [[1.0], [3]], {"n": ("trial", [5, 5]), "mean": ("unit", [9])}, ("trial", "unit")
    )
    found = xdims.trial_average(x, "n")
    assert (found["mean"].item(), found["n"].item(), found.unit_mean, found.trial_n) == (2, 2, 9, 5)


def test_an_index_that_may_not_mean_the_trials_is_loud():
    cut = xdims.epoch(SESSION.x, [1.0, 3, 5], (0, 0.1))
    with pytest.warns(xdims.XdimsWarning, match="only numbered"):
        xdims.trial_average(cut, pd.Series([*"abc"], [1, 2, 0]))
    with pytest.raises(xdims.XdimsError, match="no one entry for these labels of the data: 0"):
        xdims.trial_average(cut, pd.Series([*"abc"], [1, 2, 3]))


def test_plain_concat_joins_any_results():
    parts = [xdims.epoch(SESSION.x, events, (0, 0.2)) for events in ([1.0, 99], [2.0, 3])]
    assert xdims.trial_average(xr.concat(parts, "trial").sum("time"))["n"] == 3


def test_a_table_of_flags_is_no_mask():
    flags = (("trial", "side"), [[True], [False]])
    assert xdims.trial_average(xr.DataArray([[1.0], [3]], {"valid": flags}, flags[0]))["mean"] == 2


def test_a_trials_mask_meets_it_by_its_times():
    trial = xr.DataArray(np.ones((3, 1)), {"time": [0.0, 0.1, 0.2]}, ("time", "unit"))
    mask = pd.Series([0, 1, 1], [0.2, 0.1, 0.0])
    assert xdims.pad_trials([trial], [mask])[1].values.tolist() == [[True, True, False]]
