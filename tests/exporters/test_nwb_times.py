import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from xdims.model import ragged

START = "2024-03-01T12:00:00+01:00"
SESSION = {"identifier": "a", "session_description": "simulated", "session_start_time": START}
MS, S = {"units": "ms"}, {"units": "s"}


def signal(time, attrs=None, dim="time", **coords):
    values = (dim, np.arange(len(time), dtype=float), {"units": "m"})
    return xr.Dataset({"signal": values}, {"time": (dim, time, attrs), **coords})


def spikes(units):
    coords = ragged.build("spike_times", np.array([250.0, 1500]), np.array([2]), ["unit"])
    coords["spike_times_flat"].attrs["units"] = units
    coords |= ragged.build(
        "obs_intervals", np.array([[0.0, 2000]]), np.array([1]), ["unit"], after=["bound"]
    )
    return xr.Dataset(coords=coords)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nwb"


def stored(path, key, attr=None):
    with h5py.File(path) as file:
        return file[key].attrs[attr] if attr else file[key][()]


@pytest.mark.parametrize(
    ("time", "attrs"),
    [
        (2000 + np.arange(90) * 100 / 3, {"unit": "msec"}),
        (pd.to_timedelta(2 + np.arange(90) / 30, "s"), None),
        (pd.Timestamp(START) + pd.to_timedelta(2 + np.arange(90) / 30, "s"), None),
        ((2 + np.arange(90) / 30).astype("f4"), S),
    ],
)
def test_a_regular_clock_becomes_a_start_and_a_rate(path, time, attrs):
    xdims.save(signal(time, attrs), path, **SESSION)
    key = "acquisition/signal/starting_time"
    found = stored(path, key), stored(path, key, "rate"), stored(path, key, "unit")
    assert found == (2, 30, "seconds")


def test_timestamps_become_seconds_and_are_not_smoothed(path):
    rounded = np.round(np.arange(300) * 1000 / 30)
    xdims.save(signal(rounded, MS), path, **SESSION)
    assert_allclose(stored(path, "acquisition/signal/timestamps"), rounded / 1000, 1e-15)


@pytest.mark.parametrize("fs", [30_000.0, 24414.0625, 2500.0325532900833, 29.97])
@pytest.mark.parametrize("start", [0.0, -0.5, 1234.56789])
def test_labels_come_back_bit_for_bit(path, fs, start):
    ds = signal((start * fs + np.arange(500)) / fs, S, fs=fs)
    xdims.save(ds, path, **SESSION)
    assert_array_equal(xdims.open(path).time, ds.time)


def test_table_times_become_seconds(path):
    ds = spikes("ms").assign_coords(
        start_time=("trial", [500], MS),
        stop_time=("trial", pd.to_timedelta([1.5], "s")),
        reaction=("trial", [250], MS),
        reward=("trial", pd.to_datetime(["2024-03-01T11:00:01Z"])),
        cue=("trial", [12], {"units": "frames"}),
        leak=("trial", [3], {"units": "nS"}),
        width=("unit", [0.4], MS),
    )
    xdims.save(ds, path, **SESSION)
    assert pynwb.validate(path=path, use_cached_namespaces=False) == []
    wanted = {"start_time": 0.5, "stop_time": 1.5, "reaction": 0.25, "reward": 1}
    for name, value in (wanted | {"cue": 12, "leak": 3}).items():
        assert stored(path, f"intervals/trials/{name}") == [value], name
    assert stored(path, "units/spike_times").tolist() == [0.25, 1.5]
    assert stored(path, "units/obs_intervals").tolist() == [[0, 2]]
    back = xdims.open(path)
    assert [back[x].units for x in ("reaction", "cue", "width")] == ["s", "frames", "ms"]


@pytest.mark.parametrize(
    ("name", "ds"),
    [
        ("time", signal(np.arange(5), {"units": "frames"})),
        ("spike_times", spikes("frames")),
        (
            "stop_time",
            xr.Dataset(
                coords={
                    "start_time": ("trial", [0]),
                    "stop_time": ("trial", [9], {"units": "frames"}),
                }
            ),
        ),
    ],
)
def test_what_is_no_time_is_refused(path, name, ds):
    with pytest.raises(xdims.XdimsError, match=f"{name} is in 'frames'.*divided by their rate"):
        xdims.save(ds, path, **SESSION)
    assert not path.exists()


def test_a_clock_that_looks_like_samples_gives_a_warning(path):
    with pytest.warns(xdims.XdimsWarning, match="whole numbers"):
        xdims.save(signal(np.arange(50)), path, **SESSION)


def test_dates_without_a_zone_take_that_of_the_session(path, tmp_path):
    (tmp_path / "a.csv").write_text("time,x\n2024-03-01 12:00:05,1\n2024-03-01 12:00:06,2\n")
    table = xdims.open(tmp_path / "a.csv")
    table["x"].attrs["units"] = "m"
    with pytest.warns(xdims.XdimsWarning, match="no time zone.*session_start_time"):
        xdims.save(table, path, **SESSION)
    assert stored(path, "timestamps_reference_time") == b"2024-03-01T12:00:05+01:00"
    assert stored(path, "acquisition/x/starting_time") == 0
    with pytest.warns(xdims.XdimsWarning, match="dates in time have no time zone"):
        xdims.save(signal(table.datetime.values), path, overwrite=True, **SESSION)
    assert stored(path, "timestamps_reference_time") == START.encode()
    assert stored(path, "acquisition/signal/starting_time") == 5


VALID = ~np.isin(np.arange(10), [0, 3, 4, 9])


@pytest.mark.parametrize(
    ("time", "wanted"),
    [
        (np.arange(10) * 100.0, [[0, 0.1], [0.3, 0.5], [0.9, 1]]),
        (np.r_[0:500:100, 5000:5500:100], [[0, 0.1], [0.3, 0.5], [5.4, 5.5]]),
    ],
)
def test_valid_becomes_invalid_times(path, time, wanted):
    xdims.save(signal(time, MS, valid=("time", VALID)), path, **SESSION)
    assert pynwb.validate(path=path, use_cached_namespaces=False) == []
    with pynwb.NWBHDF5IO(path) as io:
        assert_allclose(io.read().invalid_times.to_dataframe(), wanted)
    assert_array_equal(xdims.open(path).valid, VALID)


def test_valid_on_samples_that_are_out_of_order(path):
    time = np.array([5, 1, 2, 3, 9, 0, 6, 7, 8, 4]) / 10
    xdims.save(signal(time, S, "sample", valid=("sample", VALID)), path, **SESSION)
    with pytest.warns(xdims.XdimsWarning, match="no clock"):
        assert_array_equal(xdims.open(path).valid, VALID)


def test_the_table_comes_back_and_gains_only_what_it_lacks(path, tmp_path):
    file = pynwb.NWBFile("simulated", "a", pd.Timestamp(START).to_pydatetime())
    file.add_acquisition(pynwb.TimeSeries(name="x", data=np.zeros(50), unit="m", rate=10.0))
    file.add_invalid_times_column("why", "The cause.")
    file.add_invalid_times_column("level", "How bad.")
    file.add_invalid_time_interval(1.23, 1.77, tags=["a", "b"], why="loose", level=2, id=7)
    with pynwb.NWBHDF5IO(tmp_path / "source.nwb", "w") as io:
        io.write(file)
    ds = xdims.open(tmp_path / "source.nwb")
    xdims.save(ds, path)
    tags = ["invalid_times.tags_start", "invalid_times.tags_entry"]
    xr.testing.assert_equal(xdims.open(path).drop_vars(tags), ds.drop_vars(tags))

    ds = ds.assign_coords(valid=ds.valid & (ds.time < 4))
    xdims.save(ds, path, overwrite=True)
    assert pynwb.validate(path=path, use_cached_namespaces=False) == []
    assert_array_equal(xdims.open(path).valid, ds.valid)
    with pynwb.NWBHDF5IO(path) as io:
        table = io.read().invalid_times.to_dataframe()
    assert table[["start_time", "stop_time", "why"]].values.tolist() == [
        [1.23, 1.77, "loose"],
        [4, 5, ""],
    ]
    assert (table.index.tolist(), list(map(len, table.tags))) == ([7, 8], [2, 0])


def test_what_nwb_cannot_hold_is_named(path):
    time = np.array([0, 1, 2, 2, 3, 4, 5, 6, 7, 8]) / 10
    ds = signal(time, S, valid=("time", VALID), segment=("time", np.arange(10) // 6))
    with pytest.warns(xdims.XdimsWarning, match="for them: valid, segment.*cuts at 0.5 s"):
        xdims.save(ds, path, **SESSION)
