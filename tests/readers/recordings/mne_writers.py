"""Simulated recordings in the formats that MNE reads, and in XDF, written byte by byte."""

import struct

import mne
import numpy as np
import pybv


def edf_plus(path, lists, counts=None, kind="EDF+C", recording="Startdate 02-MAR-2020 X X X"):
    """Records of 1 s from 10:20:30. ``lists`` has each one's annotations, ``counts`` is µV."""

    def field(value, width):
        return str(value).ljust(width).encode()

    channels = [("EDF Annotations", "", 100)]
    if counts is not None:
        counts = np.reshape(counts, (len(lists), -1)).astype("<i2")
        channels.insert(0, ("C3", "uV", counts.shape[1]))
    names, units, sizes = zip(*channels, strict=True)
    n = len(channels)
    content = field(0, 8) + field("X X X X", 80) + field(recording, 80) + b"02.03.2010.20.30"
    content += field(256 * (n + 1), 8) + field(kind, 44) + field(len(lists), 8)
    content += field(int(counts is not None), 8) + field(n, 4)
    ranges = [([end] * n, 8) for end in (-32768, 32767, -32768, 32767)]
    blank = [""] * n
    columns = [(names, 16), (blank, 80), (units, 8), *ranges, (blank, 80), (sizes, 8), (blank, 32)]
    content += b"".join(field(value, width) for values, width in columns for value in values)
    for k, text in enumerate(lists):
        content += b"" if counts is None else counts[k].tobytes()
        content += (text if isinstance(text, bytes) else text.encode()).ljust(200, b"\0")
    path.write_bytes(content)
    return path


def egi(path, counts, fs, events=None, version=2):
    """Simple binary in steps of 0.25 µV. ``events`` maps four letters to a row of 0 and 1."""
    events = events or {}
    date = (2020, 3, 2, 10, 20, 30, 250)
    sizes = (fs, counts.shape[1], 1, 16, 2**14, len(counts), len(events))
    rows = np.column_stack([counts, *events.values()]).astype(">i2")
    head = struct.pack(">i6hi5hih", version, *date, *sizes) + "".join(events).encode()
    path.write_bytes(head + rows.tobytes())
    return path


def neuroscan(path, counts, width, *, stated=0, events=()):
    """100 Hz in steps of 1 µV. ``stated`` is the header's count, and ``events`` are samples."""
    n = counts.shape[1]
    first, samples = 900 + 75 * n, counts.astype(f"<i{width}").tobytes()
    head = bytearray(first)
    head[:11], head[225:233], head[235:243] = b"Version 3.0", b"03/02/20", b"10:20:30"
    struct.pack_into("<H4xH", head, 370, n, 100)
    struct.pack_into("<i18xi", head, 864, stated, first + len(samples))
    for k in range(n):
        at = 900 + 75 * k
        struct.pack_into("10s", head, at, b"E%d" % k)
        struct.pack_into("<2f", head, at + 19, np.cos(k), np.sin(k))
        struct.pack_into("<f8xf", head, at + 59, 204.8, 1)
    table = b"".join(struct.pack("<H2xi", 7, first + k * n * width) for k in events)
    path.write_bytes(bytes(head) + samples + struct.pack("<Bii", 1, len(table), 0) + table)
    return path


def nicolet(path, counts, fs):
    """In steps of 0.5 µV."""
    counts.astype("<i2").tofile(path)
    names = ",".join(f"E{k}" for k in range(counts.shape[1]))
    path.with_suffix(".head").write_text(
        f"start_ts=2020-03-02 10:20:30.250\nnum_samples={len(counts)}\nsample_freq={fs}\n"
        f"conversion_factor=0.5\nnum_channels={counts.shape[1]}\nelec_names=[{names}]\n"
    )
    return path


def persyst(path, counts, fs):
    """In steps of 0.5 µV, and with a birth date that MNE prints a complaint of."""
    counts.astype("<i2").tofile(path)
    names = "".join(f"E{k}={k + 1}\n" for k in range(counts.shape[1]))
    path.with_suffix(".lay").write_text(
        f"[FileInfo]\nFile={path.name}\nFileType=Interleaved\nSamplingRate={fs}\nHeaderLength=0\n"
        f"Calibration=0.5\nWaveformCount={counts.shape[1]}\nDataType=0\n"
        "[Patient]\nFirst=a\nMiddle=\nLast=b\nSex=m\nHand=r\nBirthDate=99/99/99\n"
        f"TestDate=03/02/2020\nTestTime=10:20:30\n[ChannelMap]\n{names}[Comments]\n"
    )
    return path


def eyelink(path, gaze):
    """The left eye at 1 kHz, with a message at the 11th sample. ``gaze`` is x, y and pupil."""
    form = "GAZE\tLEFT\tRATE\t1000.00\tTRACKING\tCR\tFILTER\t2"
    rows = [f"{5000 + k}\t{x:.1f}\t{y:.1f}\t{p:.1f}\t..." for k, (x, y, p) in enumerate(gaze)]
    rows.insert(10, "MSG\t5010 go")
    lines = [
        *("** CONVERTED FROM a.edf", "** DATE: Mon Mar  2 10:20:30 2020", "**", ""),
        *("START\t5000 \tLEFT\tSAMPLES\tEVENTS", "PRESCALER\t1", "VPRESCALER\t1", "PUPIL\tAREA"),
        *(f"EVENTS\t{form}", f"SAMPLES\t{form}", *rows),
        f"END\t{5000 + len(gaze)} \tSAMPLES\tEVENTS\tRES\t30.0\t30.0\n",
    ]
    path.write_text("\n".join(lines))
    return path


def _chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf_streams(path, streams):
    """Each is a dict of ``values`` and ``stamps``, and perhaps of ``name``, ``type``, ``fs``,
    ``desc`` (XML) and ``offsets`` (pairs of time and value)."""
    formats = {"f4": "float32", "f8": "double64", "i2": "int16", "i4": "int32", "i8": "int64"}
    content = b"XDF:" + _chunk(1, b"<info><version>1.0</version></info>")
    for number, stream in enumerate(streams, 1):
        key, values = struct.pack("<I", number), np.asarray(stream["values"])
        values = values[:, None] if values.ndim == 1 else values
        kind = formats.get(values.dtype.str[1:], "string")
        header = (
            f"<info><name>{stream.get('name', 'amp')}</name><type>{stream.get('type', 'EEG')}"
            f"</type><channel_count>{values.shape[1]}</channel_count><nominal_srate>"
            f"{stream.get('fs', 0)}</nominal_srate><channel_format>{kind}</channel_format>"
            f"<desc>{stream.get('desc', '')}</desc></info>"
        )
        content += _chunk(2, key + header.encode())
        rows = []
        for stamp, row in zip(stream["stamps"], values, strict=True):
            texts = [text.encode() for text in row] if kind == "string" else []
            body = b"".join(struct.pack("<BI", 4, len(text)) + text for text in texts)
            rows.append(struct.pack("<Bd", 8, stamp) + (body or row.tobytes()))
        for at in range(0, len(rows), 64):
            part = rows[at : at + 64]
            content += _chunk(3, key + struct.pack("<BI", 4, len(part)) + b"".join(part))
        for pair in stream.get("offsets", ()):
            content += _chunk(4, key + struct.pack("<2d", *pair))
        content += _chunk(6, key + b"<info><sample_count>%d</sample_count></info>" % len(rows))
    path.write_bytes(content)
    return path


def xdf(path, values, fs):
    """One stream of (time, channel) floats from 0 s."""
    stream = {"values": np.asarray(values, "f8"), "stamps": np.arange(len(values)) / fs, "fs": fs}
    return xdf_streams(path, [stream])


#: The samples, of 400 at 100 Hz, at which each pulse begins.
MARKS = np.array([120, 270])
PULSE = 100 * np.isin(np.arange(400), [*MARKS, *(MARKS + 1)])[:, None]


def _pulses_edf(folder, start):
    lists = [f"+{start + k}\x14\x14\0" for k in range(4)]
    lists[0] += "".join(f"+{start + k / 100}\x14go\x14\0" for k in MARKS)
    return edf_plus(folder / "a.edf", lists, PULSE), None


def _pulses_edf_with_a_gap(folder, start):
    lists = [f"+{start + k}\x14\x14\0" for k in (0, 1, 12, 13)]
    lists[0] += f"+{start + 1.2}\x14go\x14\0+{start + 12.7}\x14go\x14\0"
    return edf_plus(folder / "a.edf", lists, PULSE, "EDF+D"), None


def _pulses_fif(folder, start):
    info = mne.create_info(["C3"], 100, "eeg")
    raw = mne.io.RawArray(PULSE.T * 1e-6, info, round(start * 100), verbose="error")
    raw.set_annotations(mne.Annotations(MARKS / 100, 0, "go"))
    raw.save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif", None


def _pulses_brainvision(folder, start):
    pybv.write_brainvision(
        data=PULSE.T * 1e-6,
        sfreq=100,
        ch_names=["C3"],
        fname_base="a",
        folder_out=folder,
        events=np.c_[MARKS, [1, 2]],
    )
    return folder / "a.vhdr", None


def _pulses_egi(folder, start):
    return egi(folder / "a.raw", PULSE, 100, {"stim": PULSE[:, 0] > 0}), None


def _pulses_xdf(folder, start):
    """The markers come from a computer whose clock is 500 s ahead."""
    signal = {"values": PULSE.astype("f4"), "stamps": start + np.arange(400) / 100, "fs": 100}
    markers = {"name": "task", "values": ["go", "go"], "stamps": start + 500 + MARKS / 100}
    markers["offsets"] = [(start + 500, -500)]
    return xdf_streams(folder / "a.xdf", [signal, markers]), "amp"


PULSES = {
    "EDF+C": _pulses_edf,
    "EDF+D": _pulses_edf_with_a_gap,
    "FIF": _pulses_fif,
    "BrainVision": _pulses_brainvision,
    "EGI": _pulses_egi,
    "XDF": _pulses_xdf,
}
