import datetime

import h5py
import numpy as np
import pint
import pytest
import xarray as xr

import xdims


def coerced(value, old, new, key="units"):
    ds, schema = xr.Dataset({"x": ("n", [value], {key: old})}), {"variables": {"x": {"units": new}}}
    result = xdims.coerce(ds, schema)
    xr.testing.assert_identical(xdims.coerce(result, schema), result)
    return result.x.item()


@pytest.mark.parametrize("key", ["units", "unit"])
@pytest.mark.parametrize(
    ("value", "old", "new", "expected"),
    [
        (250, "Milliseconds", "s", 0.25),
        (250, "msecs", "Seconds", 0.25),
        (250, "Ms", "s", 0.25),
        (250, b"ms after cue", "us", 250_000),
        (90, "mins", "hr", 1.5),
        (60, "rpm", "Hz", 1),
        (3, "rps", "Hz", 3),
        (3, "cycles per second", "hz", 3),
        (2, "Hz", "rpm", 120),
        (360, "deg/s", "Hz", 1),
        (2 * np.pi, "rad/s", "Hz", 1),
        (60, "rpm", "deg/s", 360),
        (120, "counts/min", "Hz", 2),
        (2, "KHz", "Hz", 2000),
        (2, "mS", "nS", 2e6),
        (50, "percent", "dimensionless", 0.5),
    ],
)
def test_conversions(value, old, new, expected, key):
    assert coerced(value, old, new, key) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("key", ["units", "Unit"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[("frames", "s"), ("samples", "ms"), ("count", "percent"), ("deg", "count")],
        *[("px", "cm"), ("px/s", "m/s"), ("au", "m"), ("mhz", "Hz"), ("s since 2024-01-01", "s")],
    ],
)
def test_refusals(old, new, key):
    with pytest.raises(xdims.XdimsError, match="cannot be converted"):
        coerced(1.0, old, new, key)


def test_a_clock_keeps_the_date_in_its_unit():
    coords = {
        "time": ("time", [0, 500], {"units": "ms since 2024-03-01"}),
        "cue": ("trial", [1.0], {"units": "minutes since 2024-03-01 00:01"}),
    }
    ds = xdims.coerce(xr.Dataset(coords=coords), {"coords": {x: {"units": "s"} for x in coords}})
    assert (ds.time[1], ds.cue[0], ds.fs) == (0.5, 120, 2)
    assert ds.timestamps_reference_time == "2024-03-01T00:00:00"


def test_scalars_that_state_their_units(tmp_path):
    schema = {"variables": {"delay": {"units": "s", "aliases": ["lag"]}}}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["lag"] = np.arange(3.0), 250.0
        file["lag"].attrs["units"] = "ms"
    assert xdims.open(tmp_path / "a.h5", schema=schema).delay == 0.25
    for lag in (datetime.timedelta(milliseconds=250), pint.Quantity(250, "ms")):
        assert xdims.from_dict({"lag": lag}, schema=schema).delay == 0.25
