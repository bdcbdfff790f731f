import datetime as dt
import tracemalloc

import h5py
import numpy as np
import pynwb
import pytest
from numpy.testing import assert_array_equal

import xdims

STAMPS = np.array([0.0, 3.9, 4.0, 6.9, 7.0, 9.0])


def write(path, series, invalid=((4.0, 7.0),)):
    file = pynwb.NWBFile("simulated", "a", dt.datetime(2024, 1, 1, tzinfo=dt.UTC))
    for name, fields in series.items():
        file.add_acquisition(pynwb.TimeSeries(name=name, unit="V", **fields))
    file.add_unit(spike_times=[1.1, 1.6, 9.0])
    file.add_trial(1.0, 2.0)
    file.add_trial(5.0, 6.0)
    for start, stop in invalid:
        file.add_invalid_time_interval(start, stop, tags=["probe"])
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


REGULAR = {"data": np.ones(100), "rate": 10.0, "starting_time": 0.3}
STAMPED = {"data": np.ones(6), "timestamps": STAMPS}


def test_every_series_is_masked_and_keeps_its_values(tmp_path):
    early = {"data": np.ones(5), "rate": 10.0}
    path = write(tmp_path / "a.nwb", {"a": REGULAR, "b": STAMPED, "early": early})
    tree = xdims.open_tree(path)
    for name, bad in (("a", range(37, 67)), ("b", [2, 3])):
        for ds in (xdims.open(path, name), tree[f"acquisition/{name}"]):
            assert_array_equal(np.flatnonzero(~ds.valid), bad)
            assert (ds.signal == 1).all()
    assert "valid" not in xdims.open(path, "early")


def test_samples_without_a_clock_are_masked_one_by_one(tmp_path):
    path = write(tmp_path / "a.nwb", {"a": STAMPED | {"timestamps": STAMPS[[2, 0, 1, 5, 3, 4]]}})
    with pytest.warns(xdims.XdimsWarning, match="no clock"):
        valid = xdims.open(path).valid
    assert (valid.dims, np.flatnonzero(~valid).tolist()) == (("sample",), [0, 4])


@pytest.mark.parametrize(
    "opened",
    [
        xdims.open,
        lambda path: xdims.open(path, "a"),
        lambda path: xdims.open(path, "units"),
        lambda path: xdims.open(path, intervals="invalid_times"),
        lambda path: xdims.open(path, "a", intervals="invalid_times"),
        lambda path: xdims.open_tree(path)["units"].to_dataset(),
    ],
)
def test_spikes_are_unobserved_in_invalid_times(tmp_path, opened):
    ds = opened(write(tmp_path / "a.nwb", {"a": REGULAR}))
    counts = xdims.bin_spikes(ds, [1.0, 5.0], (0, 1), 0.5)
    assert_array_equal(counts.squeeze("unit"), [[1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".mat"])
def test_the_mask_survives_a_store(tmp_path, suffix):
    ds = xdims.open(write(tmp_path / "a.nwb", {"a": REGULAR}))
    xdims.save(ds, tmp_path / f"b{suffix}")
    assert xdims.open(tmp_path / f"b{suffix}").identical(ds)


def test_a_long_clock_is_masked_for_nothing(tmp_path):
    empty = pynwb.H5DataIO(shape=(108_000_000,), dtype=np.dtype("i2"), chunks=(2**20,))
    path = write(
        tmp_path / "a.nwb", {"a": {"data": empty, "rate": 3e4}}, [(4.0, 7.0), (3599.0, np.nan)]
    )
    xdims.open(path)  # imports are not measured
    tracemalloc.start()
    try:
        ds = xdims.open(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6
    assert int((~ds.valid).sum()) == 4 * 30_000


def restate(path, key, unit, factor):
    with h5py.File(path, "r+") as file:
        file[key][...] = file[key][()] * factor
        file[key].attrs["unit"] = unit


def test_a_stated_unit_is_heeded(tmp_path):
    path = write(tmp_path / "a.nwb", {"a": REGULAR, "b": STAMPED})
    for key in ("acquisition/a/starting_time", "acquisition/b/timestamps", "units/spike_times"):
        restate(path, key, "ms", 1000)
    for end in ("start_time", "stop_time"):
        restate(path, f"intervals/invalid_times/{end}", "milliseconds", 1000)
    restate(path, "intervals/trials/start_time", "Seconds", 1)
    restate(path, "intervals/trials/stop_time", "n/a", 1)
    a, b = xdims.open(path, "a"), xdims.open(path, "b")
    assert (a.time[0], int(a.valid.sum())) == (0.3, 70)
    np.testing.assert_allclose(b.time, STAMPS)
    assert [a[x].units for x in ("spike_times_flat", "start_time", "stop_time")] == ["ms", "s", "s"]


def test_invalid_times_in_frames_cost_no_series(tmp_path):
    path = write(tmp_path / "a.nwb", {"a": REGULAR})
    restate(path, "intervals/invalid_times/start_time", "frames", 1)
    with pytest.warns(xdims.XdimsWarning, match="not applied.*start_time is in 'frames'"):
        ds = xdims.open(path)
    assert ("signal" in ds, "valid" in ds) == (True, False)
