"""Neuroscience and behaviour files as labelled, lazy xarray Datasets."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from xdims import accessor as _accessor  # noqa: F401  (registers .xd)
from xdims.errors import FormatError, SchemaError, XdimsError, XdimsWarning

if TYPE_CHECKING:
    from xdims import bridges, clicks, ecog, latent, matlab, plot, ragged, testing
    from xdims.events.catalog import EventCatalog
    from xdims.exporters.frames import to_dataframe, to_tables
    from xdims.model.limits import set_limits
    from xdims.opening import from_dict, open, open_tree
    from xdims.saving import save
    from xdims.schema.checking import check, validate
    from xdims.schema.coercion import coerce
    from xdims.schema.inference import infer_schema
    from xdims.schema.loading import load_schema
    from xdims.schema.report import Problem, Report
    from xdims.schema.spec import Schema
    from xdims.sessions.opening import open_many
    from xdims.sessions.trees import list_sessions, map_sessions, select_sessions
    from xdims.spikes.binning import bin_spikes
    from xdims.spikes.rates import firing_rates
    from xdims.timing.rates import ensure_fs, get_fs
    from xdims.trials.averaging import trial_average
    from xdims.trials.epoching import epoch
    from xdims.trials.padding import pad_trials, unpad_trials
    from xdims.trials.pooling import concat_trials
    from xdims.verifying import verify

__all__ = [
    "EventCatalog",
    "FormatError",
    "Problem",
    "Report",
    "Schema",
    "SchemaError",
    "XdimsError",
    "XdimsWarning",
    "bin_spikes",
    "bridges",
    "check",
    "clicks",
    "coerce",
    "concat_trials",
    "ecog",
    "ensure_fs",
    "epoch",
    "firing_rates",
    "from_dict",
    "get_fs",
    "infer_schema",
    "latent",
    "list_sessions",
    "load_schema",
    "map_sessions",
    "matlab",
    "open",
    "open_many",
    "open_tree",
    "pad_trials",
    "plot",
    "ragged",
    "save",
    "select_sessions",
    "set_limits",
    "testing",
    "to_dataframe",
    "to_tables",
    "trial_average",
    "unpad_trials",
    "validate",
    "verify",
]

# Everything loads on first use, so that importing xdims costs little more than xarray.
_MODULES = ("bridges", "clicks", "ecog", "latent", "matlab", "plot", "ragged", "testing")
_HOMES = {
    "exporters.frames": ("to_dataframe", "to_tables"),
    "model.limits": ("set_limits",),
    "timing.rates": ("ensure_fs", "get_fs"),
    "opening": ("from_dict", "open", "open_tree"),
    "saving": ("save",),
    "schema.checking": ("check", "validate"),
    "schema.coercion": ("coerce",),
    "schema.inference": ("infer_schema",),
    "schema.loading": ("load_schema",),
    "schema.report": ("Problem", "Report"),
    "schema.spec": ("Schema",),
    "sessions.opening": ("open_many",),
    "sessions.trees": ("list_sessions", "map_sessions", "select_sessions"),
    "trials.averaging": ("trial_average",),
    "spikes.binning": ("bin_spikes",),
    "events.catalog": ("EventCatalog",),
    "trials.epoching": ("epoch",),
    "trials.padding": ("pad_trials", "unpad_trials"),
    "trials.pooling": ("concat_trials",),
    "spikes.rates": ("firing_rates",),
    "verifying": ("verify",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"xdims.{name}")
    if name == "__version__":
        from importlib.metadata import version

        return version("xdims")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"xdims.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'xdims' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
