import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag

import xdims
from xdims import latent
from xdims.errors import UsageError

RNG = np.random.default_rng(0)
N, K, L, T = 3, 2, 4, 6
C, M, D = RNG.normal(size=(N, K)), RNG.normal(size=(K, L)), RNG.normal(size=N)
A = 0.8 * np.linalg.qr(RNG.normal(size=(L, L)))[0]
Q, R = np.cov(RNG.normal(size=(L, 20))), np.cov(RNG.normal(size=(N, 20)))
Y = RNG.normal(size=(2, T, N))
VALID = np.array([[1, 1, 0, 1, 1, 1], [0, 1, 1, 1, 0, 0]])


def lifted(obs):
    return latent.lift(latent.observation_information(obs, C, R, D), M)


def smoothed(obs):
    return latent.project(latent.information_smoother(lifted(obs), A, Q))


def dense(y, valid):
    """Condition the joint Gaussian of all latents and observations of one trial."""
    power = np.linalg.matrix_power
    P = sum(power(A, i) @ Q @ power(A, i).T for i in range(200))
    blocks = [
        [power(A, s - t) @ P if s >= t else P @ power(A, t - s).T for t in range(T)]
        for s in range(T)
    ]
    prior = block_diag(*[M] * T) @ np.block(blocks) @ block_diag(*[M.T] * T)
    seen = valid.ravel()
    H, noise = block_diag(*[C] * T)[seen], block_diag(*[R] * T)[np.ix_(seen, seen)]
    gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + noise)
    V = (prior - gain @ H @ prior).reshape(T, K, T, K)
    return (gain @ (y - D).ravel()[seen]).reshape(T, K), V[range(T), :, range(T)]


@pytest.mark.parametrize("valid", [VALID[..., None], RNG.random(Y.shape) < 0.6])
def test_the_smoother_equals_dense_conditioning(valid):
    fit = smoothed(latent.observations(Y, valid))
    for trial in range(2):
        m, V = dense(Y[trial], np.broadcast_to(valid, Y.shape)[trial] == 1)
        np.testing.assert_allclose(fit.m[trial], m, atol=1e-10)
        np.testing.assert_allclose(fit.V[trial], V, atol=1e-10)
    assert xdims.check(fit, "posterior", deep=True).ok


def test_a_masked_bin_is_the_prediction():
    ds = latent.information_filter(lifted(latent.observations(Y, VALID)), A, Q)
    np.testing.assert_array_equal((ds.z == ds.z_pred).all("state"), VALID == 0)
    np.testing.assert_array_equal((ds.Z_pred == ds.Z).all(["state", "state_2"]), VALID == 0)


def test_garbage_and_padding_change_nothing():
    obs = latent.observations(Y, VALID)
    garbage = obs.assign(y=obs.y.where(obs.valid_y, np.inf))
    xr.testing.assert_identical(smoothed(garbage), smoothed(obs))
    padded = latent.observations([*Y, np.ones((9, N))], [*VALID, np.ones(9)])
    np.testing.assert_allclose(smoothed(padded).m[:2, :T], smoothed(obs).m, atol=1e-12)


def test_observations_from_every_kind_of_input():
    assert latent.observations(Y[0], VALID[0]).valid_y.values.tolist() == VALID[:1].tolist()
    assert latent.observations(Y, VALID[0]).valid_y.shape == (2, T)
    counts = xdims.bin_spikes({7: [0.1], 9: [0.2]}, [0.0, np.nan], (0, 1), 0.5)
    obs = xdims.validate(latent.observations(counts), "observations")
    assert obs.y.values.tolist() == [[[1, 1], [0, 0]], [[0, 0], [0, 0]]]
    assert (obs.feature.values.tolist(), obs.valid_y.values.tolist()) == ([7, 9], [[1, 1], [0, 0]])
    for mask, message in ((VALID * 2, "valid_y must be binary"), (VALID.T, "valid_y.*broadcast")):
        with pytest.raises(xdims.XdimsError, match=message):
            latent.observations(Y, mask)


def test_posteriors(store):
    obs = latent.observations(Y).assign_coords(trial=[5, 6], time=np.arange(T) / 10)
    V = np.broadcast_to([[4.0, 1], [1, 9]], (2, T, K, K))
    ds = latent.posterior(obs, m=Y[..., :K], V=V, C=C, M=M, Af=A, Qf=Q)
    assert ds.V.dims == ("trial", "time", "latent", "latent_2")
    assert latent.marginal_std(ds).sel(trial=6, time=0.1).values.tolist() == [2, 3]
    assert latent.marginal_std(ds.sel(latent=[1]))[0, 0] == 3
    assert latent.select_latents(ds, [1, 0]).V[0, 0].values.tolist() == [[9, 1], [1, 4]]
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store).compute(), ds)
    assert not xdims.check(ds.isel(latent=[0]), "posterior").ok
    with pytest.raises(xdims.SchemaError, match="(?s)C: .*N is 2.*M: .*K is 4.*Af: .*L is 3"):
        latent.posterior(obs, m=Y[..., :K], z=np.ones((2, T, L)), C=C[:2], M=M.T, Af=R)


@pytest.mark.parametrize(("entry", "fault"), [((0, 1), "symmetric"), ((1, 1), "semi-definite")])
def test_a_deep_check_finds_what_is_no_covariance(entry, fault):
    V = np.tile(np.eye(2), (2, T, 1, 1))
    V[(1, 4, *entry)] = -1
    ds = latent.posterior(V=V).chunk(time=2)
    assert xdims.check(ds, "posterior").ok
    assert f"{fault} (first: trial 1, time 4)" in str(xdims.check(ds, "posterior", deep=True))


def test_state_dim():
    assert latent.state_dim([0, 1, 2]) == 12
    with pytest.raises(xdims.XdimsError, match="orders"):
        latent.state_dim([-1])


@pytest.mark.parametrize("as_pandas", [False, True])
def test_matrices_meet_by_label(as_pandas):
    names = {"feature": list("abc"), "latent": list("pq"), "state": list("wxyz")}
    rng = np.random.default_rng(1)

    def shuffled(values, *dims):
        array = xr.DataArray(values, [(dim, names[dim.removesuffix("_2")]) for dim in dims])
        array = array.isel(
            {dim: np.roll(range(n), rng.integers(1, n)) for dim, n in array.sizes.items()}
        )
        return array.to_pandas() if as_pandas else array.T

    obs = latent.observations(Y, VALID).assign_coords(feature=names["feature"])
    noise, offset = shuffled(R, "feature", "feature_2"), shuffled(D, "feature")
    ds = latent.observation_information(obs, shuffled(C, "feature", "latent"), noise, offset)
    ds = latent.lift(ds, shuffled(M, "latent", "state")).isel(state=[3, 1, 0, 2])
    dynamics = (shuffled(x, "state", "state_2") for x in (A, Q))
    found = latent.project(latent.information_smoother(ds, *dynamics))
    np.testing.assert_allclose(found.m.sel(latent=names["latent"]), smoothed(obs).m)


def test_trials_meet_by_label_and_other_labels_are_refused():
    obs = latent.observations(Y).assign_coords(trial=[7, 8], feature=list("abc"))
    m = xr.DataArray(Y[::-1], {"trial": [8, 7]}, ("trial", "time", "latent"))
    np.testing.assert_array_equal(latent.posterior(obs, m=m).m, Y)
    with pytest.raises(xdims.XdimsError, match="R has different labels of feature.*lacks c"):
        latent.observation_information(obs, C, pd.Series(1.0, list("abd")))


def test_masks_combine():
    hidden = np.ma.masked_array(Y, Y > 1)
    expected = ~hidden.mask & (VALID[..., None] == 1)
    for y, valid in [(hidden, VALID), (list(hidden), list(VALID))]:
        obs = latent.observations(y, valid)
        np.testing.assert_array_equal(obs.valid_y, expected)
        np.testing.assert_array_equal(obs.y, np.where(expected, Y, 0))


def test_columns_named_like_ours_are_kept_and_mask_nothing():
    columns = {name: ("trial", [1, 0]) for name in ("valid", "valid_y")}
    columns |= {name: ("feature", [5.0, 6, 7]) for name in "yz"}
    fit = smoothed(latent.observations(xr.DataArray(Y, columns, ("trial", "time", "feature"))))
    np.testing.assert_allclose(fit.m, smoothed(latent.observations(Y)).m)
    assert fit.valid.values.tolist() == fit.trial_valid_y.values.tolist() == [1, 0]
    assert fit.feature_y.values.tolist() == fit.feature_z.values.tolist() == [5, 6, 7]


def test_what_a_masked_matrix_hides_is_never_used():
    assert np.isnan(latent.posterior(m=np.ma.masked_equal([[1], [9]], 9)).m[0, 1, 0])
    hidden = np.ma.array(C, mask=[[1, 1], [0, 0], [0, 0]])
    obs = latent.observations(Y)
    with pytest.raises(UsageError, match="C has masked"):
        latent.observation_information(obs, hidden, R)
    with pytest.raises(UsageError, match="R has masked"):
        latent.observation_information(obs, C, np.ma.masked_equal([1, 1, 9], 9))
    with pytest.raises(UsageError, match="Af has masked"):
        latent.information_filter(lifted(obs), np.ma.masked_less(A, 0), Q)
    unseen = latent.observations(Y, np.reshape([0, 1, 1], (1, 1, N)))
    found = latent.observation_information(unseen, hidden, 1.0)
    np.testing.assert_allclose(found.j, Y[..., 1:] @ C[1:])


def test_a_pandas_mask_meets_by_label():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6]}, [0.0, 0.1, 0.2])
    for y in (frame, xr.DataArray(frame, dims=("time", "feature"))):
        found = latent.observations(
            y, (frame % 2 == 0).iloc[::-1, ::-1] | (frame == 1).iloc[::-1, ::-1]
        )
        assert found.y.values.tolist() == [[[1, 4], [2, 0], [0, 6]]]
        rows = (frame.a < 3).iloc[::-1]
        for mask in (rows, rows.rename_axis("time").to_xarray()):
            for found in (latent.observations(y, mask), latent.observations([y], [mask])):
                assert found.valid_y.values.tolist() == [[True, True, False]]
        with pytest.raises(UsageError, match="labels of feature"):
            latent.observations(y, (frame > 0).rename(columns={"a": "c"}))
    y = xr.DataArray(np.ones((2, 2, 1)), {"trial": [7, 3]}, ("trial", "time", "feature"))
    found = latent.observations(y, pd.DataFrame([[0, 1], [1, 1]], [3, 7]))
    assert found.valid_y.values.tolist() == [[True, True], [False, True]]


def test_an_aligned_trial_that_valid_y_masks_stays_out_after_a_sum():
    counts = xdims.bin_spikes([[1.1, 1.6, 3.1]], [1.0, 3], (0, 1), 0.5)
    parts = [latent.observations(counts, [[1, 1], [0, 0]]), latent.observations(counts)]
    found = xdims.trial_average(
        xr.concat(parts, "trial", data_vars="all", coords="all").y.sum("time")
    )
    assert (found["n"].item(), found["mean"].item()) == (3, pytest.approx(5 / 3))
