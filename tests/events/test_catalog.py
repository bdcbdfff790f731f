import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xdims
from xdims import EventCatalog


@pytest.fixture
def catalog():
    return EventCatalog.from_times(
        [1.0, 2.1, 3.0],
        t0=[0.9, 2, np.nan],
        t1=[1.2, 2.1, np.nan],
        AP=[0, 1, 2],
        channel=[4, 5, 4],
        label=["007", "=1+1", None],
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": [1]}, "event_id: the column is required"),
        ({"event_id": [1, 1], "t": [1, 2]}, "repeat.*row 1"),
        ({"event_id": [1.5], "t": [np.inf]}, "(?s)no integers.*not finite"),
        ({"event_id": [1], "t": ["soon"]}, "no numbers .first: soon"),
        ({"event_id": [1], "t": [1], "t0": [2], "t1": [1]}, "before t0"),
        ({"event_id": [1], "t": [1], "t0": [1], "t1": [2], "duration": [3]}, "not t1 - t0"),
    ],
)
def test_checks(columns, message):
    with pytest.raises(xdims.SchemaError, match=message):
        EventCatalog(columns)


def test_filter_and_concat(catalog):
    def ids(**conditions):
        return catalog.filter(**conditions).df.event_id.tolist()

    np.testing.assert_allclose(catalog.df.duration, [0.3, 0.1, np.nan])
    assert (ids(time=(1, 3)), ids(channel=4, AP=(1, 2)), ids(label=["007"])) == ([0, 1], [2], [0])
    both = EventCatalog.concat([catalog, catalog.filter(time=(2, None))])
    assert both.df.event_id.tolist() == [0, 1, 2, 3, 4]
    assert both.df.original_event_id.tolist() == [0, 1, 2, 1, 2]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.parquet", "sub-1_events.tsv"])
@pytest.mark.parametrize("keep", [slice(None), slice(0)])
def test_round_trips(catalog, tmp_path, name, keep):
    for original in (EventCatalog(catalog.df[keep]), EventCatalog.from_times([0.1, 1 / 3])):
        original.write(tmp_path / name, overwrite=True)
        back = EventCatalog.read(tmp_path / name)
        pd.testing.assert_frame_equal(back.df, original.df, check_dtype=bool(len(original)))
    assert EventCatalog.from_dataset(catalog.to_dataset()) == catalog


def test_public_bids_events(samples, tmp_path):
    catalog = EventCatalog.read(next(samples.rglob("sub-bp*events.tsv")))
    assert len(catalog) == 60
    assert catalog.df.loc[0, ["t", "t1", "label"]].tolist() == [10.161, 13.16, "hand_cue"]
    catalog.write(tmp_path / "x_events.tsv")
    assert (tmp_path / "x_events.tsv").read_text().startswith("onset\tduration\t")


def test_it_serves_as_events(catalog):
    values = np.arange(240.0).reshape(40, 3, 2)
    grid = xr.DataArray(values, {"time": np.arange(40) / 10}, ("time", "AP", "ML"))
    cut = xdims.epoch(grid, catalog, (0, 0.2))
    assert (cut.trial_AP.values.tolist(), cut.label[0], cut.event_id[2]) == ([0, 1, 2], "007", 2)
    np.testing.assert_array_equal(cut[1], values[21:23])


@pytest.mark.parametrize(
    "ms",
    [
        lambda x: xr.DataArray(x, attrs={"units": "Milliseconds"}),
        lambda x: pint.Quantity(np.array(x), "ms"),
        lambda x: [pint.Quantity(item, "ms") for item in x],
        lambda x: pd.to_timedelta(x, "ms"),
        lambda x: [datetime.timedelta(milliseconds=item) for item in x],
    ],
)
def test_times_in_any_unit(ms):
    columns = {"t": [1500, 2500], "t0": [1000, 2000], "t1": [1750, 3000]}
    expected = EventCatalog.from_times(**{k: np.divide(x, 1000) for k, x in columns.items()})
    given = {name: ms(x) for name, x in columns.items()}
    assert EventCatalog.from_times(**given) == expected
    assert EventCatalog({"event_id": [0, 1], **given}) == expected
    assert expected.filter(time=ms([2000, 3000])).df["t"].tolist() == [2.5]


def test_a_dataset_in_other_units():
    units = {"onset": "ms", "duration": "ms", "stop": "ms", "freq": "kHz", "g": "nS"}
    ds = xr.Dataset({name: ("n", [500], {"units": unit}) for name, unit in units.items()})
    row = EventCatalog.from_dataset(ds).df.iloc[0]
    assert row[["t", "t1", "stop", "freq", "g"]].tolist() == [0.5, 1, 0.5, 500_000, 500]
    with pytest.warns(xdims.XdimsWarning, match="duration states no unit"):
        EventCatalog.from_dataset(ds.assign(duration=("n", [500])))
    dated = xr.Dataset({"t": ("n", np.array(["2024-01-01T00:01"], "M8[s]"))})
    dated.attrs["timestamps_reference_time"] = "2024-01-01"
    assert EventCatalog.from_dataset(dated).df["t"].tolist() == [60]


@pytest.mark.parametrize("header", ["t ({0}),Duration [{0}]", "t,duration\n{0},{0}"])
def test_a_file_in_other_units(header, tmp_path):
    (path := tmp_path / "a.csv").write_text(header.format("milliseconds") + "\n1500,20\n2500,40\n")
    assert EventCatalog.read(path).df[["t", "duration"]].values.tolist() == [
        [1.5, 0.02],
        [2.5, 0.04],
    ]
    path.write_text(header.format("frames") + "\n1500,20\n2500,40\n")
    with pytest.raises(xdims.XdimsError, match="t is in 'frames'"):
        EventCatalog.read(path)


@pytest.fixture
def named():
    return EventCatalog({"event_id": ["ripple_01", "007"], "t": [1.0, 2.5], "label": ["a", "b"]})


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a_events.tsv"])
def test_text_ids_survive_files(named, name, tmp_path):
    named.write(tmp_path / name)
    assert EventCatalog.read(tmp_path / name).df.event_id.tolist() == ["ripple_01", "007"]


def test_text_ids_label_datasets_and_epochs(named, store):
    xdims.save(named.to_dataset(), store)
    assert EventCatalog.from_dataset(xdims.open(store)) == named
    assert named.filter(label="b").df.event_id.tolist() == ["007"]
    x = xr.DataArray(np.arange(50.0), {"time": np.arange(50) / 10})
    assert xdims.epoch(x, named, (0, 0.2)).sel(trial="007").values.tolist() == [25, 26]


def test_text_ids_in_concat(named):
    mixed = EventCatalog.concat([named, EventCatalog.from_times([4.0])])
    assert mixed.df.event_id.tolist() == ["ripple_01", "007", "0"]
    twice = EventCatalog.concat([named, named])
    assert twice.df.event_id.tolist() == [0, 1, 2, 3]
    thrice = EventCatalog.concat([twice, EventCatalog.from_times([4.0])])
    assert thrice.df.original_event_id.tolist() == ["ripple_01", "007"] * 2 + ["0"]


@pytest.mark.parametrize(("ids", "message"), [(["a", "a"], "repeat"), (["a", None], "missing")])
def test_text_ids_are_checked(ids, message):
    with pytest.raises(xdims.SchemaError, match=message):
        EventCatalog({"event_id": ids, "t": [1, 2]})


def test_series_meet_by_their_index():
    t, score = pd.Series({"b": 1.0, "a": 2.0}), pd.Series({"a": 20, "b": 10})
    assert EventCatalog.from_times(t, score=score).df.score.tolist() == [10, 20]


def test_a_column_called_onset_is_not_lost_in_bids(tmp_path):
    EventCatalog.from_times([1.0], onset=[0.5]).write(tmp_path / "events.tsv")
    assert EventCatalog.read(tmp_path / "events.tsv").df.event_onset.tolist() == [0.5]


@pytest.mark.parametrize("form", [lambda x: x, list])
def test_what_a_masked_array_hides_is_missing(form):
    def hidden(values):
        return form(np.ma.array(values, mask=[0, 1]))

    columns = {"channel": hidden([4, 5]), "label": hidden(["a", "b"]), "ok": hidden([True, True])}
    for made in (
        EventCatalog.from_times([1, 2], **columns),
        EventCatalog({"event_id": [0, 1], "t": [1, 2], **columns}),
    ):
        assert made.df[list(columns)].iloc[0].tolist() == [4, "a", 1]
        assert made.df[list(columns)].iloc[1].isna().all()
    with pytest.raises(xdims.SchemaError, match="1 of 2 are not finite"):
        EventCatalog.from_times(hidden([1.0, 2]))
    with pytest.raises(xdims.SchemaError, match="1 of 2 are not finite"):
        EventCatalog({"event_id": [0, 1], "t": hidden([1, 2])})
