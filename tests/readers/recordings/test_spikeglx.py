import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.recordings.spikeglx_open_ephys_writers import imec, nidq
from xdims.readers.recordings.neo import spikeglx

ONES = np.ones((30, 2))


def high(*spans, length=100):
    """XA0, and a word in which each (bit, start, stop) is set."""
    counts = np.zeros((length, 2), np.uint16)
    for bit, start, stop in spans:
        counts[start:stop, 1] |= 1 << bit
    return counts


def marks(ds):
    return list(zip(ds.onset.values.tolist(), ds.trial_type.values.tolist(), strict=True))


@pytest.mark.parametrize("task_bytes", [40, 2**24])
def test_every_line_is_on_the_signals_clock(tmp_path, monkeypatch, task_bytes):
    monkeypatch.setattr(spikeglx, "TASK_BYTES", task_bytes)
    counts = high((0, 10, 21), (9, 0, 30), (15, 99, 100))
    ds = xdims.open(nidq(tmp_path / "a_g0_t0.nidq.bin", counts, 5000))
    wanted = [(5.01, "XD0 ON"), (5.021, "XD0 OFF"), (5.03, "XD9 OFF"), (5.099, "XD15 ON")]
    assert marks(ds) == wanted
    assert_array_equal(ds.signal.sel(channel="XD0"), counts[:, 1])
    assert (ds.type[1], ds.coords["units"].values.tolist()) == ("digital", ["V", ""])
    assert (ds.time[0], ds.timestamps_reference_time) == (5, "2024-03-01T11:59:55")


def test_the_gains_and_lines_of_two_cards(tmp_path):
    counts = np.array([[100, 100, 100, 0, 0], [100, 100, 100, 2 + 4, 8]])
    names = ["MN0C0", "MA0C0", "XA0", "XD0", "XD1"]
    tags = {"niXDChans1": "1,9", "niXDBytes1": 2, "niXDChans2": "2:3", "niMaxInt": 2048}
    path = nidq(tmp_path / "a_g0_t0.nidq.bin", counts, names=names, **tags)
    ds = xdims.open(path)
    assert_allclose(ds.signal[0, :3], 100 * 5 / 2048 / np.array([200, 2, 1]), 1e-6)
    assert ds.trial_type.values.tolist() == ["XD1 ON", "XD19 ON"]
    assert_array_equal(xdims.open(path, scaled=False).signal, counts.astype("i2"), strict=True)


@pytest.mark.parametrize(
    ("name", "tags", "step"),
    [
        ("AP2", {}, 0.6 / 512 / 1500),
        ("LF3", {}, 0.6 / 512 / 200),
        ("AP0", {"~imroTbl": "(641251510,3,384)(0 0 0 250 50)"}, 0.6 / 512 / 250),
        ("LF0", {"~imroTbl": "(1110,2,0,500,125,1)(0 5 5)"}, 0.6 / 512 / 125),
        ("AP0", {"~imroTbl": "(24,384)(0 3 1 0 576)", "imAiRangeMax": 0.5}, 0.5 / 8192 / 80),
        (
            "AP0",
            {"~imroTbl": "(NP3020,912)(0 0 0 0 0)", "imChan0apGain": 100, "imMaxInt": 2048},
            0.6 / 2048 / 100,
        ),
    ],
)
def test_each_probes_gain(tmp_path, name, tags, step):
    path = imec(tmp_path / "a_g0_t0.imec0.ap.bin", ONES, names=[name, "SY0"], **tags)
    assert_allclose(xdims.open(path).signal, step, 1e-6)


def test_an_unknown_gain_is_not_guessed(tmp_path):
    path = imec(tmp_path / "a_g0_t0.imec0.ap.bin", ONES, **{"~imroTbl": "(9,1)(0 0 0 0)"})
    with pytest.raises(xdims.FormatError, match="probe type 9 is unknown.*scaled=False"):
        xdims.open(path)
    assert xdims.open(path, scaled=False).signal.sum() == 30


def test_sync_words_keep_their_bits(tmp_path):
    path = imec(tmp_path / "a_g0_t0.imec0.ap.bin", [[1, 64, 0]], names=["AP0", "SY0", "SY1"])
    ds = xdims.open(path, "imec0.ap-SYNC")
    assert (ds.signal.values.tolist(), set(ds.type.values)) == ([[64, 0]], {"digital"})
    assert xdims.open(path).channel.values.tolist() == ["AP0"]


def test_onebox(tmp_path):
    tags = {"typeThis": "obx", "obSampRate": 100, "obAiRangeMax": 2.5, "niXDChans1": None}
    counts = [[16384, 0, 0], [0, 4, 64]]
    nidq(tmp_path / "a_g0_t0.obx0.obx.bin", counts, names=["XA0", "XD0", "SY0"], **tags)
    ds = xdims.open(tmp_path, "obx0")
    assert (ds.signal.values.tolist(), marks(ds)) == ([[1.25, 0], [0, 4]], [(0.01, "XD2 ON")])


def test_probes_gates_and_triggers(tmp_path):
    takes = [(0, 0), (0, 2), (0, 10), (1, 0)]
    for k, (gate, trigger) in enumerate(takes):
        folder, stem = tmp_path / f"my run_g{gate}", f"my run_g{gate}_t{trigger}"
        nidq(folder / f"{stem}.nidq.bin", high((0, 10 + k, 100)), 1000 * k)
        for probe in range(1 if gate else 2):
            path = folder / f"{folder.name}_imec{probe}/{stem}.imec{probe}.ap.bin"
            imec(path, ONES * (10 * k + probe), 3000 * k)
            path.with_name(f"._{path.stem}.meta").write_bytes(b"\0\5\26\7\xff")
    tree = xdims.open_tree(tmp_path, scaled=False)
    assert set(tree["segment_3"]) == {"imec0.ap", "imec0.ap-SYNC", "nidq"}
    for k, (gate, trigger) in enumerate(takes):
        wanted = [((1000 * k + 10 + k) / 1000, "XD0 ON")]
        for probe in range(1 if gate else 2):
            node = tree[f"segment_{k}/imec{probe}.ap"]
            assert (node.time[0], node.signal[0, 0], marks(node)) == (k, 10 * k + probe, wanted)
        assert marks(xdims.open(next(tmp_path.rglob(f"*g{gate}_t{trigger}.nidq.bin")))) == wanted


def test_a_file_has_the_markers_of_its_own_run_only(tmp_path):
    nidq(tmp_path / "a_g0_t0.nidq.bin", high((0, 10, 100)))
    cut = nidq(tmp_path / "c_g0_t0.nidq.bin", high((0, 20, 100)))
    cut.write_bytes(cut.read_bytes()[:40])
    a, b, c = (imec(tmp_path / f"{run}_g0_t0.imec0.ap.bin", ONES) for run in "abc")
    assert marks(xdims.open(a)) == [(0.01, "XD0 ON")]
    xr.testing.assert_identical(xdims.open(a.with_suffix(".meta")), xdims.open(a))
    assert "onset" not in xdims.open(b).coords
    with pytest.warns(xdims.XdimsWarning, match="left out: c_g0_t0.nidq.bin .*400 bytes"):
        assert "onset" not in xdims.open(c).coords


def test_sessions_that_share_a_name(tmp_path):
    for day in (1, 2):
        nidq(tmp_path / f"day{day}/a_g0_t0.nidq.bin", high((0, day, 100)))
    tree = xdims.open_tree(tmp_path)
    assert [node.onset.item() for node in tree.leaves] == [0.001, 0.002]


def test_what_is_left_out_is_in_one_warning(tmp_path):
    nidq(tmp_path / "a_g0_t0.nidq.bin", high())
    imec(tmp_path / "a_g0_t0.imec0.ap.bin", ONES).unlink()
    imec(tmp_path / "a_g0_t0.imec1.ap.bin", ONES).with_suffix(".meta").unlink()
    with pytest.warns(xdims.XdimsWarning, match="imec1.ap.bin .its .meta.*imec0.ap.bin") as said:
        assert xdims.open(tmp_path).fs == 1000
    assert len(said) == 1


def test_a_cut_file(tmp_path):
    path = nidq(tmp_path / "a_g0_t0.nidq.bin", high())
    path.write_bytes(path.read_bytes()[:43])
    with pytest.raises(xdims.FormatError, match="should have 400 bytes, and has 43"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="whole samples") as said:
        assert xdims.open(path, allow_truncated=True).sizes["time"] == 10
    assert len(said) == 1


def test_dates_and_first_samples(tmp_path):
    joined = imec(tmp_path / "a_g0_tcat.imec0.ap.bin", ONES, fileCreateTime_original="2020-01-02")
    assert xdims.open(joined).timestamps_reference_time == "2020-01-02T00:00:00"
    with pytest.warns(xdims.XdimsWarning, match="no firstSample"):
        ds = xdims.open(imec(tmp_path / "b.imec.ap.bin", ONES, None, fileCreateTime=None))
    assert "timestamps_reference_time" not in ds.attrs


def test_triggers_whose_tags_name_one_file_keep_their_own_markers(tmp_path):
    for k in range(2):
        path = tmp_path / f"s_g0_t{k}.nidq.bin"
        nidq(path, high((0, 10, 100)), 5000 * k, fileName="D:/r_g0_t0.nidq.bin")
    found = [marks(node) for node in xdims.open_tree(tmp_path).leaves]
    assert found == [[(0.01, "XD0 ON")], [(5.01, "XD0 ON")]]


def test_a_probe_in_its_own_folder_has_the_cards_markers(tmp_path):
    nidq(tmp_path / "a_g0_t0.nidq.bin", high((0, 10, 100)))
    (tmp_path / "a_g0_imec0").mkdir()
    path = imec(tmp_path / "a_g0_imec0/a_g0_t0.imec0.ap.bin", high())
    assert marks(xdims.open(path)) == [(0.01, "XD0 ON")]
