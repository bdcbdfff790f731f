import datetime
import pathlib

import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines.imaging_writers import (
    OUTPUTS,
    footprints,
    plane_parts,
    save_caiman,
    save_nwb,
    save_parts,
    traces,
)
from xdims.errors import FormatError, SchemaError, UsageError, XdimsWarning
from xdims.readers.pipelines.imaging import suits


def imaging(path, *group, **options):
    return xdims.open(path, *group, schema="imaging", **options)


def as_fall(folder, parts):
    scipy.io.savemat(folder / "Fall.mat", parts)
    return folder / "Fall.mat"


def test_real_suite2p_plane(field):
    folder = field / "pipelines/suite2p"
    ds = xdims.open(folder)
    assert (ds.sizes["roi"], ds.sizes["time"], ds["is_cell"].sum(), ds["fs"]) == (23, 864, 21, 1)
    assert float(ds["signal"].astype(float).sum()) == pytest.approx(836438.794, abs=1e-3)
    expected = np.zeros((23, 176, 156))
    for image, roi in zip(expected, np.load(folder / "stat.npy", allow_pickle=True), strict=True):
        image[roi["ypix"], roi["xpix"]] = roi["lam"]
    assert_array_equal(ds["image_mask"], expected)
    assert_array_equal(ds["image_mask"][[7, 2], 100:150:2, 60:], expected[[7, 2], 100:150:2, 60:])


@pytest.mark.parametrize("tool", OUTPUTS)
def test_epochs_come_straight_from_it(tmp_path, tool):
    path, options, _ = OUTPUTS[tool](tmp_path)
    ds = xdims.open(path, **options)
    cut = xdims.epoch(ds, [float(ds["time"][10])], window=(0, 4.5 / float(ds["fs"])))
    assert_array_equal(cut["signal"].isel(trial=0).transpose("time", "roi"), ds["signal"][10:15])
    assert ds["image_mask"].dims == ("roi", "y", "x")
    assert ds["image_mask"].chunks is not None
    xr.testing.assert_identical(xdims.coerce(ds, "imaging"), ds)
    assert not suits(ds)
    if options:
        assert any(suits(node.to_dataset()) for node in xdims.open_tree(path).subtree)


def test_rate_channels_and_verdicts(tmp_path):
    F = traces(3, 3)
    parts = plane_parts(F, nplanes=4, nchannels=2, functional_chan=2)
    parts |= {"F_chan2": F + 900, "redcell": [[0, 0.9], [1, 0.2], [0, 0.1]]}
    ds = xdims.open(save_parts(tmp_path, parts))
    assert_array_equal(ds["time"], [0, 0.1, 0.2])
    assert_array_equal(ds["signal"], F.T)
    assert_array_equal(ds["signal_chan2"], F.T + 900)
    assert_array_equal(ds["is_cell"], [True, False, True])
    assert_allclose(ds["cell_probability"], [0.1, 0.9, 0.1])
    assert_array_equal(ds["is_red"], [False, True, False])


def test_version_1_outranks_an_older_ops(tmp_path):
    parts = plane_parts(traces())
    now = datetime.datetime.now().astimezone()
    parts["db"] = {"Ly": 8, "Lx": 9, "data_path": [pathlib.Path("raw")], "date_proc": now}
    parts["settings"] = {"fs": 7.5, "extraction": {"neuropil_coefficient": 0.6}}
    ds = xdims.open(save_parts(tmp_path, parts))
    assert (ds["fs"], ds["image_mask"].shape) == (7.5, (3, 8, 9))
    assert ds.attrs["neuropil_coefficient"] == 0.6


def test_the_callers_clock(tmp_path):
    save_parts(tmp_path, plane_parts(traces(frames=3)))
    assert xdims.open(tmp_path, fs=4)["time"].values.tolist() == [0, 0.25, 0.5]
    ds = imaging(tmp_path, timestamps=[5, 5.1, 5.35])
    assert ds["time"].values.tolist() == [5, 5.1, 5.35]
    assert "fs" not in ds.coords
    with pytest.raises(UsageError, match="2 times, but there are 3 frames"):
        xdims.open(tmp_path, timestamps=[1, 2])
    with pytest.raises(UsageError, match="Pass one"):
        xdims.open(tmp_path, fs=1, timestamps=[1, 2, 3])
    (tmp_path / "ops.npy").unlink()
    with pytest.raises(FormatError, match=r"ops\.npy.*missing.*fs="):
        xdims.open(tmp_path)
    assert xdims.open(tmp_path, fs=4)["fs"] == 4


def test_planes_in_order_of_number_without_flyback_or_combined(tmp_path):
    nine, ten = traces(2, 5), traces(1, 4, level=900)
    save_parts(tmp_path / "plane9", plane_parts(nine, ignore_flyback=[0]))
    save_parts(tmp_path / "plane10", plane_parts(ten, Lx=7) | {"spks": ten * 0})
    save_parts(tmp_path / "plane11", plane_parts(traces(0, 4)))
    save_parts(tmp_path / "plane0", {"ops": {}})
    save_parts(tmp_path / "combined", plane_parts(traces(3, 5, level=-1)))
    ds = xdims.open(tmp_path)
    assert_array_equal(ds["signal"].T, [*nine, [*ten[0], np.nan]])
    assert ds["deconvolved"].isnull().all("time").values.tolist() == [False, False, True]
    assert ds["plane"].values.tolist() == [9, 9, 10]
    assert ds["plane_roi"].values.tolist() == [0, 1, 0]
    assert_array_equal(ds["image_mask"][2, 0], [0, 1, 2, 0, 0, 0, 0])

    np.save(tmp_path / "combined/iscell.npy", np.ones((3, 2)))
    with pytest.warns(XdimsWarning, match="combined/iscell.npy differs"):
        assert_array_equal(xdims.open(tmp_path)["is_cell"], [True, False, True])
    assert xdims.open(tmp_path / "combined")["is_cell"].all()


def test_planes_that_are_unfinished_or_differ_in_rate(tmp_path):
    save_parts(tmp_path / "plane0", plane_parts(traces()))
    save_parts(tmp_path / "plane1", {"ops": {}})
    with pytest.warns(XdimsWarning, match="no F.npy.*plane1"):
        xdims.open(tmp_path)
    save_parts(tmp_path / "plane1", plane_parts(traces(), fs=5.0))
    with pytest.raises(FormatError, match="different rates"):
        xdims.open(tmp_path)


@pytest.mark.parametrize(
    ("save", "frames", "short"), [(save_parts, 40, 1), (as_fall, 40, 39), (save_parts, 30_000, 700)]
)
def test_combined_pads_with_zeros_that_are_no_data(tmp_path, save, frames, short):
    F = traces(4, frames)
    F[2:, -short:] = 0
    F[0, -1] = 0  # a real zero, as the plane's other ROI shows
    ds = imaging(save(tmp_path, plane_parts(F, [0, 0, 1, 1], nframes=frames - short)))
    assert (ds["signal"].chunks is not None) == (frames > 40)
    F[2:, -short:] = np.nan
    assert_array_equal(ds["signal"], F.T)
    assert_array_equal(ds["deconvolved"], F.T / 4)
    assert ds["plane"].values.tolist() == [0, 0, 1, 1]


def test_steps_that_were_turned_off_give_nothing(tmp_path):
    parts = plane_parts(traces())
    parts["Fneu"][0], parts["spks"][:] = 0, 0
    assert set(xdims.open(save_parts(tmp_path, parts)).data_vars) == {"signal", "neuropil"}


def test_merged_and_drawn_rois_have_other_fields(tmp_path):
    parts = plane_parts(traces(4))
    drawn, first, second, merged = parts["stat"]
    drawn["manual"] = True
    first["inmerge"] = second["inmerge"] = 3
    merged["imerge"] = [1, 2]
    ds = xdims.open(save_parts(tmp_path, parts))
    assert_array_equal(ds["roi"], range(4))
    assert_array_equal(ds["inmerge"], [np.nan, 3, 3, np.nan])
    assert_array_equal(ds["manual"], [1, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("is_ragged", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_fall_equals_its_folder(tmp_path, count, is_ragged):
    parts = plane_parts(traces(count))
    if is_ragged:
        parts["stat"][0].update(ypix=np.array([4]), xpix=np.array([3]), lam=np.float32([5]))
    ds = imaging(as_fall(tmp_path, parts | {"redcell": np.array([])}))
    xr.testing.assert_identical(ds, xdims.open(save_parts(tmp_path / "plane0", parts)))


def test_fall_names_what_was_added_to_it(tmp_path):
    with pytest.warns(XdimsWarning, match="left out: dFF"):
        imaging(as_fall(tmp_path, plane_parts(traces()) | {"dFF": traces()}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"iscell": np.ones((2, 2))}, "F.npy has 3 ROIs, but iscell.npy has 2"),
        ({"stat": plane_parts(traces(4))["stat"]}, "F.npy has 3 ROIs, but stat.npy has 4"),
        ({"Fneu": traces(3, 7)}, "F.npy has 40 frames, but Fneu.npy has 7"),
        ({"F": np.ones(3)}, "F.npy should be numbers, ROIs by frames"),
        ({"ops": {"Ly": 2, "Lx": 5, "fs": 1}}, "pixels outside the field"),
        ({"ops": {"fs": 1, "hook": print}}, r"ops\.npy.*trusted=True"),
    ],
)
def test_parts_that_do_not_fit(tmp_path, change, message):
    with pytest.raises(FormatError, match=message):
        xdims.open(save_parts(tmp_path, plane_parts(traces()) | change))


def test_missing_parts_are_named(tmp_path):
    (save_parts(tmp_path, plane_parts(traces())) / "iscell.npy").unlink()
    with pytest.warns(XdimsWarning, match="iscell.npy. Every ROI counts"):
        assert xdims.open(tmp_path)["is_cell"].all()
    (tmp_path / "F.npy").unlink()
    with pytest.raises(FormatError, match=r"F\.npy.* is missing"):
        xdims.open(tmp_path)


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("shape", [(4, 4), (3, 5), (3, 4, 2)])
def test_caiman_pixels_run_down_the_columns(tmp_path, shape, is_dense):
    masks = footprints(shape)
    dense = {"A": masks.T.reshape(-1, 3)} if is_dense else {}
    assert_array_equal(
        imaging(save_caiman(tmp_path / "a.hdf5", masks, **dense))["image_mask"], masks
    )


def test_caiman_traces(tmp_path):
    ds = imaging(save_caiman(tmp_path / "a.hdf5"))
    assert set(ds.data_vars) == {"signal", "denoised", "deconvolved", "background_signal"}
    assert_allclose(ds["signal"], traces().T * 1.125)
    assert_array_equal(ds["denoised"], traces().T)
    assert_array_equal(ds["background_signal"], traces(2).T)
    assert (ds["fs"], ds["SNR_comp"][2]) == (20, 5)
    with pytest.warns(XdimsWarning, match="YrA is unset"):
        ds = imaging(save_caiman(tmp_path / "b.hdf5", YrA=None, S=None))
    assert "deconvolved" not in ds
    with pytest.warns(XdimsWarning, match="left out: SNR_comp"):
        imaging(save_caiman(tmp_path / "c.hdf5", SNR_comp=[1.0, 2.0]))


@pytest.mark.parametrize(
    ("good", "bad", "expected"),
    [([2], [0, 1], [0, 0, 1]), (None, None, [1, 1, 1]), ([], [0, 1, 2], [0, 0, 0])],
)
def test_caiman_verdicts(tmp_path, good, bad, expected):
    path = save_caiman(tmp_path / "a.hdf5", idx_components=good, idx_components_bad=bad)
    assert_array_equal(imaging(path)["is_cell"], expected)


def test_caiman_lists_from_another_run(tmp_path):
    with pytest.raises(FormatError, match="rows 1 to 7, but estimates/C has 3"):
        imaging(save_caiman(tmp_path / "a.hdf5", idx_components=[7]))


@pytest.mark.parametrize("mask", ["image_mask", "pixel_mask"])
def test_nwb_series_of_one_plane_come_together(tmp_path, mask):
    F = traces()
    series = {"Fluorescence/RoiResponseSeries": (0, F), "Fluorescence/Deconvolved": (0, F / 4)}
    series |= {"Neuropil/plane0": (0, F / 2), "DfOverF/RoiResponseSeries": (0, F / 8)}
    iscell = np.array([[1, 0.1], [0, 0.9], [1, 0.9]])
    ds = imaging(save_nwb(tmp_path / "a.nwb", series, mask, iscell=iscell))
    for name, share in {"signal": 1, "neuropil": 2, "deconvolved": 4, "dff": 8}.items():
        assert_array_equal(ds[name], F.T / share)
    assert_array_equal(ds["is_cell"], [True, False, True])
    assert_array_equal(ds["image_mask"], footprints()[:, : ds.sizes["y"]])
    assert (ds["time"][0], ds["start_time"].item()) == (2, 3)


@pytest.mark.parametrize("mask", ["image_mask", "pixel_mask"])
def test_nwb_planes_with_the_same_ids_stay_apart(tmp_path, mask):
    series = {f"Fluorescence/plane{k}": (k, traces(level=k)) for k in (0, 1)}
    series |= {f"Neuropil/plane{k}": (k, traces(level=50 + k)) for k in (0, 1)}
    path = save_nwb(tmp_path / "a.nwb", series, mask, Rejected=[0, 0, 1])
    with pytest.raises(UsageError, match=r"group=.*Fluorescence/plane0.*Fluorescence/plane1"):
        imaging(path)
    ds = imaging(path, "Fluorescence/plane1")
    assert (ds["signal"][0, 0], ds["neuropil"][0, 0]) == (1, 51)
    assert_array_equal(ds["is_cell"], [True, True, False])


def test_nwb_series_of_other_rois_are_named(tmp_path):
    series = {"Fluorescence/plane0": (0, traces()), "Neuropil/plane1": (1, traces())}
    with pytest.warns(XdimsWarning, match="left out: .*Neuropil/plane1"):
        assert "neuropil" not in imaging(save_nwb(tmp_path / "a.nwb", series))


def test_a_file_of_another_kind(tmp_path):
    with pytest.raises(SchemaError, match="no traces of ROIs"):
        imaging(as_fall(tmp_path, {"speed": np.ones(4)}))
