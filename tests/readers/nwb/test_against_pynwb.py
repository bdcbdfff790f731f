import h5py
import numpy as np
import pynwb
import pytest
import xarray as xr
from hdmf.common import DynamicTable, DynamicTableRegion, VectorIndex

import xdims

SESSION = {"identifier": "a", "session_description": "b", "session_start_time": "2024-01-01T00:00Z"}


def same_rows(ours, theirs):
    assert len(ours) == len(theirs)
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(one, other.decode() if isinstance(other, bytes) else other)


def compare_series(ds, series):
    np.testing.assert_allclose(ds.time, series.get_timestamps(), rtol=1e-12)
    if ds.signal.dtype.kind == "U":
        assert ds.signal.values.tolist() == list(series.data)
        return
    if "channel_conversion" in series.fields:
        series.fields["channel_conversion"] = series.channel_conversion[:]
    np.testing.assert_allclose(ds.signal, series.get_data_in_units(), rtol=1e-6)
    assert ds.signal.units == series.data.attrs["unit"]


def compare_table(ds, table):
    dim = next(iter(ds.xindexes))
    np.testing.assert_array_equal(ds[dim], table.id[:])
    for name in table.colnames:
        column = table[name]
        inner = column.target if isinstance(column, VectorIndex) else column
        if isinstance(inner, DynamicTableRegion):
            ids = inner.table.id[:][inner.data[:]]
            np.testing.assert_array_equal(ds.get(f"{name}_flat", ds.get(name)), ids)
        elif isinstance(inner.data, h5py.Dataset) and not inner.data.dtype.names:
            rows = ds[name].values if inner is column else xdims.ragged.rows(ds, name)
            same_rows(rows, column[:])
        else:
            assert any(str(key).startswith(name) for key in ds.variables)


def compare_all(path):
    tree, count = xdims.open_tree(path), 0
    with pynwb.NWBHDF5IO(path) as io:
        for obj in io.read().all_children():
            where = io.manager.get_builder(obj).path.removeprefix("root/")
            if isinstance(obj, DynamicTable):
                compare_table(tree[where.replace("power/", "power.")].to_dataset(), obj)
            elif isinstance(obj, pynwb.TimeSeries) and len(obj.data) == obj.num_samples > 0:
                if "time" in tree[where].coords:
                    compare_series(tree[where].to_dataset(), obj)
                else:
                    assert len(obj.timestamps) != len(obj.data)
            else:
                continue
            count += 1
    return count


@pytest.mark.filterwarnings("ignore:Neither source_timeseries")
def test_a_generated_file(rich):
    assert compare_all(rich) == 14


@pytest.mark.filterwarnings("ignore")
def test_every_public_file(samples, tmp_path):
    compared = 0
    for path in sorted((samples / "nwb").glob("*.nwb")):
        tree = xdims.open_tree(path)
        xdims.save(tree, tmp_path / "a.zarr", overwrite=True)
        xr.testing.assert_identical(xdims.open_tree(tmp_path / "a.zarr").compute(), tree.compute())
        if "matnwb_2018" not in path.name:  # pynwb refuses these
            compared += compare_all(path)
    assert compared >= 24


@pytest.mark.parametrize("month", ["09", "12"])
def test_early_matnwb(samples, month):
    with pytest.warns(xdims.XdimsWarning):
        ds = xdims.open(samples / f"nwb/matnwb_2018-{month}_ecephys.nwb", "ECoG")
    assert dict(ds.signal.sizes) == {"time": 1000, "channel": 10}
    assert ("orientation" in ds.signal.attrs) == (month == "09")
    if month == "12":
        assert xdims.ragged.rows(ds.sel(unit=2), "spike_times").tolist() == [0.34, 0.36, 0.66, 0.69]


def test_dandi(samples):
    path = samples / "nwb/dandi000009_anm00239123.nwb"
    ds = xdims.open(path)
    assert (ds.sizes["trial"], ds.sizes["unit"], ds.spike_times_count.sum()) == (412, 4, 34057)
    with pynwb.NWBHDF5IO(path) as io:
        spikes = io.read().units["spike_times"][:]
    same_rows(xdims.ragged.rows(ds.sel(unit=[4, 2]), "spike_times"), [spikes[3], spikes[1]])


def test_what_we_write_is_valid_and_reads_back(rich, tmp_path):
    ds = xdims.open(rich, "raw")
    with pytest.warns(xdims.XdimsWarning, match="no place for them: electrodes_flat"):
        xdims.save(ds, tmp_path / "out.nwb")  # units refer to electrodes that the series lacks
    assert pynwb.validate(path=tmp_path / "out.nwb") == []
    assert compare_all(tmp_path / "out.nwb") == 4
    back = xdims.open(tmp_path / "out.nwb")
    for name in ds.variables:
        if not name.endswith(("_start", "_entry")) and not name.startswith("electrodes_"):
            np.testing.assert_array_equal(back[name], ds[name], err_msg=name)
    assert {key: back.attrs[key] for key in ("lab", "subject.subject_id")} == {
        "lab": "A",
        "subject.subject_id": "m1",
    }


@pytest.mark.parametrize("time", [np.arange(50) / 10, np.arange(50.0) ** 2 / 10])
@pytest.mark.parametrize(("dim", "units"), [("channel", "volts"), ("space", "cm"), ("axis", "g")])
def test_writing_puts_time_first_and_adds_nothing(tmp_path, time, dim, units):
    values = np.random.default_rng(0).random((2, 50))
    ds = xr.Dataset({"signal": ((dim, "time"), values, {"units": units})}, {"time": time})
    ds = ds if dim == "axis" else ds.assign_coords({dim: ["x", "y"]})
    xdims.save(ds.chunk(time=7), tmp_path / "a.nwb", **SESSION)
    assert pynwb.validate(path=tmp_path / "a.nwb", use_cached_namespaces=False) == []
    back = xdims.open(tmp_path / "a.nwb").drop_vars("fs", errors="ignore")
    xr.testing.assert_equal(back, ds.transpose("time", dim))


def test_missing_metadata_is_named_and_never_invented(tmp_path):
    ds = xr.Dataset({"signal": ("time", [1.0, 2.0])}, {"time": [0.0, 1.0], "trial": [1]})
    wanted = "session_description.*identifier.*session_start_time.*units.*start_time.*stop_time"
    with pytest.raises(xdims.FormatError, match=f"a.nwb.*{wanted}"):
        xdims.save(ds, tmp_path / "a.nwb")
    with pytest.raises(xdims.FormatError, match="time zone"):
        xdims.save(xr.Dataset(), tmp_path / "a.nwb", **SESSION | {"session_start_time": "2024"})
    assert list(tmp_path.iterdir()) == []
