"""The gains are those of Intan's descriptions of its RHD and RHS formats."""

import numpy as np
import pytest

import xdims
from tests.readers.recordings.vendor_writers import RHS, intan
from xdims.errors import UsageError

AMPLIFIER, AUXILIARY = "RHD2000 amplifier channel", "RHD2000 auxiliary input channel"
layouts = pytest.mark.parametrize("layout", ["attached", "signals", "channels"])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@layouts
@pytest.mark.parametrize(("version", "block"), [((1, 5), 60), ((3, 0), 128)])
def test_rhd(tmp_path, layout, version, block):
    path, words = intan(tmp_path, layout, version=version)
    (tmp_path / "._amp-A-000.dat").write_bytes(b"\0\5\x16\7")
    tree = xdims.open_tree(path if layout == "attached" else tmp_path)
    close(tree[AMPLIFIER].signal, (words["amplifier"] - 32768.0) * 0.195e-6)
    close(tree[AMPLIFIER].signal[61:200, 1], (words["amplifier"][61:200, 1] - 32768.0) * 0.195e-6)
    close(tree["USB board ADC input channel"].signal, (words["analogin"] - 32768.0) * 312.5e-6)
    slow = [(AUXILIARY, "auxiliary", 4, 37.4e-6)]
    for name, key, every, gain in [
        *slow,
        ("RHD2000 supply voltage channel", "supply", block, 74.8e-6),
    ]:
        repeats = 1 if layout == "attached" else every
        close(tree[name].fs, 20000 / every * repeats)
        close(tree[name].signal[::repeats], words[key] * gain)
    lines = tree["USB board digital input channel"]
    np.testing.assert_array_equal(lines.signal, words["digitalin"] >> [1, 15] & 1)
    assert lines["type"].values.tolist() == ["digital"] * 2


@layouts
def test_rhs(tmp_path, layout):
    path, words = intan(tmp_path, layout, RHS)
    tree, stim = xdims.open_tree(path), words["stim"].astype(int)
    close(tree["RHS2000 amplifier channel"].signal, (words["amplifier"] - 32768.0) * 0.195e-6)
    close(tree["DC Amplifier channel"].signal, (words["dcamplifier"] - 512.0) * -0.01923)
    close(tree["Stim channel"].signal, stim % 256 * (-1) ** (stim // 256 % 2) * 1e-6)
    close(tree["Stim flags"].signal, stim // 2**13)
    close(tree["USB board ADC output channel"].signal, (words["analogout"] - 32768.0) * 312.5e-6)
    assert tree["Stim channel"].signal.units == "A"
    assert tree["Stim channel"].channel.values.tolist() == ["A-000_STIM", "A-001_STIM"]


def test_temperature(tmp_path):
    path, words = intan(tmp_path, version=(1, 5), sensors=1)
    close(xdims.open(path, "RHD2000 temperature channel").signal, words["warmth"].view("i2") / 100)
    close(xdims.open(path, "USB board ADC input channel", scaled=False).signal, words["analogin"])


def test_a_dat_file_gives_its_own_stream(tmp_path):
    _, words = intan(tmp_path, "signals")
    (tmp_path / "time.dat").unlink()
    close(xdims.open(tmp_path / "auxiliary.dat").signal[::4], words["auxiliary"] * 37.4e-6)
    assert xdims.open(tmp_path / "auxiliary.dat", AMPLIFIER).channel[0] == "A-000"


def test_auxiliary_samples_that_are_not_repeated(tmp_path):
    path, words = intan(tmp_path, "signals")
    words["auxiliary"].tofile(tmp_path / "auxiliary.dat")
    assert xdims.open(path, AUXILIARY).fs == 5000


@layouts
def test_lost_samples_leave_a_gap(tmp_path, layout):
    stamps = np.r_[-128:128, 384:640]
    path, _ = intan(tmp_path, layout, stamps=stamps)
    close(xdims.open(path, AMPLIFIER).time, (stamps + 128) / 20000)
    ds = xdims.open(path, AUXILIARY, io_options={"keep_original_times": True})
    close(ds.time, stamps[:: 4 if layout == "attached" else 1] / 20000)
    assert xdims.open(path, AMPLIFIER, io_options={"ignore_integrity_checks": True}).fs == 20000


def test_joined_files_are_cut(tmp_path):
    path, _ = intan(tmp_path, stamps=np.r_[0:384, 0:128])
    with pytest.warns(xdims.XdimsWarning, match="go back.*sample 384"):
        ds = xdims.open(path, AUXILIARY)
    assert np.bincount(ds.segment).tolist() == [96, 32]


def test_what_is_left_out_is_named_once(tmp_path):
    path, words = intan(tmp_path, "channels")
    (tmp_path / "amp-A-000.dat").rename(tmp_path / "low-A-000.dat")
    with pytest.warns(xdims.XdimsWarning, match="low-a-000.dat.*A-000.*missing") as said:
        ds = xdims.open(path, AMPLIFIER)
    assert (len(said), ds.channel.item()) == (1, "A-001")
    close(ds.signal, (words["amplifier"][:, 1:] - 32768.0) * 0.195e-6)


@pytest.mark.parametrize(
    ("layout", "name", "left"),
    [
        ("attached", "a.rhd", 384),
        ("signals", "amplifier.dat", 509),
        ("channels", "amp-A-001.dat", 507),
    ],
)
def test_truncated(tmp_path, layout, name, left):
    path, _ = intan(tmp_path, layout)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-10])
    with pytest.raises(xdims.FormatError, match="allow_truncated"):
        xdims.open(path, AMPLIFIER)
    with pytest.warns(xdims.XdimsWarning, match="whole samples"):
        assert len(xdims.open(path, AMPLIFIER, allow_truncated=True).signal.values) == left


def test_a_header_alone(tmp_path):
    path, _ = intan(tmp_path, "signals")
    for file in tmp_path.glob("*.dat"):
        file.unlink()
    with pytest.raises(xdims.FormatError, match="header without samples"):
        xdims.open(path)
    with pytest.raises(UsageError, match="io_options= has .*sortname"):
        xdims.open(path, io_options={"sortname": "a"})
