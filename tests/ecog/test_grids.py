import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims import ecog

SIGNALS = ("ecog_grid", "ecog_flat", "multichannel")
SPECTRA = ("grid_windowed_spectrum", "grid_spectrogram_4d", "flat_spectrogram")


def flat(n=6):
    coords = {"time": np.arange(40) / 20, "channel": np.arange(n) + 10}
    coords["bad"] = ("channel", np.arange(n) == 1)
    return xr.DataArray(np.arange(40.0 * n).reshape(40, n), coords, ("time", "channel"), "signal")


@given(
    st.permutations([*range(10, 16), -1, -1]),
    st.sampled_from([(), "AP", ("AP", "ML")]),
    st.booleans(),
)
def test_any_map_and_back(cells, flip, lazy):
    source, cells = flat(), np.reshape(cells, (2, 4))
    grid = ecog.to_grid(source.chunk(channel=4) if lazy else source, channel_map=cells, flip=flip)
    assert bool(grid.chunks) == lazy
    cells = cells[:: -1 if flip else 1, :: -1 if "ML" in flip else 1]
    computed = grid.compute()
    for (row, column), label in np.ndenumerate(cells):
        cell = computed.sel(AP=row, ML=column)
        np.testing.assert_array_equal(cell, np.nan if label < 0 else source.sel(channel=label))
        assert cell.bad == (label in (-1, 11))
    back = ecog.to_flat(grid)
    again, back = ecog.to_flat(ecog.to_grid(back)).compute(), back.compute()
    xr.testing.assert_identical(back.drop_vars(["AP", "ML"]), source)
    assert again.equals(back)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("flip", [(), "ML"])
def test_plain_orders_are_views(order, flip):
    source = flat()
    grid = ecog.to_grid(source, (2, 3), order=order, flip=flip)
    expected = np.arange(6).reshape((2, 3), order=order)[:, :: -1 if flip else 1]
    np.testing.assert_array_equal(grid[0], expected)
    assert np.shares_memory(ecog.to_flat(grid), source)


def test_rows_columns_and_names():
    source = flat(3).assign_coords(channel=list("abc"), r=("channel", [0, 1, 1]))
    grid = ecog.to_grid(source, rows="r", columns=[1, 0, 1])
    xr.testing.assert_identical(grid, ecog.to_grid(source, channel_map=[[None, "a"], ["b", "c"]]))
    with pytest.warns(xdims.XdimsWarning, match="left out: c"):
        ecog.to_grid(source, channel_map=[[0, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "6 channels.*shape=.*channel_map="),
        ({"shape": (2, 4)}, "2 × 4 has 8 places, and there are 6"),
        ({"channel_map": [[10, 3]]}, "names 3, .*10 to 15"),
        ({"channel_map": [[10, 10]]}, "twice: 10"),
        ({"rows": [0] * 6, "columns": [0, 1, 2, 3, 4, 4]}, "row 0, column 4"),
        ({"rows": np.arange(6) * 400, "columns": [0] * 6}, "pitch"),
    ],
)
def test_layouts_that_do_not_fit(options, message):
    with pytest.raises(xdims.XdimsError, match=message):
        ecog.to_grid(flat(), **options)


@pytest.mark.parametrize("as_dataset", [False, True])
@pytest.mark.parametrize(
    ("old", "new"), [*itertools.permutations(SIGNALS, 2), *itertools.permutations(SPECTRA, 2)]
)
def test_forms_convert_as_views(old, new, as_dataset):
    grid = ecog.coerce_ecog_grid(flat(), shape=(2, 3))
    start = grid if old in SIGNALS else ecog.spectrogram(grid)
    given = getattr(ecog, f"coerce_{old}")(start.to_dataset() if as_dataset else start)
    with pytest.raises(xdims.SchemaError):
        getattr(ecog, f"validate_{new}")(given)
    result = getattr(ecog, f"validate_{new}")(getattr(ecog, f"coerce_{new}")(given))
    array = result[start.name] if as_dataset else result
    assert array.dims == tuple(xdims.load_schema(new).dims)
    assert np.shares_memory(array, start)
    xr.testing.assert_equal(
        xdims.coerce(array, SIGNALS[0] if old in SIGNALS else SPECTRA[0]), start
    )


def test_an_unlabelled_matrix_becomes_a_grid(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.arange(40) / 20, lfp=flat().values.T)
    with pytest.raises(xdims.SchemaError, match="a.npz.*shape="):
        xdims.open(tmp_path / "a.npz", schema="ecog_grid")
    grid = xdims.open(tmp_path / "a.npz", schema="ecog_grid", shape=(3, 2))
    assert (grid.lfp.sizes, grid.fs) == ({"time": 40, "AP": 3, "ML": 2}, 20)


def test_the_public_grid(samples, store, no_compute):
    with no_compute():
        grid = xdims.open(samples / "ieeg/sample_signal.dat", schema="ecog_grid")
        spectrum = ecog.coerce_grid_windowed_spectrum(ecog.spectrogram(grid.signal))
        moran = ecog.moran_i(ecog.normalize_spectrogram(spectrum, "db"))
    assert (grid.signal.shape, grid.fs, grid.bad.sum()) == ((932, 16, 16), 125, 62)
    assert grid.channel.sel(AP=1, ML=[0, 1]).values.tolist() == [16, 17]
    assert moran.dims == ("time_win", "freq")
    assert moran.notnull().all()
    for result in (moran, spectrum):
        xdims.save(result, store, overwrite=True)
        xr.testing.assert_identical(xdims.open(store)[result.name], result)
