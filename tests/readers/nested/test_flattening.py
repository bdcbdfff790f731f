import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xdims
from xdims.ragged import rows

T = np.arange(5) / 10


@pytest.mark.parametrize("name", ["t", "time", "times", "timestamps", "Time"])
def test_a_clock_names_axes_of_its_length_and_claims_no_unit(name):
    ds = xdims.from_dict({name: T, "a": np.ones((3, 5)), "b": np.ones(4)})
    assert (ds.a.dims, ds.b.dims) == (("a_dim_0", "time"), ("b_dim_0",))
    assert "units" not in ds.time.attrs
    assert "fs" not in ds.coords


def test_time_s_gives_units_and_a_rate():
    ds = xdims.from_dict({"time_s": -0.5 + np.arange(1000) * 0.001})
    assert (ds.time.units, ds.fs) == ("s", 1000)
    assert ds.sel(time=0.1).time == 0.1
    assert "fs" not in xdims.from_dict({"time_s": [0, 0.1, 0.25]}).coords


def test_capital_t_is_no_clock():
    assert "time" not in xdims.from_dict({"T": T}).dims


def test_ambiguous_axes_stay_neutral():
    ds = xdims.from_dict({"t": T, "square": np.eye(5)})
    assert ds.square.dims == ("square_dim_0", "square_dim_1")
    ds = xdims.from_dict({"t": T, "y": np.eye(5), "v": np.ones(5)}, dims={"y": ("trial", "time")})
    assert ds.v.dims == ("v_dim_0",)


def test_table_columns_become_coordinates():
    data = {"y": np.ones((3, 5)), "t": T, "choice": [0, 1, 1]}
    ds = xdims.from_dict(data, dims={"y": ("trial", "time")})
    assert ds.y.groupby("choice").sum().shape == (2, 5)


@pytest.mark.parametrize(
    ("dims", "message"),
    [
        ({"y": ("time", "trial")}, r"time: its length is .*\(3, 5\)"),
        ({"y": "trial"}, r"1 names.*\(3, 5\)"),
        ({"yy": "trial"}, "Did you mean 'y'"),
        ({"y": ("a", "a")}, "a: its length"),
        (["trial"], "maps variables"),
    ],
)
def test_wrong_dims(dims, message):
    with pytest.raises(xdims.XdimsError, match=message):
        xdims.from_dict({"y": np.ones((3, 5)), "t": T}, dims=dims)


@pytest.mark.parametrize("dims", [None, {"x": "time", "t": "time"}])
@pytest.mark.parametrize("times", [[0, 2, 1], [0, np.nan, 2]])
def test_bad_timestamps_are_no_clock(times, dims):
    with pytest.warns(xdims.XdimsWarning, match="no clock"):
        ds = xdims.from_dict({"t": times, "x": [1, 2, 3]}, dims=dims)
    assert ds.x.dims == ds.time.dims == ("sample",)
    assert not ds.xindexes
    np.testing.assert_array_equal(ds.time, times)


def test_repeats_only_warn():
    with pytest.warns(xdims.XdimsWarning, match="repeat"):
        assert "time" in xdims.from_dict({"t": [0, 1, 1]}).xindexes


def test_nesting_scalars_and_metadata():
    ds = xdims.from_dict({"a": {"b": {"c": [1, 2]}, "n": 3}, "s": "x"}, metadata={"rig": 2})
    assert list(ds) == ["a.b.c"]
    assert ds.attrs == {"a.n": 3, "s": "x", "rig": 2}


def test_like_structs_become_a_dim():
    trials = [
        {"hit": True, "pos": [1, 2], "licks": [0.1], "cue": {"side": "L"}, "rt": 0.3},
        {"hit": False, "pos": [3, 4], "licks": [], "cue": {"side": "R"}},
    ]
    ds = xdims.from_dict({"trials": trials}, dims={"trials": "trial"})
    assert ds["trials.hit"].dtype == bool
    assert ds["trials.pos"].values.tolist() == [[1, 2], [3, 4]]
    assert ds["trials.cue.side"].values.tolist() == ["L", "R"]
    np.testing.assert_array_equal(ds["trials.rt"], [0.3, np.nan])
    assert [row.tolist() for row in rows(ds, "trials.licks")] == [[0.1], []]


def test_unequal_matrices_keep_their_shapes():
    items = [np.ones((2, 3)), np.zeros((2, 5))]
    for got, item in zip(rows(xdims.from_dict({"y": items}), "y"), items, strict=True):
        np.testing.assert_array_equal(got, item)


def test_unlike_items_are_numbered_and_nothing_is_lost():
    ds = xdims.from_dict({"c": ["a", np.eye(2), {"k": 1}], "big": [2**60 + 1, 0.5]})
    assert (list(ds), ds.attrs) == (["c.1", "big"], {"c.0": "a", "c.2.k": 1})
    assert ds.big.values[0] == 2**60 + 1


def test_what_cannot_be_held_or_named_is_reported():
    with pytest.warns(xdims.XdimsWarning, match=r"f \(a function\), g.h"):
        assert list(xdims.from_dict({"f": lambda: 0, "g": {"h": object()}, "x": [1]})) == ["x"]
    with pytest.warns(xdims.XdimsWarning, match="a.b → a.b_2"):
        assert len(xdims.from_dict({"a.b": [1], "a": {"b": [2]}})) == 2


def test_data_frames():
    frame = pd.DataFrame(
        {"n": pd.array([1, None], "Int64"), "side": pd.Categorical(["L", "R"])},
        pd.DatetimeIndex(["2024-01-01 00:00:00", "2024-01-01 00:00:02"]),
    )
    ds = xdims.from_dict(frame)
    assert ds.time.values.tolist() == [0, 2]
    np.testing.assert_array_equal(ds.datetime, frame.index)
    np.testing.assert_array_equal(ds.n, [1, np.nan])
    assert ds.side.categories == ["L", "R"]
    assert xdims.from_dict(frame.set_axis(pd.Index([7, 9], name="trial"))).sel(trial=9).side == "R"


def test_labelled_arrays_keep_their_labels():
    a = xr.DataArray([1, 2], {"unit": [5, 6]})
    ds = xdims.from_dict({"a": a, "b": a + 1, "other": a.assign_coords(unit=[7, 8])})
    assert ds.b.sel(unit=6) == 3
    assert ds.other.dims == ("other.unit",)


TWO_CLOCKS = {
    "eye": {"t": T, "x": T + 1},
    "wheel": {"t": np.arange(7.0), "v": np.ones(7)},
    "trials": {"hit": [True, False]},
}


def test_several_clocks_in_memory_keep_their_own_dims():
    with pytest.warns(xdims.XdimsWarning, match="several clocks"):
        ds = xdims.from_dict(TWO_CLOCKS)
    assert (ds["eye.x"].dims, ds["wheel.v"].dims) == (("eye.t",), ("wheel.t",))


def test_several_clocks_in_a_file_are_groups(tmp_path):
    path = tmp_path / "a.pkl"
    pd.to_pickle(TWO_CLOCKS, path)
    with pytest.warns(xdims.XdimsWarning, match="eye, wheel"):
        ds = xdims.open(path)
    assert (list(ds), ds.groups) == (["trials.hit"], ["eye", "wheel"])
    wheel = xdims.open(path, "wheel")
    assert (list(wheel), wheel.v.dims) == (["v", "trials.hit"], ("time",))
    tree = xdims.open_tree(path, dims={"hit": "trial"})
    assert [dict(tree[name].sizes) for name in TWO_CLOCKS] == [
        {"time": 5},
        {"time": 7},
        {"trial": 2},
    ]
    pd.to_pickle({"rig": {key: TWO_CLOCKS[key] for key in ("eye", "wheel")}}, path)
    with pytest.raises(xdims.FormatError, match="rig/eye, rig/wheel"):
        xdims.open(path)
    assert xdims.open(path, "eye").sizes == {"time": 5}


def test_parents_hold_no_indexes(tmp_path):
    pd.to_pickle(
        {"t": np.arange(3.0), "y": np.ones(3), "eye": TWO_CLOCKS["eye"]}, tmp_path / "a.pkl"
    )
    tree = xdims.open_tree(tmp_path / "a.pkl")
    assert not tree.xindexes
    assert (tree["data"].y.size, tree["eye"].x.size) == (3, 5)


@pytest.mark.parametrize("second", [pint.Quantity([1500], "ms"), pint.Quantity([1.5], "s"), [1.5]])
def test_quantities_keep_their_units(second):
    rows = [pint.Quantity([100, 900], "ms"), second, []]
    ds = xdims.from_dict({"spike_times": rows}, dims={"spike_times": "unit"})
    assert xdims.bin_spikes(ds, [0], (0, 2), 1)[0].values.tolist() == [[2, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("trains", [[[1.1, 5.1], [1.2], []], [[1.1, 5.1]] * 3])
def test_as_many_units_as_trials(trains):
    raw = {"spike_times": trains, "cue": [1.0, 5, 9], "licks": [[1.0], [], []]}
    with pytest.warns(xdims.XdimsWarning, match="spike_times.*may be one of units"):
        ds = xdims.from_dict(raw, dims={"cue": "trial"})
    assert xdims.bin_spikes(ds, "cue", (0, 1), 1.0).shape == (3, 1, 3)
    assert ds.licks_count.dims == ("trial",)


def test_what_belongs_to_units_does_not_join_trial():
    units = {"depth": [10.0, 20], "spike_times": [[0.1], []]}
    spans = [np.zeros((n, 2)) for n in (1, 2, 1)]
    ds = xdims.from_dict({"units": units, "spans": spans, "cue": [1.0, 5]}, dims={"cue": "trial"})
    assert [name for name, x in ds.variables.items() if "trial" in x.dims] == ["cue"]
    raw = {"trials": {"spike_times": [[0.1], []], "cue": [1.0, 5]}}
    ds = xdims.from_dict(raw, dims={"trials.cue": "trial"})
    assert ds["trials.spike_times_count"].dims == ("trial",)


@pytest.mark.parametrize("labels", [[0, 1, 2], list("xyz")])
def test_series_meet_by_their_index(labels):
    rt = pd.Series([0.1, 0.2, 0.3], labels)
    raw = {"n": [1, 2, 3], "a": rt, "b": rt.iloc[[2, 0, 1]]}
    ds = xdims.from_dict(raw, dims={"n": "trial"})
    assert (ds["b.values"].dims, ds["b.values"].values.tolist()) == (("trial",), [0.1, 0.2, 0.3])


def test_series_with_other_labels_do_not_meet():
    raw = {"a": pd.Series([1.0, 2], [5, 6]), "b": pd.Series([3.0, 4], [6, 7])}
    assert xdims.from_dict(raw, dims={"a.values": "trial"})["b.values"].dims == ("b_dim_0",)
    with pytest.warns(xdims.XdimsWarning, match="different labels"):
        xdims.from_dict(raw, dims={"a.values": "trial", "b.values": "trial"})


def test_a_name_of_ours_replaces_nothing():
    with pytest.warns(xdims.XdimsWarning, match="zone → zone_"):
        ds = xdims.from_dict({"zone_entry": [4.0, 5], "zone": [[1.0], []]})
    assert ds.zone_entry.values.tolist() == [4, 5]
    ds = xdims.from_dict(pd.DataFrame([[1, 2, 3]], columns=["a_2", "a", "a"]))
    assert [x.item() for x in ds.values()] == [1, 2, 3]


@pytest.mark.parametrize("as_table", [False, True])
def test_text_beside_a_clock_stops_no_arithmetic(as_table):
    raw = {"time_s": T, "x": np.arange(5.0), "state": ["a", "b", None, "a", "b"]}
    raw["date"] = pd.date_range("2020", periods=5)
    header = {"names": ["p", "q"], "days": raw["date"][:2]}
    ds = xdims.from_dict(pd.DataFrame(raw) if as_table else raw | header)
    assert (ds - ds.mean("time")).x.values.tolist() == [-2, -1, 0, 1, 2]
    assert (ds.std("time").x, ds.max().x, ds["state"][1]) == (2**0.5, 4, "b")
    assert xdims.epoch(ds, [0.0], (0, 0.2))["state"].values.tolist() == [["a", "b"]]


@pytest.mark.parametrize("as_dataset", [False, True])
def test_xarray_objects_with_permuted_labels_share_their_dim(as_dataset):
    a = xr.DataArray([1, 2, 3], {"trial": [5, 6, 7]}).assign_coords(side=("trial", list("LRR")))
    b = (10 * a)[[2, 0, 1]]
    ds = xdims.from_dict({"a": a, "b": b.to_dataset(name="x") if as_dataset else b})
    assert dict(ds.sizes) == {"trial": 3}
    assert ds["b.x" if as_dataset else "b"].values.tolist() == [10, 20, 30]
    assert xdims.from_dict({"a": a, "b": b.assign_coords(trial=[8, 5, 6])}).b.dims == ("b.trial",)


@pytest.mark.parametrize("step", [1, -1])
def test_the_exact_name_is_the_clock(step):
    ds = xdims.from_dict(dict([("Time", T + 7), ("time", T)][::step]))
    assert (ds.time.values.tolist(), ds.Time.values.tolist()) == (T.tolist(), (T + 7).tolist())
