import contextlib
import os
import socket

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from xdims.cli.main import main

HOW = {"pattern": "{animal}/{day}/session.mat", "schema": "clicks_session"}
NAMES = ["ada_10", "ada_007", "bo_007"]


def test_folders_globs_and_lists(study):
    for sources in (study, f"{study}/*/*/*.mat", sorted(study.rglob("*.mat"))):
        assert sorted(xdims.open_many(sources, **HOW).children) == sorted(NAMES)
    assert len(xdims.open_many(f"{study}/ada/{{day}}/*.mat").children) == 2
    assert "bo_007_session" in xdims.open_many(study).children
    with pytest.raises(FileNotFoundError, match="found no files that fit"):
        xdims.open_many(study, pattern="{animal}.nwb")


def test_nodes_equal_single_files_but_hold_no_large_array(study):
    node = xdims.open_many(study, **HOW)["bo_007"].to_dataset()
    assert node.spike_times_flat.chunks
    assert (node.attrs["day"], node.day) == ("007", "007")
    single = xdims.open(study / "bo/007/session.mat", schema="clicks_session")
    xr.testing.assert_equal(node.drop_vars(["animal", "day"]).compute(), single)
    os.utime(study / "bo/007/session.mat", (0, 0))
    with pytest.raises(xdims.FormatError, match="Open it again"):
        node.compute()


@pytest.mark.parametrize("name", ["spikes.clusters.npy", "draft.npy", "#2025-01-01#/draft.npy"])
def test_a_folder_that_is_sorted_anew_is_never_mixed_in(tmp_path, name):
    """Its clusters are written in place, renamed over the old ones, or added as a revision."""
    (folder := tmp_path / "a").mkdir()
    spikes = np.arange(20_000)
    np.save(folder / "spikes.times.npy", spikes / 1e3)
    np.save(folder / "spikes.clusters.npy", spikes % 2)
    kept, stale = (xdims.open_many(tmp_path)["a"].to_dataset() for _ in range(2))
    (folder / "notes.txt").write_text("none of its files")
    np.testing.assert_array_equal(kept.xd.rows("spike_times")[0], spikes[::2] / 1e3)
    (file := folder / name).parent.mkdir(exist_ok=True)
    np.save(file, (spikes >= 10_000).astype("i2"))
    file.replace(file.with_name("spikes.clusters.npy"))
    with pytest.raises(xdims.FormatError, match="Open it again"):
        stale.compute()


def test_list_select_map_and_pool(study):
    tree = xdims.open_many(study, **HOW)
    assert xdims.list_sessions(tree).loc["bo_007", ["animal", "n_unit"]].tolist() == ["bo", 8]
    assert list(xdims.select_sessions(tree, lambda s: s.day == "007", animal=["ada"])) == [
        "ada_007"
    ]
    assert xdims.list_sessions(xdims.select_sessions(tree, animal="cy")).empty
    counts = xdims.map_sessions(tree, xdims.bin_spikes, "clicks_on", (0, 1), bin_size=0.5)
    pooled = xdims.concat_trials(counts)
    assert (pooled.sizes["unit"], (pooled.animal == "ada").sum()) == (24, 120)
    with pytest.raises(xdims.XdimsError, match="session ada_.*'go'"):
        xdims.map_sessions(tree, xdims.bin_spikes, "go", (0, 1), 0.5)


def test_bad_files(study):
    (study / "ada/10/session.mat").write_bytes(b"broken")
    with pytest.raises(xdims.FormatError, match="(?s)1 of 3.*errors='warn'.*10.session.mat: "):
        xdims.open_many(study, **HOW)
    with pytest.warns(xdims.XdimsWarning, match="(?s)left out.*10.session.mat"):
        tree = xdims.open_many(study, **HOW, errors="warn")
    assert (len(tree.children), len(tree.attrs["failed"])) == (2, 1)


def test_names_stay_inside_and_apart(tmp_path):
    for name in ("..x.csv", "a.x.csv", "A.X.tsv"):
        (tmp_path / name).write_text("v\n1\n")
    tree = xdims.open_many(list(tmp_path.iterdir()), pattern="{name}.x.*")
    assert sorted(name.lower() for name in tree.children) == ["_", "a", "a_2"]


def test_convert_skips_what_is_unchanged(study):
    out = study / "stores"

    def run(*more):
        command = ["convert", str(study), str(out), "--pattern", HOW["pattern"], *more]
        result = CliRunner().invoke(main, command)
        return result.exit_code, result.stdout.partition(". ")[0], result.stderr

    assert run() == (0, "3 converted, 0 skipped as unchanged, 0 failed", "")
    assert xdims.open(out / "ada_10.zarr").animal == "ada"
    os.utime(study / "bo/007/session.mat", (0, 0))
    assert run()[1] == "1 converted, 2 skipped as unchanged, 0 failed"
    assert run("--schema", "clicks_session")[1].startswith("3 converted")
    (study / "ada/10/session.mat").write_bytes(b"broken")
    xdims.save(xr.Dataset({"mine": 1}), out / "bo_007.zarr", overwrite=True)
    code, summary, errors = run()
    assert (code, summary) == (1, "1 converted, 0 skipped as unchanged, 2 failed")
    assert "session.mat: it has no MAT-file header" in errors
    assert "--overwrite" in errors


@pytest.mark.parametrize("parallel", [[], ["--workers", "2"]])
def test_convert_in_parallel(tmp_path, parallel):
    for i in range(7):
        (tmp_path / f"{i}.csv").write_text(f"v\n{i}\n")
    command = ["convert", f"{tmp_path}/*.csv", f"{tmp_path}/out", "--to", "nc", *parallel]
    with socket.socket() as rival:
        with contextlib.suppress(OSError):
            rival.bind(("127.0.0.1", 8787))  # as another cluster of dask's would
            rival.listen()
        result = CliRunner().invoke(main, command)
    assert (result.stdout[:11], result.stderr) == ("7 converted", "")
    assert xdims.open(tmp_path / "out/6.nc").v == 6
