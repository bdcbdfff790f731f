import numpy as np
import pytest
import xarray as xr

import xdims
from xdims import ecog, signal


def test_the_average_is_of_good_channels_of_one_type(sampled, noise):
    values = noise((50, 7))
    types = ["eeg", "ecog", "eeg", "ecog", "eeg", "stim", "misc"]
    x = sampled(values, type=types, bad=[False] * 4 + [True, False, False])
    expected = values.copy()
    expected[:, [0, 2, 4]] -= values[:, [0, 2]].mean(1, keepdims=True)
    expected[:, [1, 3]] -= values[:, [1, 3]].mean(1, keepdims=True)
    for each in (
        x,
        x.chunk(channel=2),
        x.assign_coords(
            type=x.type.where(x.type != "ecog", "eeg"), units=("channel", [*"VTVTV  "])
        ),
    ):
        np.testing.assert_allclose(signal.rereference(each), expected, atol=1e-12)


def test_a_noisy_channel_spoils_the_average_unless_it_is_marked(sampled, noise):
    x = sampled(noise((5000, 32)) * np.append(100, np.ones(31)))
    marked = x.assign_coords(bad=signal.find_bad_channels(x).bad)
    with pytest.warns(xdims.XdimsWarning, match="0 varies far more"):
        assert signal.rereference(x)[:, 1:].std() == pytest.approx(3.27, abs=0.1)
    for found in (signal.rereference(marked), signal.rereference(x, "median")):
        assert found[:, 1:].std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("to", "expected"), [("bipolar", -2), ("average", -1), ("b", -2)])
def test_unsigned_integers_do_not_wrap(sampled, to, expected):
    x = sampled(np.array([[65_533, 65_535]] * 2, "u2"), channel=["a", "b"])
    assert signal.rereference(x, to)[0, 0] == expected


def test_groups_stay_under_their_labels(sampled, noise):
    x = sampled(noise((50, 7)), channel=[*"abcdefg"], shaft=["A", "B", "A", "B", "A", "C", None])
    with pytest.warns(xdims.XdimsWarning, match="stay as they are: f, g"):
        found = signal.rereference(x, "median", by="shaft")
    for group in ([0, 2, 4], [1, 3]):
        np.testing.assert_allclose(found[:, group], x[:, group] - x[:, group].median("channel"))
    np.testing.assert_array_equal(found[:, 5:], x[:, 5:])


@pytest.mark.parametrize("mastoid", ["eeg", "misc"])
def test_named_channels(sampled, noise, mastoid):
    x = sampled(
        noise((50, 4)), channel=["M1", "a", "b", "M2"], type=[mastoid, "eeg", "eeg", mastoid]
    )
    np.testing.assert_allclose(
        signal.rereference(x, ["M2", "M1"]), x - x[:, [0, 3]].mean("channel")
    )
    with pytest.raises(xdims.XdimsError, match="Did you mean 'average'"):
        signal.rereference(x, "avrage")


def test_a_missing_channel_makes_no_step(sampled):
    x = sampled(np.ones((100, 3)) * [0, 0.02, 0.04])
    x[40:60, 2] = np.nan
    with pytest.warns(xdims.XdimsWarning, match="Where 2 is missing.*mark it as bad"):
        assert np.isnan(signal.rereference(x)[40:60]).all()
    x[:, 2] = np.nan
    np.testing.assert_allclose(signal.rereference(x)[:, 0], -0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_bipolar_pairs_are_neighbours_in_the_order_given(sampled, lazy):
    names = [f"A{i}" for i in range(1, 13)] + ["B1", "TRIG", "B2"]
    values = np.array([[*range(12), 20_000, 5, -20_000]] * 2, "i2")
    types = ["seeg"] * 13 + ["trig", "seeg"]
    x = sampled(
        values,
        channel=names,
        type=types,
        shaft=[x[0] for x in names],
        bad=[x == "A3" for x in names],
    )
    found = signal.rereference(x.chunk(channel=4) if lazy else x, "bipolar", by="shaft")
    assert found.channel.values.tolist()[8:] == ["A9-A10", "A10-A11", "A11-A12", "B1-B2", "TRIG"]
    assert found[0].values.tolist() == [-1] * 11 + [40_000, 5]
    assert found.channel[found.bad.values].values.tolist() == ["A2-A3", "A3-A4"]


def test_a_grid_is_one_set_of_channels(sampled, noise):
    flat = sampled(noise((20, 6)), channel=[*"abcdef"])
    grid = ecog.to_grid(flat, (2, 3))
    np.testing.assert_allclose(ecog.to_flat(signal.rereference(grid)), signal.rereference(flat))
    pairs = signal.rereference(grid, "bipolar")
    assert pairs.channel.values.tolist() == ["a-b", "b-c", "d-e", "e-f"]
    np.testing.assert_allclose(pairs, flat.values[:, [0, 1, 3, 4]] - flat.values[:, [1, 2, 4, 5]])


def flagged(found, name="bad"):
    return np.flatnonzero(found[name]).tolist()


def test_flat_and_noisy_channels(sampled, noise):
    scales = np.array([1000, 1, 0, 1.5, 1000, 1e-4, 0.7, 1, 500])
    x = sampled(
        2e4 + noise((2000, 9)) * scales, bad=[True] + [False] * 8, type=["eeg"] * 8 + ["stim"]
    )
    x[:, 7] = np.nan
    for each in (x, x.chunk(time=300)):
        found = signal.find_bad_channels(each)
        assert (flagged(found, "flat"), flagged(found, "noisy")) == ([2, 5, 7], [0, 4])
        assert flagged(found) == [0, 2, 4, 5, 7]
    assert flagged(signal.find_bad_channels(sampled(noise((999, 4)) * [1, 1, 1000, 1]))) == [2]
    with pytest.warns(xdims.XdimsWarning, match="hides dead channels"):
        signal.find_bad_channels(signal.rereference(x, "median"))


def test_sound_channels_are_not_flagged(sampled, noise):
    scales = np.exp(0.2 * noise(800)) * np.where(np.arange(800) < 16, 10, 1)
    x = sampled(noise((500, 800)) * scales, tetrode=list(np.arange(800) // 4))
    assert flagged(signal.find_bad_channels(x, by="tetrode")) == []


def test_a_channel_unlike_its_neighbours(sampled, noise):
    values = noise((3000, 1)) + 0.3 * noise((3000, 20))
    values[:, 7] = noise(3000)
    grid = ecog.to_grid(sampled(values), (4, 5))
    found = signal.find_bad_channels(grid.isel(ML=[3, 0, 4, 1, 2])).sortby("ML")
    assert flagged(found) == flagged(found, "uncorrelated") == [7]
    best = np.corrcoef(values.T)[0, [1, 5, 6]].max()
    assert found.correlation[0, 0] == pytest.approx(best)
    assert flagged(signal.find_bad_channels(grid.copy(data=noise(grid.shape)))) == []


@pytest.mark.parametrize("lazy", [False, True])
def test_bad_electrodes_of_a_linear_map_come_back(lazy):
    places = {"AP": [0, 0.4, 1.2, 1.6, 2.0], "ML": [3, 0, 2, 1, 4]}
    AP, ML = (xr.DataArray(x, {dim: x}) for dim, x in places.items())
    linear = (xr.DataArray([1.0, -2], dims="time") * (2 * AP - ML)).astype("f4")
    bad = AP.isin([0.4, 1.2]) & ML.isin([1, 2])
    grid = linear.where(~bad, 1e6).assign_coords(bad=bad)
    found = ecog.interpolate_bad(grid.chunk(AP=2) if lazy else grid)
    np.testing.assert_allclose(found, linear, atol=1e-5)
    assert (found.dtype, found.bad.sum(), found.interpolated.sum()) == ("f4", 0, 4)
    with pytest.raises(xdims.XdimsError, match="coordinate bad"):
        ecog.interpolate_bad(linear)
