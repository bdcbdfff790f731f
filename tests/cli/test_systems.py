"""Moved folders, and simulations of what Windows and macOS do."""

import io
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from xdims.cli import main as commands

STORED, TYPED = "Zoe\u0308", "Zo\u00eb"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for animal in (STORED, "Max"):
        Path("study/raw", animal).mkdir(parents=True)
        np.savez(f"study/raw/{animal}/s.npz", x=np.arange(3))


def convert(*arguments):
    """How many were converted, skipped and failed."""
    summary = CliRunner().invoke(commands.main, ["convert", *arguments]).stdout
    return [int(part.split()[0]) for part in summary.split(", ")[:3]]


@pytest.mark.parametrize(
    ("old", "new", "raw", "out"),
    [
        ("study", "b", "b/raw", "b/out"),
        ("study/raw", "study/b", "study/b", "study/out"),
        ("study/out", "b", "study/raw", "b"),
    ],
)
def test_convert_resumes_after_a_rename(old, new, raw, out):
    assert convert("study/raw", "study/out") == [2, 0, 0]
    os.rename(old, new)
    assert convert(raw, out) == [0, 2, 0]
    np.savez(f"{raw}/Max/s.npz", x=np.arange(4))
    assert convert(raw, out) == [1, 1, 0]


def test_another_source_of_the_same_size_and_time_is_not_taken_for_done():
    convert("study/raw", "out")
    shutil.copytree("study/raw", "other")
    assert convert("other", "out") == [0, 0, 2]


def test_finders_files_are_no_sessions_and_no_change():
    convert("study/raw", "out")
    for name in ("out/Max_s.zarr/.DS_Store", "out/Max_s.zarr/x/._c", "study/raw/Max/._s.npz"):
        Path(name).write_bytes(bytes.fromhex("0005160700020000"))
    Path("study/raw/Max/Icon\r").touch()
    assert convert("study/raw", "out") == [0, 2, 0]
    assert convert("study/raw/*/*", "out") == [0, 2, 0]
    assert len(xdims.open_many(Path("study/raw").glob("*/*")).children) == 2


def test_a_pattern_with_backslashes():
    tree = xdims.open_many("study", pattern=r".\raw\{animal}\*.npz")
    assert list(tree.children) == ["Max", TYPED]


@pytest.mark.parametrize("name", [STORED, TYPED])
def test_accents_match_however_they_are_stored(name):
    assert len(xdims.open_many("study", pattern=f"{name}/s.npz").children) == 1
    assert len(xdims.open_many(f"study/raw/{name}/*.npz").children) == 1
    tree = xdims.open_many("study", pattern="{animal}/s.npz")
    assert list(xdims.select_sessions(tree, animal=name).children) == [TYPED]


def as_program(monkeypatch, *arguments):
    """What it writes to a pipe on Windows."""
    windows = SimpleNamespace(**{**vars(os), "name": "nt"})
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with monkeypatch.context() as patch:
        patch.setattr(click.core, "os", windows)
        patch.setattr(commands, "os", windows)
        patch.setattr(sys, "argv", ["xdims", *arguments])
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", io.StringIO())
        commands.main(standalone_mode=False)
    return pipe.buffer.getvalue().decode()


def test_windows_expands_sources_and_not_the_pattern(monkeypatch):
    said = as_program(monkeypatch, "convert", "study", "out", "--pattern", "study/raw/*/s.npz")
    assert said.startswith("2 converted")
    assert "x" in as_program(monkeypatch, "infer", "study/raw/M*/s.npz")


def test_a_pipe_with_a_windows_code_page_takes_any_text(monkeypatch):
    xdims.save(xr.Dataset({"z": ("n", [1.0], {"units": "k\u03a9"})}), "a.zarr")
    assert "k\u03a9" in as_program(monkeypatch, "info", "a.zarr")
