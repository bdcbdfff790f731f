"""Measures along ``freq``."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from xdims.accessor import method
from xdims.errors import UsageError, suggestion
from xdims.model.columns import in_order_of
from xdims.signal.inputs import apply, is_bare, labelled, returned
from xdims.signal.spectra import psd as psd
from xdims.signal.spectra import spectrogram as spectrogram


@method
def normalize_spectrogram(
    spec: Any, method: Literal["robust_zscore", "db"] = "robust_zscore", *, mad_scale: float = 1.0
) -> Any:
    """``(x - median) / (mad_scale * MAD)`` along ``freq``, or ``10 log10(x)``.

    Parameters
    ----------
    spec : DataArray on ``freq``, or array on (…, freq)
    mad_scale : float
        1.4826 makes the MAD of a Gaussian its standard deviation. Where the MAD is 0, the
        result is NaN.
    """
    if method not in ("db", "robust_zscore"):
        raise UsageError(
            f"There is no method {method!r}. {suggestion(method, ['robust_zscore', 'db'])}"
        )
    if method == "db":
        result = apply(_decibels, labelled(spec), [], keeps=True).assign_attrs(units="dB")
    else:
        result = apply(_zscores, labelled(spec, "freq"), ["freq"], keeps=True, scale=mad_scale)
        result.attrs.pop("units", None)
    return returned(spec, result.assign_attrs(normalization=method))


def _decibels(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(values)


def _median(values: np.ndarray) -> np.ndarray:
    """As ``nanmedian``, which is slow and warns. Sorting puts NaN last."""
    ordered, count = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _zscores(values: np.ndarray, scale: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        centred = values - _median(values)
        mad = _median(np.abs(centred))
        return centred / np.where(mad > 0, mad * values.dtype.type(scale), np.nan)


@method
def band_power(psd: Any, freqs: Any = None, band: tuple[float, float] | None = None) -> Any:
    """The trapezoidal integral over the frequencies from ``band[0]`` to ``band[1]``, inclusive.

    Call it as ``band_power(psd, band)`` for a DataArray on ``freq``, or as
    ``band_power(psd, freqs, band)`` for an array on (…, freq).
    """
    array = labelled(psd, "freq")
    if band is None and not is_bare(psd):
        freqs, band = None, freqs
    if "freq" in array.indexes:
        own = array.indexes["freq"]
        if freqs is None or np.array_equal(np.sort(np.ravel(freqs)), np.sort(own)):
            array = array if own.is_monotonic_increasing else array.sortby("freq")
            freqs = array["freq"].values
        else:
            freqs = in_order_of(freqs, own, "freqs", "psd")
    elif freqs is None and "freq" in array.coords:
        freqs = array["freq"].values
    if freqs is None or band is None or np.shape(band) != (2,):
        raise UsageError("It needs the frequencies, and band as (low, high) in Hz.")
    freqs, (low, high) = np.asarray(freqs, np.float64), band
    if freqs.shape != (array.sizes["freq"],) or len(freqs) < 2 or not (np.diff(freqs) > 0).all():
        raise UsageError(
            f"freqs must increase, one for each of the {array.sizes['freq']} values on the "
            f"frequency axis; its shape is {freqs.shape}."
        )
    slack = 1e-9 * np.abs(freqs).max()
    inside = np.flatnonzero((freqs >= low - slack) & (freqs <= high + slack))
    # Half a step of grace, since a window of odd length stops that short of Nyquist's frequency.
    first, last = freqs[[0, -1]] + np.diff(freqs)[[0, -1]] * [-0.5, 0.5]
    if low < first - slack or high > last + slack or len(inside) < 2:
        raise UsageError(
            f"The band from {low:g} to {high:g} Hz must lie within the frequencies, {freqs[0]:g} "
            f"to {freqs[-1]:g} Hz, and hold at least 2 of them; it holds {len(inside)}."
        )
    part = array.isel(freq=slice(inside[0], inside[-1] + 1))
    result = apply(_integral, part, ["freq"], keeps=False, freqs=freqs[inside])
    units = str(array.attrs.get("units", ""))
    attrs = {"units": units.removesuffix("/Hz")} if units.endswith("/Hz") else {}
    return returned(psd, result.rename("band_power").assign_attrs(attrs, band=[low, high]))


def _integral(values: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    return np.asarray(np.trapezoid(values, freqs), values.dtype)
