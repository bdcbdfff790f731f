import datetime as dt
import shutil
import warnings

import numpy as np
import pynwb
import pytest
from pynwb import behavior, ecephys, image, misc, ophys


@pytest.fixture(scope="session")
def rich_original(tmp_path_factory):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*positional arguments")
        return write_rich(tmp_path_factory.mktemp("nwb") / "rich.nwb")


def write_rich(path):
    """A simulated session with most kinds of object, written by pynwb."""
    rng = np.random.default_rng(0)
    file = pynwb.NWBFile("simulated", "id-1", dt.datetime(2024, 1, 1, tzinfo=dt.UTC), lab="A")
    file.subject = pynwb.file.Subject(subject_id="m1", species="Mus musculus")
    device = file.create_device("probe")
    group = file.create_electrode_group("shank", "one shank", "CA1", device)
    for i in range(5):
        file.add_electrode(group=group, location=f"CA{i}", id=10 * i + 7, rel_x=float(i))

    def region():
        return file.create_electrode_table_region([4, 0, 2], "some")

    raw = ecephys.ElectricalSeries(
        "raw",
        rng.integers(-999, 999, (200, 3)).astype("i2"),
        region(),
        channel_conversion=[1.0, 2.0, 0.5],
        conversion=1e-6,
        offset=0.25e-3,
        rate=100.0,
        starting_time=0.3,
    )
    stamps = np.cumsum(rng.uniform(0.01, 0.02, 40))
    position = behavior.SpatialSeries("position", rng.random((40, 2)), timestamps=stamps)
    for series in (
        raw,
        position,
        pynwb.TimeSeries("linked", np.arange(40), "cm", timestamps=position),
        ecephys.SpikeEventSeries("events", rng.random((4, 3, 6)), np.arange(4.0), region()),
        image.ImageSeries("movie", np.ones((6, 4, 5), "u1"), "n.a.", rate=5.0),
        pynwb.TimeSeries("notes", ["é", "b"], "n/a", timestamps=[1.0, 2.5]),
    ):
        file.add_acquisition(series)
    module = file.create_processing_module("more", "derived")
    bands = misc.DecompositionSeries(
        "power", rng.random((9, 3, 2)), "power", source_channels=region(), rate=2.0
    )
    bands.add_band(band_name="theta", band_limits=(4.0, 8.0))
    bands.add_band(band_name="beta", band_limits=(13.0, 30.0))
    module.add(bands)
    channel = ophys.OpticalChannel("green", "one", 500.0)
    plane = file.create_imaging_plane(
        name="plane",
        optical_channel=channel,
        device=device,
        excitation_lambda=900.0,
        indicator="GCaMP",
        location="V1",
        description="one",
    )
    rois = module.add(ophys.ImageSegmentation()).create_plane_segmentation("cells", plane, "rois")
    for i in range(3):
        rois.add_roi(id=i + 100, image_mask=rng.random((4, 5)), pixel_mask=[(i, 1, 0.5)] * (i + 1))
    some = rois.create_roi_table_region("two", [2, 1])
    module.add(ophys.RoiResponseSeries("dff", rng.random((7, 2)), "n.a.", some, rate=1.0))

    file.add_trial_column("choice", "side")
    for i, tags in enumerate((["a", "b"], [], ["c"])):
        file.add_trial(i * 0.5, i * 0.5 + 0.4, tags, choice="LRL"[i], id=9 - i)
    file.add_epoch(0.0, 2.0)
    file.add_unit_column("location", "area")
    for i, count in enumerate((3, 1, 2)):
        file.add_unit(
            id=50 - i,
            spike_times=np.sort(rng.random(count)),
            obs_intervals=[[0.0, 1.0 + i]] * (1 + i % 2),
            electrodes=[i, 4],
            waveform_mean=rng.random(6),
            waveforms=rng.random((count, 2, 6)),
            location="CA1",
        )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.fixture
def rich(rich_original, tmp_path):
    return shutil.copy(rich_original, tmp_path / "rich.nwb")
