"""What the reader of every pipeline's output must do."""

import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from tests.readers.pipelines import (
    alf_writers,
    imaging_writers,
    photometry_writers,
    pose_writers,
    sorted_spikes_writers,
    task_events_writers,
)
from xdims.cli.main import main
from xdims.model import ragged

OUTPUTS = alf_writers.OUTPUTS | imaging_writers.OUTPUTS | photometry_writers.OUTPUTS
OUTPUTS |= pose_writers.OUTPUTS | sorted_spikes_writers.OUTPUTS | task_events_writers.OUTPUTS


@pytest.fixture(params=OUTPUTS)
def output(request, tmp_path):
    (folder := tmp_path / "study/a").mkdir(parents=True)
    return OUTPUTS[request.param](folder)


def files(path):
    return sorted(x for x in path.parent.rglob("*") if x.is_file())


def opened(output):
    path, options, _ = output
    return xdims.open(path, **options)


def test_it_is_its_kind_and_nothing_is_written(output):
    path, _, kind = output
    before = [(x, x.read_bytes(), x.stat().st_mtime_ns) for x in files(path)]
    ds = pickle.loads(pickle.dumps(opened(output))).load()
    assert ds.variables
    if kind is not None:
        xdims.validate(ds, kind)
        xr.testing.assert_identical(xdims.coerce(ds, kind), ds)
    assert [(x, x.read_bytes(), x.stat().st_mtime_ns) for x in files(path)] == before


def test_it_survives_the_store(output, store):
    xdims.save(ds := ragged.prune(opened(output)), store)
    xr.testing.assert_identical(xdims.open(store).load(), ds.load())


def test_what_macos_leaves_changes_nothing(output):
    clean = opened(output).load()
    for file in files(output[0]):
        file.with_name(f"._{file.name}").write_bytes(bytes.fromhex("0005160700020000") + bytes(99))
        file.with_name(".DS_Store").write_bytes(bytes(99))
    xr.testing.assert_equal(opened(output).load(), clean)


def test_an_unknown_option_is_an_error(output):
    with pytest.raises(xdims.XdimsError, match="no option 'colour'"):
        xdims.open(output[0], **output[1], colour="red")


def test_replaced_files_are_never_mixed_in(output):
    expected, ds = opened(output).load(), opened(output)
    for file in files(output[0]):
        file.write_bytes(b"something else")
    try:
        found = ds.load().identical(expected)
    except xdims.FormatError as error:
        found = "Open it again" in str(error)
    assert found


def drawn(figure, path):
    """Laying it out and writing it take thrice as long, and are the same for every kind."""
    figure.set_layout_engine("none")
    figure.draw_without_rendering()


def test_the_commands_and_open_many_take_it(output, tmp_path, monkeypatch):
    monkeypatch.setattr("xdims.cli.pictures.save_figure", drawn)
    path, options, kind = output
    flags = ["--schema", options["schema"]] if "schema" in options else []
    picture, store = tmp_path / "a.png", tmp_path / "a.zarr"
    for name, *rest in (["info"], ["plot", "-o", str(picture)], ["convert", str(store)]):
        done = CliRunner().invoke(main, [name, str(path), *rest, *flags])
        assert done.exit_code == 0, done.output
    if flags:
        assert " ".join(flags) in CliRunner().invoke(main, ["info", str(path)]).output
    if path.is_dir() and kind != "pose":  # whose files are sessions by themselves
        shutil.copytree(tmp_path / "study/a", tmp_path / "study/b")
        assert len(xdims.open_many(tmp_path / "study", **options).children) == 2


def test_a_phy_folder_goes_with_a_synced_task(field, tmp_path):
    units, (path, options, _) = xdims.open(field / "pipelines/phy"), OUTPUTS["Bpod"](tmp_path)
    task = xdims.open(path, **options)
    synced = xdims.sync(task, "start_time", task.start_time.values + 100)
    counts = xdims.bin_spikes(units, synced.start_time, (0, 1), 1)
    trains, starts = units.xd.rows("spike_times"), task.start_time.values + 100
    expected = [[((x >= start) & (x < start + 1)).sum() for x in trains] for start in starts]
    assert counts.squeeze("time").values.tolist() == expected


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
def test_the_manuals_recipes_run(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "made").mkdir()
    bpod = OUTPUTS["Bpod"](tmp_path / "made")[0]
    for name, pattern in [
        ("kilosort4", "phy"),
        ("suite2p", "suite2p"),
        ("videoDLC.h5", "deeplabcut_single/*.h5"),
        ("m1.ppd", "pyphotometry/*.ppd"),
    ]:
        Path(name).symlink_to(next((field / "pipelines").glob(pattern)))
    bpod.rename("rat7_session.mat")
    (tmp_path / "session/probe00").mkdir(parents=True)
    np.save("session/trials.stimOn_times.npy", [1.0, 2.0])
    np.save("session/probe00/spikes.times.npy", [1.1, 2.5])
    np.save("session/probe00/spikes.clusters.npy", [0, 0])
    pulses = xdims.open("rat7_session.mat", schema="task_events").start_time.values + 50
    scope = {"xdims": xdims, "cues": [20.0, 40.0], "trial_pulses": pulses}
    page = (Path(__file__).parents[3] / "docs/pipelines.md").read_text(encoding="utf-8")
    for code in re.findall(r"```py\n(.*?)```", page, re.S):
        exec(code, scope)
    assert (scope["counts"].sum(), scope["epochs"].sizes["trial"]) == (2, 127)
