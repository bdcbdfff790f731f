"""Simulated recordings in each format. ``counts`` is (time, channel), in steps of 1 µV."""

import json

import edfio
import mne
import numpy as np
import scipy.io


def raw(volts, fs, types="ecog"):
    info = mne.create_info([f"G{i}" for i in range(volts.shape[1])], fs, types)
    return mne.io.RawArray(volts.T, info, verbose="error")


def edf(path, streams, unit="uV", annotations=None):
    signals = [
        edfio.EdfSignal(
            column.astype(float),
            fs,
            label=f"{fs}-{i}",
            physical_dimension=unit,
            physical_range=(-32768, 32767),
        )
        for fs, counts in streams.items()
        for i, column in enumerate(counts.T)
    ]
    edfio.Edf(signals, annotations=annotations).write(path)


def neuroscope(path, counts, fs, groups=None, skip=(), bits=16):
    counts.astype(f"<i{bits // 8}").tofile(path)
    listed = "".join(
        "<group>"
        + "".join(f'<channel skip="{int(i in skip)}">{i}</channel>' for i in group)
        + "</group>"
        for group in groups or []
    )
    path.with_suffix(".xml").write_text(
        f'<?xml version="1.0"?>\n<parameters><acquisitionSystem><nBits>{bits}</nBits>\n'
        f"<nChannels>{counts.shape[1]}</nChannels><samplingRate>{fs}</samplingRate>\n"
        f"<voltageRange>{2**bits}</voltageRange><amplification>1000000</amplification>"
        "</acquisitionSystem>\n<fieldPotentials><lfpSamplingRate>25</lfpSamplingRate>"
        f"</fieldPotentials>\n<anatomicalDescription><channelGroups>{listed}</channelGroups>"
        "</anatomicalDescription></parameters>\n"
    )


def eeglab(path, values, fs, **fields):
    content = {"data": values.T, "nbchan": values.shape[-1], "pnts": values.shape[-2], "srate": fs}
    scipy.io.savemat(path, {"EEG": content | {"trials": 1, "xmin": 0} | fields}, appendmat=False)


def open_ephys(folder, counts, fs):
    recording = folder / "Record Node 101/experiment1/recording1"
    stream = recording / "continuous/Board-100.Rhythm"
    stream.mkdir(parents=True)
    counts.astype("<i2").tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", np.arange(len(counts)))
    np.save(stream / "timestamps.npy", np.arange(len(counts)) / fs)
    channels = [
        {"channel_name": f"CH{i}", "bit_volts": 1.0, "units": "uV"} for i in range(counts.shape[1])
    ]
    entry = {"folder_name": stream.name + "/", "sample_rate": fs, "num_channels": len(channels)}
    entry |= {"channels": channels, "stream_name": "Rhythm", "source_processor_id": 100}
    index = {"GUI version": "0.6.7", "continuous": [entry], "events": [], "spikes": []}
    (recording / "structure.oebin").write_text(json.dumps(index))


def spikeglx(folder, band, counts, fs):
    """A Neuropixels 1.0 file at a gain of 500. The last channel is the sync line."""
    path, n = folder / f"run_g0_t0.imec0.{band}.bin", counts.shape[1] - 1
    counts.astype("<i2").tofile(path)
    names = [*(f"{band.upper()}{i}" for i in range(n)), "SY0"]
    meta = {
        "typeThis": "imec",
        "fileName": f"D:/data/{path.name}",
        "fileSizeBytes": counts.size * 2,
        "firstSample": 2 * fs,
        "imSampRate": fs,
        "nSavedChans": n + 1,
        "snsApLfSy": f"{n},0,1" if band == "ap" else f"0,{n},1",
        "imAiRangeMax": 0.6,
        "imDatPrb_pn": "NP1010",
        "~imroTbl": f"(0,{n})" + "".join(f"({i} 0 0 500 500 1)" for i in range(n)),
        "~snsChanMap": f"({n},{n},1)" + "".join(f"({x};{i}:{i})" for i, x in enumerate(names)),
    }
    path.with_suffix(".meta").write_text("".join(f"{k}={v}\n" for k, v in meta.items()))
    return path


def blackrock(path, counts, fs):
    """NSx 2.3, in steps of 0.25 µV."""
    n = counts.shape[1]

    def packed(types, *values):
        return np.array([values], types).tobytes()

    basic = "S8,u1,u1,<u4,S16,S256,<u4,<u4,(8,)<u2,<u4"
    date = (2024, 1, 1, 1, 0, 0, 0, 0)
    parts = [packed(basic, "NEURALCD", 2, 3, 314 + 66 * n, "", "", 30000 // fs, 30000, date, n)]
    for i in range(n):
        channel = "S2,<u2,S16,u1,u1,(4,)<i2,S16,S20"
        ranges = (-32764, 32764, -8191, 8191)
        parts.append(packed(channel, "CC", i + 1, f"elec{i}", 1, i + 1, ranges, "uV", ""))
    parts += [packed("u1,<u4,<u4", 1, 0, len(counts)), counts.astype("<i2").tobytes()]
    path.write_bytes(b"".join(parts))


def intan(path, counts, fs):
    """RHD 2.0 with amplifier channels only, in steps of 0.195 µV and blocks of 128 samples."""

    def text(value):
        return np.uint32(2 * len(value)).tobytes() + value.encode("utf-16-le")

    def shorts(*values):
        return np.array(values, "<i2").tobytes()

    def floats(*values):
        return np.array(values, "<f4").tobytes()

    n = counts.shape[1]
    parts = [np.uint32(0xC6912702).tobytes(), shorts(2, 0), floats(fs), shorts(0)]
    parts += [floats(*[1] * 6), shorts(0), floats(1, 1), text("") * 3, shorts(0, 0), text("n/a")]
    parts += [shorts(1), text("Port A"), text("A"), shorts(1, n, n)]
    for i in range(n):
        parts += [text(f"A-{i:03}") * 2, shorts(i, i, 0, 1, i, 0, 0, 0, 0, 0), floats(0, 0)]
    for start in range(0, len(counts), 128):
        parts.append(np.arange(start, start + 128, dtype="<i4").tobytes())
        parts.append((counts[start : start + 128].T + 32768).astype("<u2").tobytes())
    path.write_bytes(b"".join(parts))
