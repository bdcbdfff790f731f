"""The main job on public files."""

import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from xdims.cli.main import main


@pytest.mark.filterwarnings("ignore::xdims.XdimsWarning")
@pytest.mark.parametrize("folder", ["matlab", "behaviour", "clicks", "trials"])
def test_every_file_opens_and_survives_the_store(samples, tmp_path, folder):
    # It is slow to parse, and the reader's tests show that it equals its twin in v7.
    paths = sorted(set((samples / folder).iterdir()) - {samples / "matlab/matio_basic_v73.mat"})
    assert paths
    for path in paths:
        ds = xdims.open(path)
        for store in (tmp_path / "store.zarr", tmp_path / "store.nc"):
            xdims.save(ds, store, overwrite=True)
            xr.testing.assert_identical(xdims.open(store).compute(), ds.compute())
        assert xdims.check(ds, xdims.infer_schema(ds)).ok
        found = json.loads(CliRunner().invoke(main, ["info", str(path), "--json"]).stdout)
        assert found["variables"] or found["groups"]


def test_kramer(samples):
    path = samples / "trials/kramer_10_spikes-1.mat"
    ds = xdims.open(path, dims={"train": ("trial", "time")})
    assert (ds.train.shape, ds.train.sum(), ds.direction.dims) == ((50, 2000), 4696, ("trial",))
    schema = {
        "coords": {"t": {"units": "ms"}, "direction": {"dims": ["trial"]}},
        "variables": {"train": {"dims": ["trial", "time"]}},
    }
    ds = xdims.open(path, schema=schema)
    np.testing.assert_array_equal(ds.time[[0, -1]], [-1.0, 0.999])
    after = ds.train.sel(time=slice(0, None)).groupby("direction").sum(...)
    assert after.values.tolist() == [1691, 1057]
