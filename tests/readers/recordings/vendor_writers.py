"""Simulated files of Axon, Intan, TDT and Neuralynx. ``counts`` is (time, channel)."""

import struct

import numpy as np

#: 2024-03-01 12:00 UTC
NOON = 1709294400


def abf(path, sweeps, *, version=2, mode=5, starts=None, tags=(), tick=12.5, fs=1000, **more):
    """A step is 0.01 mV. ``starts`` and the tags' times count ticks. ``more`` is ABF1's fields."""
    data, n = np.concatenate(sweeps).astype("<i2"), sweeps[0].shape[1]
    head = bytearray(6144)

    def put(offset, kinds, *values):
        struct.pack_into(f"<{kinds}", head, offset, *values)

    def padded(content):
        return content + bytes(-len(content) % 512)

    listed = [] if starts is None else list(zip(starts, [x.size for x in sweeps], strict=True))
    parts = [
        padded(data.tobytes()),
        padded(np.array(listed, "<i4").tobytes()),
        b"".join(struct.pack("<i56s2h", t, x.encode("cp1252").ljust(56), 1, 0) for t, x in tags),
    ]
    at = (12 + np.cumsum([0, *map(len, parts)]) // 512).tolist()
    if version == 1:
        put(0, "4sfhih3i", b"ABF ", 1.83, mode, data.size, 0, len(sweeps), 20240301, 43200)
        put(40, "3i", at[0], at[2], len(tags))
        put(92, "2i", at[1], len(listed))
        put(120, "h4fi", n, 1e6 / fs / n, more.get("second", 0), tick, 0, sweeps[0].size)
        put(178, "f", more.get("period", 0))
        put(244, "2fi", 10, 10, 32768)
        put(378, "32h", *range(16), *range(n), *[-1] * (16 - n))
        for i in range(16):
            put(442 + 10 * i, "10s", f"IN {i}".encode().ljust(10))
            put(602 + 8 * i, "8s", b"mV".ljust(8))
            for offset, value in ((730, 1), (922, 1000 / 32768), (1050, 1)):
                put(offset + 4 * i, "f", value)
    else:
        names = [x for i in range(n) for x in (f"IN {i}", "mV")]
        strings = b"SSCH".ljust(44, b"\0") + "\0".join(["Clampex", *names, ""]).encode()
        put(0, "4s4b4I", b"ABF2", 0, 0, 6, 2, 512, len(sweeps), 20240301, 43200_000)
        sections = {76: (1, 512, 1), 92: (2, 128, n), 220: (8, len(strings), 1)}
        sections |= {236: (at[0], 2, data.size), 252: (at[2], 64, len(tags))}
        for offset, section in (sections | {316: (at[1], 8, len(listed))}).items():
            put(offset, "2Iq", *section)
        put(512, "hf8x2fi", mode, 1e6 / fs, tick, 0, sweeps[0].size)
        put(512 + 110, "2fi", 10, 10, 32768)
        for i in range(n):
            put(1024 + 128 * i, "h26xf8x3f22x2i", i, 1, 1000 / 32768, 0, 1, 2 + 2 * i, 3 + 2 * i)
        put(4096, f"{len(strings)}s", strings)
    path.write_bytes(head + b"".join(parts))
    return path


#: For each stream: the number of its type, its channels, and its file's name and prefix.
RHD = {
    "amplifier": (0, ["A-000", "A-001"], "amp"),
    "auxiliary": (1, ["A-AUX1", "A-AUX2"], "aux"),
    "supply": (2, ["A-VDD1"], "vdd"),
    "analogin": (3, ["ADC-00"], "board"),
    "digitalin": (4, ["DIN-01", "DIN-15"], "board"),
}
RHS = {
    "amplifier": (0, ["A-000", "A-001"], "amp"),
    "dcamplifier": (None, ["A-000", "A-001"], "dc"),
    "stim": (None, ["A-000", "A-001"], "stim"),
    "analogout": (4, ["ANALOG-OUT-1"], "board"),
    "digitalin": (5, ["DIGITAL-IN-01", "DIGITAL-IN-15"], "board"),
}


def _intan_header(kinds, version, sensors):
    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    if kinds is RHS:
        head = struct.pack("<I2hf48xf8x", 0xD69127AC, *version, 20000, 1e-6) + text("") * 3
        head += struct.pack("<2h", 1, 14) + text("n/a")
    else:
        head = struct.pack("<I2hf36x", 0xC6912702, *version, 20000) + text("") * 3
        head += struct.pack("<2h", sensors, 13) + (text("n/a") if version >= (2, 0) else b"")
    groups = [x for x in kinds.values() if x[0] is not None]
    head += struct.pack("<h", len(groups))
    for number, names, prefix in groups:
        head += text(prefix) * 2 + struct.pack("<3h", 1, len(names), 0)
        for name in names:
            order = int(name[-2:]) if name[-2:].isdigit() else 0
            head += text(name) * 2 + struct.pack("<4h", order, order, number, 1)
            head += bytes(22 if kinds is RHS else 20)
    return head


def intan(folder, layout="attached", kinds=RHD, version=(3, 0), stamps=None, sensors=0):
    """Random words at 20 kHz. Gives the header's path, and each stream's words at its true rate."""
    block = 128 if kinds is RHS or version >= (2, 0) else 60
    stamps = np.arange(4 * block) if stamps is None else stamps
    every, random = {"auxiliary": 4, "supply": block, "warmth": block}, np.random.default_rng(0)
    widths = {name: 1 if name == "digitalin" else len(x[1]) for name, x in kinds.items()}
    order = list(widths)
    order.insert(3, "warmth")
    words = {
        name: random.integers(0, 2**16, (len(stamps) // every.get(name, 1), width), "<u2")
        for name in order
        if (width := widths.get(name, sensors))
    }
    ending, head = ".rhs" if kinds is RHS else ".rhd", _intan_header(kinds, version, sensors)
    count = len(stamps) // block
    if layout == "attached":
        parts = [x.reshape(count, -1, x.shape[1]).swapaxes(1, 2) for x in words.values()]
        parts = [stamps.astype("<i4").view("<u2"), *parts]
        body = np.hstack([x.reshape(count, -1) for x in parts]).tobytes()
        (folder / f"a{ending}").write_bytes(head + body)
        return folder / f"a{ending}", words
    (folder / f"info{ending}").write_bytes(head)
    stamps.astype("<i4").tofile(folder / "time.dat")
    for name, (_, channels, prefix) in kinds.items():
        values = words[name].repeat(every.get(name, 1), axis=0)
        values = values ^ 0x8000 if name == "amplifier" else values  # signed
        if layout == "signals":
            values.tofile(folder / f"{name}.dat")
            continue
        values = values >> np.array([1, 15], "<u2") & 1 if name == "digitalin" else values
        for channel, column in zip(channels, values.T, strict=True):
            column.tofile(folder / f"{prefix}-{channel}.dat")
    return folder / f"info{ending}", words


class TdtBlock:
    """Times are seconds from the block's start."""

    _FORMATS = ("float32", "int32", "int16", "int8", "float64")

    def __init__(self, folder, date=NOON):
        folder.mkdir(parents=True, exist_ok=True)
        self.stem, self.date = folder / f"{folder.parent.name}_{folder.name}", date
        self.entries, self.data, self.listed = [], bytearray(40), ""

    def _list(self, name, kind, channels=1, points=1, dtype="float64", fs=0, head=None):
        fields = {"StoreName": name, "HeadName": head or name, "Enabled": 1, "CircType": 0}
        fields |= {"NumChan": channels, "StrobeMode": 0, "TankEvType": kind, "NumPoints": points}
        fields |= {"DataFormat": self._FORMATS.index(dtype), "SampleFreq": fs}
        self.listed += "".join(f"NAME={k};TYPE=T;VALUE={x};\n" for k, x in fields.items())
        self.listed += "[STOREHDRITEM]"

    def _samples(self, name, kind, time, channel, code, values, fs, offset=None):
        place = len(self.data) if offset is None else offset
        fields = (10 + values.nbytes // 4, kind, name.encode(), channel, code, self.date + time)
        fields += (place, self._FORMATS.index(values.dtype.name), fs)
        self.entries.append((time, struct.pack("<2i4s2Hdqif", *fields)))
        self.data += values.tobytes() if offset is None else b""

    def stream(self, name, values, fs, times=None, *, sev=False, hours=1):
        """``times`` are those of its entries, of 64 samples each."""
        kind, width = 0x8111 if sev else 0x8101, values.shape[1]
        self._list(name, kind, width, 64, values.dtype.name, fs)
        times = np.arange(len(values) // 64) * 64 / fs if times is None else times
        for i, time in enumerate(times):
            for k, part in enumerate(values[64 * i : 64 * i + 64].T):
                self._samples(
                    name, kind, time, k + 1, 0, part, fs, 40 + i * part.nbytes if sev else None
                )
        for k in range(width if sev else 0):
            for hour, part in enumerate(np.split(values[:, k], hours)):
                form = self._FORMATS.index(values.dtype.name)
                fields = (40 + part.nbytes, b"SEV", 3, name.encode(), k + 1, width, part.itemsize)
                head = struct.pack("<Q3sB4s3H2x2BH12x", *fields, form, round(24414.0625 / fs), 2)
                ending = f"_{name}_Ch{k + 1}{f'-{hour}h' if hour else ''}.sev"
                self.stem.with_name(self.stem.name + ending).write_bytes(head + part.tobytes())
        return self

    def snippets(self, name, times, channels, codes, waveforms):
        self._list(name, 0x8201, max(channels), waveforms.shape[1], waveforms.dtype.name, 24414)
        for spike in zip(times, channels, codes, waveforms, strict=True):
            self._samples(name, 0x8201, *spike, 24414)
        return self

    def values(self, name, times, values, kind=0x101, partner=b"", head=None):
        """Epocs' onsets; or with ``kind`` 0x102 their ends, and with 0x201 scalars."""
        self._list(name, kind, head=head)
        for time, value in zip(times, values, strict=True):
            fields = (10, kind, name.encode(), partner, self.date + time, value, 4, 0)
            self.entries.append((time, struct.pack("<2i4s4s2dif", *fields)))
        return self

    def write(self):
        def mark(code, time):
            return struct.pack("<4idq8x", 20, 0x8801, code, 0, self.date + time, 0)

        entries = sorted(self.entries, key=lambda x: x[0])
        index = [bytes(40), mark(1, -1e-6), *(x for _, x in entries), mark(2, entries[-1][0] + 1)]
        self.stem.with_suffix(".tsq").write_bytes(b"".join(index))
        self.stem.with_suffix(".tev").write_bytes(self.data)
        self.stem.with_suffix(".Tdx").write_bytes(bytes(8))
        note = "[USERNOTEDELIMITER]"
        self.stem.with_suffix(".Tbk").write_text("\0" + 2 * note + self.listed + note)
        return self.stem.parent


def _neuralynx(path, records, **settings):
    defaults = {"AcqEntName": path.stem, "ApplicationName": 'Cheetah "6.3.2"', "FileVersion": 3.4}
    defaults |= {"AcquisitionSystem": "AcqSystem1 DigitalLynxSX"}
    defaults |= {"TimeCreated": "2024/03/01 11:00:00", "TimeClosed": "2024/03/01 13:00:00"}
    lines = [f"-{name} {value}" for name, value in (defaults | settings).items()]
    head = "\r\n".join(["######## Neuralynx Data File Header", *lines, ""])
    path.write_bytes(head.encode("latin-1").ljust(16384, b"\0") + records.tobytes())
    return path


def ncs(path, counts, stamps, valid=512, fs=1000, **settings):
    """``counts`` is (record, 512), in steps of 1 µV."""
    records = np.zeros(len(stamps), "<u8,<u4,<u4,<u4,(512,)<i2")
    records["f0"], records["f2"], records["f3"], records["f4"] = stamps, fs, valid, counts
    usual = {"FileType": "NCS", "SamplingFrequency": fs, "ADBitVolts": 1e-6, "ADChannel": 0}
    return _neuralynx(path, records, **usual | {"InputRange": 32767} | settings)


def spikes(path, counts, stamps, cells, **settings):
    """``counts`` is (spike, sample, wire). A step of the k-th wire is k µV."""
    records = np.zeros(len(stamps), f"<u8,<u4,<u4,(8,)<i4,{counts.shape[1:]}<i2")
    records["f0"], records["f2"], records["f4"] = stamps, cells, counts
    wires = range(1, counts.shape[2] + 1)
    usual = {"FileType": "Spike", "SamplingFrequency": 32000, "WaveformLength": counts.shape[1]}
    usual |= {"ADBitVolts": " ".join(f"{k}e-6" for k in wires), "NumADChannels": len(wires)}
    usual |= {"ADChannel": " ".join(map(str, wires))}
    return _neuralynx(path, records, **usual | settings)


def nev(path, stamps, labels, ttl=0):
    records = np.zeros(len(stamps), "(3,)<i2,<u8,<i2,<u2,(19,)<i2,S128")
    records["f1"], records["f2"], records["f3"], records["f5"] = stamps, 11, ttl, labels
    return _neuralynx(path, records, FileType="Event")


_AT = np.array([500, 1200])
_PULSES = 1000 * np.isin(np.arange(2048), _AT[:, None] + np.arange(5))[:, None]


def _axon_pulses(version):
    def write(folder, start):
        first = round(start * 80_000)
        tags = [(first + 80 * at, "go") for at in _AT]
        sweeps = [np.tile(_PULSES, 2)]
        return abf(folder / "a.abf", sweeps, version=version, starts=[first], tags=tags), None

    return write


def _tdt_pulses(folder, start):
    block = TdtBlock(folder / "block")
    block.stream("Wav1", _PULSES.astype("f4"), 1000, start + np.arange(32) * 0.064)
    return block.values("Puls", start + _AT / 1000, [1, 2]).write(), None


def _neuralynx_pulses(folder, start):
    first = round(start * 1e6)
    ncs(folder / "CSC1.ncs", _PULSES.reshape(4, 512), first + 512_000 * np.arange(4))
    nev(folder / "Events.nev", first + 1000 * _AT, "go")
    return folder, None


PULSES = {
    "ABF1": _axon_pulses(1),
    "ABF2": _axon_pulses(2),
    "TDT": _tdt_pulses,
    "Neuralynx": _neuralynx_pulses,
}
