import logging
import pickle
import struct
import threading

import neo
import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.recordings import neo_writers as write
from xdims.errors import UsageError
from xdims.readers.recordings.neo import others, samples
from xdims.readers.recordings.neo.hushing import hushed

COUNTS = np.random.default_rng(0).integers(-999, 999, (300, 2))
ONE = COUNTS[:, 0]


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("Plexon", "2024-03-01T12:30:15"),
        ("Spike2", "2024-03-01T12:30:15.250000"),
        ("Micromed", "2024-03-01T12:30:15"),
        ("Axona", "2024-03-01T12:30:15"),
        ("BCI2000", "2024-03-01T12:30:15"),
        ("NeuroExplorer", None),
    ],
)
def test_dates_markers_and_silence(tmp_path, capfd, name, date):
    path, _ = write.PULSES[name](tmp_path, 3.7)
    for litter in (f"._{path.name}", ".DS_Store"):
        (tmp_path / litter).write_bytes(b"\0\5\26\7")
    ds = pickle.loads(pickle.dumps(xdims.open(path)))
    assert ds.attrs.get("timestamps_reference_time") == date
    close(ds.onset, ds.time[list(write.MARKS)])
    assert capfd.readouterr() == ("", "")


def test_plexon_blocks_of_unequal_size_and_a_pause(tmp_path):
    pieces = [(200, ONE[:7]), (480, ONE[7:100]), (2**32 + 200, ONE[100:])]
    blocks = [(4, 2**33, 257, 9, [])] + [(5, tick, 0, 0, x) for tick, x in pieces]
    ds = xdims.open(write.plx(tmp_path / "a.plx", blocks))
    close(ds.signal[:, 0], ONE * 5 / 2**15 / 1000)
    close(ds.signal[5:150, 0], ONE[5:150] * 5 / 2**15 / 1000)
    times = 0.005 + np.r_[np.arange(100) / 1000, 2**32 / 40000 + np.arange(200) / 1000]
    np.testing.assert_allclose(ds.time, times, rtol=0, atol=1e-9)
    assert (ds.signal.units, ds.onset.item()) == ("V", 2**33 / 40000)


def test_plexon_channels_of_unequal_length(tmp_path):
    blocks = [(5, 0, 0, 0, ONE), (5, 0, 1, 0, ONE[:90])]
    tree = xdims.open_tree(write.plx(tmp_path / "a.plx", blocks, ["AD01", "AD02"]))
    assert {x["channel"].item(): x.sizes["time"] for x in tree.leaves} == {"AD01": 300, "AD02": 90}


def test_plexon_spikes_with_and_without_waveforms(tmp_path, store):
    blocks = [(1, 40, 1, 2, ONE[:4]), (1, 80, 1, 0, ONE[4:8]), (1, 120, 1, 2, [])]
    ds = xdims.open(path := write.plx(tmp_path / "a.plx", blocks))
    assert (ds.unit_id.values.tolist(), ds.unit_name[0]) == (["ch1#0", "ch1#2"], "sig001")
    close(ds.waveforms_flat / (3 / 2**11 / 2000), [ONE[4:8], ONE[:4], [np.nan] * 4])
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)
    path.write_bytes(path.read_bytes()[:-18])
    with pytest.raises(xdims.FormatError, match="no whole block.*allow_truncated"):
        xdims.open(path)
    with pytest.warns(xdims.XdimsWarning, match="no whole block"):
        assert xdims.open(path, allow_truncated=True).sizes["unit"] == 1


def test_spike2_keeps_what_happens_outside_the_signal(tmp_path):
    signal, ticks = [(100_000, ONE), (500_000, ONE)], [50_000, 300_000, 510_000, 900_000]
    spikes = [(tick, 1, ONE[6 * i : 6 * i + 6]) for i, tick in enumerate(ticks)]
    first, second = xdims.open_tree(
        write.smr(tmp_path / "a.smr", [signal], ticks, spikes, 2)
    ).leaves
    for name in ("onset", "spike_times_flat"):
        close([first[name], second[name]], [[0.5, 3], [5.1, 9]])
    close(second["waveforms_flat"], ONE[12:24].reshape(2, 3, 2) / 1000)


def test_spike2_channels_that_start_and_end_apart(tmp_path):
    signals = [[(0, ONE[:-1])], [(20, ONE)], [(50_000, ONE)]]
    both, late = xdims.open_tree(path := write.smr(tmp_path / "a.smr", signals)).leaves
    close(both["signal"].T * 1000, [[*ONE[:-1], np.nan], ONE])
    close(both["delay"], [0, 0.0002])
    close(late["signal"][:, 0] * 1000, ONE)
    close(late["time"][0], 0.5)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(xdims.FormatError, match="truncated: it should have"):
        xdims.open_tree(path)


def test_neuroexplorer(tmp_path):
    fragments, shapes = [(400, ONE[:100]), (80_000, ONE[100:])], ONE[:8].reshape(2, 4)
    ds = xdims.open(path := write.nex(tmp_path / "a.nex", fragments, [80_040], [40, 80], shapes))
    close(ds.time[[0, 99, 100]], [0.01, 0.109, 2])
    close(ds.waveforms_flat, shapes * 0.0005)
    close(ds.waveforms_count, [np.nan, 2])
    path.write_bytes(path.read_bytes().replace(b"NEX1", b"NEX5"))
    with pytest.raises(xdims.FormatError, match="Save it as .nex"):
        xdims.open(path)


def test_micromed_markers_after_a_cut(tmp_path):
    path = write.trc(tmp_path / "a.trc", ONE, [50, 150], [(1000, 0), (9000, 100)])
    close([x["onset"].item() for x in xdims.open_tree(path).leaves], [1.05, 9.05])


def test_winedr_channels_in_different_units(tmp_path):
    lines = ["VER=6.4", "NC=2", "NP=600", "NBH=2048", "AD=1", "ADCMAX=999", "DT=0.001"]
    for i, unit in enumerate(["mV", "pA"]):
        lines += [
            f"YN{i}=c{i}",
            f"YU{i}={unit}",
            f"YO{i}={i}",
            f"YCF{i}=1",
            f"YAG{i}=1",
            f"YZ{i}=0",
        ]
    header = "\r\n".join([*lines, ""]).encode().ljust(2048, b"\0")
    (tmp_path / "a.edr").write_bytes(header + COUNTS.astype("<i2").tobytes())
    ds = xdims.open(tmp_path / "a.edr")
    close(ds.signal * [1e6, 1e3], COUNTS)
    assert ds.coords["units"].values.tolist() == ["V", "pA"]


def test_axona_tetrodes_that_are_not_the_first(tmp_path):
    settings, counts = write.axona(tmp_path), np.arange(6 * 64).reshape(2, 3 * 64)
    packets = (b"ADU1".ljust(32) + x.astype("<i2").tobytes() + bytes(16) for x in counts)
    settings.with_suffix(".bin").write_bytes(b"".join(packets))
    wires = np.arange(-10, 10).reshape(4, 5)
    spike = b"".join(struct.pack(">i5b", 48000, *wire) for wire in wires)
    header = {"timebase": "96000 hz", "sample_rate": "48000 hz", "samples_per_spike": 5}
    write.axona_file(settings, ".2", spike, num_spikes=1, **header)
    ds, gains = xdims.open(settings.with_suffix(".bin")), 1000 * np.r_[5:9, 13:17]
    assert ds.channel.values[[0, -1]].tolist() == ["2a", "4d"]
    close(ds.signal[1:], counts.reshape(6, 64)[1:, np.r_[36:40, 4:8]] * 1.5 / 2**15 / gains)
    assert (ds.unit.item(), ds.spike_times_flat.item()) == ("tetrode 2", 0.5)
    close(ds.waveforms_flat[0], wires.T * 1.5 / 2**7 / gains[:4])


def test_axona_gives_the_field_potential_that_is_opened(tmp_path):
    settings = write.axona(tmp_path)
    with pytest.raises(xdims.FormatError, match="holds only settings"):
        xdims.open(settings)
    write.axona_eeg(settings, ".eeg", ONE // 10)
    write.axona_file(settings, ".pos", b"")
    with pytest.warns(xdims.XdimsWarning, match="1.2.eeg, which open.*1.2.pos"):
        ds = xdims.open(write.axona_eeg(settings, ".eeg2", -(ONE // 10)))
    close(ds.signal.sel(channel="1a"), -(ONE // 10) * 1.5 / 2**7 / 1000)


def test_bci2000(tmp_path):
    codes = np.repeat([0, 40_000, 3], 100)
    ds = xdims.open(write.bci2000(tmp_path / "a.dat", COUNTS, codes))
    close(ds.signal, (COUNTS - [10, -3]) * [0.25e-6, 2e-3])
    assert (ds.channel.values.tolist(), ds.fs) == (["C3", "left eye"], 1000)
    assert (ds.trial_type.values.tolist(), ds.onset.values.tolist()) == (["40000", "3"], [0.1, 0.2])
    with pytest.warns(xdims.XdimsWarning, match="SourceChGain"):
        close(xdims.open(write.bci2000(tmp_path / "b.dat", COUNTS, codes, "auto 1")).signal, COUNTS)


def test_spikegadgets_dropped_packets(tmp_path):
    path = write.rec(tmp_path / "a.rec", COUNTS, np.r_[5000:5100, 5150:5350])
    with pytest.warns(xdims.XdimsWarning, match="channels Din1"):
        ds = xdims.open(path)
    close(ds.time, np.r_[0:100, 150:350] / 1000)
    assert ds.attrs["timestamps_reference_time"] == "2024-03-01T12:30:16+00:00"


def test_a_format_that_neo_reads_only_whole(tmp_path):
    """BrainWare: -2 starts a condition (its ms, its parameters), -1 a sweep; spikes are in ms."""
    np.array([-2, 500, 0, -1, 10, 20, -1, 30], "<f4").tofile(tmp_path / "a.f32")
    leaves = xdims.open_tree(tmp_path / "a.f32").leaves
    close(np.concatenate([x["spike_times_flat"] for x in leaves]), [0.01, 0.02, 0.03])


def test_digital_channels_keep_their_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(others.Plain, "digital_channels", lambda _, rows: rows["name"] == "c1")
    ds = xdims.open(write.smr(tmp_path / "a.smr", [[(0, ONE)], [(0, ONE)]]))
    close(ds.signal.T, [ONE / 1000, ONE])
    assert (ds.type[1], ds.coords["units"].values.tolist()) == ("digital", ["V", ""])


def after_parsing(monkeypatch, name, change):
    kind = getattr(neo.rawio, f"{name}RawIO")
    usual = kind.parse_header
    monkeypatch.setattr(kind, "parse_header", lambda reader: (usual(reader), change(reader)))


MENDED = {
    "Spike2": lambda folder: write.smr(folder / "a.smr", [[(0, ONE[:-1])], [(20, ONE)]]),
    "NeuroExplorer": lambda folder: write.nex(folder / "a.nex", [(400, ONE)], [500]),
    "Micromed": lambda folder: write.trc(folder / "a.trc", ONE, [50]),
    "SpikeGadgets": lambda folder: write.rec(folder / "a.rec", COUNTS, np.arange(300)),
}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("Spike2", lambda x: delattr(x, "_by_seg_data_blocks")),
        ("Spike2", lambda x: delattr(x, "_seg_t_stops")),
        ("Spike2", lambda x: x._channel_infos[0].pop("blocks")),
        ("Spike2", lambda x: setattr(x, "segment_t_stop", lambda *_: 0.3)),
        ("Spike2", lambda x: setattr(x, "get_signal_size", lambda *_: 299)),
        ("NeuroExplorer", lambda x: delattr(x, "_memmap")),
        ("NeuroExplorer", lambda x: setattr(x, "_entity_headers", [{"kind": 5}])),
        ("Micromed", lambda x: delattr(x, "info_segments")),
        ("SpikeGadgets", lambda x: delattr(x, "_timestamp_byte")),
    ],
)
def test_a_neo_with_other_internals_is_refused(tmp_path, monkeypatch, name, change):
    after_parsing(monkeypatch, name, change)
    with pytest.raises(UsageError, match="this version of neo .* pip install neo=="):
        xdims.open_tree(MENDED[name](tmp_path))


def test_a_worker_that_finds_other_channels_reads_none(tmp_path, monkeypatch):
    """As when a file has joined the folder."""
    ds = xdims.open(write.smr(tmp_path / "a.smr", [[(0, ONE)], [(0, ONE)]]))
    samples.opened.cache_clear()
    ds.signal.compute()
    samples.opened.cache_clear()
    after_parsing(monkeypatch, "Spike2", lambda x: x.header["signal_channels"]["name"].fill("new"))
    with pytest.raises(xdims.FormatError, match="a.smr.*Open it again"):
        ds.signal.compute()


def test_markers_that_neo_corrects_are_not_corrected_twice(tmp_path, monkeypatch):
    def corrected(reader):
        def stamps(block, segment, *rest):
            counts, *others = usual(block, segment, *rest)
            return counts + 7900 * segment, *others

        usual, reader._get_event_timestamps = reader._get_event_timestamps, stamps

    after_parsing(monkeypatch, "Micromed", corrected)
    path = write.trc(tmp_path / "a.trc", ONE, [50, 150], [(1000, 0), (9000, 100)])
    close([x["onset"].item() for x in xdims.open_tree(path).leaves], [1.05, 9.05])


def test_traces_that_neo_parts_are_not_parted_twice(tmp_path, monkeypatch):
    def parted(reader):
        usual = reader._get_spike_raw_waveforms
        reader._get_spike_raw_waveforms = lambda *x: usual(*x).reshape(-1, 3, 2).swapaxes(1, 2)

    after_parsing(monkeypatch, "Spike2", parted)
    ds = xdims.open(write.smr(tmp_path / "a.smr", [[(0, ONE)]], [], [(500, 1, ONE[:6])], 2))
    close(ds["waveforms_flat"], ONE[:6].reshape(1, 3, 2) / 1000)


@pytest.mark.parametrize("name", ["Spike2", "Plexon"])
def test_unknown_options(tmp_path, name):
    with pytest.raises(UsageError, match="io_options.*'colour'"):
        xdims.open(write.PULSES[name](tmp_path, 0)[0], io_options={"colour": 1})


def test_opening_pl2_downloads_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    monkeypatch.setattr(neo.rawio, "Plexon2RawIO", None)
    (tmp_path / "a.pl2").write_bytes(b"\xfe" + bytes(9) + b"PLEXON")
    with pytest.raises(xdims.FormatError, match="pl2_dll_file_path"):
        xdims.open(tmp_path / "a.pl2")


def test_only_this_thread_is_hushed(capsys, caplog):
    def speak(word):
        vars(neo.rawio.tdtrawio)["print"](word)
        logging.getLogger("neo.rawio.tdtrawio.TdtRawIO").warning(word)

    with hushed() as said:
        speak("ours")
        (thread := threading.Thread(target=speak, args=["theirs"])).start()
        thread.join()
    assert (said, capsys.readouterr().out, caplog.messages) == (
        ["ours"] * 2,
        "theirs\n",
        ["theirs"],
    )


def test_public_plexon_spikes(field):
    """The header counts each unit's spikes."""
    ds = xdims.open(path := field / "recordings/spikes_only.plx")
    content = path.read_bytes()
    stated = np.frombuffer(content, "<i4", 650, 256)
    assert ds.spike_times_count.values.tolist() == stated[stated > 0].tolist()
    assert ds.attrs["timestamps_reference_time"] == "2011-09-29T15:18:57"
    stored = xdims.open(path, scaled=False).waveforms_flat.values
    assert stored.shape == (stated.sum(), 32)
    at = content.index(stored[-1].tobytes())
    assert struct.unpack_from("<I", content, at - 12)[0] / 40000 == ds.spike_times_flat[-1]


def test_public_spike2_waveforms(field):
    """Each follows its tick of 10 µs and four bytes of markers."""
    path = field / "recordings/motor_units.smr"
    ds, content = xdims.open(path, "units", scaled=False), path.read_bytes()
    assert ds.attrs["timestamps_reference_time"] == "2017-04-06T10:04:19.180000"
    assert ds.waveforms_flat.chunks
    assert ds.waveforms_flat.shape == (112, 256)
    places = [content.rindex(row.tobytes()) - 8 for row in ds.waveforms_flat.values]
    close([struct.unpack_from("<i", content, at)[0] * 1e-5 for at in places], ds.spike_times_flat)
