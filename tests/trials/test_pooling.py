import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xdims
from xdims.errors import UsageError


def counts(seed=0, units=(1, 2), **options):
    rng = np.random.default_rng(seed)
    events = xr.DataArray([1.0, 3, np.nan, 5, 7], {"trial": [9, 8, 7, 6, 5]})
    events = events.assign_coords(
        side=("trial", list("LRLLR")), hit=("trial", [1, 1, 0, np.nan, 0])
    )
    spikes = {unit: rng.uniform(0, 9, 300) for unit in units}
    return xdims.bin_spikes(spikes, events, (0, 1), 0.25, until=[9, 9, 9, 5.5, 9], **options)


@pytest.mark.parametrize("fill", [np.nan, 0, -1])
@pytest.mark.parametrize("lazy", [False, True])
def test_averages_are_right_whatever_the_fill(fill, lazy):
    x = counts(fill_value=fill)
    found = xdims.trial_average(x.chunk(trial=2) if lazy else x, "side").sel(side="L")
    left = counts().sel(trial=[9, 6]).values
    np.testing.assert_allclose(found["mean"], np.nanmean(left, axis=0))
    np.testing.assert_allclose(found["sem"], stats.sem(left))
    assert found["n"].values[:, 0].tolist() == [2, 2, 1, 1]


def test_several_conditions_and_a_mask_that_was_reindexed():
    found = xdims.trial_average(counts(), ["side", "hit"]).isel(time=0, unit=0)
    assert found["n"].values.tolist() == [[0, 1], [1, 1]]
    wider = counts(fill_value=0).reindex(trial=[9, 7, 100], fill_value={"spike_counts": 0})
    assert xdims.trial_average(wider)["n"].max() == 1


def test_nan_outlives_the_mask_in_arithmetic():
    other = counts(1).assign_coords(valid=lambda x: x.valid | True).fillna(0)
    assert xdims.trial_average(counts() - other)["n"].values[:, 0].tolist() == [4, 4, 3, 3]
    assert counts().sum("time", min_count=1).sel(trial=7).isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_units_of_different_sessions_are_never_paired(lazy):
    a, b = counts(), counts(1).drop_vars("side").assign_coords(rig=2)
    pooled = xdims.concat_trials({"a": a.chunk() if lazy else a, "b": b})
    assert pooled.session.values.tolist() == [*"aaaaabbbbb"]
    assert pooled.original_trial.values.tolist() == [9, 8, 7, 6, 5] * 2
    assert pooled.original_unit.values.tolist() == [1, 2, 1, 2]
    np.testing.assert_array_equal(pooled[5:, :, 2:], b)
    np.testing.assert_array_equal(pooled.valid, pooled.notnull())
    assert pooled[5:, :, :2].isnull().all()
    assert pooled.side.isnull().sum() == pooled.rig.isnull().sum() == 5
    assert (pooled.fs, pooled.name) == (4, "spike_counts")


def test_shared_units_are_matched_by_label():
    b = counts(1, units=(3, 1))
    pooled = xdims.concat_trials([counts(), b], units="shared")
    np.testing.assert_array_equal(pooled.sel(unit=[3, 1])[5:], b)
    assert not pooled.valid.sel(unit=3)[:5].any()


def test_datasets_keep_their_ragged_data():
    def session(spikes):
        raw = {"time_s": np.arange(9.0), "x": np.arange(9), "spike_times": spikes}
        return xdims.epoch(xdims.from_dict(raw, dims={"spike_times": "unit"}), [1.0], (0, 2))

    one, two = session([[1.0], [2.0, 3.0]]), session([[4.0, 5.0], [], [6.0]])
    pooled = xdims.concat_trials([one, two, one])
    rows = [row.tolist() for row in xdims.ragged.rows(pooled, "spike_times")]
    assert rows == [[1], [2, 3], [4, 5], [], [6], [1], [2, 3]]
    assert pooled.x.values.tolist() == [[1, 2]] * 3


def test_clocks_must_agree():
    with pytest.raises(xdims.XdimsError, match="clocks differ.*4 times.*3 times"):
        xdims.concat_trials([counts(), counts().isel(time=slice(3))])


def test_padding_keeps_gaps_and_is_undone():
    trials = [np.ones((n, 2), "f4") for n in (3, 1)]
    y, valid, lengths = xdims.pad_trials(trials, [[1, 0, 1], [1]])
    assert (y.dtype, y[1, 1:].any(), lengths.tolist()) == ("f4", False, [3, 1])
    assert valid.tolist() == [[1, 0, 1], [1, 0, 0]]
    assert [(a.shape, b.shape) for a, b in xdims.unpad_trials((y, valid), lengths)] == [
        ((3, 2), (3,)),
        ((1, 2), (1,)),
    ]


@pytest.mark.parametrize("shift", [0, 10])
def test_padded_data_arrays_keep_their_labels(shift):
    whole = counts().drop_vars("valid")
    trials = [whole[0, :2], whole[1].assign_coords(time=whole.time + shift)]
    y, _, lengths = xdims.pad_trials([trials[0].T, trials[1].isel(unit=[1, 0])])
    assert y.side.values.tolist() == ["L", "R"]
    for back, trial in zip(xdims.unpad_trials(y, lengths), trials, strict=True):
        xr.testing.assert_identical(back, trial)


@pytest.mark.parametrize(
    ("trials", "masks", "message"),
    [
        ([np.ones((2, 2)), np.ones((2, 3))], None, "y_list: trial 1.*features"),
        ([np.ones((2, 2))], [[1, 2]], r"valid_y_list\[0\] must be binary"),
        ([np.ones((2, 2))], [[1, 1, 1]], "does not broadcast"),
    ],
)
def test_bad_trials(trials, masks, message):
    with pytest.raises(xdims.XdimsError, match=message):
        xdims.pad_trials(trials, masks)


def level(value, units=None, **coords):
    attrs = {"units": units} if units else {}
    coords = {"time": [0, 0.1], "channel": ["a", "b"], **coords}
    return xr.DataArray(np.full((2, 2, 2), value), coords, ("trial", "time", "channel"), "x", attrs)


def licks(rows, units=None):
    ds = xdims.from_dict({"licks": rows, "cue": [1.0, 2]}, dims={"cue": "trial"})
    if units:
        ds.licks_flat.attrs["units"] = units
    return ds


def lick_rows(sessions):
    return [row.tolist() for row in xdims.ragged.rows(xdims.concat_trials(sessions), "licks")]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_shifted_copy_keeps_its_own_ragged_values(lazy):
    a = licks([[1.0, 2], [3.0]])
    a = a.chunk() if lazy else a
    b = a.assign_coords(licks_flat=a.licks_flat + 10).isel(licks_entry=[2, 0, 1])
    assert lick_rows([a, b, a]) == [[1, 2], [3], [11, 12], [13], [1, 2], [3]]


def test_ragged_values_in_other_units_and_forms():
    sessions = [licks([[500], []], "ms"), licks([[1.0, 2], [3.0]], "s")]
    assert lick_rows(sessions) == [[0.5], [], [1, 2], [3]]
    assert lick_rows([licks([[1.0], []]), licks([[2.0] * 3] * 2)]) == [[1], [], [2] * 3, [2] * 3]


@pytest.mark.parametrize("lazy", [False, True])
def test_units_are_converted(lazy):
    a = level(1e-4, "V", rt=("trial", [250, 500], {"units": "ms"}))
    b = level(100, "uV", rt=("trial", [0.75, 1], {"units": "s"}))
    c = level(0.1, "mV", rt=("trial", np.array([2, 3], "m8[s]")))
    pooled = xdims.concat_trials([x.chunk() if lazy else x for x in (a, b, c)])
    np.testing.assert_allclose(pooled, 1e-4)
    assert pooled.rt.values.tolist() == [0.25, 0.5, 0.75, 1, 2, 3]
    assert (pooled.units, pooled.rt.units, b.units) == ("V", "s", "uV")


@pytest.mark.parametrize("pair", [("V", "Hz"), (None, "V"), ("ms", None)])
def test_units_that_cannot_be_converted(pair):
    with pytest.raises(xdims.XdimsError, match="The data has .* cannot be pooled"):
        xdims.concat_trials([level(1.0, units) for units in pair])


def test_each_channel_has_its_own_unit():
    def mixed(*units):
        return level(1.0).assign_coords(units=("channel", list(units)))

    pooled = xdims.concat_trials([mixed("V", "mV"), mixed("mV", "V")[..., ::-1], level(1.0, "V")])
    np.testing.assert_allclose(pooled[::2, 0], [[1, 1], [1e-3, 1e3], [1, 1e3]])
    assert (pooled["units"].values.tolist(), pooled.attrs) == (["V", "mV"], {})
    with pytest.raises(xdims.XdimsError, match="channel 'b'"):
        xdims.concat_trials([mixed("V", "mV"), mixed("V", "N")])
    with_trigger = xdims.concat_trials([mixed(x, "").assign_attrs(units=x) for x in ("mV", "V")])
    assert (with_trigger[2, 0].values.tolist(), with_trigger.attrs) == ([1e3, 1], {"units": "mV"})


def test_each_session_keeps_its_own_date():
    key, days = "timestamps_reference_time", ["2024-03-01T12:00:00", "2024-03-02T12:00:00"]
    dated = [level(1.0).assign_attrs({key: day}) for day in days]
    pooled = xdims.concat_trials(dated)
    assert pooled[key].values[::2].tolist() == days
    assert key not in pooled.attrs | xdims.concat_trials([dated[0], level(1.0)]).attrs
    assert dated[0].attrs[key] == xdims.concat_trials([dated[0]] * 2).attrs[key] == days[0]


def test_sessions_with_the_same_labels_stay_apart():
    rat = xdims.concat_trials([counts(), counts(1)])
    pooled = xdims.concat_trials({"A": rat, "B": rat})
    assert pooled.session.values[::5].tolist() == ["A/0", "A/1", "B/0", "B/1"]
    assert pooled.pool.values[::10].tolist() == ["A", "B"]
    own = pooled.session == pooled.unit_session
    np.testing.assert_array_equal(pooled.valid_trial, own & pooled.event_time.notnull())
    twice = xdims.concat_trials([level(1.0, session="x")] * 2)
    assert twice.session.values[::2].tolist() == ["0/x", "1/x"]
    other = xdims.concat_trials([counts(units=(5, 6)), counts()])
    with pytest.raises(xdims.XdimsError, match="earlier pooling"):
        xdims.concat_trials([rat, other], units="shared")


@pytest.mark.parametrize("name", ["session", "original_trial", "valid", "valid_y"])
def test_a_users_column_is_not_replaced(name):
    x = counts().drop_vars("valid").assign_coords({name: ("trial", [4, 0, 2, 0, 1])})
    pooled = xdims.concat_trials([x, x])
    kept = pooled.coords.get(f"trial_{name}", pooled[name])
    assert kept.values.tolist() == [4, 0, 2, 0, 1] * 2
    assert xdims.trial_average(pooled)["n"].values[0].tolist() == [4] * 4


@pytest.mark.parametrize("as_features", [False, True])
def test_after_a_sum_a_unit_counts_in_its_own_session_only(as_features):
    sessions = [xdims.bin_spikes([[0.5] * n], np.zeros(n), (0, 1), 0.5) for n in (2, 3)]
    if as_features:
        sessions = [xdims.latent.observations(x).y for x in sessions]
    found = xdims.trial_average(xdims.concat_trials(sessions).sum("time"))
    assert found["mean"].values.tolist() == found["n"].values.tolist() == [2, 3]


def test_unlabelled_channels_of_different_counts_are_refused():
    def pooled(dim, *lengths):
        return xdims.concat_trials(
            [xr.DataArray(np.ones((1, n)), dims=("trial", dim)) for n in lengths]
        )

    with pytest.raises(UsageError, match="length of channel"):
        pooled("channel", 2, 3)
    assert pooled("channel", 2, 2).shape == (2, 2)
    assert pooled("click", 2, 3).count("click").values.tolist() == [2, 3]
