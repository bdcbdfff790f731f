"""Power spectral densities, by window and on average."""

from __future__ import annotations

import itertools
import math
from typing import Any, Literal

import numpy as np
import xarray as xr

from xdims.accessor import method
from xdims.errors import UsageError, suggestion
from xdims.files.lazy import TASK_BYTES
from xdims.model.arrays import is_lazy
from xdims.model.memory import check_fits
from xdims.model.threads import for_each
from xdims.signal.inputs import coords_without, is_bare, labelled, returned
from xdims.timing.arguments import check_duration
from xdims.timing.timeline import Timeline, ensure_fs, timeline

Method = Literal["multitaper", "hann"]

#: Few enough values that a block stays in the cache through all its steps.
_BLOCK_CELLS = 2**17


@method
def spectrogram(
    x: Any,
    fs: float | None = None,
    *,
    window_size: float | None = None,
    step: float | None = None,
    method: Method = "multitaper",
    time_bandwidth: float = 2.0,
    fmax: float | None = None,
) -> Any:
    """The one-sided power density of each window, which integrates to its variance.

    Parameters
    ----------
    x : DataArray on ``time``, or array on (…, time)
    fs : float
        In Hz. A DataArray brings its own.
    window_size, step : float
        In seconds, rounded to samples. By default 1 s, or all of a shorter signal, and half of it.
    method : "multitaper" or "hann"
    time_bandwidth : float
        NW. It gives 2 NW - 1 Slepian tapers, which smooth over ±NW / ``window_size`` Hz.
    fmax : float, optional
        The highest frequency to keep.

    Returns
    -------
    DataArray
        ``time_win``, the windows' centres, takes the place of ``time``, and ``freq`` is last. A
        window with a gap or a NaN in it is NaN. A bare array gives ``(power, times, freqs)``.
    """
    power = _spectrogram(x, fs, window_size, step, method, time_bandwidth, fmax)
    axes = (np.array(power[name]) for name in ("time_win", "freq"))
    return (power.data, *axes) if is_bare(x) else power


def _spectrogram(
    x: Any,
    fs: float | None,
    window_size: float | None,
    step: float | None,
    method: Method,
    time_bandwidth: float,
    fmax: float | None,
) -> xr.DataArray:
    array = labelled(x, "time")
    if is_bare(x) and fs is None:
        raise UsageError("A bare array needs its sampling rate. Pass fs, in Hz.")
    line = timeline(array if fs is None else ensure_fs(array, fs))
    fs = line.steady_fs()
    length, axis = array.sizes["time"], array.dims.index("time")
    size, hop = _window(length, fs, window_size, step)
    tapers = _tapers(size, method, time_bandwidth) / np.sqrt(fs)
    freqs = np.arange(size // 2 + 1) * fs / size
    if fmax is not None and not fmax > 0:
        raise UsageError(f"fmax must be above 0 Hz; got {fmax!r}.")
    freqs = freqs[freqs <= (fmax or np.inf) * (1 + 1e-12)]
    count = (length - size) // hop + 1
    options = {"tapers": tapers.astype(array.dtype), "hop": hop, "axis": axis, "keep": len(freqs)}
    if is_lazy(array.variable):
        power = _lazy_power(array.data, count, **options)
    else:
        shape = (count, array.size // length, len(freqs))
        check_fits(shape, array.dtype.itemsize, "Use a longer step, or call .chunk() first.")
        power = _power(array.values, **options, threads=True)
    centres, whole = _centres(line, size, hop, count)
    coords = coords_without(array, "time")
    coords["time_win"] = xr.Variable("time_win", centres, {"units": "s"})
    coords["freq"] = xr.Variable("freq", freqs, {"units": "Hz"})
    attrs: dict[str, Any] = {"method": method, "window_size": size / fs, "step": hop / fs}
    if units := array.attrs.get("units"):
        attrs["units"] = f"{units}^2/Hz" if units.isalpha() else f"({units})^2/Hz"
    dims = (*("time_win" if dim == "time" else dim for dim in array.dims), "freq")
    result = xr.DataArray(power, coords, dims, "power", attrs)
    return result if whole.all() else result.where(xr.Variable("time_win", whole))


@method
def psd(
    x: Any,
    fs: float | None = None,
    *,
    window_size: float | None = None,
    step: float | None = None,
    method: Method = "multitaper",
    time_bandwidth: float = 2.0,
    fmax: float | None = None,
) -> Any:
    """The mean of `spectrogram` over the windows that are not NaN. With "hann", Welch's method.

    A bare array gives ``(power, freqs)``.
    """
    windows = _spectrogram(x, fs, window_size, step, method, time_bandwidth, fmax)
    counts = windows.variable.count("time_win")
    mean = windows.sum("time_win", dtype=np.float64, keep_attrs=True) / counts.where(counts > 0)
    mean = mean.astype(windows.dtype).assign_attrs(windows.attrs).rename("power")
    return (returned(x, mean), mean["freq"].values) if is_bare(x) else mean


def _window(length: int, fs: float, window_size: Any, step: Any) -> tuple[int, int]:
    size = (
        min(length, round(fs))
        if window_size is None
        else round(check_duration(window_size, "window_size") * fs)
    )
    if not 2 <= size <= length:
        raise UsageError(
            f"A window of {size / fs:g} s has {size} samples at {fs:g} Hz, and the signal has "
            f"{length} ({length / fs:g} s). window_size is in seconds, from 2 samples to all."
        )
    hop = size - size // 2 if step is None else round(check_duration(step, "step") * fs)
    if hop < 1:
        raise UsageError(
            f"step is {step:g} s, and one sample takes {1 / fs:g} s. Use a longer one."
        )
    return size, hop


def _tapers(size: int, method: str, time_bandwidth: float) -> np.ndarray:
    """Rows whose squares together sum to 1."""
    if method == "hann":
        tapers = np.sin(np.pi * np.arange(size)[None] / size) ** 2
    elif method == "multitaper":
        from scipy.signal.windows import dpss

        if not 1 <= time_bandwidth < size / 2:
            raise UsageError(
                f"time_bandwidth must be from 1 to below half of the window's {size} samples; "
                f"it is {time_bandwidth}. Change it or window_size."
            )
        tapers = dpss(size, time_bandwidth, int(2 * time_bandwidth) - 1)
    else:
        raise UsageError(
            f"There is no method {method!r}. {suggestion(method, ['multitaper', 'hann'])}"
        )
    return tapers / np.linalg.norm(tapers)


def _centres(line: Timeline, size: int, hop: int, count: int) -> tuple[Any, Any]:
    """Each window's centre, and whether it is free of gaps and cuts."""
    firsts = np.arange(count) * hop
    lasts, breaks = firsts + size - 1, np.union1d(line.gaps, line.cuts)
    whole = breaks.searchsorted(firsts, "right") == breaks.searchsorted(lasts, "right")
    if line.clock is not None:
        return line.clock.at(firsts + size / 2), whole
    return (line.at(firsts) + line.at(lasts) + 1 / line.fs) / 2, whole


def _power(
    values: np.ndarray, *, tapers: np.ndarray, hop: int, axis: int, keep: int, threads: bool = False
) -> np.ndarray:
    from scipy.fft import rfft

    size, before, after = tapers.shape[1], values.shape[:axis], values.shape[axis + 1 :]
    rows = values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    windows = np.lib.stride_tricks.sliding_window_view(rows, size, axis=1)[:, ::hop]
    out = np.empty((*windows.shape[:3], keep), values.dtype)
    steps: list[int] = []
    room = max(_BLOCK_CELLS // size, 1)
    for length in windows.shape[2::-1]:
        steps.insert(0, max(min(room, length), 1))
        room //= steps[0]
    starts = [range(0, length, step) for length, step in zip(out.shape, steps, strict=False)]
    blocks = list(itertools.product(*([slice(i, i + r.step) for i in r] for r in starts)))
    # Every frequency but 0 and Nyquist's stands for its negative twin too.
    sides = np.where(2 * np.arange(keep) % size == 0, 1, 2).astype(values.dtype)

    def transform(number: int) -> None:
        block, target = windows[blocks[number]].copy(), out[blocks[number]]
        with np.errstate(invalid="ignore"):
            block -= block.mean(axis=-1, keepdims=True)
            target[...] = 0
            for taper in tapers:
                spectrum = rfft(block * taper, overwrite_x=True)[..., :keep]
                target += spectrum.real**2
                target += spectrum.imag**2
            target *= sides

    for_each(transform, len(blocks), cells=windows.size if threads else 0)
    return out.reshape(*before, windows.shape[1], *after, keep)


def _lazy_power(data: Any, count: int, **options: Any) -> Any:
    """Each task takes whole steps, and borrows the end of its last window from the next."""
    import dask.array as da

    size, hop, axis = options["tapers"].shape[1], options["hop"], options["axis"]
    across = math.prod(max(sizes) for i, sizes in enumerate(data.chunks) if i != axis)
    roomy = TASK_BYTES // max(across * options["keep"] * data.dtype.itemsize, 1)
    each = max(min(max(data.chunks[axis]) // hop, roomy), math.ceil(size / hop))
    full, last = divmod(count - 1, each)
    data = data[*[slice(None)] * axis, : (count - 1) * hop + size]
    data = data.rechunk({axis: (each * hop,) * full + (last * hop + size,)})
    if size > hop and full:
        data = da.overlap.overlap(data, {axis: (0, size - hop)}, "none", allow_rechunk=False)
    chunks = [*data.chunks, (options["keep"],)]
    chunks[axis] = (each,) * full + (last + 1,)
    meta = np.empty((0,) * len(chunks), data.dtype)
    return data.map_blocks(_power, chunks=tuple(chunks), new_axis=data.ndim, meta=meta, **options)
