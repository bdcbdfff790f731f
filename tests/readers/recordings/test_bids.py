import json

import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.recordings import writers

VALUES = np.zeros((50, 2))
SESSION = {"identifier": "a", "session_description": "b", "session_start_time": "2024-01-01T00:00Z"}
EVENTS = "onset\tduration\ttrial_type\n1\t0.5\tgo\n2\t1\tBAD_blink\n"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "sub-01/ses-a/ieeg").mkdir(parents=True)
    return folder


def write(root, files):
    for name, content in files.items():
        (root / name).write_text(content if isinstance(content, str) else json.dumps(content))


def eeglab(folder, **fields):
    labels = np.array([("a",), ("b",)], [("labels", object)])
    path = folder / "sub-01_ses-a_task-x_ieeg.set"
    writers.eeglab(path, VALUES, 10, chanlocs=labels, **fields)
    return path


def test_sidecars_are_inherited(tmp_path, folder):
    write(
        tmp_path,
        {
            "task-x_ieeg.json": {"PowerLineFrequency": 50, "TaskName": "general"},
            "task-y_ieeg.json": {"Other": 1},
            "sub-01/sub-01_ieeg.json": {"TaskName": "own"},
            "task-x_events.tsv": EVENTS,
            "old_events.tsv": "onset\n9\n",
            "._task-x_events.tsv": "\0",
            "channels.tsv": "name\tstatus\tnote\na\tbad\tx\nb\tgood\ty\n",
            "sub-01/ses-a/sub-01_ses-a_channels.tsv": "name\tstatus\nb\tbad\na\tgood\n",
        },
    )
    ds = xdims.open(eeglab(folder))
    assert (ds.PowerLineFrequency, ds.TaskName, "Other" in ds.attrs) == (50, "own", False)
    assert (ds.bad.values.tolist(), "note" in ds.coords) == ([False, True], False)
    assert ds.onset.values.tolist() == [1, 2]


def test_nothing_is_inherited_from_outside_the_dataset(tmp_path):
    (tmp_path / "copies").mkdir()
    write(tmp_path, {"task-x_events.tsv": EVENTS})
    assert "onset" not in xdims.open(eeglab(tmp_path / "copies")).coords


def test_onsets_count_from_the_first_sample(folder):
    write(folder, {"sub-01_events.tsv": EVENTS})
    ds = xdims.open(eeglab(folder, xmin=100.0))
    assert ds.onset.values.tolist() == [101, 102]
    assert np.flatnonzero(~ds.valid).tolist() == list(range(20, 30))


def test_only_n_a_is_missing(folder):
    rows = ["onset trial_type syllable digit rt", "1 null NA 1 0.5", "2 n/a None none NA"]
    write(folder, {"sub-01_events.tsv": "\n".join(rows).replace(" ", "\t")})
    ds = xdims.open(eeglab(folder))
    assert (ds.trial_type[0], ds.trial_type[1].isnull() | (ds.trial_type[1] == "")) == (
        "null",
        True,
    )
    assert (ds.syllable.values.tolist(), ds.digit.values.tolist()) == (
        ["NA", "None"],
        ["1", "none"],
    )
    np.testing.assert_array_equal(ds.rt, [0.5, np.nan])


@pytest.mark.parametrize("has_trials", [False, True])
def test_sidecars_beside_nwb(folder, has_trials):
    coords = {"time": 30 + np.arange(50) / 10, "label": ("channel", ["a", "b"])}
    if has_trials:
        coords |= {"start_time": ("trial", [30.0]), "stop_time": ("trial", [31.0])}
    ds = xr.Dataset({"signal": (("time", "channel"), VALUES, {"units": "V"})}, coords)
    xdims.save(ds, path := folder / "sub-01_ses-a_task-x_ieeg.nwb", **SESSION)
    channels = "name\tstatus\nb\tbad\na\tgood\n"
    write(folder, {"sub-01_events.tsv": EVENTS, "sub-01_channels.tsv": channels})
    found, tree = xdims.open(path), xdims.open_tree(path)
    assert found["events.onset" if has_trials else "onset"].values.tolist() == [31, 32]
    assert tree["events" if has_trials else "trials"].onset.values.tolist() == [31, 32]
    assert (found.bad.values.tolist(), int(found.valid.sum()), found.task) == ([0, 1], 40, "x")
    write(folder, {"sub-01_channels.tsv": "name\nc\nd\n"})
    with pytest.warns(xdims.XdimsWarning, match="no column of its electrodes"):
        xdims.open(path)
