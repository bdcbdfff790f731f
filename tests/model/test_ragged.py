import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims.ragged import pad, rows

TRAINS = [[0.1, 0.2], [], [0.5, 0.6, 0.7], [0.9]]


def session(trains=TRAINS):
    ds = xdims.from_dict({"spikes": [np.array(t) for t in trains]}, dims={"spikes": "unit"})
    return ds.assign_coords(unit=[10, 11, 12, 13], area=("unit", list("abab")))


def lists(ds):
    return [None if row is None else row.tolist() for row in rows(ds, "spikes")]


@given(st.lists(st.integers(0, 3), max_size=8))
def test_any_selection_gives_the_right_rows(picks):
    assert lists(session().isel(unit=np.array(picks, int))) == [TRAINS[i] for i in picks]


def test_plain_xarray_on_the_owner():
    ds = session()
    assert "spikes" not in ds
    assert ds.sel(unit=12).xd.rows("spikes").tolist() == TRAINS[2]
    assert lists(ds.sortby("unit", ascending=False)) == TRAINS[::-1]
    assert lists(ds.where(ds.area == "a", drop=True)) == TRAINS[::2]
    assert lists(dict(ds.groupby("area"))["b"]) == TRAINS[1::2]
    assert lists(ds.reindex(unit=[11, 99])) == [[], None]


def test_reordered_values_give_the_right_rows():
    assert lists(session().isel(spikes_entry=slice(None, None, -1))) == TRAINS


@pytest.mark.parametrize(
    "spoil",
    [
        lambda ds: ds.isel(spikes_entry=slice(1, None)),
        lambda ds: ds.isel(spikes_entry=[0, 0, 1, 2, 3, 4, 5]),
        lambda ds: ds.drop_vars("spikes_entry"),
        lambda ds: ds.assign_coords(spikes_start=ds.spikes_start % 8 + 0.5),
        lambda ds: ds.drop_dims("spikes_entry").assign_coords(
            spikes_flat=session([[x + 1 for x in train] for train in TRAINS]).spikes_flat
        ),
    ],
)
def test_spoilt_values_are_an_error(spoil):
    with pytest.raises(xdims.SchemaError, match="spikes"):
        rows(spoil(session()), "spikes")


def test_pad_marks_its_padding():
    padded = pad(session(), "spikes")
    assert padded.dims == ("unit", "spikes_position")
    assert padded.valid.sum("spikes_position").values.tolist() == [2, 0, 3, 1]
    np.testing.assert_array_equal(padded.sel(unit=10), [0.1, 0.2, np.nan])
    counts = xdims.from_dict({"n": [np.ones(2, "i2"), np.ones(1, "i2")]})
    assert pad(counts, "n", fill_value=0).dtype == np.int16


def test_rows_that_happen_to_be_equally_long():
    assert lists(xr.Dataset({"spikes": (("unit", "i"), [[1], [2]])})) == [[1], [2]]


@pytest.mark.parametrize("announced", [False, True])
@pytest.mark.parametrize("join", [{}, {"join": "outer"}])
@pytest.mark.parametrize("how", ["unit", "probe", "merge"])
@pytest.mark.filterwarnings("ignore:In a future version:FutureWarning")
def test_plain_joins_keep_every_row_or_fail(announced, join, how):
    later = [[x + 1 for x in train] for train in TRAINS]
    pair = [session(), session(later).assign_coords(unit=[20, 21, 22, 23])]
    with xr.set_options(use_new_combine_kwarg_defaults=announced):
        try:
            both = xr.merge(pair, **join) if how == "merge" else xr.concat(pair, how, **join)
            found = lists(both)
        except (xdims.SchemaError, xr.AlignmentError):
            return
    assert found == TRAINS + later


def test_lost_values_are_an_error_after_selecting_and_saving(tmp_path):
    pair = [session(), session([[1.0], [2.0, 3.0], [], []])]
    both = xr.concat(pair, "unit", join="outer", coords="minimal", compat="override")
    xdims.save(both.isel(unit=[4, 5]), tmp_path / "a.zarr")
    with pytest.raises(xdims.SchemaError, match="values of some were lost"):
        lists(xdims.open(tmp_path / "a.zarr"))


def test_one_value_in_thousands_tells_sessions_apart():
    train = np.arange(5000.0)
    other = np.where(train == 7, 7.5, train)
    one, two = (session([x, [1.0], [], []]) for x in (train, other))
    with pytest.raises(xdims.SchemaError, match="other data"):
        lists(one.drop_dims("spikes_entry").assign_coords(spikes_flat=two.spikes_flat))


def test_columns_that_end_in_start_and_count_are_the_users():
    raw = {"cue": [1.0, 5], "lick_start": [1.2, 5.3], "lick_count": [3, 4]}
    ds = xdims.from_dict(raw, dims={"cue": "trial"})
    counts = xdims.bin_spikes([[1.5]], ds.cue, (0, 1), 1.0)
    assert counts.lick_count.values.tolist() == [3, 4]
