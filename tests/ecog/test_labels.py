"""Grids and spectra go by their labels, and leave a user's variables alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from xdims import ecog

MAP = np.random.default_rng(0).normal(size=(8, 5))
FLAT = xr.DataArray(np.arange(4.0), {"channel": list("abcd")})
BARE = xr.DataArray(np.ones((30, 2, 3)), dims=("time", "AP", "ML"), attrs={"fs": 10.0})


@pytest.mark.parametrize("pitch", [1, 400, 0.4, -0.4, np.float32(0.1)])
@pytest.mark.parametrize("rows", [[5, 0, 7, 2, 1, 6, 4], [7, 6, 5, 2, 1, 0], [1, 0, *range(2, 8)]])
def test_neighbours_follow_the_labels(pitch, rows):
    columns, holed = [3, 0, 4, 1, 2], np.full_like(MAP, np.nan)
    holed[rows] = MAP[rows]
    grid = xr.DataArray(MAP, {"AP": np.arange(8) * pitch, "ML": np.arange(5) * pitch})
    grid = grid.isel(AP=rows, ML=columns)
    assert_allclose(ecog.csd(grid), ecog.csd(holed)[rows][:, columns])
    assert_allclose(ecog.moran_i(grid), ecog.moran_i(holed))


def test_labels_that_are_no_lattice():
    grid = xr.DataArray(MAP[:3], dims=("AP", "ML"))
    with pytest.warns(xdims.XdimsWarning, match="AP is unevenly spaced"):
        ecog.csd(grid.assign_coords(AP=[0, 0.4, 0.95]))
    with pytest.raises(xdims.XdimsError, match="AP must be finite and differ"):
        ecog.moran_i(grid.assign_coords(AP=[0, 1, 1]))
    assert_allclose(ecog.csd(grid.assign_coords(AP=[0, 400, 801])), ecog.csd(MAP[:3]))


def test_rows_and_columns_meet_the_channels_by_label():
    rows = pd.Series({"d": 1, "a": 0, "c": 1, "b": 0})
    columns = xr.DataArray([1, 0, 0, 1], {"channel": list("bacd")})
    assert_array_equal(ecog.to_grid(FLAT, rows=rows, columns=columns), [[0, 1], [2, 3]])
    with pytest.raises(xdims.XdimsError, match="rows= has no one entry.*: d"):
        ecog.to_grid(FLAT, rows=rows.rename({"d": "e"}), columns=columns)


def test_band_power_takes_frequencies_in_any_order():
    psd = xr.DataArray(np.arange(6.0), {"freq": np.arange(6.0)})[[4, 0, 5, 2, 1, 3]]
    assert ecog.band_power(psd, (1, 4)) == ecog.band_power(psd, np.arange(6), (1, 4)) == 7.5


@pytest.mark.parametrize("name", ["AP", "ML", "ap", "channel_order"])
def test_a_users_channel_column_is_kept(name):
    grid = ecog.to_grid(FLAT.assign_coords({name: ("channel", [2.5, 1, 7, 3])}), (2, 2))
    kept = name if name == "ap" else f"channel_{name}"
    assert ecog.to_flat(grid)[kept].values.tolist() == [2.5, 1, 7, 3]


def test_bad_trials_are_not_bad_electrodes():
    bad = {"bad": ("trial", [True, False])}
    grid = ecog.to_grid(
        FLAT.expand_dims(trial=2).assign_coords(bad), channel_map=[[0, 1, 2, 3, -1]]
    )
    assert grid.trial_bad.values.tolist() == [True, False]
    assert grid.bad.values.tolist() == [[False] * 4 + [True]]
    maps = xr.DataArray([MAP, MAP], bad, ("trial", "AP", "ML"))
    assert_allclose(ecog.moran_i(maps), ecog.moran_i(MAP))


def test_a_users_channel_order_neither_orders_nor_goes():
    grid = xr.DataArray([[1.0, 2]], {"channel_order": ("ML", [5, -1])}, ("AP", "ML"))
    flat = ecog.to_flat(grid)
    assert (flat.values.tolist(), flat.channel_order.values.tolist()) == ([1, 2], [5, -1])


def test_coercion_labels_time_and_the_grid():
    opened = xdims.from_dict({"signal": BARE.values, "fs": 10.0}, schema="ecog_grid")
    for grid in (ecog.coerce_ecog_grid(BARE), opened.signal):
        assert_array_equal(grid.time, np.arange(30) / 10)
        assert (list(grid.indexes["AP"]), list(grid.indexes["ML"])) == ([0, 1], [0, 1, 2])
        xr.testing.assert_identical(ecog.coerce_ecog_grid(grid), grid)
    assert "time" not in ecog.coerce_ecog_grid(BARE.drop_attrs()).coords


@pytest.mark.parametrize("function", [ecog.validate_ecog_grid, ecog.coerce_ecog_grid])
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (BARE.assign_coords(time=-np.arange(30.0)), "run backwards"),
        (BARE.assign_coords(time=np.r_[np.nan, 1:30]), "NaN"),
        (BARE.drop_attrs().assign_coords(fs=0.0), "positive rate"),
        (BARE.assign_attrs(fs=np.inf), "positive rate"),
        (BARE.assign_attrs(fs=-1.0), "fs"),
    ],
)
def test_impossible_clocks_are_refused(function, grid, message):
    with pytest.raises(xdims.SchemaError, match=message):
        function(grid)
