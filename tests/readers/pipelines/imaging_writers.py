"""Simulated outputs of suite2p and CaImAn, and ROI series in NWB."""

import datetime

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def traces(count=3, frames=40, level=100):
    return level + np.arange(count * frames, dtype="f4").reshape(count, frames)


def plane_parts(F, planes=None, **ops):
    """ROI i is the pixels (i, 1) and (i, 2), weighing 1 and 2. Every second one is rejected."""
    stat = [
        {"ypix": np.array([i, i]), "xpix": np.array([1, 2]), "lam": np.float32([1, 2])}
        | {"med": [i, 1], "npix": 2}
        | ({} if planes is None else {"iplane": planes[i]})
        for i in range(len(F))
    ]
    odd = np.arange(len(F)) % 2
    return {
        "F": F,
        "Fneu": F / 2,
        "spks": F / 4,
        "iscell": np.column_stack([1 - odd, 0.1 + 0.8 * odd]),
        "stat": np.array(stat, object),
        "ops": {"Ly": max(len(F), 6), "Lx": 5, "fs": 10.0, "neucoeff": 0.7} | ops,
    }


def save_parts(folder, parts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in parts.items():
        np.save(folder / f"{name}.npy", content)
    return folder


def footprints(shape=(4, 4)):
    masks = np.zeros((3, *shape))
    masks[0, 0, 1], masks[1, 2, 0], masks[2, 1, 3] = 1, 2, 3
    return masks


def save_caiman(path, masks=None, **changes):
    masks = footprints() if masks is None else masks
    A = np.stack([mask.ravel(order="F") for mask in masks], axis=1)
    C = traces()
    estimates = {"A": scipy.sparse.csc_array(A), "C": C, "YrA": C / 8, "S": C / 4, "F_dff": None}
    estimates |= {"idx_components": [0, 2], "idx_components_bad": [1], "dims": None}
    estimates |= {"b": np.ones((len(A), 2)), "f": traces(2), "SNR_comp": [3.0, 1.0, 5.0]}
    with h5py.File(path, "w") as file:
        file["dims"], file["params/data/fr"] = masks.shape[1:], 20
        for name, value in (estimates | changes).items():
            if scipy.sparse.issparse(value):
                for part in ("data", "indices", "indptr", "shape"):
                    file[f"estimates/{name}/{part}"] = getattr(value, part)
            else:
                file[f"estimates/{name}"] = "NoneType" if value is None else value
    return path


def save_nwb(path, series, mask="image_mask", **columns):
    """``series`` maps "container/name" to (plane, traces). A plane has the three footprints."""
    import pynwb
    from pynwb import ophys

    start = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    file = pynwb.NWBFile(session_description="simulated", identifier="id", session_start_time=start)
    file.add_trial(start_time=3.0, stop_time=4.0)
    field = file.create_imaging_plane(
        name="field",
        optical_channel=ophys.OpticalChannel(
            name="green", description="green", emission_lambda=520.0
        ),
        description="field",
        device=file.create_device(name="scope"),
        excitation_lambda=920.0,
        indicator="GCaMP",
        location="V1",
    )
    module = file.create_processing_module(name="ophys", description="traces")
    module.add(segmentation := ophys.ImageSegmentation())
    tables = {}
    for plane in sorted({plane for plane, _ in series.values()}):
        table = tables[plane] = segmentation.create_plane_segmentation(
            description="ROIs", imaging_plane=field, name=f"p{plane}"
        )
        for image in footprints():
            pixels = [(x, y, image[y, x]) for y, x in np.argwhere(image)]
            table.add_roi(**{mask: image.T if mask == "image_mask" else pixels})
        for name, values in columns.items():
            table.add_column(name=name, description=name, data=values)
    for key, (plane, values) in series.items():
        container, name = key.split("/")
        if container not in module.data_interfaces:
            module.add(ophys.Fluorescence(name=container))
        region = tables[plane].create_roi_table_region(description="all", region=[0, 1, 2])
        module[container].create_roi_response_series(
            name=name, data=values.T, rois=region, unit="a.u.", rate=10.0, starting_time=2.0
        )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def _plane(folder):
    return save_parts(folder / "plane0", plane_parts(traces())), {}, "imaging"


def _planes(folder):
    for number in (0, 1):
        save_parts(folder / f"suite2p/plane{number}", plane_parts(traces(frames=40 - number)))
    return folder / "suite2p", {}, "imaging"


def _fall(folder):
    scipy.io.savemat(folder / "Fall.mat", plane_parts(traces()))
    return folder / "Fall.mat", {"schema": "imaging"}, "imaging"


def _caiman(folder):
    return save_caiman(folder / "results.hdf5"), {"schema": "imaging"}, "imaging"


def _nwb(folder):
    series = {"Fluorescence/plane0": (0, traces()), "Neuropil/plane0": (0, traces() / 2)}
    return save_nwb(folder / "ophys.nwb", series), {"schema": "imaging"}, "imaging"


OUTPUTS = {
    "suite2p plane": _plane,
    "suite2p planes": _planes,
    "suite2p Fall.mat": _fall,
    "CaImAn": _caiman,
    "NWB ROI series": _nwb,
}
