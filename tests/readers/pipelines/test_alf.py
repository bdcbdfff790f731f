import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines.alf_writers import SPIKES, TRIALS, WHEEL, inside, write_alf
from xdims.errors import FormatError, XdimsWarning
from xdims.files.source import Source
from xdims.opening import open_whole
from xdims.readers.contract import Evidence
from xdims.readers.pipelines.alf import READERS

OTHER_PROBE = {name: values[:1] for name, values in SPIKES.items()} | {"spikes.clusters": [0]}


@pytest.fixture
def alf(tmp_path):
    return lambda arrays, *group: xdims.open(write_alf(tmp_path, arrays), *group)


def rows(ds, name="spike_times"):
    return [row.tolist() for row in ds.xd.rows(name)]


def test_a_session_goes_into_the_verbs(alf, store):
    ds = alf(TRIALS | WHEEL | SPIKES)
    assert_array_equal(ds.stop_time, [2, 4])
    counts = xdims.bin_spikes(ds, "stimOn_times", (0, 0.5), bin_size=0.5)
    assert_array_equal(counts.squeeze("time").transpose("trial", "unit"), [[1, 0, 1], [0, 0, 1]])
    assert_array_equal(xdims.epoch(ds.position, ds.stimOn_times, (0, 0.2)), [[5, 6], [25, 26]])
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


@pytest.mark.parametrize("dtype", [np.uint32, np.float64])
def test_clusters_are_row_numbers(alf, dtype):
    ds = alf(SPIKES | {"spikes.clusters": np.array([[1], [0], [1], [0]], dtype)})
    assert rows(ds) == [[0.7, 3.9], [0.6, 2.6], []]
    assert rows(ds, "spike_amps") == [[2, 4], [1, 3], []]
    assert_array_equal(ds.depths, [100, 200, 300])


@pytest.mark.parametrize("is_sorted", [True, False])
def test_large_attributes_of_spikes_are_lazy(alf, is_sorted):
    rng = np.random.default_rng(0)
    times, ids = rng.random(70_000), rng.choice([3, 70_000, 9], 70_000)
    times = np.sort(times) if is_sorted else times
    ds = alf({"spikes.times": times, "spikes.clusters": ids, "spikes.amps": -times})
    assert ds.spike_amps_flat.chunks
    assert ds.unit.values.tolist() == [3, 9, 70_000]
    assert rows(ds.sel(unit=[9])) == [sorted(times[ids == 9])]
    assert rows(ds.sel(unit=[9]), "spike_amps") == [sorted(-times[ids == 9], reverse=True)]


@pytest.mark.parametrize(
    ("name", "clock"),
    [
        ("timestamps", [[0, 10], [3, 11.5]]),
        ("timestamps", [[1, 10.5], [2, 11]]),
        ("timestamps", [[0, 10], [1, 10.5], [3, 11.5]]),
        ("timestamps", [[10], [10.5], [11], [11.5]]),
        ("times", [10, 10.5, 11, 11.5]),
    ],
)
def test_the_forms_of_a_clock(alf, name, clock):
    ds = alf({"eye.area": np.ones(4), f"eye.{name}": clock})
    assert_array_equal(ds.time, [10, 10.5, 11, 11.5])
    assert ds.fs == 2


def test_a_suffix_names_another_clock(alf):
    others = {"_ibl_trials.intervals_bpod": [[0.1, 2.1], [2.1, 4.1]]}
    ds = alf(TRIALS | WHEEL | others | {"_ibl_wheel.timestamps_bpod": [[0, 7.0], [40, 11.0]]})
    pulses = np.array([0.1, 0.5, 1.7, 3.0])
    moved = xdims.sync(ds, pulses, pulses + 10)
    assert_allclose([moved.time[0], moved.stimOn_times[0], moved.intervals[1, 1]], [10, 10.5, 14])
    assert_allclose([moved.intervals_bpod[0, 0], moved.timestamps_bpod[10]], [0.1, 8])


def test_namespaces_that_hold_one_attribute(alf):
    with pytest.warns(XdimsWarning, match="lab_choice is from _lab_trials.choice.npy"):
        ds = alf(TRIALS | {"_lab_trials.choice": [0, 0], "trials.stimOn_times": [0.5, 2.5]})
    assert_array_equal(
        [ds.ibl_choice, ds.lab_choice, ds.stimOn_times], [[-1, 1], [0, 0], [0.5, 2.5]]
    )


def test_namespaces_with_clocks_of_their_own(alf):
    arrays = TRIALS | WHEEL | {"_lab_wheel.position": [5, 6], "_lab_wheel.timestamps": [1, 2.5]}
    assert dict(alf(arrays, "_lab_wheel").position.to_series()) == {1: 5, 2.5: 6}
    assert alf(arrays, "_ibl_wheel").sizes["time"] == 41


def test_tables(alf, tmp_path):
    table = {"intervals_0": [0.0, 2], "intervals_1": [1.0, 3], "goCue_times": [0.5, 2.5]}
    pd.DataFrame(table).to_parquet(tmp_path / "_ibl_trials.table.pqt")
    pd.DataFrame({"amp": [1, 2, 3], "label": 1}).to_parquet(tmp_path / "clusters.metrics.pqt")
    (tmp_path / "clusters.uuids.csv").write_text("uuids\nab\ncd\nef\n")
    (tmp_path / "trials.reward.tsv").write_text("1.5\n3\n")
    (tmp_path / "trials.reward.metadata.json").write_text("{}")
    (tmp_path / "._trials.choice.npy").write_text("litter")
    ds = alf(SPIKES)
    assert_array_equal([ds.start_time, ds.stop_time, ds.reward], [[0, 2], [1, 3], [1.5, 3]])
    assert ds.goCue_times.units == "s"
    assert (ds["metrics.amp"][2], ds.uuids[2]) == (3, "ef")


def test_extra_parts_are_joined_in_order(alf):
    ds = alf({"licks.times.b": [3.0], "licks.times.a": [1.0, 2.0]})
    assert (ds.times.dims, ds.times.values.tolist()) == (("event",), [1, 2, 3])


def test_each_file_comes_from_its_last_revision(alf):
    revisions = {
        "#2021-01-01#/_ibl_trials.choice": [2, 2],
        "#2021-01-01#/_ibl_trials.stimOn_times": [0.6, 2.6],
        "#2021-01-01a#/_ibl_trials.choice": [3, 3],
    }
    with pytest.warns(XdimsWarning, match="last revision.*#2021-01-01a#/_ibl_trials.choice"):
        ds = alf(TRIALS | revisions)
    assert_array_equal([ds.choice, ds.stimOn_times, ds.stop_time], [[3, 3], [0.6, 2.6], [2, 4]])
    assert len(ds.attrs["revised"]) == 2


def test_probes_keep_their_clusters_apart(alf, tmp_path):
    probes = inside("probe00", SPIKES) | inside("probe01/sorter", OTHER_PROBE)
    ds = alf(inside("alf", TRIALS | probes) | {"raw_data/_rig_sync.times": [1.0]})
    assert rows(ds) == [[0.7, 3.9], [], [0.6, 2.6], [0.6]]
    assert_array_equal([ds.unit, ds.cluster_id], [[0, 1, 2, 3], [0, 1, 2, 0]])
    assert ds.collection.values.tolist() == ["alf/probe00"] * 3 + ["alf/probe01/sorter"]
    one = xdims.open(tmp_path, "probe01")
    assert (rows(one), one.sizes["trial"]) == ([[0.6]], 2)
    assert rows(xdims.open_tree(tmp_path)["alf/probe00/units"].to_dataset()) == rows(ds)[:3]


def test_columns_that_one_probe_lacks(alf):
    probes = inside("a", SPIKES | {"clusters.snr": [1, 2, 3]}) | inside("b", OTHER_PROBE)
    with pytest.warns(XdimsWarning, match="left out: snr"):
        assert alf(probes).sizes["unit"] == 4


def test_two_sortings_of_a_probe_are_not_pooled(alf):
    with pytest.warns(XdimsWarning, match="left out.*probe00/new/units"):
        ds = alf(TRIALS | inside("probe00", SPIKES | inside("new", SPIKES)))
    assert "unit" not in ds.dims


def test_several_series_are_groups(alf, tmp_path):
    assert isinstance(open_whole(write_alf(tmp_path, TRIALS | WHEEL | SPIKES)), xr.Dataset)
    with pytest.warns(XdimsWarning, match="groups are left out"):
        ds = alf({"eye.area": [1, 2], "eye.times": [0.0, 1.0]})
    assert sorted(ds.attrs["groups"]) == ["eye", "wheel"]
    assert {"area", "choice", "depths"} <= set(xdims.open(tmp_path, "eye").variables)
    assert set(open_whole(tmp_path).children) == {"eye", "wheel", "trials", "units"}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"wheel.position": [1, 2]}, "wheel: it has no times"),
        ({"wheel.timestamps": [[0, 1], [5, 2]]}, "no rows beside wheel.timestamps.npy"),
        (WHEEL | {"_ibl_wheel.speed": [1]}, "position.npy has 41 rows, but .*speed.npy has 1"),
        (WHEEL | {"_ibl_wheel.timestamps": [[4, 1], [0, 2]]}, "rising samples"),
        ({"spikes.times": [1.0]}, "gives no units"),
        (SPIKES | {"spikes.clusters": [0, -1, 0, 0]}, "must hold row numbers"),
        (SPIKES | {"clusters.depths": [1, 2]}, "refers to row 2, but the clusters files have 2"),
    ],
)
def test_the_rest_opens_beside_an_incomplete_object(alf, arrays, message):
    with pytest.warns(XdimsWarning, match=message):
        assert_array_equal(alf(TRIALS | arrays).choice, [-1, 1])


def test_a_broken_object_is_an_error_if_it_is_all_that_is_asked_for(alf):
    message = "choice.npy has 1 rows, but .*intervals.npy has 2"
    with pytest.raises(FormatError, match=message):
        alf(TRIALS | {"_ibl_trials.choice": [1]})
    with pytest.warns(XdimsWarning), pytest.raises(FormatError, match=message):
        alf(WHEEL, "trials")


def test_unreadable_files_are_named(alf, tmp_path):
    (tmp_path / "trials.reward.npy").touch()
    (tmp_path / "eye.raw.mp4").write_text("video")
    with pytest.warns(XdimsWarning, match="left out.*trials.reward.npy.*eye.raw.mp4") as caught:
        assert "choice" in alf(TRIALS)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arrays", "evidence"),
    [
        (inside("alf/probe00", SPIKES), Evidence.CERTAIN),
        (inside("#v1#", TRIALS), Evidence.CERTAIN),
        ({"_spikeglx_sync.times": [1.0]}, Evidence.PLAUSIBLE),
        ({"run1.imec0": [1.0]}, Evidence.NONE),
        (inside("day1", TRIALS) | inside("day2", TRIALS), Evidence.NONE),
        (inside("day1/alf", TRIALS), Evidence.NONE),
    ],
)
def test_which_folders_are_a_session(tmp_path, arrays, evidence):
    assert READERS[0].probe(Source.at(write_alf(tmp_path, arrays))) == evidence


def test_a_phy_folder_stays_one(alf, tmp_path):
    (tmp_path / "params.py").write_text("sample_rate = 10.0\n")
    assert rows(alf(SPIKES | {"spike_times": [5, 10], "spike_clusters": [4, 4]})) == [[0.5, 1]]


def test_a_real_session(field, store):
    folder = field / "pipelines/alf"
    ds = xdims.open(folder)
    assert (ds.sizes["trial"], ds.sizes["time"]) == (30, 3433)
    for path in folder.iterdir():
        name = path.name.split(".")[1]
        assert_array_equal(ds["time" if name == "times" else name], np.load(path))
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)


def test_copies_under_two_uuids_are_no_parts(alf):
    tags = [f".{digit * 8}-0000-0000-0000-{digit * 12}" for digit in "ab"]
    spikes = {"spikes.times": [1.0, 2, 3], "spikes.clusters": [0, 1, 1]}
    with pytest.warns(XdimsWarning, match="several UUIDs"):
        ds = alf({name + tag: x for name, x in spikes.items() for tag in tags})
    assert rows(ds) == [[1], [2, 3]]


def test_parts_whose_numbers_are_not_padded_are_doubted(alf):
    parts = {f"wheel.position.part{i}": [float(i)] for i in range(1, 12)}
    with pytest.warns(XdimsWarning, match="10 comes before 2"):
        alf(parts | {"wheel.timestamps": np.arange(11) / 10})
