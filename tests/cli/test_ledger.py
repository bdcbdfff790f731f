"""When `convert` skips a file, and when it may replace an output."""

import json
import os
import shutil
from pathlib import Path

import edfio
import h5py
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from xdims.cli.main import main


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()


def convert(*more, out="out"):
    return CliRunner().invoke(main, ["convert", "raw", out, *more]).output


def test_the_target_of_a_link_counts():
    with h5py.File("raw/a.h5", "w") as file:
        file["x"] = h5py.ExternalLink("values.bin", "x")
    for number in (1, 2):
        with h5py.File("raw/values.bin", "w") as file:
            file["x"] = np.full(3 * number, number)
        assert "1 converted" in convert("--pattern", "{name}.h5")
        assert "1 skipped" in convert("--pattern", "{name}.h5")
        assert xdims.open("out/a.zarr").x.values.tolist() == [number] * 3 * number


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
@pytest.mark.parametrize(
    ("folder", "main_file", "other"),
    [
        ("open_ephys_binary/experiment1/recording1", "structure.oebin", "continuous.dat"),
        ("open_ephys_legacy", "structure.openephys", "*_CH7.continuous"),
    ],
)
def test_the_files_that_a_header_stands_for_count(field, folder, main_file, other):
    shutil.copytree(field / "recordings" / folder, "raw/a", copy_function=shutil.copyfile)
    os.chmod("raw/a", 0o755)
    flags, out = ("--pattern", f"{{name}}/{main_file}"), "raw/a/out"
    assert "1 converted" in convert(*flags, out=out)
    assert "1 skipped" in convert(*flags, out=out)
    Path("raw/a/notes.txt").write_text("none of its files")
    assert "1 skipped" in convert(*flags, out=out)
    os.utime(next(Path("raw").rglob(other)), (0, 0))
    assert "1 converted" in convert(*flags, out=out)


@pytest.mark.parametrize("suffix", [".xml", ".XML"])
def test_a_sidecar_that_appears_beside_a_lone_file_counts(suffix):
    Path("raw/a.csv").write_text("x\n1\n2\n")
    flags = "--pattern", "{name}.csv"
    assert "1 converted" in convert(*flags)
    Path(f"raw/a{suffix}").write_text("<parameters/>")
    assert "1 converted" in convert(*flags)
    assert "1 skipped" in convert(*flags)


def test_a_sidecar_that_appears_above_a_recording_counts():
    (folder := Path("raw/sub-1/eeg")).mkdir(parents=True)
    Path("raw/dataset_description.json").write_text("{}")
    signal = edfio.EdfSignal(np.sin(np.arange(200)), 100, label="A1", physical_dimension="uV")
    edfio.Edf([signal]).write(folder / "sub-1_task-a_eeg.edf")
    flags = "--pattern", "{subject}/eeg/*.edf"
    assert "1 converted" in convert(*flags)
    assert "1 skipped" in convert(*flags)
    Path("raw/task-a_events.tsv").write_text("onset\tduration\n0.5\t0\n")
    assert "1 converted" in convert(*flags)
    assert xdims.open("out/sub-1.zarr").onset.values.tolist() == [0.5]


def test_records_that_name_no_other_files_are_completed():
    np.savez("raw/alone.npz", x=np.arange(3))
    with h5py.File("raw/linked.h5", "w") as file, h5py.File("raw/values.bin", "w") as values:
        values["x"], file["x"] = np.ones(3), h5py.ExternalLink("values.bin", "x")
    command = ["convert", "raw/alone.npz", "raw/linked.h5", "out"]
    CliRunner().invoke(main, command)
    for record in Path("out/.xdims-converted").iterdir():
        content = json.loads(record.read_text())
        record.write_text(json.dumps({key: content[key] for key in ("origin", "input", "output")}))
    assert "1 converted, 1 skipped" in CliRunner().invoke(main, command).output
    xdims.save(xr.Dataset({"fit": 1.5}), "out/alone.zarr", group="results")
    assert "0 converted, 2 skipped" in CliRunner().invoke(main, command).output


def test_a_warning_comes_with_the_conversion_and_not_with_the_skip():
    with h5py.File("raw/sub-1.h5", "w") as file:
        file["x"], file["gone"] = np.ones(3), h5py.SoftLink("/nowhere")
    assert convert().count("sub-1.h5: left out") == 1
    assert "left out" not in convert()


def test_added_groups_are_erased_only_on_request():
    np.savez("raw/a.npz", x=np.arange(3))
    convert()
    xdims.save(xr.Dataset({"fit": 1.5}), "out/a.zarr", group="results/day")
    assert "1 skipped" in convert()
    assert "1 skipped" in convert("--overwrite")
    np.savez("raw/a.npz", x=np.arange(4))
    assert "added to it: results. Move it away" in convert()
    assert xdims.open("out/a.zarr", "results/day").fit == 1.5
    assert "1 converted" in convert("--overwrite")
    assert xdims.open("out/a.zarr").x.size == 4
