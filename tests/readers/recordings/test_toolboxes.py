import eeglabio.raw
import matio
import mne
import numpy as np
import pymatreader
import pytest

import xdims
from tests.readers.recordings import writers

VALUES = np.random.default_rng(0).normal(size=(3, 20, 2)).astype("f4")


def cell(items):
    return np.fromiter(items, object, len(items))[None]


def fieldtrip(path, trials, times, version="v7", **fields):
    labels = cell([np.array([f"c{i}"]) for i in range(trials[0].shape[1])])
    struct = {"trial": cell([x.T for x in trials]), "time": cell([t[None] for t in times])}
    matio.save_to_mat(path, {"ft": struct | {"label": labels, **fields}}, version=version)
    return xdims.open(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("channels", [1, 2])
def test_fieldtrip(tmp_path, version, channels):
    values, time = VALUES[..., :channels], np.arange(-5, 15) / 10
    info = np.arange(6.0).reshape(3, 2)
    ds = fieldtrip(tmp_path / "a.mat", list(values), [time] * 3, version, trialinfo=info)
    np.testing.assert_array_equal(ds.signal, values, strict=True)
    assert (ds.signal.dims, ds.fs, ds.time[0]) == (("trial", "time", "channel"), 10, -0.5)
    assert ds.trialinfo_1.values.tolist() == [1, 3, 5]
    assert "ft.trial" in xdims.open(tmp_path / "a.mat", plain=True)
    one = fieldtrip(tmp_path / "b.mat", [values[0]], [time], version)
    assert one.signal.sizes == {"time": 20, "channel": channels}


def test_unequal_fieldtrip_trials_share_a_clock(tmp_path):
    time = np.arange(20) / 10
    ds = fieldtrip(tmp_path / "a.mat", [VALUES[0], VALUES[1, :8]], [time, time[:8] - 0.3])
    assert ds.valid.sum("time").values.tolist() == [20, 8]
    np.testing.assert_array_equal(ds.signal.sel(time=0), VALUES[[0, 1], [0, 3]])
    with pytest.raises(xdims.FormatError, match="trial 1.*plain=True"):
        fieldtrip(tmp_path / "b.mat", list(VALUES[:2]), [time, time + 0.05])


@pytest.mark.parametrize("name", ["fieldtrip_raw_v7", "fieldtrip_raw_v73"])
def test_public_fieldtrip(samples, name):
    ds = xdims.open(samples / f"matlab/{name}.mat")
    peer = pymatreader.read_mat(samples / f"matlab/{name}.mat")["data"]
    np.testing.assert_array_equal(ds.signal.T, peer["trial"])
    assert (ds.channel.values.tolist(), ds.fs) == (peer["label"], peer["fsample"])
    assert ds.coords["units"].sel(channel=peer["grad"]["label"][0]) == "T"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("version", ["v5", "v7.3"])
def test_eeglab_equals_mne(tmp_path, version):
    notes = [["go", "stop"], np.array([0.5, 1.0]), np.array([0.0, 0.2])]
    path = str(tmp_path / "a.set")
    eeglabio.raw.export_set(path, VALUES[0].T, 10, ["a", "b"], annotations=notes, fmt=version)
    ds, raw = xdims.open(path), mne.io.read_raw(path, verbose="error")
    np.testing.assert_allclose(ds.signal.T * 1e-6, raw.get_data(), rtol=1e-6)
    np.testing.assert_allclose([ds.onset, ds.duration], notes[1:])
    assert (ds.signal.units, ds.trial_type.values.tolist()) == ("uV", notes[0])


def test_epoched_eeglab_with_an_fdt(tmp_path):
    events = np.array(
        [("a", 6.0, 1), ("press", 9.0, 1), ("b", 26.0, 2), ("a", 46.0, 3)],
        [(name, object) for name in ("type", "latency", "epoch")],
    )
    fields = {"trials": 3, "xmin": -0.5, "event": events}
    writers.eeglab(tmp_path / "inside.set", VALUES, 10, **fields)
    writers.eeglab(tmp_path / "a.set", VALUES, 10, **fields, data="renamed.fdt")
    with pytest.raises(xdims.FormatError, match="renamed.fdt, which is missing"):
        xdims.open(tmp_path / "a.set")
    VALUES.tofile(tmp_path / "a.fdt")
    for name in ("inside.set", "a.set"):
        ds = xdims.open(tmp_path / name)
        np.testing.assert_array_equal(ds.signal, VALUES)
        assert ds.trial_type.values.tolist() == ["a", "b", "a"]
        np.testing.assert_allclose(ds.event_onset, [0, 0.3, 0, 0], atol=1e-12)
    VALUES[:2].tofile(tmp_path / "a.fdt")
    with pytest.raises(xdims.FormatError, match="320 bytes.*480"):
        xdims.open(tmp_path / "a.set")


def test_fieldtrip_segments_that_run_on_count_from_their_starts(tmp_path):
    values = np.random.default_rng(0).normal(size=(40, 20, 2))
    times = list(7 + np.arange(800).reshape(40, 20) / 10)
    ds = fieldtrip(tmp_path / "a.mat", list(values), times, fsample=10.0)
    np.testing.assert_array_equal(ds.signal, values)
    np.testing.assert_allclose(ds.event_time + ds.time, times)


def test_fieldtrips_channel_types(samples):
    signal = xdims.open(samples / "matlab/fieldtrip_raw_v7.mat").signal
    peer = pymatreader.read_mat(samples / "matlab/fieldtrip_raw_v7.mat")["data"]["grad"]
    assert signal.type.sel(channel=peer["label"][0]) == peer["chantype"][0]


def events_of(*rows):
    return np.array(list(rows), [(name, object) for name in ("type", "latency", "epoch")])


def test_an_eeglab_epoch_is_named_by_the_event_nearest_to_zero(tmp_path):
    empty = np.empty((0, 0))
    rows = [("diode", 5.0, 1), ("a", 6.0, 1), ("b", 26.4, empty), ("late", 27.0, 2), ("c", 46.0, 3)]
    writers.eeglab(tmp_path / "a.set", VALUES, 10, trials=3, xmin=-0.5, event=events_of(*rows))
    ds = xdims.open(tmp_path / "a.set")
    assert ds.trial_type.values.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(ds.event_onset, [-0.1, 0, 0.04, 0.1, 0], atol=1e-12)
    tied = events_of(*rows, ("d", 46.0, 3))
    writers.eeglab(tmp_path / "b.set", VALUES, 10, trials=3, xmin=-0.5, event=tied)
    with pytest.warns(xdims.XdimsWarning, match="1 epochs have events of different types"):
        xdims.open(tmp_path / "b.set")


def test_continuous_eeglab_ignores_the_epochs_of_its_events(tmp_path):
    events = events_of(("a", 3.0, 1), ("b", 6.0, np.empty((0, 0))), ("c", 11.0, 7))
    writers.eeglab(tmp_path / "a.set", VALUES[0], 10, event=events)
    np.testing.assert_allclose(xdims.open(tmp_path / "a.set").onset, [0.2, 0.5, 1])
