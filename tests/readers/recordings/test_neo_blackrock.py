import struct

import numpy as np
import pytest

import xdims
from tests.readers.recordings.neo_writers import nev, nev_spike, nev_word, nsx

COUNTS = np.random.default_rng(0).integers(-999, 999, (1000, 2))
DATE = "2024-03-01T12:30:15.250000+00:00"


def spikes(node):
    return node["spike_times_flat"].values.tolist()


@pytest.mark.parametrize("version", [(2, 2), (2, 3), (3, 0)])
def test_a_pause(tmp_path, version):
    """There is no packet in the last stretch, and one in the first pause."""
    stretches = [(0, COUNTS), (150_000, -COUNTS), (300_000, COUNTS)]
    nsx(tmp_path / "a.ns2", stretches, version)
    nsx(tmp_path / "a.ns3", stretches, version, period=15)
    packets = [nev_spike(15_000), nev_spike(60_000), nev_word(153_000, 9), nev_spike(165_000, 2)]
    tree = xdims.open_tree(nev(tmp_path / "a.nev", packets, version))
    nodes = [tree[f"segment_{i}/nsx2"] for i in range(3)]
    assert [float(x["time"][0]) for x in nodes] == [0, 5, 10]
    assert list(map(spikes, nodes)) == [[0.5, 2], [5.5], []]
    assert (nodes[1]["onset"].item(), nodes[1]["trial_type"].item()) == (5.1, "9")
    assert {x.attrs["timestamps_reference_time"] for x in tree.leaves} == {DATE}
    np.testing.assert_allclose(nodes[1]["signal"], -COUNTS * 0.25e-6, rtol=1e-6, atol=1e-12)


def test_a_reset_of_the_clock(tmp_path):
    path = nsx(tmp_path / "a.ns2", [(0, COUNTS), (30, COUNTS)])
    comment = (60, 0xFFFF, bytes(6) + b"restart")
    nev(tmp_path / "a.nev", [nev_spike(27_000), comment, nev_spike(3000)])
    first, second = xdims.open_tree(path).leaves
    assert (spikes(first), spikes(second), second["trial_type"].item()) == ([0.9], [0.1], "restart")
    assert "timestamps_reference_time" in first.attrs.keys() - second.attrs.keys()
    nev(tmp_path / "a.nev", [nev_spike(3000)])  # in either stretch
    with pytest.warns(xdims.XdimsWarning, match="1 spikes and events of a.nev.*nsx_to_load"):
        xdims.open_tree(path)
    assert spikes(xdims.open(path, io_options={"nsx_to_load": []})) == [0.1]


def test_the_stub_before_a_reset_and_a_late_comment_make_no_segment(tmp_path):
    path = nsx(tmp_path / "a.ns2", [(900_000, COUNTS[:1]), (0, COUNTS)])
    comment = (3000, 0xFFFF, b"\1" + bytes(5) + "fermé".encode("utf-16-le"))
    nev(tmp_path / "a.nev", [nev_spike(15_000), comment, nev_spike(27_000)])
    ds = xdims.open(path)
    assert (ds.sizes["time"], spikes(ds), ds.trial_type.item()) == (1000, [0.5, 0.9], "fermé")


def test_a_timestamp_for_each_sample(tmp_path):
    """The amplifier is 0.2% slow, and loses 1 s."""
    counts, start = np.tile(COUNTS, (10, 1)), 100 * 10**9
    ticks = start + 1_002_000 * np.arange(10_000) + 10**9 * (np.arange(10_000) >= 5000)
    stretches = list(zip(ticks.tolist(), counts[:, None], strict=True))
    path = nsx(tmp_path / "a.ns2", stretches, (3, 0), resolution=10**9)
    nev(tmp_path / "a.nev", [nev_spike(int(ticks[-1]))], (3, 0), 10**9)
    first, second = xdims.open_tree(path, scaled=False).leaves
    np.testing.assert_allclose(np.r_[first["time"], second["time"]], ticks / 1e9, rtol=1e-12)
    np.testing.assert_array_equal(second["signal"], counts[5000:])
    assert spikes(second) == [ticks[-1] / 1e9]
    assert second.attrs["timestamps_reference_time"] == "2024-03-01T12:28:35.250000+00:00"


def test_waveforms(tmp_path):
    rows = COUNTS[:24, 0].reshape(3, 8)
    packets = [nev_spike(30, 2, 0, rows[0]), nev_spike(60, 1, 3, rows[1])]
    path = nev(tmp_path / "A.NEV", [*packets, nev_spike(90, 2, 0, rows[2])])
    ds = xdims.open(path)
    assert (ds.unit.values.tolist(), ds.waveforms_flat.units) == (["ch1#3", "ch2#0"], "V")
    assert ds.waveforms_flat.chunks
    one, other = xdims.ragged.rows(ds, "waveforms")
    np.testing.assert_allclose(np.r_[one / 250e-9, other / 500e-9], rows[[1, 0, 2]], rtol=1e-6)
    stored = xdims.open(path, scaled=False).waveforms_flat.values
    np.testing.assert_array_equal(stored, rows[[1, 0, 2]].astype("i2"), strict=True)


def test_one_warning_names_all_that_is_left_out(tmp_path):
    path = nsx(tmp_path / "a.ns2", [(0, COUNTS)])
    nsx(tmp_path / "a.ns5", [(0, COUNTS), (90_000, COUNTS)], period=1)
    nev(tmp_path / "a.nev", [(0, 0xFFFD, b""), nev_spike(9, 5121)])
    with pytest.warns(xdims.XdimsWarning, match="a.ns5.*1 stimulation, 1 tracking") as caught:
        assert xdims.open(path).fs == 1000
    assert len(caught) == 1


def test_version_2_1_takes_its_gains_from_the_nev(tmp_path):
    head = struct.pack("<8s16x4I", b"NEURALSG", 30, 2, 1, 2)
    (path := tmp_path / "a.ns2").write_bytes(head + COUNTS.astype("<i2").tobytes())
    with pytest.warns(xdims.XdimsWarning, match="gains of a.ns2"):
        assert "units" not in xdims.open(path).signal.attrs
    nev(tmp_path / "a.nev", [], (2, 1))
    np.testing.assert_allclose(xdims.open(path).signal, COUNTS * [250e-9, 500e-9], rtol=1e-6)


def test_a_file_that_was_cut_or_never_closed(tmp_path):
    content = (path := nsx(tmp_path / "a.ns2", [(0, COUNTS)])).read_bytes()
    path.write_bytes(content[:-41])
    with pytest.raises(xdims.FormatError, match="1,000 samples in a packet, and has 989"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="whole samples"):
        assert xdims.open(path, allow_truncated=True).sizes["time"] == 989
    path.write_bytes(content[:-4004] + bytes(4) + content[-4000:])
    np.testing.assert_array_equal(xdims.open(path, scaled=False).signal, COUNTS)
