"""Electrode grids, their spectra, and measures over time and space."""

from xdims.ecog import forms as _forms
from xdims.ecog.forms import (
    coerce_ecog_flat,
    coerce_ecog_grid,
    coerce_flat_spectrogram,
    coerce_grid_spectrogram_4d,
    coerce_grid_windowed_spectrum,
    coerce_multichannel,
    validate_ecog_flat,
    validate_ecog_grid,
    validate_flat_spectrogram,
    validate_grid_spectrogram_4d,
    validate_grid_windowed_spectrum,
    validate_multichannel,
)
from xdims.ecog.grids import to_flat, to_grid
from xdims.ecog.moments import kurtosis
from xdims.ecog.power import band_power, normalize_spectrogram
from xdims.ecog.spatial import csd, moran_i
from xdims.schema import builders as _builders
from xdims.signal.spectra import psd, spectrogram

__all__ = [
    "band_power",
    "coerce_ecog_flat",
    "coerce_ecog_grid",
    "coerce_flat_spectrogram",
    "coerce_grid_spectrogram_4d",
    "coerce_grid_windowed_spectrum",
    "coerce_multichannel",
    "csd",
    "kurtosis",
    "moran_i",
    "normalize_spectrogram",
    "psd",
    "spectrogram",
    "to_flat",
    "to_grid",
    "validate_ecog_flat",
    "validate_ecog_grid",
    "validate_flat_spectrogram",
    "validate_grid_spectrogram_4d",
    "validate_grid_windowed_spectrum",
    "validate_multichannel",
]

_builders.register("ecog", _builders.Builder(_forms.build))
