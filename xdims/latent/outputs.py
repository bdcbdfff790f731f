"""A model's matrices as one labelled Dataset."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdims.errors import UsageError
from xdims.latent.matching import labels_of, matched, squared
from xdims.model.axes import set_aside
from xdims.schema.loading import load_schema
from xdims.schema.report import Problem, raise_if_any

T = TypeVar("T", xr.Dataset, xr.DataArray)

_SYMBOLS = {"feature": "N", "latent": "K", "state": "L", "trial": "trials", "time": "T"}


def posterior(
    observations: xr.Dataset | xr.DataArray | None = None,
    *,
    m: Any = None,
    V: Any = None,
    z: Any = None,
    Z: Any = None,
    j: Any = None,
    J: Any = None,
    j_state: Any = None,
    J_state: Any = None,
    C: Any = None,
    M: Any = None,
    Af: Any = None,
    Qf: Any = None,
) -> xr.Dataset:
    """Label any of a model's matrices. N, K and L must agree across them.

    Parameters
    ----------
    observations : Dataset, optional
        Gives the labels of ``trial``, ``time`` and ``feature``, and ``valid_y``.
    m, V : (trial, time, K) and (trial, time, K, K)
        The latents' mean and covariance. A single trial may lack the first axis.
    z, Z : (trial, time, L) and (trial, time, L, L)
        The state's posterior in information form.
    j, J, j_state, J_state
        The observations' information, in latent space and lifted to state space.
    C, M, Af, Qf : (N, K), (K, L), (L, L) and (L, L)
        Loadings, the map from state to latents, the transition and the process noise.

    Returns
    -------
    Dataset
        DataArrays, Series and DataFrames meet by their labels, and other arrays by position.
        The second axis of a matrix is ``latent_2`` or ``state_2``.
        ``check(result, "posterior", deep=True)`` examines the covariances.
    """
    given = dict(m=m, V=V, z=z, Z=Z, j=j, J=J, j_state=j_state, J_state=J_state)  # noqa: C408
    given |= {"C": C, "M": M, "Af": Af, "Qf": Qf}
    if all(value is None for value in given.values()):
        raise UsageError("posterior needs at least one matrix, such as m=.")
    base = xr.Dataset() if observations is None else observations
    return with_matrices(base, given, keep=False)


def with_matrices(base: xr.Dataset | xr.DataArray, given: dict[str, Any], keep: bool) -> xr.Dataset:
    """The coordinates of ``base``, and if ``keep`` its variables, with more matrices."""
    specs = load_schema("posterior").variables
    ds = squared(base if keep and isinstance(base, xr.Dataset) else xr.Dataset(coords=base.coords))
    ds = set_aside(ds, [name for name in given if name in ds.coords and given[name] is not None])
    labels = labels_of(ds)
    known = {
        str(dim): ("the observations" if not keep else "the input", n)
        for dim, n in base.sizes.items()
    }
    variables: dict[Hashable, xr.Variable] = {}
    problems = []
    for name, value in given.items():
        if value is None:
            continue
        dims = specs[name.removesuffix("_pred")].dims or ()
        is_one_trial = dims[0] == "trial" and np.ndim(value) == len(dims) - 1
        data = matched(value, name, dims[1:] if is_one_trial else dims, labels)
        data = data[None] if is_one_trial else data
        if data.ndim != len(dims):
            wanted = ", ".join(_SYMBOLS[dim.removesuffix("_2")] for dim in dims)
            problems.append(Problem(name, f"expected ({wanted}), found the shape {data.shape}."))
            continue
        for dim, size in zip(dims, data.shape, strict=True):
            owner, length = known.setdefault(dim := dim.removesuffix("_2"), (name, size))
            if size != length:
                hint = (
                    f" In state space it is {name}_state."
                    if name in "jJ" and dim == "latent"
                    else ""
                )
                message = f"{_SYMBOLS[dim]} is {size} here but {length} in {owner}.{hint}"
                problems.append(Problem(name, f"its shape is {data.shape}: {message}"))
                break
        else:
            variables[name] = xr.Variable(dims, data)
    raise_if_any(problems, "posterior")
    ds = ds.assign(variables)
    new = {dim: x for dim, x in labels.items() if dim in ds.dims and dim not in ds.indexes}
    for dim in ("latent", "state"):
        if dim in ds.dims:
            index = labels.get(dim, ds.get_index(dim))
            new |= {name: index for name in (dim, f"{dim}_2") if name in ds.dims}
    return ds.assign_coords({dim: index.to_numpy() for dim, index in new.items()})


def marginal_std(obj: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The standard deviation of each latent: the root of the diagonal of ``V``."""
    covariance = obj.get("V") if isinstance(obj, xr.Dataset) else obj
    dims = () if covariance is None else covariance.dims
    dim = next((dim for dim in dims if f"{dim}_2" in dims), None)
    if covariance is None or dim is None:
        raise UsageError("marginal_std needs a covariance, such as V on latent and latent_2.")
    # By label, so that it stays right after a selection on one axis only.
    diagonal = covariance.sel({f"{dim}_2": covariance[dim]}).drop_vars(f"{dim}_2", errors="ignore")
    return (diagonal**0.5).rename("std")


def select_latents(obj: T, latents: Any) -> T:
    """Select latents by label, on both axes of every matrix."""
    dims = [dim for dim in ("latent", "latent_2") if dim in obj.dims]
    if not dims:
        raise UsageError("It has no dim 'latent' to select from.")
    wanted = latents if isinstance(latents, slice) else np.asarray(latents)
    return obj.sel(dict.fromkeys(dims, wanted))


def state_dim(orders: int | Iterable[int]) -> int:
    """L for kernels of these orders p: 2 Σ (p + 1)."""
    values = np.ravel(list(orders) if isinstance(orders, Iterable) else orders)
    if values.dtype.kind not in "iuf" or not ((values >= 0) & (values % 1 == 0)).all():
        raise UsageError(f"orders must be whole numbers from 0 up; got {orders!r}.")
    return int(2 * (values + 1).sum())
