"""Exact inference in a linear-Gaussian model, where a masked bin adds no information.

    x[t] = Af x[t-1] + N(0, Qf)        y[t] = C M x[t] + d + N(0, R)

Each step takes a Dataset and returns it with more matrices, for all trials at once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xdims.errors import UsageError
from xdims.latent.inputs import DIMS
from xdims.latent.matching import Labels, labels_of, matched, squared
from xdims.latent.outputs import with_matrices
from xdims.model.masks import mask_of


def _needed(ds: xr.Dataset, name: str, source: str) -> np.ndarray:
    if not isinstance(ds, xr.Dataset) or name not in ds.data_vars:
        raise UsageError(f"This step needs a Dataset with {name}, which {source} gives.")
    order = ("trial", "time", "feature", "latent", "latent_2", "state", "state_2")
    return squared(ds)[name].transpose(*order, missing_dims="ignore").values.astype(np.float64)


def _complete(**matrices: np.ndarray) -> None:
    for name, matrix in matrices.items():
        if np.isnan(matrix).any():
            raise UsageError(f"{name} has masked or NaN entries where they count. Fill them in.")


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _inverse(matrices: np.ndarray, name: str) -> np.ndarray:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise UsageError(f"{name} must be positive definite.") from None
    return _symmetric(np.linalg.inv(matrices))


def _square(value: Any, size: int, name: str, dim: str, labels: Labels) -> np.ndarray:
    matrix = np.asarray(matched(value, name, (dim, f"{dim}_2")[: np.ndim(value)], labels), float)
    if matrix.shape not in ((), (size,), (size, size)):
        raise UsageError(f"{name} must be ({size}, {size}) or its diagonal; got {matrix.shape}.")
    if matrix.ndim == 2 and not np.allclose(matrix, matrix.T, equal_nan=True):
        raise UsageError(f"{name} must be symmetric.")
    return matrix if matrix.ndim == 2 else np.eye(size) * matrix


def _vector(value: Any, size: int, name: str, dim: str, labels: Labels) -> np.ndarray:
    value = matched(value, name, (dim,), labels)
    if np.shape(value) not in ((), (size,)):
        raise UsageError(f"{name} must be one number or {size}; got the shape {np.shape(value)}.")
    return np.broadcast_to(np.asarray(value, np.float64), size)


def observation_information(observations: xr.Dataset, C: Any, R: Any, d: Any = 0.0) -> xr.Dataset:
    """``J = Cᵀ R⁻¹ C`` and ``j = Cᵀ R⁻¹ (y − d)`` for each bin, both zero where masked.

    Where only some features are masked, the others count. ``R`` is (N, N), its diagonal,
    or one variance. ``C``, ``R`` and ``d`` meet the features by label, if they have labels.
    """
    y = _needed(observations, "y", "latent.observations")
    ds = with_matrices(observations, {"C": C}, keep=False)
    loadings, (trials, bins, n) = _needed(ds, "C", "C="), y.shape
    labels = labels_of(ds)
    noise = _square(R, n, "R", "feature", labels)
    offsets = _vector(d, n, "d", "feature", labels)
    residuals = (y - offsets).reshape(-1, n)
    mask = mask_of(observations["y"])
    valid = ~np.isnan(y) & (True if mask is None else mask.set_dims(DIMS).values)
    packed = np.packbits(valid.reshape(-1, n), axis=1)
    patterns, pattern_of = np.unique(packed, axis=0, return_inverse=True)
    k = loadings.shape[1]
    j, J = np.zeros((trials * bins, k)), np.zeros((trials * bins, k, k))
    for number, pattern in enumerate(patterns):
        seen, rows = np.unpackbits(pattern, count=n).astype(bool), pattern_of.ravel() == number
        _complete(C=loadings[seen], R=noise[np.ix_(seen, seen)], d=offsets[seen])
        weighted = _inverse(noise[np.ix_(seen, seen)], "R") @ loadings[seen]
        j[rows] = residuals[np.ix_(rows, seen)] @ weighted
        J[rows] = _symmetric(loadings[seen].T @ weighted)
    found = {"j": j.reshape(trials, bins, k), "J": J.reshape(trials, bins, k, k)}
    return with_matrices(ds, found, keep=True)


def lift(information: xr.Dataset, M: Any) -> xr.Dataset:
    """Add ``j_state = Mᵀ j`` and ``J_state = Mᵀ J M``, for ``M`` of shape (K, L)."""
    j, J = (_needed(information, name, "observation_information") for name in "jJ")
    ds = with_matrices(information, {"M": M}, keep=True)
    bridge = _needed(ds, "M", "M=")
    _complete(M=bridge)
    return with_matrices(ds, {"j_state": j @ bridge, "J_state": bridge.T @ J @ bridge}, keep=True)


def information_filter(
    information: xr.Dataset, Af: Any, Qf: Any, *, mean0: Any = 0.0, cov0: Any = None
) -> xr.Dataset:
    """Add ``z`` and ``Z``, the state given the bins so far, and ``z_pred`` and ``Z_pred``.

    ``mean0`` and ``cov0`` are the prior of each trial's first bin. By default that is the
    stationary distribution of the dynamics.
    """
    j, J = (_needed(information, name, "lift") for name in ("j_state", "J_state"))
    ds = with_matrices(information, {"Af": Af, "Qf": Qf}, keep=True)
    A, size = _needed(ds, "Af", "Af="), j.shape[-1]
    labels = labels_of(ds)
    Q = _square(_needed(ds, "Qf", "Qf="), size, "Qf", "state", labels)
    mean = _vector(mean0, size, "mean0", "state", labels)
    _complete(Af=A, Qf=Q, mean0=mean)
    covariance = _stationary(A, Q) if cov0 is None else _square(cov0, size, "cov0", "state", labels)
    _complete(cov0=covariance)
    z_pred, Z_pred = np.empty_like(j), np.empty_like(J)
    for t in range(j.shape[1]):
        Z_pred[:, t] = _inverse(covariance, "Af P Afᵀ + Qf" if t else "cov0")
        z_pred[:, t] = _times(Z_pred[:, t], mean)
        spread = np.linalg.inv(Z_pred[:, t] + J[:, t])
        mean = _times(spread, z_pred[:, t] + j[:, t]) @ A.T
        covariance = _symmetric(A @ spread @ A.T + Q)
    found = {"z": z_pred + j, "Z": Z_pred + J, "z_pred": z_pred, "Z_pred": Z_pred}
    return with_matrices(ds, found, keep=True)


def _stationary(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_discrete_lyapunov

    if np.abs(np.linalg.eigvals(A)).max() > 1 - 1e-12:
        raise UsageError("Af is not stable, so there is no stationary prior. Pass cov0=.")
    return _symmetric(solve_discrete_lyapunov(A, Q))


def information_smoother(
    information: xr.Dataset, Af: Any, Qf: Any, *, mean0: Any = 0.0, cov0: Any = None
) -> xr.Dataset:
    """Add ``z`` and ``Z``, the state given all of its trial. See `information_filter`."""
    ds = information_filter(information, Af, Qf, mean0=mean0, cov0=cov0)
    z, Z, j, J, A, Q = (
        _needed(ds, x, "lift") for x in ("z", "Z", "j_state", "J_state", "Af", "Qf")
    )
    # What later bins say about each state. This form needs no inverse of Qf.
    b, B = np.zeros_like(j[:, :1]), np.zeros_like(J[:, :1])
    for t in range(j.shape[1] - 1, 0, -1):
        s, S = b + j[:, t : t + 1], B + J[:, t : t + 1]
        carry = A.T @ np.linalg.inv(np.eye(len(A)) + S @ Q)
        b, B = _times(carry, s), _symmetric(carry @ S @ A)
        z[:, t - 1 : t] += b
        Z[:, t - 1 : t] += B
    return with_matrices(ds.drop_vars(["z_pred", "Z_pred"]), {"z": z, "Z": Z}, keep=True)


def project(state: xr.Dataset, M: Any = None) -> xr.Dataset:
    """Add the latents' ``m = M Z⁻¹ z`` and ``V = M Z⁻¹ Mᵀ``. ``M`` defaults to the Dataset's."""
    z, Z = (_needed(state, name, "information_smoother") for name in "zZ")
    ds = with_matrices(state, {"M": M}, keep=True)
    bridge = _needed(ds, "M", "lift")
    _complete(M=bridge)
    weights = bridge @ _inverse(Z, "Z")
    return with_matrices(
        ds, {"m": _times(weights, z), "V": _symmetric(weights @ bridge.T)}, keep=True
    )
