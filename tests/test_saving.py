import json

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import xdims

OLD = xr.Dataset({"x": ("time", np.arange(40.0))})


def test_nothing_is_replaced_without_overwrite(store):
    xdims.save(OLD, store)
    with pytest.raises(xdims.XdimsError, match=f"{store.name}.*overwrite=True"):
        xdims.save(OLD + 1, store)
    assert xdims.open(store).equals(OLD)


def test_a_folder_that_is_no_store_is_never_replaced(store):
    store.mkdir()
    (store / "thesis.tex").write_text("years of work")
    with pytest.raises(xdims.XdimsError, match="no Zarr store"):
        xdims.save(OLD, store, overwrite=True)
    assert (store / "thesis.tex").exists()


def test_a_failed_save_leaves_the_old_data_and_no_litter(store):
    def fail(block):
        if block[0] >= 20:
            raise ZeroDivisionError
        return block

    xdims.save(OLD, store)
    broken = OLD.copy(data={"x": da.arange(40.0, chunks=10).map_blocks(fail, meta=np.empty(0))})
    with pytest.raises(ZeroDivisionError):
        xdims.save(broken, store, overwrite=True, chunks=10)
    assert xdims.open(store).equals(OLD)
    assert list(store.parent.iterdir()) == [store]


def test_what_cannot_be_stored_is_named(store):
    with pytest.raises(xdims.FormatError, match=r"store.*x: attrs\['f'\]: a function"):
        xdims.save(OLD.assign(x=OLD.x.assign_attrs(f=lambda: 0)), store)
    assert not list(store.parent.iterdir())


def test_a_newer_format_is_refused(store):
    xdims.save(OLD, store)
    if store.suffix == ".nc":
        with netCDF4.Dataset(store, "a") as file:
            file.xdims_format_version = 3
    else:
        metadata = json.loads((store / "zarr.json").read_text())
        metadata["attributes"]["xdims_format_version"] = 3
        (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(xdims.FormatError, match="version 3.*Upgrade xdims"):
        xdims.open(store)


def test_edits_by_other_programs_are_not_ignored(tmp_path):
    path = tmp_path / "a.nc"
    xdims.save(OLD.assign_attrs(note="old", flag=None), path)
    with netCDF4.Dataset(path, "a") as file:
        file.note = "new"
    assert xdims.open(path).attrs == {"note": "new", "flag": None}
    with netCDF4.Dataset(path, "a") as file:
        file["x"].scale_factor = 2.0
    with pytest.warns(xdims.XdimsWarning, match="another program"):
        assert xdims.open(path).x[1] == 2


def test_chunks_are_cut_along_long_time(tmp_path):
    ds = xr.Dataset({"x": (("channel", "time"), np.zeros((32, 400_000), "i2"))})
    xdims.save(ds, tmp_path / "a.zarr")
    assert zarr.open_array(tmp_path / "a.zarr/x").chunks == (32, 32768)


def test_progress_is_drawn_on_request_only(store, capsys):
    xdims.save(OLD, store)
    assert capsys.readouterr().err == ""
    xdims.save(OLD.chunk(10), store, overwrite=True, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.xyz", {}, "suffix names no format"),
        ("a", {"format": "zar"}, "Did you mean 'zarr'"),
        ("a.zarr", {"level": 3}, "no option 'level'"),
        ("a.zarr", {"chunks": {"tim": 3}}, "Did you mean 'time'"),
        ("a.zarr", {"chunks": 0}, "positive"),
        ("a.csv", {"chunks": 3}, "has no chunks"),
    ],
)
def test_bad_arguments(tmp_path, name, options, message):
    with pytest.raises(xdims.XdimsError, match=message):
        xdims.save(OLD, tmp_path / name, **options)
