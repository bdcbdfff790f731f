"""The ``.xd`` accessor: xdims functions as methods, so that they chain."""

from __future__ import annotations

import functools
import importlib
import operator
from collections.abc import Callable
from typing import Any

import xarray as xr

_FUNCTIONS = (
    "bin_spikes",
    "check",
    "clicks.click_table",
    "clicks.dv_table",
    "clicks.trial_table",
    "clicks.valid_trials",
    "clicks.with_decision_variables",
    "clicks.with_neural_data",
    "coerce",
    "concat_trials",
    "ecog.band_power",
    "ecog.csd",
    "ecog.kurtosis",
    "ecog.moran_i",
    "ecog.normalize_spectrogram",
    "ecog.psd",
    "ecog.spectrogram",
    "ecog.to_flat",
    "ecog.to_grid",
    "ensure_fs",
    "epoch",
    "firing_rates",
    "get_fs",
    "latent.observations",
    "list_sessions",
    "map_sessions",
    "ragged.pad",
    "ragged.rows",
    "save",
    "select_sessions",
    "to_dataframe",
    "to_tables",
    "trial_average",
    "unpad_trials",
    "validate",
)
_METHODS = {path.rpartition(".")[2]: path for path in _FUNCTIONS}


class Accessor:
    """``obj.xd.f(…)`` is ``xdims.f(obj, …)``."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS:
            raise AttributeError(f".xd has no {name!r}. It has: {', '.join(_METHODS)}.")
        function = operator.attrgetter(_METHODS[name])(importlib.import_module("xdims"))
        method = functools.partial(function, self._obj)
        method.__doc__ = function.__doc__
        return method

    def __dir__(self) -> list[str]:
        return list(_METHODS)


xr.register_dataset_accessor("xd")(Accessor)
xr.register_dataarray_accessor("xd")(Accessor)
xr.register_datatree_accessor("xd")(Accessor)
