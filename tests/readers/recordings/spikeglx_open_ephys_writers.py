"""Simulated SpikeGLX and Open Ephys recordings, laid out as their makers' documents say."""

import json
import struct

import numpy as np

FS = 1000


def _spikeglx(path, counts, names, first, tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.asarray(counts).astype("<i2").tofile(path)
    tags = {
        "fileName": f"D:/data/{path.name}",
        "fileCreateTime": "2024-03-01T12:00:00",
        "fileSizeBytes": path.stat().st_size,
        "firstSample": first,
        "nSavedChans": len(names),
        "userNotes": "a=b",
        "~snsChanMap": "(0)" + "".join(f"({name};{i}:{i})" for i, name in enumerate(names)),
    } | tags
    lines = (f"{key}={value}\r\n" for key, value in tags.items() if value is not None)
    path.with_suffix(".meta").write_bytes("".join(lines).encode())
    return path


def nidq(path, counts, first=0, names=("XA0", "XD0"), **tags):
    usual = {"typeThis": "nidq", "niSampRate": FS, "niAiRangeMax": 5, "niXDChans1": "0:15"}
    return _spikeglx(path, counts, names, first, usual | {"niMNGain": 200, "niMAGain": 2} | tags)


def imec(path, counts, first=0, names=("AP0", "SY0"), **tags):
    """Neuropixels 1.0, on which channel k has the gains 500 (k + 1) and 50 (k + 1)."""
    table = "(0,4)" + "".join(f"({k} 0 0 {500 * (k + 1)} {50 * (k + 1)} 1)" for k in range(4))
    usual = {"typeThis": "imec", "imSampRate": 3 * FS, "imAiRangeMax": 0.6, "~imroTbl": table}
    return _spikeglx(path, counts, names, first, usual | tags)


class Binary:
    """A recording's folder in the binary format. ``shift`` is what the synchroniser adds."""

    def __init__(self, folder, version="0.6.7", node=101, experiment=1, recording=1):
        self.folder = folder / f"Record Node {node}/experiment{experiment}/recording{recording}"
        self.folder.mkdir(parents=True)
        self.is_old = version < "0.6"
        self.index = {"GUI version": version, "continuous": [], "events": [], "spikes": []}

    def _add(self, kind, name, stream, entry, numbers, shift, **arrays):
        (place := self.folder / kind / name).mkdir(parents=True)
        numbers = np.asarray(numbers, "i8")
        times = np.full(len(numbers), -1.0) if shift is None else numbers / FS + shift
        if not self.is_old:
            arrays |= {"sample_numbers": numbers, "timestamps": times}
            entry["stream_name"] = stream
        elif kind == "continuous":
            arrays |= {"timestamps": numbers, "synchronized_timestamps": times}
        else:
            arrays["spike_times" if kind == "spikes" else "timestamps"] = numbers
        for key, values in arrays.items():
            np.save(place / f"{key}.npy", values)
        key = "folder" if kind == "spikes" and not self.is_old else "folder_name"
        self.index[kind].append({key: f"{name}/", "sample_rate": FS} | entry)
        (self.folder / "structure.oebin").write_text(json.dumps(self.index))
        return place

    def signal(self, numbers, counts=None, stream="A", shift=0.0, steps=None):
        steps = steps or {"CH1": 0.195}
        channels = [
            {"channel_name": name, "bit_volts": step, "units": "", "source_processor_index": i}
            for i, (name, step) in enumerate(steps.items())
        ]
        entry = {"channels": channels, "source_processor_id": 100}
        place = self._add("continuous", f"Acq-100.{stream}", stream, entry, numbers, shift)
        counts = np.ones((len(numbers), len(steps))) if counts is None else counts
        np.asarray(counts).astype("<i2").tofile(place / "continuous.dat")
        return place

    def ttl(self, numbers, states, stream="A", shift=0.0, **arrays):
        states = np.array(states, "i2")
        old = {"channel_states": states, "channels": np.abs(states).astype("u2")}
        arrays |= old if self.is_old else {"states": states}
        entry = {"channel_name": f"TTL {stream}"}
        return self._add("events", f"Acq-100.{stream}/TTL", stream, entry, numbers, shift, **arrays)

    def text(self, numbers, texts, stream="A", shift=0.0):
        entry, text = {"channel_name": "Messages"}, np.array(texts, "S513")
        return self._add("events", "MessageCenter", stream, entry, numbers, shift, text=text)

    def spikes(self, name, numbers, clusters, waveforms, stream="A", shift=0.0):
        """From 0.6 on: a folder for each electrode."""
        entry = {"name": name, "source_channels": [{"bit_volts": 0.195}] * waveforms.shape[1]}
        arrays = {"waveforms": waveforms.astype("i2"), "clusters": np.array(clusters, "u2")}
        arrays["electrode_indices"] = np.zeros(len(numbers), "u2")
        folder = f"Detector-104.{stream}/{name}"
        return self._add("spikes", folder, stream, entry, numbers, shift, **arrays)

    def spike_group(self, channels, numbers, electrodes, clusters, waveforms):
        """Before 0.6. ``channels`` has each electrode's first channel."""
        sources = [{"source_processor_id": 100, "source_processor_channel": k} for k in channels]
        listed = [
            {"channel_name": f"E{i}", "source_channel_info": [x]} for i, x in enumerate(sources, 1)
        ]
        arrays = {
            "spike_waveforms": waveforms.astype("i2"),
            "spike_clusters": np.array(clusters, "u2"),
            "spike_electrode_indices": np.array(electrodes, "u2"),
        }
        folder = "Sorter-104.0/spike_group_1"
        return self._add("spikes", folder, "", {"channels": listed}, numbers, 0, **arrays)


def _legacy(path, records, **header):
    usual = {"format": "'Open Ephys Data Format'", "version": 0.4, "sampleRate": FS}
    header = usual | {"date_created": "'1-Mar-2024 120000'"} | header
    text = "".join(f"header.{key} = {value};\n" for key, value in header.items() if value)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode().ljust(1024) + b"".join(records))
    return path


def continuous(path, firsts, counts=1, **header):
    blocks = np.resize(counts, (len(firsts), 1024)).astype(">i2")
    records = [
        struct.pack("<qHH", first, 1024, 0) + block.tobytes() + bytes([*range(9), 255])
        for first, block in zip(firsts, blocks, strict=True)
    ]
    return _legacy(path, records, **{"bitVolts": 0.195} | header)


def events(path, rows, **header):
    """``rows`` are (sample number, state, line from 0)."""
    return _legacy(path, [struct.pack("<qhBBBBH", n, 0, 3, 100, *x, 0) for n, *x in rows], **header)


def spikes(path, numbers, clusters, waveforms, gains=5000, **header):
    """``waveforms`` is (spike, channel, sample), and ``gains`` the counts in a millivolt."""
    _, channels, samples = waveforms.shape
    records = [
        struct.pack("<BqqHHHH17x", 4, number, 0, 104, channels, samples, cluster)
        + (waveform + 32768).astype("<u2").tobytes()
        + np.resize(gains, channels).astype("<f4").tobytes()
        + bytes(2 * channels + 2)
        for number, cluster, waveform in zip(numbers, clusters, waveforms, strict=True)
    ]
    return _legacy(path, records, **header)


_MARKED = np.array([800, 2100])
_PULSES = 1000 * np.isin(np.arange(3072), _MARKED[:, None] + np.arange(5))


def _spikeglx_pulses(folder, start):
    """The line rises at the first pulse, and falls at the second."""
    word = np.isin(np.arange(3072), np.arange(*_MARKED))
    return nidq(folder / "a_g0_t0.nidq.bin", np.c_[_PULSES, word], round(start * FS)), None


def _binary_pulses(folder, start, version="0.6.7"):
    first, made = round(start * FS), Binary(folder, version)
    kept = np.r_[:1400, 1500:3072]
    made.signal(first + kept, _PULSES[kept], shift=0.1)
    made.ttl(first + _MARKED[0] + np.array([0, 5]), [1, -1], shift=0.1)
    made.text(first + _MARKED[1:], [b"go"], shift=0.1)
    return folder, None


def _legacy_pulses(folder, start):
    first = round(start * FS)
    continuous(folder / "100_CH1.continuous", first + 1024 * np.arange(3), _PULSES)
    events(folder / "all_channels.events", [(first + _MARKED[0], 1, 0)])
    (folder / "messages.events").write_text(f"{first + _MARKED[1]} go\n")
    return folder, None


PULSES = {
    "SpikeGLX": _spikeglx_pulses,
    "Open Ephys binary": _binary_pulses,
    "Open Ephys binary before 0.6": lambda folder, start: _binary_pulses(folder, start, "0.5.5"),
    "Open Ephys legacy": _legacy_pulses,
}
