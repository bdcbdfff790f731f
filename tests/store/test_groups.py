"""`save(group=)`. ``XDIMS_KILLS=100`` runs the long campaign."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdims
from tests.store.test_pinned import expected
from xdims.errors import UsageError
from xdims.files import atomic

RAW = xr.Dataset({"x": (("time", "unit"), np.eye(6, 2))}, {"time": np.arange(6.0), "unit": [4, 5]})


def result(number):
    values = np.arange(20_000 + number) / 7 + number
    return xr.Dataset(dict.fromkeys("ab", ("lag", values)), attrs={"number": number})


@pytest.fixture
def path(tmp_path):
    xdims.save(RAW, tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def test_a_group_is_added_and_replaced_alone(path):
    def stamps():
        return {x: x.stat().st_mtime_ns for x in (path / "x").rglob("*")}

    before, opened = stamps(), xdims.open(path)
    xdims.save(opened.mean("time"), path, group="results")
    with pytest.raises(FileExistsError, match="'results' already exists.*overwrite=True"):
        xdims.save(RAW, path, group="results")
    old = xdims.open(path, "results")
    xdims.save(old + 1, path, group="/results", overwrite=True)
    xdims.save(xr.DataTree.from_dict({"b": result(1)}), path, group="deep/er")
    wanted = {"/": RAW, "results": RAW.mean("time") + 1, "deep/er/b": result(1)}
    xr.testing.assert_identical(xdims.open_tree(path).compute(), xr.DataTree.from_dict(wanted))
    xr.testing.assert_equal(xr.open_datatree(path), xr.DataTree.from_dict(wanted))
    xr.testing.assert_identical(opened.compute(), RAW)
    with pytest.raises(xdims.FormatError, match="Open it again"):
        old.compute()
    assert stamps() == before
    assert xdims.verify(path).ok
    assert list(path.parent.iterdir()) == [path]


TRIALS = xr.Dataset(
    coords={"trial": [0, 1, 2, 3], "choice": ("trial", [*"RLRL"]), "fs": 1000.0}, attrs={"rat": "a"}
)


@pytest.mark.parametrize(
    "own",
    [
        xr.Dataset({"rate": ("choice", [30, 20])}, {"choice": ["L", "R"]}),
        xr.Dataset({"rate": ("choice", [30, 20])}),
        xr.Dataset({"rate": 30}, {"choice": "L", "fs": 100.0}),
        xr.Dataset({"choice": ("n", [0.5])}),
    ],
)
def test_a_group_keeps_what_is_named_like_a_label_above_it(store, own):
    xdims.save(xr.DataTree.from_dict({"/": TRIALS, "own": own}), store)
    found = xdims.open(store, "own")
    xr.testing.assert_identical(found.drop_vars({"trial", "fs"} - set(own.variables)), own)


@pytest.mark.parametrize("group", [None, "day"])
@pytest.mark.parametrize("name", ["fit", "units", "a/b"])
def test_an_added_group_never_takes_the_place_of_a_table(tmp_path, group, name):
    xdims.save(TRIALS, path := tmp_path / "a.zarr", group=group)
    fit = xr.Dataset({"fit": ("trial", np.ones(4))}, {"trial": TRIALS.trial}, {"rat": "all"})
    xdims.save(fit, path, group=(key := f"{group}/{name}" if group else name))
    with pytest.warns(xdims.XdimsWarning, match=f"left out.*{key}"):
        found = xdims.open(path, group)
    xr.testing.assert_identical(found, TRIALS.assign_attrs(groups=[key]))


def test_an_added_series_never_takes_the_place_of_the_first(tmp_path):
    xdims.save(xr.DataTree.from_dict({"raw": RAW}), path := tmp_path / "a.zarr")
    xdims.save(RAW + 1, path, group="filtered")
    with pytest.warns(xdims.XdimsWarning, match="left out.*filtered"):
        xr.testing.assert_equal(xdims.open(path), RAW)


def test_a_replaced_group_keeps_its_place_and_a_posterior_does_not_take_it(tmp_path):
    xdims.save(xr.DataTree.from_dict({"raw": RAW, "notes": result(1)}), path := tmp_path / "a.zarr")
    xdims.save(RAW + 1, path, group="raw", overwrite=True)
    xdims.save(xr.Dataset({"mu": (("chain", "draw"), [[0.5]])}), path, group="posterior")
    with pytest.warns(xdims.XdimsWarning, match="left out.*notes, posterior"):
        xr.testing.assert_equal(xdims.open(path), RAW + 1)


def test_a_series_takes_no_trials_of_another_branch(tmp_path):
    def choices(group):
        found = xdims.open(path, group)
        return "".join(found.choice.values) if "choice" in found else None

    own, path = TRIALS.drop_vars("fs"), tmp_path / "a.zarr"
    xdims.save(xr.DataTree.from_dict({"m1/lfp": RAW, "m2/lfp": RAW, "m2/trials": own}), path)
    assert (choices("m1/lfp"), choices("m2/lfp")) == (None, "RLRL")
    xdims.save(own.isel(trial=[1, 0]), path, group="shuffled/trials")
    assert (choices("m1/lfp"), choices("m2/lfp")) == (None, "RLRL")
    xdims.save(xr.DataTree.from_dict({"raw": RAW}), path, overwrite=True)
    xdims.save(own, path, group="shuffled/trials")
    assert choices("raw") is None
    with pytest.warns(xdims.XdimsWarning, match="left out.*shuffled/trials"):
        assert choices(None) is None
    xdims.save(own, path, group="trials")
    assert choices("raw") == "RLRL"
    shutil.rmtree(path)
    xdims.save(xr.DataTree.from_dict({"lfp": RAW, "trials": own}), path, group="day")
    assert choices(None) == "RLRL"


def test_coordinates_above_the_only_group_are_not_lost_silently(store):
    nodes = {"/": xr.Dataset(coords={"onset": ("pulse", [0.5])}), "raw": RAW}
    xdims.save(xr.DataTree.from_dict(nodes), store)
    with pytest.warns(xdims.XdimsWarning, match="from above it: onset. open_tree"):
        xr.testing.assert_equal(xdims.open(store), RAW)


def test_workers_make_one_store_while_reading_it(tmp_path):
    path = tmp_path / "new" / "a.zarr"

    def work(number):
        xdims.save(result(number), path, group=f"rat/{number}")
        assert xdims.open(path, f"rat/{number}").compute().identical(result(number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert sorted(xr.open_datatree(path, consolidated=True)["rat"].children) == [*"01234567"]
    assert xdims.verify(path).ok


def test_version_1_takes_groups(tmp_path):
    shutil.copytree(Path(__file__).parent / "pinned/v1.zarr", path := tmp_path / "a.zarr")
    xdims.save(result(1), path, group="rat 1/day/fit")
    xdims.save(result(2), path, group="stacked", overwrite=True)
    wanted = expected()
    wanted["rat 1/day/fit"], wanted["stacked"] = xr.DataTree(result(1)), xr.DataTree(result(2))
    xr.testing.assert_identical(xdims.open_tree(path).compute(), wanted)
    assert xdims.verify(path).ok


@pytest.mark.parametrize(
    ("group", "ds", "message"),
    [
        ("../up", RAW, "takes a path"),
        ("/", RAW, "takes a path"),
        ("x", RAW, "variable or dim"),
        ("X", RAW, "Use 'X_2'"),
        ("a/b:c", RAW, "Use 'b_c'"),
        ("Thumbs.db", RAW, "Use 'Thumbs.db_2'"),
        ("a", RAW.x.idxmax("time"), "take the place of its time"),
        ("a", RAW.sel(unit=4), "take the place of its unit"),
        ("a", RAW.stack(row=["time", "unit"]), "take the place of its time, unit"),
        ("a/b", RAW.isel(time=[0]), "'time' differs"),
        ("a", RAW.assign_coords(unit=[5, 4]), "'unit' differs"),
    ],
)
def test_what_would_spoil_the_store_is_refused(path, group, ds, message):
    with pytest.raises(UsageError, match=message):
        xdims.save(ds, path, group=group, overwrite=True)
    assert xdims.open_tree(path).compute().identical(xr.DataTree(RAW))


@pytest.mark.parametrize("name", ["a.nc", "a.mat", "a.csv", "memory://a.zarr"])
def test_only_zarr_on_a_disk_takes_groups(tmp_path, name):
    with pytest.raises(UsageError, match="group= needs a Zarr store"):
        xdims.save(RAW, name if ":" in name else tmp_path / name, group="a")


def test_another_programs_store_is_rewritten_first(tmp_path):
    RAW.to_zarr(path := tmp_path / "a.zarr", zarr_format=2)
    with pytest.raises(xdims.FormatError, match="another program"):
        xdims.save(RAW, path, group="a")
    xdims.save(xdims.open_tree(path), path, overwrite=True)
    xdims.save(RAW, path, group="a")


def test_a_turn_that_never_ends_is_named(path, monkeypatch):
    monkeypatch.setattr(atomic, "_TURN_SECONDS", 0)
    with atomic.alone(str(path)), pytest.raises(xdims.XdimsError, match="another save holds"):
        xdims.save(RAW, path, group="a")


#: For each line, a child saves that number's result; the delay, if any, ends in a kill.
SAVER = """
import json, os, signal, sys, time
import numpy as np, xarray as xr, xdims, xdims.store.growing
from xdims.files import atomic

save, rename = xdims.save, os.rename
xr.Variable("x", [0]).to_numpy()  # xarray's late imports, which each child would repeat
for line in sys.stdin:
    store, swap, group, number, delay = json.loads(line)
    values = np.arange(20_000 + number) / 7 + number
    ds = xr.Dataset(dict.fromkeys("ab", ("lag", values)), attrs={"number": number})
    if (child := os.fork()) == 0:
        if swap == "two steps":
            atomic._exchange = lambda *paths: False
        if delay == "mid-swap":
            os.rename = lambda a, b: (rename(a, b), b.endswith("old") and os._exit(1))
        save(ds, store, group=group, overwrite=True)
        os._exit(0)
    if delay not in (0, "mid-swap"):
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    print(os.waitpid(child, 0)[1], flush=True)
"""


@pytest.fixture(scope="module")
def process():
    with subprocess.Popen([sys.executable, "-c", SAVER], stdin=-1, stdout=-1, text=True) as started:
        yield started


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated metadata")
@pytest.mark.filterwarnings("ignore:Object at .xdims-")
@pytest.mark.parametrize("swap", ["one step", "two steps"])
def test_a_kill_loses_nothing(path, process, swap):
    def save(group, number, delay=0):
        print(json.dumps([str(path), swap, group, number, delay]), file=process.stdin, flush=True)
        return process.stdout.readline().strip()

    def numbers():
        ours, theirs = xdims.open_tree(path), xr.open_datatree(path)
        assert ours.to_dataset().identical(RAW)
        assert set(ours.children) == set(theirs.children)
        for name, node in ours.children.items():
            for found in (node, theirs[name]):
                assert found.to_dataset(inherit=False).equals(result(node.attrs["number"]))
        return {name: node.attrs["number"] for name, node in ours.children.items()}

    save("fit", 0)
    start = time.perf_counter()
    save("fit", 0)
    duration, rng, last = time.perf_counter() - start, random.Random(0), numbers()
    for number in range(1, 1 + int(os.environ.get("XDIMS_KILLS", 3))):
        group = "fit" if number % 2 else f"new{number % 10}"
        save(group, number, rng.uniform(0.2, 1.1) * duration)
        found = numbers()
        assert found in (last, last | {group: number})
        last = found
    if swap == "two steps":
        assert save("fit", 500, "mid-swap") != "0"
        assert numbers() == last
    assert save("fit", 7) == "0"
    assert xdims.verify(path).ok
    assert list(path.parent.iterdir()) == [path]


def test_a_folder_that_is_no_group_is_never_replaced(tmp_path):
    xdims.save(result(0), path := tmp_path / "a.zarr", group="a")
    (path / "figures").mkdir()
    (path / "figures/notes.txt").write_text("mine")
    with pytest.raises(xdims.XdimsError, match="no group"):
        xdims.save(result(1), path, group="figures", overwrite=True)
    assert (path / "figures/notes.txt").read_text() == "mine"


def test_adding_a_group_hides_no_damage_to_another(tmp_path):
    xdims.save(result(0), path := tmp_path / "a.zarr", group="a")
    (path / "a/zarr.json").unlink()
    with pytest.raises(xdims.FormatError, match="group 'a' is missing"):
        xdims.save(result(1), path, group="b")
    xdims.save(result(2), path, group="a", overwrite=True)
    xdims.save(result(1), path, group="b")
    assert set(xdims.open_tree(path).children) == {"a", "b"}


def test_labels_that_another_program_made_longer_are_whole(tmp_path):
    import zarr

    xdims.save(xr.Dataset(coords={"ch": ["C3", "C4"]}), path := tmp_path / "a.zarr")
    zarr.open_array(path / "ch")[:] = np.array(["Fp1", "Fp2"])
    assert xdims.open(path).ch.values.tolist() == ["Fp1", "Fp2"]
