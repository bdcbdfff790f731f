"""hdmf-zarr's two layouts give what the same content gives in HDF5."""

import json
import os
import pickle
import shutil
import zipfile

import h5py
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import xdims
from tests.files.test_remote import server  # noqa: F401
from tests.files.test_transfer import pauses, serve, unlistable  # noqa: F401
from tests.readers.nwb.zarr_writer import pickled, to_zarr, write_array_2

RAW = "acquisition/raw"
GROUPS = "general/extracellular_ephys/electrodes/group"
MASKS = "processing/more/ImageSegmentation/rois/pixel_mask"


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def original(rich_original, tmp_path_factory):
    """With a compound that holds references, a table of one row, and odd attributes."""
    rich = shutil.copy(rich_original, tmp_path_factory.mktemp("nwb"))
    with h5py.File(rich, "a") as file:
        fields = [("idx_start", "i4"), ("count", "i4"), ("timeseries", h5py.ref_dtype)]
        file["intervals/epochs/timeseries"] = np.array([(3, 9, file[RAW].ref)], fields)
        file["analysis/pairs"] = np.array(
            [(1, "é"), (2, "bb")], [("n", "i4"), ("s", h5py.string_dtype())]
        )
        file[f"{RAW}/data"].attrs.update(resolution=np.nan, ceiling=np.inf)
        file[RAW].attrs["description"] = "NaN"
    return rich


@pytest.fixture(scope="module")
def expected(original):
    return xdims.open_tree(original).compute()


@pytest.fixture
def hdf5(original, tmp_path):
    return shutil.copy(original, tmp_path / "rich.nwb")


@pytest.fixture
def folder(hdf5, version, tmp_path):
    return to_zarr(hdf5, tmp_path / "rich.nwb.zarr", version)


@pytest.fixture
def old(hdf5, tmp_path):
    return to_zarr(hdf5, tmp_path / "rich.nwb.zarr", 2)


def zipped(folder, inside=""):
    with zipfile.ZipFile(path := f"{folder}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in filter(os.path.isfile, folder.rglob("*")):
            archive.write(file, inside + file.relative_to(folder).as_posix())
    return path


def assert_same(path, expected):
    tree = pickle.loads(pickle.dumps(xdims.open_tree(path)))
    assert tree[RAW].signal.chunks
    assert tree["units"].spike_times_flat.chunks
    xr.testing.assert_identical(tree.compute(), expected)
    return tree


def assert_same_group(path, hdf5, group):
    xr.testing.assert_identical(xdims.open(path, group).load(), xdims.open(hdf5, group).load())


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def relink(store, source):
    edit(store / "acquisition/linked/.zattrs", lambda x: x["zarr_link"][0].update(source=source))


def test_a_folder(folder, hdf5, expected):
    assert_same(folder, expected)
    ds = xdims.open(folder, "linked")
    xr.testing.assert_identical(ds, xdims.open(hdf5, "linked"))
    np.testing.assert_array_equal(ds.time, xdims.open(folder, "position").time)
    epochs = xdims.open(folder, "epochs")
    assert epochs["timeseries.timeseries"].values.tolist() == [f"/{RAW}"]
    assert epochs.stop_time.shape == (1,)


def test_zipped(folder, hdf5, expected):
    assert_same(zipped(folder), expected)
    assert_same_group(zipped(folder, "data/rich.nwb.zarr/"), hdf5, "linked")


def test_at_a_url(folder, hdf5, expected, server):  # noqa: F811
    zipped(folder)
    assert_same_group(f"{server.url}/{folder.name}.zip", hdf5, "linked")
    signal = assert_same(f"{server.url}/{folder.name}", expected)[RAW].signal
    server.always = "500"
    with pytest.raises(xdims.FormatError, match="failed 4 times"):
        signal.compute()


def test_on_a_server_that_denies_absent_files(folder, hdf5, serve):  # noqa: F811
    signal = xdims.open(f"{serve(unlistable).url}/{folder.name}?key=1", "raw").signal
    xr.testing.assert_identical(signal, xdims.open(hdf5, "raw").signal)


def test_a_url_that_cannot_be_listed(hdf5, version, server):  # noqa: F811
    to_zarr(hdf5, server.folder / "a.zarr", version, consolidated=False)
    with pytest.raises(xdims.FormatError, match="not consolidated. Download it"):
        xdims.open(f"{server.url}/a.zarr")


def test_shards(hdf5, server):  # noqa: F811
    store = to_zarr(hdf5, server.folder / "a.zarr", 3)
    before = zarr.open_array(store / RAW / "data")
    values = np.where(np.arange(200)[:, None] < 100, before[:], 0)  # a shard of 0 is not written
    options = {"chunks": (10, 3), "shards": (50, 3), "attributes": dict(before.attrs)}
    after = zarr.create_array(store / RAW / "data", data=values, overwrite=True, **options)
    own = {f"{RAW}/data": json.loads((store / RAW / "data/zarr.json").read_text())}
    edit(store / "zarr.json", lambda root: root["consolidated_metadata"]["metadata"].update(own))
    assert after.nchunks_initialized < after.nchunks
    for path in (store, zipped(store), f"{server.url}/a.zarr"):
        signal = xdims.open(path, "raw", scaled=False).signal
        np.testing.assert_array_equal(signal[65:170], values[65:170])


def test_only_the_chunks_asked_for_are_read(old, hdf5):
    (old / RAW / "data/5.0").write_bytes(b"damaged" * 9)
    signal = xdims.open(old, "raw").signal
    xr.testing.assert_identical(signal[:100], xdims.open(hdf5, "raw").signal[:100])
    with pytest.raises(xdims.FormatError, match="rich.nwb.zarr.*raw/data"):
        signal.compute()


class Runs:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("place", ["filters", "compressor", "numbers"])
def test_no_pickle_runs_code(old, tmp_path, place):
    key = GROUPS.replace("group", "rel_x") if place == "numbers" else GROUPS
    (old / key / "0").write_bytes(pickle.dumps(Runs(tmp_path / "ran")))
    codecs = {"filters": [{"id": "pickle"}], "compressor": None}
    if place == "compressor":
        codecs = {"filters": None, "compressor": {"id": "pickle"}}
    edit(old / key / ".zarray", lambda metadata: metadata.update(codecs))
    with pytest.warns(xdims.XdimsWarning) as told:
        ds = xdims.open(old, "raw")
    assert "could run the file's code)." in str(told[0].message)
    assert key in str(told[0].message)
    assert "location" in ds.coords
    assert key.rpartition("/")[2] not in ds.coords
    assert not (tmp_path / "ran").exists()


def test_a_missing_chunk_of_references(old):
    (old / GROUPS / "1").unlink()
    with pytest.warns(xdims.XdimsWarning, match="group: left out.*chunk 1 is missing"):
        assert "group" not in xdims.open(old, "raw").coords


@pytest.mark.parametrize("form", ["tuples", "records", "cells"])
def test_compounds_with_text_as_objects(old, hdf5, form):
    rows = np.array([(1, "é"), (2, "bb")], [("n", "i4"), ("s", "O")])
    values = np.fromiter(rows if form == "records" else rows.tolist(), object)
    values = np.array(rows.tolist(), object) if form == "cells" else values
    kind = [{"name": "n", "dtype": "int32"}, {"name": "s", "dtype": "str_"}]
    write_array_2(old / "analysis/pairs", values, {"zarr_dtype": kind})
    assert_same_group(old, hdf5, "analysis")


def test_a_compound_with_a_column_for_each_field(old, hdf5):
    with h5py.File(hdf5) as file:
        rows, attrs = file[MASKS][()], json.loads((old / MASKS / ".zattrs").read_text())
    spread = np.empty((len(rows), 3), rows.dtype)
    spread[:] = np.array(rows.tolist())
    write_array_2(old / MASKS, spread, attrs)
    rois = xdims.open(old, "ImageSegmentation/rois")
    assert rois["pixel_mask.x_count"].values.tolist() == [1, 2, 3]
    for name in rows.dtype.names:
        np.testing.assert_array_equal(rois[f"pixel_mask.{name}_flat"], rows[name], strict=True)


def test_objects_in_several_axes(old, hdf5):
    text = np.array([["a", "b", "c"], ["d", "e", "f"]], object)
    with h5py.File(hdf5, "a") as file:
        file["analysis"].create_dataset("grid", data=text, dtype=h5py.string_dtype())
    (grid := old / "analysis/grid").mkdir()
    write_array_2(grid, text, {})
    layout = {"chunks": [2, 3], "order": "F", "filters": [{"id": "pickle"}]}
    edit(grid / ".zarray", lambda metadata: metadata.update(layout))
    (grid / "0.0").write_bytes(numcodecs.Blosc().encode(pickled(np.asfortranarray(text))))
    assert_same_group(old, hdf5, "analysis")


def test_links_to_other_stores(hdf5, version, tmp_path):
    (home := tmp_path / "home").mkdir()
    with h5py.File(hdf5, "a") as file:
        far = to_zarr(hdf5, tmp_path / "far.zarr", version)
        for name in ("near", "../far", "gone"):
            file["analysis"][name.strip("./")] = h5py.ExternalLink(name, f"/{RAW}")
    shutil.copytree(far, home / "near.zarr")
    store = to_zarr(hdf5, home / "a.zarr", version)
    with pytest.warns(xdims.XdimsWarning) as told:
        assert set(xdims.open_tree(store)["analysis"].children) == {"near"}
    assert any("follow_outside=True" in str(warning.message) for warning in told)
    with pytest.warns(xdims.XdimsWarning, match="gone: left out.*another store"):
        tree = xdims.open_tree(store, follow_outside=True)
    for name in ("near", "far"):
        xr.testing.assert_equal(tree["analysis"][name].signal, tree[RAW].signal)


def test_links_that_name_their_own_store(old, hdf5):
    for source in (old.name, f"../{old.name}"):
        relink(old, source)
        assert_same_group(old, hdf5, "linked")
    relink(old, "earlier.zarr")
    with pytest.warns(xdims.XdimsWarning, match="earlier.zarr, taken as this store's earlier name"):
        assert_same_group(old, hdf5, "linked")


def test_other_stores_are_no_nwb(tmp_path):
    ds = xr.Dataset({"x": ("a", [1])}, attrs={"neurodata_type": "NWBFile", "nwb_version": "2.5.0"})
    ds.to_zarr(tmp_path / "foreign.zarr", zarr_format=2)
    xdims.save(ds.assign_attrs(namespace="core"), path := tmp_path / "own.zarr")
    for name in ("foreign.zarr", "own.zarr"):
        xr.testing.assert_equal(xdims.open(tmp_path / name), ds)
    with pytest.raises(xdims.FormatError, match="no NWB store.*format='zarr'"):
        xdims.open(path, format="nwb")


def test_the_public_store(samples, store):
    """The figures are those that hdmf-zarr 0.13 reads."""
    with pytest.warns(xdims.XdimsWarning, match=r"12 rows fit no axis of the data \(50, 4\)"):
        tree = xdims.open_tree(samples / "nwb/ecephys_tutorial.nwb.zarr.zip")
    for path, rate, total, one in (
        ("acquisition", 20000, 10.177955043252984, -1.1313594083375733),
        ("processing/ecephys/LFP", 200, -8.810995688180448, -0.2334543500935849),
    ):
        signal = tree[path]["ElectricalSeries"].signal
        np.testing.assert_array_equal(signal.time, np.arange(50) / rate)
        assert (signal.values.sum(), signal.values[7, 2]) == (pytest.approx(total), one)
        assert signal.units == "volts"
    trains = xdims.ragged.rows(tree["units"].dataset, "spike_times")
    assert list(map(len, trains)) == [25, 18, 13, 23, 15, 23, 22, 16, 20, 21]
    assert sum(map(sum, trains)) == pytest.approx(94.43957)
    electrodes = tree["general/extracellular_ephys/electrodes"]
    shanks = [f"shank{i // 3}" for i in range(12)]
    assert electrodes.group_name.values.tolist() == shanks
    assert [path.rpartition("/")[2] for path in electrodes.group.values] == shanks
    assert tree.attrs["session_start_time"] == "2022-12-21T12:02:40.489505-08:00"
    xdims.save(tree, store)
    xr.testing.assert_identical(xdims.open_tree(store).compute(), tree.compute())
