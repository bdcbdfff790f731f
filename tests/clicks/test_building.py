import matio
import numpy as np
import pytest
import scipy.io
import xarray as xr

import xdims
from tests.clicks import reference
from xdims import clicks, ragged

PUBLIC = {
    "T103_304258": (457, 5445, 5702, 238, 343),
    "T011_154950_w_cpoke": (325, 2912, 2827, 169, 272),
    "example_matfile": (10, 254, 183, 1, None),
    "X046_2019_10_01": (192, 2007, 2616, 90, None),
    "cell_packager_data_1728": (72, 356, 331, 37, 61),
}


def public(samples, name, **options):
    return xdims.open(samples / f"clicks/{name}.mat", schema="clicks_session", **options)


def cell(items):
    return np.fromiter(items, object, len(items))[None]


@pytest.mark.parametrize("name", PUBLIC)
def test_public_sessions(samples, name, store):
    session = public(samples, name)
    table = clicks.trial_table(session)
    sums = table[["n_left_clicks", "n_right_clicks", "choice"]].sum()
    rewarded = None if table.rewarded.isna().all() else table.rewarded.sum()
    assert (len(table), *sums, rewarded) == PUBLIC[name]
    assert table.time_to_first_click.abs().max() < 1e-3  # each starts with a stereo click
    report = clicks.check_integrity(session)
    assert report.ok
    assert "trial_df.violated" in [item.where for item in report.skipped]
    xdims.save(session, store)
    xr.testing.assert_identical(xdims.open(store, schema="clicks_session").compute(), session)
    plain = xdims.open(samples / f"clicks/{name}.mat")
    xr.testing.assert_identical(xdims.coerce(plain, "clicks_session"), session)


def test_public_spikes(samples):
    counts = xdims.bin_spikes(public(samples, "T103_304258"), "clicks_on", (0, 0.5), 0.1)
    assert counts.sum(["trial", "time"]).values.tolist() == [2673, 3315]
    assert public(samples, "T011_154950_w_cpoke").unit.values.tolist() == [5146]
    assert "unit" not in public(samples, "example_matfile").dims
    single = public(samples, "cell_packager_data_1728")
    assert (single.region.item(), single.attrs["ratname"]) == ("ppc", "B053")
    assert single.rt.dims == ("trial",)
    binned = public(samples, "X046_2019_10_01", bin_size=0.01)
    assert binned.spike_counts.sizes == {"trial": 192, "spike_bin": 100, "unit": 19}
    assert binned.spike_counts.sum() == 24808
    assert (binned.valid.sum("spike_bin") == binned.ntimesteps).all()
    assert binned.spike_bin.values[:2].tolist() == [0.005, 0.015]
    assert binned.baseline_hz.dims == ("trial", "unit")
    assert "spike_bin" not in public(samples, "X046_2019_10_01").coords
    with pytest.raises(xdims.XdimsError, match="spike_counts"):
        xdims.bin_spikes(binned, "clicks_on", (0, 1), 0.1)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("form", ["as is", "transposed", "v7.3", "in a struct", "in memory"])
def test_columns_layout(content, opened, tmp_path, form, raw):
    if form == "v7.3":
        matio.save_to_mat(tmp_path / "new.mat", content, version="v7.3")
        session = xdims.open(tmp_path / "new.mat", schema="clicks_session", raw_spikes=raw)
    elif form == "in memory":
        schema = {"extends": "clicks_session", "options": {"raw_spikes": raw}}
        session = xdims.from_dict(content, schema=schema)
    else:
        forms = {"transposed": {k: v.T for k, v in content.items()}, "in a struct": {"s": content}}
        session = opened(forms.get(form, content), raw_spikes=raw)
    trials = reference.trials_of(content)
    reference.assert_same(clicks.trial_table(session), reference.trial_rows(trials))
    reference.assert_same(clicks.click_table(session), reference.click_rows(trials))
    spikes = content["raw_spike_time_s" if raw else "filt_spike_time"].ravel()
    for row, expected in zip(ragged.rows(session, "spike_times"), spikes, strict=True):
        np.testing.assert_array_equal(row, expected.ravel())
    assert ragged.names(session) == ["spike_times"]
    assert session.region.dims == ("unit",)
    assert session.sel(trial=session.choice == 1).gamma.size == (content["pokedR"] == 1).sum()


@pytest.mark.parametrize("container", ["struct array", "cell of structs"])
@pytest.mark.parametrize("lengths", [[0], [1], [3], [0, 0], [1, 1], [1, 0], [2, 2], [3, 0, 1]])
@pytest.mark.parametrize("units", [1, 2])
def test_few_and_equally_long_rows(opened, container, lengths, units):
    records = [
        {
            "pokedR": float(i % 2),
            "stim_start": i + 1.0,
            "leftbups": np.arange(n)[:, None] / 10,
            "rightbups": np.arange(n)[None] / 10 + 0.05,
            "spike_times": cell([np.arange(n)[:, None] + unit / 4 for unit in range(units)]),
        }
        for i, n in enumerate(lengths)
    ]
    structs = np.array([tuple(r.values()) for r in records], [(k, object) for k in records[0]])
    session = opened({"rawdata": structs if container == "struct array" else cell(records)})
    assert session.n_left_clicks.values.tolist() == lengths
    assert session.n_right_clicks.values.tolist() == lengths
    found = [[row.tolist() for row in trial] for trial in ragged.rows(session, "spike_times")]
    assert found == [
        [(i + 1 + np.arange(n) + unit / 4).tolist() for unit in range(units)]
        for i, n in enumerate(lengths)
    ]


def test_another_labs_names(opened, tmp_path):
    content = {"side": [2, 1], "L": cell([[5.1, 5.3], [9.2]]), "R": cell([[5.1], []])}
    content |= {"go": [5.0, 9.0], "time": [7.0, 3.0]}
    (tmp_path / "lab.yaml").write_text(
        "extends: clicks_session\noptions:\n  layout: {choice: side, sides: [1, 2], "
        "left_clicks: L, right_clicks: R, clicks_on: go, clicks_from: clock}"
    )
    session = opened(content, schema=tmp_path / "lab.yaml")
    assert session.choice.values.tolist() == [1, 0]
    assert session.trial_time.values.tolist() == [7, 3]
    np.testing.assert_allclose(session.time_from_clicks_on[0], [0.1, 0.1, 0.3])
    assert session.click_side[0].values.tolist() == [0, 1, 0]


def test_clicks_of_a_trial_without_onset_are_kept(content, opened):
    content["clicks_on"][4] = np.nan
    trial = opened(content).isel(trial=4)
    assert trial.click_time.count() == 0
    assert trial.time_from_clicks_on.count() == trial.n_left_clicks + trial.n_right_clicks > 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c.pop("left_bups"), {}, "(?s)Found: .*gamma.*left_bups.*leftbups.*layout="),
        (lambda c: c.update(cpoke_out=c["cpoke_out"][:58]), {}, "cpoke_out: .*58.*60.*trial 58"),
        (lambda c: c.update(left_bups=c["left_bups"][:7]), {}, "left_bups: .*trial 7"),
        (lambda c: c.update(filt_region=c["region"]), {}, "filt_region: .*5 entries for 3 units"),
        (lambda c: c["right_bups"][4, 0].__imul__(1000), {}, "right_bups: .*trial 4"),
        (lambda c: c["pokedR"].put(9, 2), {}, "pokedR: .*trial 9"),
        (lambda c: c.pop("raw_spike_time_s"), {"raw_spikes": True}, "has none"),
        (len, {"bin_size": 0.01}, "come binned"),
        (len, {"binsize": 0.01}, "Did you mean 'bin_size'"),
        (len, {"layout": {"extends": "columns", "rewarded": "ishit"}}, "Did you mean 'is_hit'"),
        (len, {"layout": {"choise": "x"}}, "Did you mean 'choice'"),
    ],
)
def test_bad_files(content, opened, change, options, message):
    change(content)
    with pytest.raises(xdims.XdimsError, match=message) as caught:
        opened(content, **options)
    assert "rat.mat" in str(caught.value)


def test_a_schema_cannot_name_code():
    with pytest.raises(xdims.SchemaError, match="no builder 'os.system'"):
        xdims.load_schema({"builder": "os.system"})


def test_from_arrays_builds_the_same_session(content, opened, tmp_path):
    expected = opened(content)
    raw = scipy.io.loadmat(tmp_path / "rat.mat")
    session = clicks.from_arrays(
        raw["left_bups"],
        raw["right_bups"],
        raw["pokedR"],
        rewarded=raw["is_hit"],
        spike_times=raw["filt_spike_time"][0],
        units={"region": expected.region.values, "hemisphere": "left"},
        **{k: raw[k] for k in ("clicks_on", "cpoke_in", "cpoke_out", "violated", "never_cpoked")},
        gamma=raw["gamma"],
    )
    xr.testing.assert_identical(session, expected)


def test_from_arrays_with_plain_lists():
    spikes = [[[0.1], [0.2, 0.3]], [[], [0.4]]]
    session = clicks.from_arrays([[0.1], []], [[], []], ["R", None], spike_times=spikes, rat="a")
    np.testing.assert_array_equal(session.choice, [1, np.nan])
    assert session.spike_times_count.values.tolist() == [[1, 2], [0, 1]]
    named = clicks.from_arrays([[0.1]], [[0.2]], [1], spike_times={"a": [1.0], "b": [2.0]})
    assert named.sel(unit="b").xd.rows("spike_times").tolist() == [2]
    assert clicks.click_table(clicks.from_arrays([], [], [])).shape == (0, 11)
    with pytest.raises(xdims.SchemaError, match="right_clicks: .*trial 1"):
        clicks.from_arrays([[0.1], []], [[0.2]], [0, 1])


def test_valid_trials_cuts_first(content, opened):
    wanted = np.flatnonzero(~(content["violated"] | content["never_cpoked"])[:40])
    assert len(wanted) < 40
    assert clicks.valid_trials(opened(content), 40).trial.values.tolist() == wanted.tolist()
    assert clicks.valid_trials(clicks.from_arrays([[], []], [[], []], [np.nan, 0])).trial == [1]
