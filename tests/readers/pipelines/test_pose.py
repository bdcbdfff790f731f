import itertools

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines import pose_writers as writers
from tests.readers.pipelines.pose_writers import SCORES, TRACKS, dlc_table
from xdims.readers.pipelines.pose import suits

nan = np.nan


def pose(path, *group, **options):
    return xdims.open(path, *group, schema="pose", **options)


@pytest.fixture
def csv(tmp_path):
    def write(table, name="video.csv"):
        table.to_csv(tmp_path / name)
        return tmp_path / name

    return write


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("key", ["df_with_missing", "tracks", "df"])
def test_deeplabcut_layouts_and_unique_body_parts(tmp_path, layout, key):
    table = dlc_table([("w", "snout"), ("w", "ear"), ("b", "snout"), ("single", "feeder")])
    table.to_hdf(tmp_path / "a.h5", key=key, format=layout)
    ds = pose(tmp_path / "a.h5")
    assert ds.position.dims == ("time", "individual", "keypoint", "space")
    assert ds.keypoint.values.tolist() == ["snout", "ear", "feeder"]
    assert "time" not in ds.coords
    assert ds.position.sel(individual="w", keypoint="feeder").isnull().all()
    for (_, who, part, space), column in table.items():
        one = ds.sel(individual=who, keypoint=part)
        found = one.likelihood if space == "likelihood" else one.position.sel(space=space)
        assert_array_equal(found, column)


def test_deeplabcut_points_that_were_not_found(csv):
    table = dlc_table([("nose",)], 6)
    table[:] = [[nan, nan, 1], [-1, -1, -1], [0, 0, 0], [0, 0, 0.9], [-1, -1, 0.5], [3, 0, 0]]
    ds = pose(path := csv(table)).squeeze("keypoint")
    assert_array_equal(ds.position, [*[[nan, nan]] * 3, [0, 0], [-1, -1], [3, 0]])
    assert_array_equal(ds.likelihood, [nan, nan, 0, 0.9, 0.5, 0])
    assert_array_equal(xdims.open(path).position[:, 0], table.iloc[:, :2])


def test_other_coords_are_no_axes_of_space(csv):
    table = dlc_table(coords=("x", "y", "likelihood", "x_var"))
    ds = pose(csv(table))
    assert ds.space.values.tolist() == ["x", "y"]
    assert_array_equal(ds.x_var.sel(keypoint="nose"), table["DLC_net", "nose", "x_var"])
    assert pose(csv(dlc_table(coords="xyz"))).position.attrs == {}


def test_lightning_pose_set_column(tmp_path):
    ds = xdims.open(writers.lightning_pose(tmp_path)[0])
    assert ds.keypoint.values.tolist() == ["tail", "nose"]
    assert ds["set"].values.tolist() == ["train", "validation", "train"]
    assert_array_equal(ds.position.sel(keypoint="nose"), dlc_table(n=3).iloc[:, 3:5])


def test_frames_keep_their_place_in_the_video(csv):
    ds = pose(csv(dlc_table().iloc[[10, 11, 12, 20]]), fs=10)
    assert_array_equal(ds.time, [1, 1.1, 1.2, 2])
    assert (ds.fs, ds.time.units) == (10, "s")


def test_timestamps(csv, tmp_path):
    path, times = csv(dlc_table(n=3)), np.array([5, 5.25, 6])
    np.save(tmp_path / "t.npy", times[:, None])
    np.savetxt(tmp_path / "t.txt", times)
    (tmp_path / "t.csv").write_text("frame,time (ms)\n0,5000\n1,5250\n2,6000\n")
    in_ms = xr.DataArray(times * 1000, attrs={"units": "ms"})
    for given in (times, list(times), in_ms, *(tmp_path / f"t.{x}" for x in ("npy", "txt", "csv"))):
        assert_array_equal(pose(path, timestamps=given).time, times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timestamps": [0, 1]}, "position has 3 frames, but timestamps= has 2"),
        ({"timestamps": [0, 2, 1]}, "backwards"),
        ({"timestamps": np.ones((3, 2))}, "one time for each frame"),
        ({"timestamps": [0, 1, 2], "fs": 1}, "one of them"),
        ({"fs": 0}, "positive"),
    ],
)
def test_bad_clocks(csv, options, message):
    with pytest.raises(xdims.XdimsError, match=message):
        pose(csv(dlc_table(n=3)), **options)


@pytest.mark.parametrize("order", [None, *list(itertools.permutations(writers.AXES))[::5]])
def test_sleap_axis_order(tmp_path, order, no_compute):
    with no_compute():
        ds = pose(writers.sleap(tmp_path, order)[0])
    assert_array_equal(ds.position, TRACKS)
    assert_array_equal(ds.likelihood, SCORES)
    assert_array_equal(ds.position.sel(individual="female", keypoint="tail"), TRACKS[:, 1, 0])


def test_sleap_without_tracking_or_scores(tmp_path):
    ds = pose(writers.sleap(tmp_path, tracks=TRACKS[:, :1], scores=None, names=())[0])
    assert_array_equal(ds.position.sel(individual="track_0"), TRACKS[:, 0])
    assert "likelihood" not in ds


def test_sleap_point_placed_by_hand(tmp_path):
    assert_array_equal(pose(writers.sleap(tmp_path, scores=SCORES * nan)[0]).position, TRACKS)


def test_sleap_parts_that_disagree(tmp_path):
    with pytest.raises(xdims.FormatError, match="tracks has 2 tracks, but track_names has 3"):
        pose(writers.sleap(tmp_path, names="abc")[0])
    with pytest.raises(xdims.FormatError, match="tracks has 2 frames, but point_scores has 1"):
        pose(path := writers.sleap(tmp_path, scores=SCORES[:1])[0])
    with h5py.File(path, "a") as file:
        file["tracks"].attrs["dims"] = '["frame", "camera", "node", "xy"]'
    with pytest.raises(xdims.FormatError, match="camera"):
        pose(path)


def test_sleap_csv(tmp_path):
    ds = pose(writers.sleap_csv(tmp_path)[0], fs=2).sel(keypoint="head")
    assert_array_equal(ds.time, [0, 0.5, 1])
    assert_array_equal(ds.position.sel(individual="b"), [[1, 2], [nan, nan], [5, 6]])
    assert_array_equal(ds.likelihood.sel(individual="a"), [1.1, nan, nan])
    untracked = [",0,1,1,2,1", ",1,1,3,4,1"]
    assert pose(writers.sleap_csv(tmp_path, untracked)[0]).individual == "track_0"
    with pytest.raises(xdims.FormatError, match="frame 0 has several instances"):
        pose(writers.sleap_csv(tmp_path, untracked * 2)[0])


def test_anipose(tmp_path):
    ds, table = pose(path := writers.anipose(tmp_path)[0], fs=2), pd.read_csv(path)
    assert ds.keypoint.values.tolist() == ["left_paw_x", "center"]
    assert set(ds.data_vars) == {"position", "likelihood", "error", "ncams"}
    center = ds.sel(keypoint="center")
    assert_array_equal(center.position, table[["center_x", "center_y", "center_z"]])
    assert_array_equal(center.likelihood, table.center_score)
    assert (ds.attrs["center"], ds.time[-1]) == ([5, 6, 7], 1.5)


def test_ndx_pose(tmp_path):
    ds = pose(path := writers.ndx_pose(tmp_path)[0])
    assert ds.keypoint.values.tolist() == ["tail", "head"]
    assert_array_equal(ds.position, TRACKS[:, 0])
    assert_array_equal(ds.likelihood, SCORES[:, 0])
    assert (ds.time.values.tolist(), ds.stop_time, ds.position.units) == ([5, 5.5], 6, "pixels")
    assert_array_equal(pose(path, "head").position, TRACKS[:, 0, 1:])
    assert_array_equal(pose(path, fs=10).time, [0, 0.1])


def test_ndx_pose_asks_where_it_cannot_join(tmp_path):
    with pytest.raises(xdims.XdimsError, match="processing/a, processing/b"):
        pose(path := writers.ndx_pose(tmp_path, homes="ab")[0])
    assert_array_equal(pose(path, "b").position, TRACKS[:, 1])
    with pytest.raises(xdims.FormatError, match="differ in their clock"):
        pose(writers.ndx_pose(tmp_path, lag=0.1)[0])


def test_a_folder_of_several_results(csv, tmp_path):
    csv(dlc_table(n=3), "a.csv")
    csv(dlc_table(n=4), "b.csv")
    csv(pd.DataFrame({"weight": [20.5]}), "notes.csv")
    with pytest.raises(xdims.FormatError, match="a, b. Open one"):
        xdims.open(tmp_path)
    assert xdims.open(tmp_path, "b.csv").sizes["time"] == 4
    assert list(xdims.open_tree(tmp_path).children) == ["a", "b"]


def test_another_table_is_refused(csv):
    with pytest.raises(xdims.SchemaError, match="no output of DeepLabCut"):
        pose(csv(pd.DataFrame({"weight": [20.5, 21]})))


@pytest.mark.parametrize("write", writers.OUTPUTS.values())
def test_results_are_final_and_survive_stores(tmp_path, write, store):
    (folder := tmp_path / "output").mkdir()
    path, options, _ = write(folder)
    ds = xdims.open(path, **options)
    assert not suits(ds)
    xdims.save(ds, store)
    xr.testing.assert_identical(pose(store), ds)
    if "schema" in options:
        assert any(suits(node.to_dataset()) for node in xdims.open_tree(path).subtree)


def test_verbs(csv):
    table = dlc_table()
    table["DLC_net", "nose", "x"] = np.repeat([1.0, 3.0], 20)
    ds = pose(csv(table), fs=10)
    nose = ds.position.sel(keypoint="nose")
    curves = xdims.tuning_curves([np.array([0.5, 2.5, 3, 3.5])], nose, [[0, 2, 4], [0, 1]])
    assert_allclose(curves.values.ravel(), [0.5, 1.5])
    assert_array_equal(xdims.epoch(nose, [2.0], (-0.1, 0.1)).sel(space="x").squeeze(), [1, 3])
    assert_allclose(xdims.sync(ds, [0, 1, 3], [10, 11, 13]).time, ds.time + 10)


@pytest.mark.parametrize(
    ("name", "sizes", "total"),
    [
        ("deeplabcut_single", (100, 14, 2), 428669.1427),
        ("deeplabcut_two_animals", (100, 2, 14, 2), 611762.363),
    ],
)
def test_public_deeplabcut_folders(field, name, sizes, total):
    with pytest.warns(xdims.XdimsWarning, match="left out.*csv_table"):
        ds = xdims.open(folder := field / "pipelines" / name)
    assert ds.position.shape == sizes
    assert_allclose(ds.position.sel(space="x").sum(), total, rtol=1e-9)
    assert not (ds.position == 0).all("space").any()
    assert pose(next(folder.glob("*.csv"))).sizes["time"] == 97


def test_public_sleap_folder(field):
    position = xdims.open(field / "pipelines/sleap").position
    assert position.shape == (101, 1, 14, 2)
    assert_allclose(position.sel(space="x").sum(), 393458.7142, rtol=1e-9)


def test_public_lightning_pose_folder(field):
    (stamps,) = (folder := field / "pipelines/lightning_pose").glob("*.npy")
    assert "time" not in xdims.open(folder).coords
    ds = xdims.open(folder, timestamps=stamps)
    assert ds.position.shape == (1000, 2, 2)
    assert_array_equal(ds.time, np.load(stamps))


def test_public_ndx_pose_file(samples):
    ds = pose(path := samples / "nwb/dlc_ndx_pose.nwb")
    assert ds.position.shape == (2330, 4, 2)
    with h5py.File(path) as file:
        for key in ds.keypoint.values:
            series = file[f"processing/behavior/PoseEstimation/{key}"]
            assert_array_equal(ds.position.sel(keypoint=key), series["data"])
            assert_array_equal(ds.likelihood.sel(keypoint=key), series["confidence"])
