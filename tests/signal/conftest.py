import numpy as np
import pytest
import xarray as xr


@pytest.fixture(scope="session")
def sampled():
    """Values on (time, channel) or on time, at a rate."""

    def make(values, fs=1000.0, start=0, **coords):
        values = np.asarray(values)
        time = ("time", (start + np.arange(len(values))) / fs, {"units": "s"})
        coords = {k: ("channel", x) if isinstance(x, list) else x for k, x in coords.items()}
        dims = ("time", "channel")[: values.ndim]
        return xr.DataArray(values, {"time": time, **coords}, dims, "signal", {"units": "V"})

    return make


@pytest.fixture
def noise():
    return np.random.default_rng(0).standard_normal
