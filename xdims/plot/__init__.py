"""Pictures, with matplotlib. Each function takes ``ax=`` and returns it, but for `overview`."""

from xdims.plot.models import clicks_trial, latents
from xdims.plot.overviews import overview
from xdims.plot.signals import grid_map, spectrogram, traces
from xdims.plot.trials import psth, raster

__all__ = [
    "clicks_trial",
    "grid_map",
    "latents",
    "overview",
    "psth",
    "raster",
    "spectrogram",
    "traces",
]
