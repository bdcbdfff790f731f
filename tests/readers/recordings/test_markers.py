import datetime as dt

import edfio
import mne
import numpy as np
import pybv
import pytest
from numpy.testing import assert_array_equal

import xdims
from tests.readers.recordings import writers

VOLTS = np.random.default_rng(0).normal(1e-4, 1e-5, (1000, 2))
DATE = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)


def raw(*notes, first_samp=0, date=None, **fields):
    info = mne.create_info(["G0", "G1"], 100.0, "ecog")
    made = mne.io.RawArray(VOLTS.T, info, first_samp, verbose="error").set_meas_date(date)
    if notes:
        made.set_annotations(mne.Annotations(*zip(*notes, strict=True), **fields))
    return made


def saved(made, folder, name="a_raw.fif", **options):
    made.save(folder / name, buffer_size_sec=1.0, verbose="error", **options)
    return folder / name


def bad(ds):
    return np.flatnonzero(~ds.valid).tolist()


def cuts(ds):
    return (np.flatnonzero(np.diff(ds.segment)) + 1).tolist()


@pytest.mark.parametrize("date", [None, DATE])
@pytest.mark.parametrize("first_samp", [0, 12_345])
def test_bad_spans_are_those_that_mne_rejects(tmp_path, first_samp, date):
    notes = (1.2, 0.5, "BAD_blink"), (1.5, 0.604, "bad"), (5.1, 1, "not bad"), (9.9, 0.1, "Bad_end")
    path = saved(raw(*notes, first_samp=first_samp, date=date), tmp_path)
    ds, peer = xdims.open(path), mne.io.Raw(path, verbose="error")
    rejected = np.isnan(peer.get_data(reject_by_annotation="nan", verbose="error")[0])
    assert bad(ds) == np.flatnonzero(rejected).tolist() == [*range(120, 210), *range(990, 1000)]
    np.testing.assert_allclose(ds.signal, VOLTS, 1e-6)
    assert (ds.sizes["trial"], "segment" in ds) == (4, False)


@pytest.mark.parametrize("first_samp", [0, 300])
def test_filler_is_nan(tmp_path, no_compute, first_samp):
    path = saved(raw((4, 2, "BAD_ACQ_SKIP"), first_samp=first_samp), tmp_path)
    with no_compute():
        ds = xdims.open(path)
    wanted = VOLTS.astype("f4")
    wanted[400:600] = np.nan
    assert_array_equal(ds.signal, wanted, strict=True)
    assert bad(ds) == list(range(400, 600))


def test_unscaled_filler_keeps_its_integers(tmp_path):
    path = saved(raw((4, 2, "BAD_ACQ_SKIP")), tmp_path, fmt="short")
    ds = xdims.open(path, scaled=False)
    assert (ds.signal.dtype, len(bad(ds))) == (np.int16, 200)


def test_a_span_of_one_channel_masks_no_other(tmp_path):
    notes = (1, 1, "BAD_pop"), (3, 1, "BAD_both")
    ds = xdims.open(saved(raw(*notes, ch_names=[["G1"], ["G0", "G1"]]), tmp_path))
    assert bad(ds) == list(range(300, 400))
    assert ds.ch_names.values.tolist() == ["G1", "G0, G1"]


def test_joined_recordings_are_cut(tmp_path):
    joined = mne.concatenate_raws([raw(first_samp=77), raw(), raw()], verbose="error")
    ds = xdims.open(saved(joined, tmp_path))
    assert (cuts(ds), "valid" in ds) == ([1000, 2000], False)


def test_edf_is_masked_at_each_rate_and_after_a_gap(tmp_path):
    path, counts = tmp_path / "a.edf", np.ones((256, 1), int)
    notes = [edfio.EdfAnnotation(1.5, 0.25, "BAD_move")]
    writers.edf(path, {128: counts, 16: counts[:32]}, annotations=notes)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+1\x14\x14", b"+7\x14\x14")
    (tmp_path / "b.edf").write_bytes(content.replace(b"+1.5\x15", b"+7.5\x15"))
    for name in ("a.edf", "b.edf"):
        assert bad(xdims.open(tmp_path / name, "128Hz")) == list(range(192, 224))
        assert bad(xdims.open(tmp_path / name, "16Hz")) == list(range(24, 28))


def brainvision(folder, name, *markers):
    options = {"fname_base": name, "folder_out": folder, "meas_date": DATE}
    pybv.write_brainvision(data=VOLTS.T, sfreq=100, ch_names=["a", "b"], **options)
    with (folder / f"{name}.vmrk").open("a") as file:
        file.writelines(f"Mk{i}={marker}\n" for i, marker in enumerate(markers, 2))
    return folder / f"{name}.vhdr"


def test_brainvision_segments_and_bad_intervals(tmp_path):
    markers = "New Segment,,201,1,0", "Bad Interval,Max,301,50,2", "Bad Interval,Max,301,10,0"
    ds = xdims.open(brainvision(tmp_path, "a", *markers))
    assert (cuts(ds), bad(ds)) == ([200], list(range(300, 310)))
    assert ds.ch_names.values.tolist() == ["", "", "b"]
    assert not {"valid", "segment"} & set(xdims.open(brainvision(tmp_path, "b")).coords)


def test_bids_events_add_to_the_recordings_own_marks(tmp_path):
    path = brainvision(tmp_path, "sub-1_task-a_eeg", "New Segment,,201,1,0", "Bad Interval,,1,2,0")
    rows = [
        "onset duration trial_type channel valid",
        "1.0 0.03 BAD_blink n/a 1",
        "3.0 1.0 BAD_pop a 0",
        "5.0 n/a BAD_unknown n/a 1",
        "6.0 0 boundary n/a 1",
    ]
    (tmp_path / "sub-1_task-a_events.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    ds = xdims.open(path)
    assert (cuts(ds), bad(ds)) == ([200], [0, 1, 100, 101, 102])
    assert ds.trial_valid.values.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(("boundary", "other"), [("boundary", "go"), (-99.0, 3.0)])
def test_eeglab_boundaries_are_cuts(tmp_path, boundary, other):
    """A boundary lies between two samples, and its duration is what was removed."""
    rows = [(boundary, 0.5, 9.0), (other, 50.0, 0.0), (boundary, 200.5, 99.0), (boundary, 301.0, 1)]
    events = np.array(rows, [(name, object) for name in ("type", "latency", "duration")])
    writers.eeglab(tmp_path / "a.set", VOLTS, 100, event=events)
    ds = xdims.open(tmp_path / "a.set")
    assert (cuts(ds), "valid" in ds, ds.sizes["trial"]) == ([200, 300], False, 4)


def test_records_that_open_ephys_lost_are_nan(tmp_path):
    fields = [("first", "<i8"), ("n", "<u2"), ("recording", "<u2"), ("samples", ">i2", 1024)]
    stated = {
        "version": 0.4,
        "date_created": "'1-Jan-2024 120000'",
        "sampleRate": 1000,
        "bitVolts": 1,
    }
    header = "".join(f"header.{k} = {v};\n" for k, v in stated.items()).encode().ljust(1024)
    for name, lost in (("CH1", [3]), ("CH2", [3, 7])):
        kept = np.setdiff1d(np.arange(12), lost)
        records = np.zeros(len(kept), [*fields, ("end", "u1", 10)])
        records["first"], records["n"], records["samples"] = 5000 + 1024 * kept, 1024, 1
        (tmp_path / f"100_{name}.continuous").write_bytes(header + records.tobytes())
    ds = xdims.open(tmp_path)
    assert bad(ds) == list(range(3 * 1024, 4 * 1024))
    wanted = np.full((12, 1024, 2), 1e-6, "f4")
    wanted[3], wanted[7, :, 1] = np.nan, np.nan
    assert_array_equal(ds.signal, wanted.reshape(-1, 2))
