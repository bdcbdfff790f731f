import mne
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr

import xdims
from xdims import bridges

VALUES = np.random.default_rng(0).normal(size=(300, 3))
DS = xr.Dataset(
    {"signal": (("time", "channel"), VALUES, {"units": "uV"})},
    {
        "time": (600 + np.arange(300)) / 300,
        "channel": list("abc"),
        "bad": ("channel", [False, True, False]),
        "type": ("channel", ["ECOG", "SEEG", "DBS"]),
        "trial": [7, 9],
        "onset": ("trial", [2.2, 2.6]),
        "duration": ("trial", [0.1, 0.2]),
        "trial_type": ("trial", ["go", "stop"]),
    },
)


def test_raw():
    raw = bridges.to_mne(DS)
    np.testing.assert_allclose(raw.get_data().T, VALUES * 1e-6)
    assert (raw.info["bads"], raw.get_channel_types()) == (["b"], ["ecog", "seeg", "dbs"])
    events, _ = mne.events_from_annotations(raw, verbose="error")
    assert events[:, 0].tolist() == [660, 780]
    back = bridges.from_mne(raw)
    for name in ("time", "bad", "channel", "trial_type"):
        np.testing.assert_array_equal(back[name], DS[name])
    np.testing.assert_allclose(back.onset, DS.onset)
    assert back.signal.units == "V"


def test_epochs():
    cut = xdims.epoch(DS, "onset", (-0.1, 0.2))
    epochs = bridges.to_mne(cut)
    raw = bridges.to_mne(DS)
    theirs = mne.Epochs(raw, epochs.events, None, -0.1, 0.2 - 1 / 300, None, verbose="error")
    np.testing.assert_allclose(epochs.get_data(), theirs.get_data(verbose="error"))
    back = bridges.from_mne(epochs["trial_type == 'stop'"])
    np.testing.assert_allclose(back.signal, cut.signal.sel(trial=[9]) * 1e-6)
    assert (back.trial.item(), back.time[0]) == (9, -0.1)
    named = mne.Epochs(raw, tmin=0, tmax=0.1, baseline=None, verbose="error")
    assert bridges.from_mne(named).trial_type.values.tolist() == ["go", "stop"]


def test_conditions_and_positions_reach_mne():
    places = {axis: ("channel", VALUES[i] / 100, {"units": "m"}) for i, axis in enumerate("xyz")}
    cut = xdims.epoch(DS.assign_coords(places), "onset", (0, 0.1))
    epochs = bridges.to_mne(cut)
    assert epochs["stop"].metadata.trial.tolist() == [9]
    np.testing.assert_allclose(
        epochs.get_montage().get_positions()["ch_pos"]["b"], VALUES[:3, 1] / 100
    )
    assert bridges.to_mne(cut.assign_attrs(space="MNI152")).get_montage() is None


def test_what_mne_cannot_hold():
    with pytest.raises(xdims.XdimsError, match="regular clock"):
        bridges.to_mne(xdims.ensure_fs(DS).drop_isel(time=[5, 6]))
    with pytest.warns(xdims.XdimsWarning, match="1 of 2 trials"):
        bridges.to_mne(DS.isel(time=slice(100)))
    with pytest.warns(xdims.XdimsWarning, match="1 of 2 trials hold NaN"):
        bridges.to_mne(xdims.epoch(DS, "onset", (0, 0.5)))


def test_signals_and_intervals():
    objects = bridges.to_pynapple(DS)
    assert objects["signal"].restrict(objects["trials"][0]).shape == (31, 3)
    back = bridges.from_pynapple(objects)
    xr.testing.assert_equal(back.signal.drop_vars("fs"), DS.signal)
    assert (back.fs, back.trial.values.tolist(), back.trial_type[1]) == (300, [7, 9], "stop")
    assert isinstance(bridges.to_pynapple(DS.signal[:, 0]), nap.Tsd)
    with pytest.warns(xdims.XdimsWarning, match="overlap"):
        assert "trials" not in bridges.to_pynapple(DS.assign_coords(duration=DS.duration + 1))


def test_spikes():
    support = nap.IntervalSet([0, 6], [4, 9])
    members = {2: nap.Ts(np.array([3.0, 8.0])), 4: nap.Ts(np.array([1.0, 2.0, 7.0]))}
    group = nap.TsGroup(members, support, metadata=pd.DataFrame({"area": ["a", "b"]}, [2, 4]))
    ds = bridges.from_pynapple(group)
    np.testing.assert_array_equal(
        xdims.bin_spikes(ds, [0], (0, 8), 2).sel(unit=4)[0], [1, 1, np.nan, 1]
    )
    again = bridges.to_pynapple(ds.isel(unit=[1, 0]))["units"]
    assert (again[4].t.tolist(), again.area[4]) == ([1, 2, 7], "b")
    np.testing.assert_array_equal(again.time_support.values, support.values)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pynwb's, on the file's old fields
def test_a_public_file_equals_pynapples_reading(samples):
    path = samples / "nwb/pynapple_phy_A8604-211122.nwb"
    ours, file = bridges.to_pynapple(xdims.open(path))["units"], nap.load_file(str(path))
    assert [ours[k].t.tolist() for k in ours] == [file["units"][k].t.tolist() for k in ours]
    whole = bridges.from_pynapple({"units": file["units"]})
    assert whole.spike_times_count.values.tolist() == [len(ours[k]) for k in ours]
    file.close()
