import json

import h5py
import numpy as np
import pytest
import xarray as xr

import xdims

RAW, POSITION = "acquisition/raw", "acquisition/position"


def rewrite(path, key, change):
    with h5py.File(path, "r+") as file:
        values, attrs = change(file[key][()]), dict(file[key].attrs)
        del file[key]
        file[key] = values
        file[key].attrs.update(attrs)


def test_a_series_comes_lazily_with_its_tables(rich, no_compute):
    with no_compute():
        ds = xdims.open(rich, "raw")
    assert ds.signal.dims == ("time", "channel")
    assert (ds.signal.dtype, ds.fs, ds.time[0]) == (np.float32, 100, 0.3)
    assert ds.channel.values.tolist() == [47, 7, 27]
    assert ds.location.values.tolist() == ["CA4", "CA0", "CA2"]
    assert ds.unit_location.dims == ("unit",)
    assert ds.choice.sel(trial=8) == "R"
    assert all(ds[name].chunks for name in ("signal", "spike_times_flat", "waveform_mean"))
    assert xdims.ragged.rows(ds.sel(unit=49), "electrodes").tolist() == [17, 47]
    assert xdims.ragged.rows(ds.sel(unit=49), "obs_intervals").tolist() == [[0, 2], [0, 2]]
    assert [spike.shape for spike in xdims.ragged.rows(ds.sel(unit=48), "waveforms")] == [
        (2, 6)
    ] * 2
    assert (ds.attrs["lab"], ds.attrs["subject.subject_id"]) == ("A", "m1")
    with h5py.File(rich) as file:
        stored = file[RAW]["data"][()]
    np.testing.assert_array_equal(xdims.open(rich, "raw", scaled=False).signal, stored, strict=True)


@pytest.mark.parametrize(
    ("group", "dims"),
    [
        ("position", ("space",)),
        ("events", ("channel", "snippet")),
        ("movie", ("x", "y")),
        ("power", ("channel", "band")),
        ("dff", ("roi",)),
    ],
)
def test_the_type_names_the_axes(rich, group, dims):
    assert xdims.open(rich, group).signal.dims == ("time", *dims)


def test_groups_and_intervals(rich):
    with pytest.warns(xdims.XdimsWarning, match="acquisition/raw") as caught:
        ds = xdims.open(rich)
    assert (len(caught), len(ds.attrs["groups"])) == (1, 8)
    assert ds["epochs.stop_time"].values.tolist() == [2.0]
    assert xdims.open(rich, "raw", intervals="epochs").sizes["trial"] == 1
    assert xdims.open(rich, "dff").roi.values.tolist() == [102, 101]
    with pytest.raises(xdims.XdimsError, match="rich.nwb.*'blocks'.*intervals/epochs"):
        xdims.open(rich, "raw", intervals="blocks")


@pytest.mark.parametrize("drift", [0, 1e-7])
def test_fs_only_if_the_clock_is_regular(rich, drift):
    rewrite(
        rich, f"{POSITION}/timestamps", lambda t: np.arange(40) / 30 + drift * np.arange(40) ** 2
    )
    assert ("fs" in xdims.open(rich, "position").coords) == (not drift)


@pytest.mark.parametrize(
    ("key", "name"),
    [
        (f"{RAW}/data", "signal"),
        (f"{POSITION}/data", "signal"),
        ("processing/more/power/data", "signal"),
        ("units/waveform_mean", "waveform_mean"),
        ("units/obs_intervals", "obs_intervals_flat"),
    ],
)
def test_transposed_data_is_mended(rich, key, name):
    group = key.rpartition("/")[0]
    before = xdims.open(rich, group)[name].load()
    rewrite(rich, key, np.transpose)
    with pytest.warns(xdims.XdimsWarning, match="transposed"):
        after = xdims.open(rich, group)[name]
    xr.testing.assert_equal(after, before)
    assert "orientation" in after.attrs


@pytest.mark.parametrize("rows", [2, 3])
def test_short_or_square_data_is_not_flipped(rich, rows):
    before = xdims.open(rich, "raw").signal[:rows].load()
    rewrite(rich, f"{RAW}/data", lambda data: data[:rows])
    xr.testing.assert_identical(xdims.open(rich, "raw").signal, before)


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_matlab_vectors(rich, shape):
    before = xdims.open(rich, "linked").load()
    for key in (
        "acquisition/linked/data",
        f"{POSITION}/timestamps",
        "units/id",
        "units/spike_times",
    ):
        rewrite(rich, key, lambda data: data.reshape(shape))
    xr.testing.assert_equal(xdims.open(rich, "linked"), before)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("units/spike_times_index", lambda x: x + 9, "units/spike_times: left out.*past"),
        ("units/spike_times_index", lambda x: x[[1, 0, 2]], "units/spike_times.*backwards"),
        ("intervals/trials/choice", lambda x: np.ones(9), "trials/choice: left out"),
        ("intervals/trials/choice", lambda x: np.array([b"\xe9"] * 3), "choice.*not UTF-8"),
        (f"{RAW}/electrodes", lambda x: x[:2], "raw/electrodes: its 2 rows fit no axis"),
        (f"{RAW}/electrodes", lambda x: x + 7, "raw/electrodes: it refers to rows 7 to 11"),
        (f"{RAW}/channel_conversion", lambda x: x[:2], "raw: .*as stored"),
    ],
)
def test_one_broken_object_costs_nothing_else(rich, key, change, message):
    rewrite(rich, key, change)
    with pytest.warns(xdims.XdimsWarning, match=f"rich.nwb.*{message}"):
        ds = xdims.open(rich, "raw").load()
    assert (ds.signal.shape, ds.sizes["trial"], ds.sizes["unit"]) == ((200, 3), 3, 3)


def test_samples_load_without_a_clock(rich):
    rewrite(rich, f"{POSITION}/timestamps", lambda t: t[:-1])
    with h5py.File(rich, "r+") as file:
        del file[RAW]["starting_time"], file["acquisition/movie/data"]
    with pytest.warns(xdims.XdimsWarning) as caught:
        tree = xdims.open_tree(rich)
    assert [str(item.message).split(": ")[1][12:] for item in caught] == [
        "linked",
        "movie",
        "position",
        "raw",
    ]
    assert tree[RAW].signal.dims == ("sample", "channel")
    assert tree[POSITION].signal.dims == ("signal_dim_0", "signal_dim_1")


def test_extensions_are_known_from_the_cached_specification(rich):
    data = {"name": "data", "dims": [["num_times"], ["num_times", "num_fibers"]]}
    spec = [
        {"neurodata_type_def": "Wide", "neurodata_type_inc": "ElectricalSeries"},
        {"neurodata_type_def": "Fiber", "neurodata_type_inc": "TimeSeries", "datasets": [data]},
    ]
    with h5py.File(rich, "r+") as file:
        file["specifications/ndx-mine/0.1/ndx-mine.extensions"] = json.dumps({"groups": spec})
        file[RAW].attrs["neurodata_type"], file[POSITION].attrs["neurodata_type"] = "Wide", "Fiber"
    assert xdims.open(rich, "raw").signal.dims == ("time", "channel")
    assert xdims.open(rich, "position").signal.dims == ("time", "fibers")


def test_links_are_followed_but_not_out_of_the_folder(rich, rich_original):
    rich.with_name("beside.nwb").write_bytes(rich.read_bytes())
    with h5py.File(rich, "r+") as file:
        file["analysis/soft"] = h5py.SoftLink(f"/{RAW}")
        file["analysis/near"] = h5py.ExternalLink("beside.nwb", RAW)
        file["analysis/far"] = h5py.ExternalLink(rich_original, RAW)
    with pytest.warns(xdims.XdimsWarning, match="analysis/far: left out.*follow_outside"):
        assert set(xdims.open_tree(rich)["analysis"].children) == {"soft", "near"}
    tree = xdims.open_tree(rich, follow_outside=True)
    for name in ("soft", "near", "far"):
        xr.testing.assert_equal(tree["analysis"][name].signal, tree[RAW].signal)


def test_nwb_1_is_refused(tmp_path):
    with h5py.File(tmp_path / "old.nwb", "w") as file:
        file["nwb_version"] = "NWB-1.0.5"
    with pytest.raises(xdims.FormatError, match="old.nwb: it is NWB 1.*format='hdf5'"):
        xdims.open(tmp_path / "old.nwb")
