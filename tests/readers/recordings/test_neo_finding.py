import subprocess
import sys

import neo
import numpy as np
import pytest
import scipy.io

import xdims
from tests.readers.recordings import neo_writers, writers
from xdims.errors import UsageError
from xdims.files.source import Source
from xdims.readers import registry
from xdims.readers.contract import Evidence
from xdims.readers.recordings.neo import finding

NEURALYNX = b"######## Neuralynx Data File Header\r\n".ljust(16384, b"\0")
OPEN_EPHYS = b"header.format = 'Open Ephys Data Format';".ljust(1024)
INTAN = b"\x02\x27\x91\xc6\0\0"
NOISE = np.random.default_rng(0).bytes(4096)


def identified(path):
    found = finding.identify(Source.at(path))
    return found and found.io


@pytest.mark.parametrize(
    ("name", "content", "io"),
    [
        ("a.nev", NEURALYNX, "Neuralynx"),
        ("a.nev", b"NEURALEV\2\3\1\0", "Blackrock"),
        ("a.nst", NEURALYNX, "Neuralynx"),
        ("no ending", b"AxGr\0\2", "Axograph"),
        ("a.raw", b"MC_DataTool binary conversion\r\n" + NOISE, "RawMCS"),
        ("a.dat", b"HeaderLen=  8110 SourceCh= 64 StatevectorLen= 11\r\n", "BCI2000"),
        ("a.set", b"trial_date Friday, 1 Mar 2024\r\ntrial_time 12:30:15\r\n", "Axona"),
        ("a.smrx", NOISE, "Ced"),
        ("a.ibw", NOISE, "Igor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files(tmp_path, name, content, io):
    (path := tmp_path / name).write_bytes(content)
    assert (identified(path), registry.choose(Source.at(path), None).name) == (io, "neo")


@pytest.mark.parametrize(
    ("name", "content", "io"),
    [
        ("node/SE1.spikes", OPEN_EPHYS, "OpenEphys"),
        ("all_channels.events", OPEN_EPHYS, "OpenEphys"),
        ("TT1.ntt", NEURALYNX, "Neuralynx"),
        ("info.rhd", INTAN, "Intan"),
        ("block/a.tsq", NOISE, "Tdt"),
        ("g0/imec0/a.ap.meta", b"nSavedChans=385\n", "SpikeGLX"),
        ("a.nev", b"NEURALEV\2\3\1\0", None),
        ("texture.meta", b"fileFormatVersion: 2\n", None),
        ("._a.tsq", NOISE, None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_folders(tmp_path, name, content, io):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(content)
    assert identified(tmp_path) == io


def test_a_pipelines_output_is_left_to_its_own_reader(tmp_path):
    np.save(tmp_path / "spike_times.npy", [1])
    (tmp_path / "recording.dat").write_bytes(NOISE)
    assert identified(tmp_path) is None
    writers.spikeglx(tmp_path, "ap", np.zeros((9, 4)), 30000)
    assert finding.identify(Source.at(tmp_path)).evidence == Evidence.PLAUSIBLE


@pytest.mark.parametrize(
    "ending",
    [".dat", ".bin", ".raw", ".lfp", ".h5", ".nwb", ".mat", ".set", ".edf", ".vhdr", ".npy"],
)
def test_common_endings_stay_with_their_readers(tmp_path, ending):
    (tmp_path / "info.rhd").write_bytes(INTAN)
    (path := tmp_path / f"a{ending}").write_bytes(NOISE)
    assert registry.choose(Source.at(path), None).name != "neo"


def test_content_outweighs_an_ending_of_neos(tmp_path):
    scipy.io.savemat(tmp_path / "a.plx", {"x": np.arange(3)}, appendmat=False)
    assert xdims.open(tmp_path / "a.plx").x.values.tolist() == [0, 1, 2]
    (tmp_path / "a.trc").write_text("PLEX,ABF2\n" + "1,2\n" * 9)
    assert xdims.open(tmp_path / "a.trc").PLEX.size == 9
    (tmp_path / "a.f32").write_bytes(NOISE)
    assert identified(tmp_path / "a.f32") is None


def test_the_endings_are_those_of_the_installed_neo():
    endings = finding.installed_endings()
    for kind in neo.rawio.rawiolist:
        io, own = kind.__name__.removesuffix("RawIO"), kind.extensions
        listed = [x for x in own if x and not x.isdigit() and io != "Blackrock"]  # not computed
        assert all(io in endings[x.lower()] for x in listed), io


def test_neo_never_unpickles(tmp_path):
    (tmp_path / "a.pkl").write_bytes(NOISE)
    with pytest.raises(UsageError, match="no format 'Pickle'"):
        xdims.open(tmp_path / "a.pkl", io="Pickle")


def test_probing_imports_no_neo_and_the_error_names_the_extra(tmp_path):
    (tmp_path / "a.xyz").write_bytes(NOISE)
    path, _ = neo_writers.PULSES["Spike2"](tmp_path, 0)
    code = f"""
import sys, pytest, xdims
with pytest.raises(xdims.FormatError, match="unknown"):
    xdims.open({str(tmp_path / "a.xyz")!r})
assert "neo" not in sys.modules
sys.modules["neo"] = None
with pytest.raises(ImportError, match=r"xdims\\[neo]"):
    xdims.open({str(path)!r})
"""
    subprocess.run([sys.executable, "-c", code], check=True)
