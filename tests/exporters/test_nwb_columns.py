import warnings

import h5py
import numpy as np
import pynwb
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims

SESSION = {"identifier": "a", "session_description": "b", "session_start_time": "2024-01-01T00:00Z"}
BOUNDS = {"start_time": ("trial", [0.0, 2]), "stop_time": ("trial", [1.0, 3])}
NAN = np.nan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nwb"


def save(path, coords):
    ds = coords if isinstance(coords, xr.Dataset) else xr.Dataset(coords=coords)
    xdims.save(ds, path, **SESSION)
    assert pynwb.validate(path=path, use_cached_namespaces=False) == []
    return pynwb.NWBHDF5IO(path)


@pytest.mark.parametrize("dim", ["trial", "unit", "channel"])
def test_reserved_names_come_back(path, dim):
    names = "description name id columns colnames parent fields get namespace neurodata_type"
    names += " object_id timeseries resolution name_ row_label a:b a/b a a_index electrodes_index"
    names += " tags_index waveform_rate electrode_table target_tables meanings_tables categories"
    columns = {name: (dim, [i, -i]) for i, name in enumerate(names.split())}
    with save(path, BOUNDS | columns | {dim: ["p", "q"]}) as io:
        file = io.read()
        table = {"trial": file.trials, "unit": file.units, "channel": file.electrodes}[dim]
        assert table.to_dataframe()["id_"].tolist() == [2, -2]
    back = xdims.open(path)
    assert {name: (*back[name].dims, back[name].values.tolist()) for name in columns} == columns
    assert back[dim].values.tolist() == ["p", "q"]


def test_a_name_has_nwbs_meaning_only_in_its_own_table(path):
    columns = {"location": [3, 4], "x": ["left", "right"], "tags": ["a", "bc"]}
    with save(path, BOUNDS | {name: ("trial", x) for name, x in columns.items()}) as io:
        assert [list(tags) for tags in io.read().trials["tags"][:]] == [["a"], ["bc"]]
    assert {name: xdims.open(path)[name].values.tolist() for name in columns} == columns


@pytest.mark.parametrize(
    ("name", "units", "factor"), [("x", "m", 1e6), ("rel_y", "mm", 1e3), ("imp", "kohm", 1e3)]
)
def test_electrodes_are_in_nwbs_units(path, name, units, factor):
    with save(path, {name: ("channel", [1, 2], {"units": units})}) as io:
        assert_allclose(io.read().electrodes[name][:], [factor, 2 * factor])
    assert xdims.open(path)[name].units == ("ohm" if name == "imp" else "um")


def test_pixels_are_not_passed_off_as_microns(path):
    with pytest.warns(xdims.XdimsWarning, match="x is stored as x_.*'px'"):
        io = save(path, {"x": ("channel", [1, 2], {"units": "px"})})
    with io:
        assert "x" not in io.read().electrodes.colnames
    assert xdims.open(path).x.units == "px"


def waveforms(**attrs):
    return ("waveform_sample", "unit"), [[1.0], [2]], attrs


def test_waveforms_share_one_unit(path):
    columns = {"waveform_mean": waveforms(units="uV"), "waveform_sd": waveforms(units="mV")}
    with save(path, columns) as io:
        units = io.read().units
        assert units.waveform_unit == "uV"
        assert_allclose(units["waveform_sd"][:], [[1000, 2000]])


def test_waveforms_without_a_unit_are_not_called_volts(path):
    with save(path, {"waveform_mean": waveforms()}) as io:
        assert io.read().units.waveform_unit == "unknown"
    assert "units" not in xdims.open(path).waveform_mean.attrs


def test_waveforms_at_two_rates_stay_apart(path):
    rates = {"waveform_mean": 3e4, "waveform_sd": 2e4}
    with pytest.warns(xdims.XdimsWarning, match="waveform_sd_.*sampling_rate"):
        io = save(path, {name: waveforms(sampling_rate=x) for name, x in rates.items()})
    with io:
        assert io.read().units.waveform_rate == 3e4
    assert {name: xdims.open(path)[name].sampling_rate for name in rates} == rates


@pytest.mark.parametrize("form", ["rows", "columns", "masked"])
def test_padded_spikes_are_written_ragged(path, form):
    ds = xr.Dataset({"spike_times": (("unit", "k"), [[100, 200], [300, NAN], [NAN, NAN]])})
    if form == "masked":
        ds = ds.rename(k="spike_times_position")
        ds = ds.fillna(0).assign_coords(valid=ds.spike_times.notnull())
    ds.spike_times.attrs["units"] = "ms"
    with save(path, ds.transpose() if form == "columns" else ds) as io:
        assert [list(row) for row in io.read().units["spike_times"][:]] == [[0.1, 0.2], [0.3], []]


@pytest.mark.parametrize(
    ("dims", "values", "ends"),
    [
        (("unit", "n", "bound"), [[[0, 1], [2, 3]], [[4, 5], [NAN, NAN]]], [2, 3]),
        (("unit", "bound"), [[0, 1], [2, 3], [4, 5]], [1, 2, 3]),
    ],
)
def test_dense_obs_intervals_are_written_ragged(path, dims, values, ends):
    save(path, {"obs_intervals": (dims, values)}).close()
    with h5py.File(path) as file:
        assert_array_equal(file["units/obs_intervals"], [[0, 1], [2, 3], [4, 5]])
        assert_array_equal(file["units/obs_intervals_index"], ends)


@pytest.mark.parametrize(
    ("coords", "attrs"),
    [({"note": ("unit", ["a\0b"])}, {}), ({"unit": [1]}, {"lab": "a\0b"})],
)
def test_what_pynwb_refuses_is_our_error(path, coords, attrs):
    with pytest.raises(xdims.FormatError, match="a.nwb: pynwb cannot write it.*Zarr"):
        xdims.save(xr.Dataset(coords=coords, attrs=attrs), path, **SESSION)
    assert not path.exists()


def test_numbers_do_not_become_text_unannounced(path):
    coords = BOUNDS | {"tags": ("trial", [1, 2]), "location": ("channel", [3, 4])}
    with pytest.warns(UserWarning, match="location is stored as text.*tags is stored as tags_"):
        save(path, coords).close()
    assert xdims.open(path).tags.values.tolist() == [1, 2]


def test_saving_leaves_the_warning_filters_alone(tmp_path):
    before, seen = warnings.filters, []

    def note(block):
        seen.append(warnings.filters is before)
        return block

    signal = xr.DataArray(np.ones(4), {"time": np.arange(4) / 10}, attrs={"units": "V"}).chunk()
    signal.data = signal.data.map_blocks(note, meta=np.empty(0))
    xdims.save(signal.to_dataset(name="signal"), tmp_path / "a.h5", format="nwb", **SESSION)
    assert set(seen) == {True}
