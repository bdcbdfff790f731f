"""One trial of a latent model, or of the clicks task."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from xdims.clicks.tables import values_of
from xdims.errors import UsageError
from xdims.model.masks import masked
from xdims.plot.canvas import axes_for, line_with_band, picked, time_axis, value_text
from xdims.timing.seconds import seconds


def _one_trial(ds: xr.Dataset, trial: Any) -> xr.Dataset:
    ds = picked(ds.assign_coords(trial=ds["trial"]) if "trial" in ds.dims else ds, "trial", trial)
    return ds.isel(trial=0) if "trial" in ds.dims else ds


def latents(
    posterior: xr.Dataset, trial: Any = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Each latent's mean ``m`` in one trial, by default the first, with a band from ``V``."""
    if "m" not in getattr(posterior, "data_vars", ()) or not 0 < level < 1:
        raise UsageError("latents needs a posterior with its mean m, and a level between 0 and 1.")
    ds, ax = _one_trial(posterior, trial), axes_for(ax)
    mean, axis = masked(ds["m"]).transpose("time", "latent"), time_axis(ds)
    time = np.asarray(axis.index)
    for position, name in enumerate(mean["latent"].values):
        reach = None
        if "V" in ds:
            spread = np.sqrt(ds["V"].isel(latent=position, latent_2=position).values)
            reach = NormalDist().inv_cdf(0.5 + level / 2) * spread
        line_with_band(ax, time, mean.values[:, position], reach, label=value_text(name))
    ax.legend(title="latent", fontsize="small")
    band = f", with {level:.0%} band" if "V" in ds else ""
    ax.set(xlabel=axis.label, ylabel=f"mean{band}")
    ax.set_title(f"trial {ds['trial'].item()}" if "trial" in ds.coords else "")
    return ax


def clicks_trial(session: xr.Dataset, trial: Any = None, *, ax: Any = None) -> Any:
    """The clicks of one trial, by default the first, with its decision variable.

    Without one, it shows the running difference between right and left clicks.
    """
    values_of(session, "click_side", "click")  # which says if this is no session
    ds, ax = _one_trial(session, trial), axes_for(ax)
    side, time = ds["click_side"].values, seconds(ds["time_from_clicks_on"], "time_from_clicks_on")
    for code, (name, low) in enumerate((("left", 0.0), ("right", 0.92))):
        place = ax.get_xaxis_transform()
        ax.vlines(
            time[side == code], low, low + 0.08, f"C{code}", label=f"{name} clicks", transform=place
        )
    if "decision_variable" in ds:
        ax.plot(seconds(ds["time_bin"], "time_bin"), ds["decision_variable"], "k.-")
    else:
        ax.step(np.append(0, time), np.append(0, np.cumsum(2 * side - 1)), "k", where="post")
    ax.axhline(0, color="grey", linewidth=0.5)
    chose = {0: "chose left", 1: "chose right"}.get(ds["choice"].item(), "no choice")
    ax.set(
        xlabel="time from clicks_on (s)", title=f"trial {ds['original_trial_num'].item()}: {chose}"
    )
    ax.set_ylabel("decision variable" if "decision_variable" in ds else "right − left clicks")
    ax.margins(y=0.15)
    ax.legend(loc="center left", fontsize="small")
    return ax
