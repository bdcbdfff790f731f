"""What pynwb wrote means the same in the Dataset, and again in the file that we write from it."""

import datetime as dt
import warnings

import h5py
import numpy as np
import pynwb
import pytest
import xarray as xr
from hdmf.common import AlignedDynamicTable, DynamicTable, VectorData
from numpy.testing import assert_allclose, assert_array_equal
from pynwb.behavior import CompassDirection, SpatialSeries

import xdims


@pytest.fixture
def file():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(positional arguments|is experimental)")
        yield pynwb.NWBFile("simulated", "a", dt.datetime(2024, 1, 1, tzinfo=dt.UTC))


@pytest.fixture
def write(tmp_path):
    def written(file):
        with pynwb.NWBHDF5IO(tmp_path / "in.nwb", "w") as io:
            io.write(file)
        return tmp_path / "in.nwb"

    return written


@pytest.fixture
def resave(tmp_path):
    """Saves a Dataset, and gives what pynwb and xdims read from that."""
    path, opened = tmp_path / "out.nwb", []

    def saved(ds):
        xdims.save(ds, path)
        assert pynwb.validate(path=path, use_cached_namespaces=False) == []
        opened.append(pynwb.NWBHDF5IO(path))
        return opened[-1].read(), xdims.open(path)

    yield saved
    for io in opened:
        io.close()


def add_probe(file):
    device = file.create_device("probe")
    a, b, bare = (file.create_electrode_group(x, x, f"near {x}", device) for x in ("a", "b", "c"))
    for i, (group, place) in enumerate([(a, "CA3"), (a, "CA1"), (b, "V1"), (b, "V1")]):
        file.add_electrode(group=group, location=place, id=3 - i, rel_x=10.0 * i)
    return a, b, bare


def test_units_carry_their_electrodes_columns(file, write, resave):
    add_probe(file)
    for rows in ([1], [0, 1], [2, 3], []):
        file.add_unit(spike_times=[0.1], electrodes=rows)
    path = write(file)
    ds = xdims.open(path)
    theirs, back = resave(ds)
    for one in (ds, xdims.open(path, "units"), xdims.open_tree(path)["units"], back):
        assert one.unit_location.values.tolist() == ["CA1", "CA1, CA3", "V1", ""]
        assert one.unit_group_name.values.tolist() == ["a", "a", "b", ""]
        assert_array_equal(one.unit_rel_x, [10, np.nan, np.nan, np.nan])
        assert one.unit_rel_x.units == "um"
    assert set(theirs.units.colnames) == {"spike_times", "electrodes"}
    assert set(back.variables) == set(ds.variables)


def test_an_edited_unit_column_is_saved(file, write, resave):
    add_probe(file)
    file.add_unit(spike_times=[0.1], electrodes=[1])
    ds = xdims.open(write(file))
    _, back = resave(ds.assign_coords(unit_location=ds.unit_location.copy(data=["DG"])))
    assert back.unit_location.values.tolist() == ["DG"]


def test_units_carry_their_groups_columns(file, write):
    for group in add_probe(file):
        file.add_unit(spike_times=[0.1], electrode_group=group)
    ds = xdims.open(write(file))
    assert ds.unit_location.values.tolist() == ["CA1, CA3", "V1", "near c"]


def test_a_units_own_location_wins(file, write, resave):
    add_probe(file)
    file.add_unit_column("location", "by histology")
    file.add_unit(spike_times=[0.1], electrodes=[1], location="DG")
    ds = xdims.open(write(file))
    theirs, back = resave(ds)
    assert ds.unit_location.item() == back.unit_location.item() == "DG"
    assert list(theirs.electrodes["location"][:]) == ["CA3", "CA1", "V1", "V1"]
    assert set(back.variables) == set(ds.variables)


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
def test_units_by_area(samples, resave):
    session = xdims.open(samples / "nwb/matnwb_2022_rutishauser_sub-4.nwb")
    amygdala = session.sel(unit=session.unit_location == "amygdala_right")
    assert amygdala.unit.values.tolist() == [*range(4, 13), 34]
    assert amygdala.spike_times_count.sum() == 38_892
    assert "units" not in session.x.attrs  # millimetres, from before NWB asked for microns

    theirs, back = resave(amygdala)
    assert {x.location.item() for x in theirs.units["electrodes"][:]} == {"amygdala_right"}
    for name in ("electrodes", "unit_location", "x"):
        xr.testing.assert_equal(back[name].variable, amygdala[name].variable)
    assert "units" not in back.x.attrs


def test_waveforms_keep_their_unit_and_rate(file, write, resave):
    file.units = pynwb.misc.Units(name="units", waveform_unit="microvolts", waveform_rate=3e4)
    file.add_unit(spike_times=[0.1], waveform_mean=[0.0, -80.0], waveforms=np.ones((1, 1, 2)))
    units = resave(xdims.open(write(file)))[0].units
    assert (units.waveform_unit, units.waveform_rate) == ("microvolts", 3e4)
    assert_array_equal(units["waveform_mean"][0], [0, -80])


def test_control_and_continuity(file, write, resave):
    labels = {"control": np.array([0, 1, 1], "u1"), "control_description": ["off", "on"]}
    file.add_acquisition(
        pynwb.TimeSeries("s", np.arange(3.0), "m", 0.5, rate=1.0, continuity="step", **labels)
    )
    ds = xdims.open(write(file))
    assert list(ds.data_vars) == ["signal"]
    series = resave(ds)[0].acquisition["s"]
    assert (series.continuity, series.resolution) == ("step", 0.5)
    assert {key: list(getattr(series, key)) for key in labels} == {
        key: list(value) for key, value in labels.items()
    }


def test_enum_columns(file, write):
    file.add_trial_column("contrast", "percent", enum=[100, 50, 25])
    file.add_trial_column("keys", "pressed", enum=["l", "r"], index=True)
    for contrast, keys in [(25, ["r"]), (100, ["r", "l"]), (50, ["l"])]:
        file.add_trial(0.0, 1.0, contrast=contrast, keys=keys)
    ds = xdims.open(write(file))
    assert ds.contrast.values.tolist() == [25, 100, 50]
    assert ds.contrast.elements == [100, 50, 25]
    assert [row.tolist() for row in xdims.ragged.rows(ds, "keys")] == [["r"], ["r", "l"], ["l"]]
    assert "contrast_elements" not in ds.variables


def test_an_aligned_table_has_its_categories(file, write):
    def gain(values):
        return [VectorData(name="gain", description="g", data=values)]

    part = DynamicTable(name="stim", description="s", columns=gain([1.5, 2.5]))
    file.add_analysis(
        AlignedDynamicTable(
            name="t", description="t", id=[1, 0], columns=gain([7, 8]), category_tables=[part]
        )
    )
    row = xdims.open(write(file), "analysis/t").sel(row=1)
    assert (row["gain"], row["stim.gain"]) == (7, 1.5)


@pytest.mark.parametrize("clock", ["rate", "timestamps"])
def test_an_external_video_keeps_its_clock(file, write, resave, tmp_path, clock):
    times = 12.25 + np.arange(90) / 29.5
    timing = {"rate": 29.5, "starting_time": 12.25, "num_samples": 90}
    files = {"external_file": ["a.mp4", "b.mp4"], "starting_frame": [0, 40], "format": "external"}
    timing = timing if clock == "rate" else {"timestamps": times}
    file.add_acquisition(pynwb.image.ImageSeries(name="v", **files, **timing))
    ds = xdims.open(write(file))
    theirs, back = resave(ds)
    assert_allclose([ds.time, back.time], [times, times])
    video = theirs.acquisition["v"]
    assert_allclose([video.rate, video.starting_time], [29.5, 12.25])
    assert (list(video.external_file), list(video.starting_frame)) == (["a.mp4", "b.mp4"], [0, 40])
    with pytest.warns(xdims.XdimsWarning, match="no place.*external_file"):
        xdims.save(ds.isel(time=slice(5, None)), tmp_path / "cut.nwb")


def test_a_video_of_unknown_length_keeps_its_rate(file, write):
    timing = {"rate": 29.5, "starting_time": 12.25, "num_samples": 9}
    file.add_acquisition(pynwb.image.ImageSeries(name="v", external_file=["a.mp4"], **timing))
    with h5py.File(path := write(file), "r+") as raw:
        del raw["acquisition/v/num_samples"]
    attrs = xdims.open(path, "v").attrs
    assert (attrs["rate"], attrs["starting_time"]) == (29.5, 12.25)


def test_one_sample_is_not_three(file, write, resave):
    file.add_acquisition(SpatialSeries(name="p", data=[[1.0, 2, 3]], rate=30.0))
    file.add_acquisition(pynwb.TimeSeries("other", [[1.0, 2, 3]], "g", rate=30.0))
    ds = xdims.open(path := write(file), "p")
    assert ds.signal.sizes == {"time": 1, "space": 3}
    _, back = resave(ds.drop_vars("space").rename(space="axis"))
    assert back.signal.sizes == {"time": 1, "axis": 3}
    with pytest.warns(xdims.XdimsWarning, match="read as 3 samples"):
        xdims.open(path, "other")


@pytest.mark.parametrize(
    ("unit", "period"), [("radians", 2 * np.pi), ("degrees", 360), ("m", None)]
)
def test_a_compass_direction_wraps(file, write, resave, unit, period):
    head, joint = (SpatialSeries(name=x, data=[0.0, 1], unit=unit, rate=1.0) for x in "hj")
    file.add_acquisition(joint)
    file.add_acquisition(CompassDirection(head))
    ds = xdims.open(path := write(file), "h")
    theirs, back = resave(ds)
    assert ds.signal.attrs.get("period") == back.signal.attrs.get("period") == period
    assert isinstance(theirs.acquisition["h"], CompassDirection) == bool(period)
    assert "period" not in xdims.open(path, "j").signal.attrs
    assert "period" not in xdims.open(path, "h", scaled=False).signal.attrs
