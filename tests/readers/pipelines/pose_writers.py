"""Small simulated outputs of pose trackers."""

import datetime as dt
import json

import h5py
import numpy as np
import pandas as pd
import pynwb

#: On (frame, track, node, xy). Its lengths are all 2, so only the format can name the axes.
TRACKS = np.arange(16.0).reshape(2, 2, 2, 2) + 1
SCORES = np.arange(8.0).reshape(2, 2, 2) / 5
AXES = ("frame", "track", "node", "xy")


def dlc_table(points=(("tail",), ("nose",)), n=40, coords=("x", "y", "likelihood")):
    names = ["scorer", *["individuals"] * (len(points[0]) - 1), "bodyparts", "coords"]
    labels = [("DLC_net", *point, coord) for point in points for coord in coords]
    values = np.random.default_rng(0).uniform(0.1, 1, (n, len(labels)))
    return pd.DataFrame(values, columns=pd.MultiIndex.from_tuples(labels, names=names))


def deeplabcut_csv(folder):
    dlc_table().to_csv(path := folder / "videoDLC_net.csv")
    return path, {"schema": "pose", "fs": 30}, "pose"


def deeplabcut_h5(folder):
    dlc_table().to_hdf(path := folder / "videoDLC_net.h5", key="df_with_missing", format="table")
    return path, {"schema": "pose", "fs": 30}, "pose"


def deeplabcut_folder(folder):
    deeplabcut_csv(folder)
    deeplabcut_h5(folder)
    return folder, {"fs": 30}, "pose"


def lightning_pose(folder):
    table = dlc_table(n=3).set_axis([f"labeled-data/img{i}.png" for i in range(3)])
    table["set", "", ""] = ["train", "validation", "train"]
    table.to_csv(path := folder / "predictions.csv")
    return path, {}, "pose"


def sleap(folder, order=None, tracks=TRACKS, scores=SCORES, names=("male", "female")):
    """``order`` is sleap-io's choice of axes, which it states."""
    with h5py.File(path := folder / "video.analysis.h5", "w") as file:
        file["node_names"] = np.bytes_(["tail", "head"])
        file["track_names"] = [name.encode() for name in names]
        file["edge_names"] = np.bytes_([["tail", "head"]])
        file["track_occupancy"] = np.ones(tracks.shape[:2], "u1")
        for name, values in {"tracks": tracks, "point_scores": scores}.items():
            if values is None:
                continue
            axes = [
                x for x in order or ("track", "xy", "node", "frame") if x in AXES[: values.ndim]
            ]
            file[name] = values.transpose([AXES.index(x) for x in axes])
            if order:
                file[name].attrs["dims"] = json.dumps(axes)
    return path, {"schema": "pose", "fs": 30}, "pose"


def sleap_csv(folder, rows=("b,0,0.9,1,2,0.8", "a,0,0.7,3,4,1.1", "b,2,,5,6,")):
    header = "track,frame_idx,instance.score,head.x,head.y,head.score"
    (path := folder / "video.analysis.csv").write_text("\n".join([header, *rows, ""]))
    return path, {"schema": "pose", "fs": 30}, "pose"


def anipose(folder):
    ends = ("x", "y", "z", "error", "ncams", "score")
    names = [f"{key}_{end}" for key in ("left_paw_x", "center") for end in ends]
    table = pd.DataFrame(np.arange(48.0).reshape(4, 12) + 0.5, columns=names)
    table[[f"M_{i}{j}" for i in range(3) for j in range(3)]] = [0, 1, 0, -1, 0, 0, 0, 0, 1]
    table[["center_0", "center_1", "center_2"]] = [5.0, 6.0, 7.0]
    table.assign(fnum=range(4)).to_csv(path := folder / "video.csv", index=False)
    return path, {"schema": "pose", "fs": 30}, "pose"


def ndx_pose(folder, homes=("PoseEstimation",), lag=0.0):
    file = pynwb.NWBFile("simulated", "id", dt.datetime(2024, 1, 1, tzinfo=dt.UTC))
    file.add_trial(start_time=0.0, stop_time=6.0)
    file.add_acquisition(pynwb.TimeSeries(name="wheel", data=[1.0, 2, 3], unit="m", rate=1.0))
    with pynwb.NWBHDF5IO(path := folder / "pose.nwb", "w") as io:
        io.write(file)
    with h5py.File(path, "a") as file:
        for track, name in enumerate(homes):
            home = file.create_group(f"processing/{name}")
            home.attrs["neurodata_type"] = "PoseEstimation"
            home["nodes"] = ["tail", "head"]
            for node, key in enumerate(("tail", "head")):
                series = home.create_group(key)
                series.attrs["neurodata_type"] = "PoseEstimationSeries"
                series["data"] = TRACKS[:, track, node]
                series["data"].attrs["unit"] = "pixels"
                series["confidence"] = SCORES[:, track, node]
                series["timestamps"] = np.array([5.0, 5.5]) + node * lag
    return path, {"schema": "pose"}, "pose"


OUTPUTS = {
    "DeepLabCut CSV": deeplabcut_csv,
    "DeepLabCut h5": deeplabcut_h5,
    "DeepLabCut folder": deeplabcut_folder,
    "Lightning Pose": lightning_pose,
    "SLEAP": sleap,
    "SLEAP CSV": sleap_csv,
    "Anipose": anipose,
    "ndx-pose": ndx_pose,
}
