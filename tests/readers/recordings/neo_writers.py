"""Simulated files of Blackrock, Plexon, Spike2 and others, written from their layouts."""

import struct

import numpy as np

#: The samples, at 1 kHz, at which a pulse begins.
MARKS = (700, 2100)


def pulses(length=3000, channels=1):
    counts = np.zeros((length, channels), "<i2")
    for mark in MARKS:
        counts[mark : mark + 5, 0] = 100
    return counts


def _at(size, *fields):
    """Zeros, with each (offset, format, *values) packed in."""
    content = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into("<" + layout, content, offset, *values)
    return bytes(content)


_SYSTEM_TIME = (2024, 3, 5, 1, 12, 30, 15, 250)


def nsx(path, stretches, version=(2, 3), period=30, resolution=30000):
    """``stretches`` has (tick, counts). A step is 0.25 µV."""
    width, is_wide = stretches[0][1].shape[1], version >= (3, 0)
    first = (0, "8s2BI", b"BRSMPGRP" if is_wide else b"NEURALCD", *version, 314 + 66 * width)
    parts = [_at(314, first, (286, "2I8HI", period, resolution, *_SYSTEM_TIME, width))]
    for i in range(width):
        ranges = (22, "4h16s", -32764, 32764, -8191, 8191, b"uV")
        parts.append(_at(66, (0, "2sH16s", b"CC", i + 1, b"elec%d" % i), ranges))
    for tick, counts in stretches:
        parts.append(struct.pack("<BQI" if is_wide else "<BII", 1, tick, len(counts)))
        parts.append(counts.astype("<i2").tobytes())
    path.write_bytes(b"".join(parts))
    return path


def nev(path, packets, version=(2, 3), resolution=30000):
    """``packets`` has (tick, id, payload). Electrodes 1 and 2 have steps of 250 and 500 nV."""
    is_wide = version >= (3, 0)
    packet = struct.Struct("<QH18s" if is_wide else "<IH18s")
    first = (0, "8s2BH", b"BREVENTS" if is_wide else b"NEURALEV", *version, 1)
    sizes = (12, "4I8H", 336 + 64, packet.size, resolution, 30000, *_SYSTEM_TIME)
    parts = [_at(336, first, sizes, (332, "I", 2))]
    parts += [_at(32, (0, "8sH2xH", b"NEUEVWAV", i, 250 * i), (21, "BH", 2, 8)) for i in (1, 2)]
    path.write_bytes(b"".join(parts + [packet.pack(*x) for x in packets]))
    return path


def nev_spike(tick, electrode=1, unit=1, waveform=range(8)):
    return tick, electrode, struct.pack("<Bx8h", unit, *waveform)


def nev_word(tick, value):
    return tick, 0, struct.pack("<BxH", 1, value)


def plx(path, blocks, names=("FP01",)):
    """``blocks`` has (kind, tick at 40 kHz, channel, unit, samples). Signals are at 1 kHz.

    A step is 5 V / 2**15 / 1000 in a signal, and 3 V / 2**11 / 2000 in a spike.
    """
    counts = (136, "4i8x6i4xi", 40000, 1, 1, len(names), 2024, 3, 1, 12, 30, 15, 40000)
    parts = [_at(7504, (0, "4si", b"PLEX", 106), counts, (202, "2B3H", 12, 16, 3000, 5000, 1000))]
    parts.append(_at(1020, (0, "32s", b"sig001"), (64, "i", 1), (80, "i", 2)))
    parts.append(_at(296, (0, "32si", b"Strobed", 257)))
    parts += [_at(296, (0, "32s5i", x.encode(), i, 1000, 2, 1, 500)) for i, x in enumerate(names)]
    for kind, tick, channel, unit, samples in blocks:
        sizes = (min(len(samples), 1), len(samples))
        parts.append(struct.pack("<2HI4H", kind, *divmod(tick, 2**32), channel, unit, *sizes))
        parts.append(np.asarray(samples, "<i2").tobytes())
    path.write_bytes(b"".join(parts))
    return path


def smr(path, signals, events=(), spikes=(), traces=1):
    """A tick is 10 µs, a sample 1 ms and a step 1 mV.

    A signal is a list of (tick, counts), and a spike is (tick, unit, interleaved counts).
    """
    channels = [
        (1, 0, [(t, t + 100 * (len(x) - 1), len(x), x.astype("<i2").tobytes()) for t, x in blocks])
        for blocks in signals
    ]
    if events:
        channels.append((3, 0, [(events[0], events[-1], len(events), np.int32(events).tobytes())]))
    if spikes:
        rows = b"".join(struct.pack(f"<2i{len(x)}h", tick, unit, *x) for tick, unit, x in spikes)
        channels.append(
            (6, 2 * len(spikes[0][2]), [(spikes[0][0], spikes[-1][0], len(spikes), rows)])
        )
    clock = (44, "d6BH", 1e-6, 25, 15, 30, 12, 1, 3, 2024)
    heads = [_at(512, (0, "h10s8x2h", 6, b"(C) CED 87", 10, 1), (30, "h", len(channels)), clock)]
    body, offset = b"", 512 + 140 * len(channels)
    for number, (kind, extra, blocks) in enumerate(channels):
        places = []
        for first, last, items, data in blocks:
            places.append(offset + len(body))
            body += struct.pack(
                "<4i2h", -1, places[-1] + 20 + len(data), first, last, number, items
            )
            body += data
        title = (102, "i2x10p4xB", 100, b"c%d" % number, kind)
        where = (6, "2i2h", places[0], places[-1], len(blocks), extra)
        heads.append(_at(140, where, title, (124, "2f6ph", 6553.6, 0, b"mV", traces)))
    path.write_bytes(b"".join(heads) + body)
    return path


def nex(path, fragments, events, neuron=(), waveforms=None):
    """``fragments`` has (tick at 40 kHz, counts at 1 kHz). A step is 0.5 mV."""
    ticks, pieces = zip(*fragments, strict=True)
    firsts, samples = np.cumsum([0, *map(len, pieces)]), np.concatenate(pieces).astype("<i2")
    signal = np.int32([*ticks, *firsts[:-1]]).tobytes() + samples.tobytes()
    variables = [(5, b"AD01", len(ticks), len(samples), signal)]
    variables.append((1, b"Event", len(events), 0, np.int32(events).tobytes()))
    if waveforms is not None:
        stamps = np.int32(neuron).tobytes()
        variables.append((0, b"sig", len(neuron), 0, stamps))
        data = stamps + waveforms.astype("<i2").tobytes()
        variables.append((3, b"sig_wf", len(neuron), waveforms.shape[1], data))
    heads, body = (
        [_at(544, (0, "4si", b"NEX1", 104), (264, "d3i", 4e4, 0, 2**30, len(variables)))],
        b"",
    )
    for kind, name, count, points, data in variables:
        where = (0, "2i64s2i", kind, 100, name, 544 + 208 * len(variables) + len(body), count)
        heads.append(_at(208, where, (112, "2di", 1000, 0.5, points)))
        body += data
    path.write_bytes(b"".join(heads) + body)
    return path


def trc(path, counts, triggers, cuts=()):
    """One channel at 1 kHz. In samples, a cut is (time, position), and a trigger a position."""
    zones = "ORDER,LABCOD,NOTE,FLAGS,TRONCA,IMPED_B,IMPED_E,MONTAGE,COMPRESS,AVERAGE,HISTORY"
    zones = [*zones.split(","), "DVIDEO", "EVENT A", "EVENT B", "TRIGGER"]
    content = {
        "LABCOD": _at(128, (2, "6s6s5ih8xH", b"C3", b"G2", 0, 65535, 32768, -3200, 3200, 0, 1)),
        "TRONCA": np.uint32([*cuts, (0, 0)]).tobytes(),
        "TRIGGER": b"".join(struct.pack("<IH", x, 7) for x in triggers),
    }
    fields, body = [], b""
    for i, zone in enumerate(zones):
        data = content.get(zone, bytes(44))
        fields.append((176 + 16 * i, "8s2I", zone.ljust(8).encode(), 640 + len(body), len(data)))
        body += data
    fields += [(0, "32s", b"* MICROMED  Brain-Quick file *"), (128, "6b", 1, 3, 124, 12, 30, 15)]
    fields += [(138, "I4H", 640 + len(body), 1, 2, 1000, 2), (175, "b", 4)]
    path.write_bytes(_at(640, *fields) + body + (counts + np.int32(32768)).astype("<u2").tobytes())
    return path


def axona(folder, name="rat 1.2", tetrodes=(2, 4)):
    """The .set. The full scale is 1.5 V, and channel i has the gain 1000 * (i + 1)."""
    lines = ["trial_date Friday, 1 Mar 2024", "trial_time 12:30:15", "comments", "rawRate 48000"]
    lines += ["ADC_fullscale_mv 1500", "EEG_ch_1 6", "EEG_ch_2 1"]
    lines += [f"gain_ch_{i} {1000 * (i + 1)}" for i in range(64)]
    lines += [f"collectMask_{i} {int(i in tetrodes)}" for i in range(1, 17)]
    (path := folder / f"{name}.set").write_text("\r\n".join(lines))
    return path


def axona_file(settings, ending, data, **header):
    lines = ["trial_date Friday, 1 Mar 2024", "trial_time 12:30:15"]
    lines += [f"{key} {value}" for key, value in header.items()]
    path = settings.with_suffix(ending)
    path.write_bytes("\r\n".join([*lines, "data_start"]).encode() + data + b"\r\ndata_end\r\n")
    return path


def axona_eeg(settings, ending, counts):
    header = {"sample_rate": "1000.0 hz", "bytes_per_sample": 1, "num_EEG_samples": len(counts)}
    return axona_file(settings, ending, counts.astype("i1").tobytes(), **header)


def bci2000(path, counts, codes, gains="0.25 2mV", offsets="10 -3"):
    """Two channels at 1 kHz. ``codes`` is a state of 16 bits that follows one of 1 bit."""
    lines = [
        "[ State Vector Definition ] ",
        "Running 1 0 0 0",
        "StimulusCode 16 0 0 1",
        "[ Parameter Definition ] ",
        "Source int SamplingRate= 1kHz 256Hz 1 % // the rate",
        f"Source floatlist SourceChGain= 2 {gains} 1 % % // gains",
        f"Source floatlist SourceChOffset= {{ a b }} {offsets} 0 % %",
        "Source list ChannelNames= 2 C3 left%20eye // names",
        "Storage string StorageTime= Fri%20Mar%2001%2012:30:15%202024 % % % // when",
        "\r\n",
    ]
    first = "BCI2000V= 1.1 HeaderLen= {:6} SourceCh= 2 StatevectorLen= 3 DataFormat= int16\r\n"
    header = first.format(len(first.format(0)) + len("\r\n".join(lines))) + "\r\n".join(lines)
    states = (2 * np.asarray(codes) + 1).astype("<u4")[:, None].view("u1")[:, :3]
    path.write_bytes(
        header.encode() + np.hstack([counts.astype("<i2").view("u1"), states]).tobytes()
    )
    return path


def rec(path, counts, packets):
    """SpikeGadgets: two channels at 1 kHz, and a digital line. ``packets`` are their numbers."""
    header = """<Configuration>
    <GlobalConfiguration systemTimeAtCreation="1709296215000" timestampAtCreation="4000"/>
    <HardwareConfiguration samplingRate="1000" numChannels="2"><Device name="MCU" numBytes="1">
    <Channel id="Din1" dataType="digital" startByte="0" bit="0"/></Device></HardwareConfiguration>
    <SpikeConfiguration chanPerChip="2"><SpikeNTrode id="1" spikeScalingToUv="0.195">
    <SpikeChannel hwChan="0"/><SpikeChannel hwChan="1"/></SpikeNTrode></SpikeConfiguration>
    </Configuration>\n"""
    rows = (struct.pack("<BxI2h", 85, n, *x) for n, x in zip(packets, counts, strict=True))
    path.write_bytes(header.encode() + b"".join(rows))
    return path


def _blackrock(folder, start):
    tick = round(30000 * start)
    nev(folder / "a.nev", [nev_word(tick + 30 * mark, 7) for mark in MARKS])
    return nsx(folder / "a.ns2", [(tick, pulses())]), None


def _paused_blackrock(folder, start):
    tick = round(30000 * (start + 10))
    nev(folder / "a.nev", [nev_word(tick + 30 * mark, 7) for mark in MARKS], (3, 0))
    stretches = [(tick - 300_000, pulses()), (tick, pulses())]
    return nsx(folder / "a.ns2", stretches, (3, 0)), "segment_1"


def _plexon(folder, start):
    tick = round(40000 * start)
    blocks = [(5, tick, 0, 0, pulses()[:, 0])] + [(4, tick + 40 * x, 257, 7, []) for x in MARKS]
    return plx(folder / "a.plx", blocks), None


def _spike2(folder, start):
    tick = round(100_000 * start)
    return smr(folder / "a.smr", [[(tick, pulses())]], [tick + 100 * x for x in MARKS]), None


def _neuroexplorer(folder, start):
    tick = round(40000 * start)
    return nex(folder / "a.nex", [(tick, pulses())], [tick + 40 * x for x in MARKS]), None


def _micromed(folder, start):
    return trc(folder / "a.trc", pulses(), MARKS, [(round(1000 * start), 0)]), None


def _axona(folder, start):
    settings = axona(folder)
    axona_eeg(settings, ".eeg", pulses())
    rows = b"".join(struct.pack(">IcH", mark, b"I", 1) for mark in MARKS)
    axona_file(settings, ".inp", rows, timebase="1000 hz")
    return settings, None


def _bci2000(folder, start):
    codes = np.searchsorted(MARKS, np.arange(3000), "right")
    return bci2000(folder / "a.dat", pulses(channels=2), codes, offsets="0 0"), None


PULSES = {
    "Blackrock": _blackrock,
    "paused Blackrock": _paused_blackrock,
    "Plexon": _plexon,
    "Spike2": _spike2,
    "NeuroExplorer": _neuroexplorer,
    "Micromed": _micromed,
    "Axona": _axona,
    "BCI2000": _bci2000,
}
