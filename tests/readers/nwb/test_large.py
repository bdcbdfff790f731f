"""Files of many series, and of many timestamps. The oracle is the same file, read the plain way."""

import datetime as dt
import pickle
import shutil

import h5py
import numpy as np
import pynwb
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims.files.hdf5 import HDF5Array
from xdims.files.links import Links

COUNT = 600_000
STAMPS = np.cumsum(np.random.default_rng(0).exponential(0.001, COUNT))
STAMPS[400_000:] += 5000  # a pause, which misleads a guess by the rate


def write(path, series, invalid=()):
    file = pynwb.NWBFile("simulated", "id", dt.datetime(2024, 1, 1, tzinfo=dt.UTC))
    for one in series:
        file.add_acquisition(one)
    file.add_trial(1.0, 2.0)
    for span in invalid:
        file.add_invalid_time_interval(*span)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def stamped(path, stamps, **options):
    values = np.arange(len(stamps), dtype="i4")
    series = pynwb.TimeSeries(name="x", data=values, unit="V", timestamps=stamps)
    return write(path, [series], **options)


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    return stamped(tmp_path_factory.mktemp("nwb") / "long.nwb", STAMPS, invalid=[(3.0, 3.5)])


@pytest.fixture(scope="module")
def both(long):
    return xdims.open(long, lazy_time=True), xdims.open(long)


@pytest.fixture(scope="module")
def stepped(both):
    pair = both[0], both[1].compute()
    return {step: [ds.isel(time=slice(5, None, step)) for ds in pair] for step in (1, 3)}


times = st.floats(-10, 5700) | st.sampled_from(
    STAMPS[[0, 8191, 8192, 399_999, 400_000, -1]].tolist()
)


@given(start=times, length=st.floats(0, 2), step=st.sampled_from([1, 1, 3]))
def test_sel_gives_the_same_samples_and_labels(stepped, start, length, step):
    def select(ds):
        near = ds.sel(time=[start, start + length], method="nearest")
        return ds.sel(time=slice(start, start + length)), near, ds.sel(time=near.time.values[0])

    for found, expected in zip(*map(select, stepped[step]), strict=True):
        xr.testing.assert_identical(found.load(), expected.load())


def test_a_second_reads_few_timestamps(long, monkeypatch):
    sizes, read = [], HDF5Array.read

    def counted(self, region):
        sizes.append((region[0].stop - region[0].start) * self.key.endswith("timestamps"))
        return read(self, region)

    monkeypatch.setattr(HDF5Array, "read", counted)
    monkeypatch.setattr(xdims.files.hdf5, "load", only_small(xdims.files.hdf5.load))
    ds = pickle.loads(pickle.dumps(xdims.open(long, lazy_time=True)))
    assert "time" in repr(ds) + ds._repr_html_()
    second = (ds * 2).sel(time=slice(100, 101)).load()
    np.testing.assert_array_equal(second.time, STAMPS[(STAMPS >= 100) & (STAMPS <= 101)])
    assert sum(sizes) < COUNT / 4


def only_small(load):
    def checked(dataset, field=None):
        assert dataset.size < 1000
        return load(dataset, field)

    return checked


def test_verbs_and_the_store_see_the_whole_clock(both, store):
    found, expected = both
    xr.testing.assert_identical(*(xdims.restrict(x, [[2.9, 3.1]]).load() for x in both))
    xdims.save(found, store)
    xr.testing.assert_identical(xdims.open(store).load(), expected.compute())


def test_regular_timestamps_are_put_on_the_one_formula(tmp_path):
    path = stamped(tmp_path / "a.nwb", 0.3 + np.arange(COUNT) * 0.001)
    found = xdims.open(path, lazy_time=True)
    assert found.sel(time=100.1).signal == 99_800
    xr.testing.assert_identical(found.load(), xdims.open(path).load())


def test_a_clock_that_only_seemed_regular_warns(tmp_path):
    stamps = np.arange(COUNT) * 0.001
    stamps[70_000] += 0.0004
    ds = xdims.open(stamped(tmp_path / "a.nwb", stamps), lazy_time=True)
    with pytest.warns(xdims.XdimsWarning, match="sample 70,000 is not"):
        assert ds.sel(time=slice(70, 70.0005)).time.values.tolist() == [stamps[70_000]]


def test_repeats_are_all_given_with_a_warning(tmp_path):
    stamps = STAMPS.copy()
    stamps[16_380:16_390] = stamps[16_380]
    ds = xdims.open(stamped(tmp_path / "a.nwb", stamps), lazy_time=True)
    for key in (stamps[16_380], slice(stamps[16_380], stamps[16_380])):
        with pytest.warns(xdims.XdimsWarning, match="repeat"):
            found = ds.sel(time=key)
        assert found.signal.values.tolist() == list(range(16_380, 16_390))


@pytest.mark.parametrize("fault", [np.nan, 0.0])
def test_a_fault_is_an_error_where_it_is_read(tmp_path, fault):
    stamps = STAMPS.copy()
    stamps[200_000] = fault
    ds = xdims.open(stamped(tmp_path / "a.nwb", stamps), lazy_time=True)
    for read in (lambda: ds.sel(time=slice(199, 202)), lambda: ds.time.values):
        with pytest.raises(xdims.FormatError, match=r"a\.nwb.*no clock.*without lazy_time"):
            read()


def test_a_fault_that_opening_sees_gives_what_it_always_does(tmp_path):
    path = stamped(tmp_path / "a.nwb", STAMPS[::-1])
    with pytest.warns(xdims.XdimsWarning, match="no clock"):
        assert xdims.open(path, lazy_time=True).signal.dims == ("sample",)


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    values = np.arange(6, dtype="i2")
    series = [
        pynwb.TimeSeries(name=f"s{i}", data=values + i, unit="V", conversion=0.1, rate=10.0)
        for i in range(110)
    ]
    return write(tmp_path_factory.mktemp("nwb") / "many.nwb", series)


def test_many_small_series_are_read_at_once_to_the_same_values(many):
    found = xdims.open_tree(many)["acquisition/s7"].signal
    alone = xdims.open(many, "s7").signal
    assert (found.chunks, alone.chunks) == (None, ((6,),))
    np.testing.assert_array_equal(found.values, alone.values, strict=True)


def with_units(path, tmp_path, where):
    with h5py.File(path := shutil.copy(path, tmp_path / "a.nwb"), "r+") as file:
        table = file.create_group(where)
        table.attrs.update(neurodata_type="Units", colnames=[])
        table["id"] = [4, 9]
    return path


def test_one_series_by_its_path_passes_over_the_others(many, tmp_path, monkeypatch):
    path = with_units(many, tmp_path, "units")
    expected, looked_at, child = xdims.open(path, "s77"), set(), Links.child
    monkeypatch.setattr(Links, "child", lambda *args: looked_at.add(args[2]) or child(*args))
    xr.testing.assert_identical(xdims.open(path, "acquisition/s77"), expected)
    assert {f"s{i}" for i in range(110)} & looked_at == {"s0", "s77"}
    with pytest.raises(ValueError, match="acquisition/s77'"):
        xdims.open(path, "acquisition/s777")


def test_units_among_many_series_are_found(many, tmp_path):
    path = with_units(many, tmp_path, "acquisition/sorted")
    assert xdims.open(path, "acquisition/s77").unit.values.tolist() == [4, 9]
