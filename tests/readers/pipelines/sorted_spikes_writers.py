"""Simulated outputs of spike sorters."""

import numpy as np
import scipy.io

RATE = 30_000.0
SAMPLES = [3000, 6000, 9000, 12000, 15000, 18000, 21000]
#: Templates 0 and 2 were merged to cluster 4, and 3 was split to 5 and 6.
SPIKE_TEMPLATES, CLUSTERS = [0, 1, 2, 3, 0, 3, 1], [4, 1, 4, 5, 4, 6, 1]
TEMPLATES = np.arange(4 * 5 * 3, dtype=np.float32).reshape(4, 5, 3) ** 2


def phy_folder(folder, tables=None, params=f"sample_rate = {RATE}", **arrays):
    """Kilosort 2's unsigned columns, unless ``arrays`` has others. None leaves a file out."""
    folder.mkdir(exist_ok=True)
    usual = {
        "spike_times": np.uint64(SAMPLES)[:, None],
        "spike_clusters": np.uint32(CLUSTERS)[:, None],
        "spike_templates": np.uint32(SPIKE_TEMPLATES)[:, None],
    }
    for name, array in (usual | arrays).items():
        if array is not None:
            np.save(folder / f"{name}.npy", array)
    if params is not None:
        (folder / "params.py").write_text(f"dat_path = 'a.dat'\n{params}\nhp_filtered = True")
    for name, text in (tables or {}).items():
        (folder / f"cluster_{name}").write_bytes(text.encode())
    return folder


def cells(*rows):
    """A MATLAB cell array of columns."""
    array = np.empty((1, len(rows)), object)
    for i, row in enumerate(rows):
        array[0, i] = row if isinstance(row, str) else np.array(row, float).reshape(-1, 1)
    return array


def cellinfo(folder, name="spikes", **fields):
    path = folder / f"rat.{name}.cellinfo.mat"
    scipy.io.savemat(path, {name: fields})
    return path


def write_phy(folder):
    path = phy_folder(
        folder / "phy",
        {"group.tsv": "cluster_id\tgroup\n4\tgood\n5\tnoise\n"},
        amplitudes=np.arange(7.0)[:, None],
        templates=np.asfortranarray(TEMPLATES),
        channel_map=np.int32([[5, 2, 7]]),
        channel_positions=[[0.0, 10], [0, 30], [16, 50]],
    )
    return path, {}, "sorted_spikes"


def write_cellexplorer(folder):
    path = cellinfo(
        folder,
        times=cells([0.1, 0.5], [0.2], [0.3, 0.4, 0.6]),
        ts=cells([2000, 10000], [4000], [6000, 8000, 12000]),
        amplitudes=cells([1, 2], [3], [4, 5, 6]),
        filtWaveform=cells([0, -1, 0, 0], [0, -2, 0, 0], [0, -3, 0, 0]),
        timeWaveform=cells(*[[-0.05, 0, 0.05, 0.1]] * 3),
        UID=[1.0, 2, 3],
        cluID=[2.0, 3, 2],
        shankID=[1.0, 1, 2],
        maxWaveformCh=[0.0, 4, 9],
        maxWaveformCh1=[1.0, 5, 10],
        numcells=3.0,
        sr=20000.0,
    )
    return path, {"schema": "sorted_spikes"}, "sorted_spikes"


OUTPUTS = {"Phy": write_phy, "CellExplorer": write_cellexplorer}
