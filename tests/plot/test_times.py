import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xdims
from xdims import plot

K = np.arange(100)
CLOCKS = [("time", K * 10, {"units": "msec"}), ("time", (K * 10).astype("m8[ms]"))]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def counts(time, **coords):
    return xr.DataArray(np.ones((2, 100)), {"time": time, **coords}, ("trial", "time"))


@pytest.mark.parametrize("time", CLOCKS)
def test_a_rate_is_in_hz_on_any_clock(time, ax):
    plot.psth(counts(time, fs=7.0), rate=True, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[K / 100, np.full(100, 100)])
    assert ax.get_xlabel() == "time (s)"


def test_frames_are_drawn_as_frames_and_give_no_rate(ax):
    data = counts(("time", np.r_[:50, 60:110], {"units": "frames"}))
    assert plot.traces(data[0], ax=ax).get_xlabel() == "time (frames)"
    assert np.isnan(ax.lines[0].get_xdata()).nonzero()[0].tolist() == [50]
    with pytest.raises(xdims.XdimsError, match="'frames'"):
        plot.psth(data, rate=True, ax=ax)


@pytest.mark.parametrize("coords", [{}, {"fs": 1000.0}])
def test_a_clock_that_may_be_in_ms_is_not_called_seconds(coords, ax):
    with pytest.warns(xdims.XdimsWarning, match="state its unit"):
        plot.psth(counts(K, **coords), rate=True, ax=ax)
    assert "assumed" in ax.get_xlabel()


def test_widths_from_edges_go_stale_too(ax):
    binned = xdims.bin_spikes([np.arange(0.005, 1, 0.01)], [0, 0], edges=[0, 0.1, 0.3, 0.6, 1])
    assert_allclose(plot.psth(binned[:, [0, 1, 3]], rate=True, ax=ax).lines[0].get_ydata(), 100)
    with pytest.raises(xdims.XdimsError, match="coarsen"):
        plot.psth(binned.coarsen(time=2).sum(), rate=True, ax=ax)


def test_a_raster_warns_of_events_in_ms(ax):
    with pytest.warns(xdims.XdimsWarning, match="No window touches"):
        plot.raster([[1.1, 2.2]], [1000, 2000], (0, 1), ax=ax)


def test_traces_show_gaps_bad_spans_and_cuts(ax):
    marks = {"valid": ("time", (K < 20) | (K >= 30)), "segment": ("time", K // 80)}
    plot.traces(counts(CLOCKS[0], **marks)[0].drop_isel(time=50), ax=ax)
    assert np.isnan(ax.lines[0].get_ydata()).nonzero()[0].tolist() == [50]
    bad, cut = (x.get_paths()[0].vertices[:, 0] for x in ax.collections)
    assert_allclose([bad.min(), bad.max(), cut[0]], [0.2, 0.3, 0.8])


def test_a_spectrogram_heeds_the_unit_of_its_windows(ax):
    coords = {"time_win": ("time_win", [500, 1500], {"units": "ms"}), "freq": [1, 2], "fs": 1e3}
    plot.spectrogram(xr.DataArray(np.ones((2, 2)), coords, ("time_win", "freq")), ax=ax)
    assert (ax.get_xlim(), ax.get_xlabel()) == ((0, 2), "time (s)")


def test_an_overview_of_spikes_in_ms():
    ds = xdims.from_dict({"spike_times": [K**2, K[1:]]}, dims={"spike_times": "unit"})
    with pytest.warns(xdims.XdimsWarning, match="whole numbers"):
        plot.overview(ds, figure=Figure())
    ds["spike_times_flat"].attrs["units"] = "ms"
    assert_allclose(plot.overview(ds, figure=Figure()).axes[0].get_xlim(), (0, 9.801))
