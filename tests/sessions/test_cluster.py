"""On two worker processes, on loopback."""

import os
import signal

import dask
import distributed
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdims
from tests.readers.test_contract import LABELLED, SESSION, WRITERS, check, opened
from xdims import ecog
from xdims.cli import clusters
from xdims.cli.main import main


def test_the_command_lines_workers_run_no_profiler():
    with clusters.cluster(workers=1, scheduler=None):
        run = distributed.get_client().run
        (callbacks,) = run(lambda dask_worker: list(dask_worker.periodic_callbacks)).values()
    assert "heartbeat" in callbacks
    assert "profile" not in callbacks


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(clusters.NO_PROFILER),
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def test_every_reader(client, tmp_path):
    for name, (_, write) in WRITERS.items():
        write(tmp_path / name)
        check(opened(tmp_path / name, chunks={"time": 70}).compute())


def test_aligners_measures_and_writers(client, tmp_path):
    def results(signal):
        grid = ecog.to_grid(signal, channel_map=[[3, 0, -1], [1, 2, -1], [-1, -1, -1]])
        power, cut = ecog.spectrogram(grid), xdims.epoch(signal, [0.5, 2.9, 1], (0, 0.3))
        measures = [ecog.moran_i(ecog.normalize_spectrogram(power)), ecog.csd(grid)]
        measures += [ecog.band_power(ecog.psd(grid), (5, 20)), ecog.kurtosis(grid)]
        return [*measures, cut, xdims.trial_average(cut), xdims.concat_trials([cut, cut])]

    xdims.save(LABELLED, tmp_path / "a.zarr")
    lazy = xdims.open(tmp_path / "a.zarr", chunks={"time": 70})
    for found, expected in zip(results(lazy.signal), results(LABELLED.signal), strict=True):
        xr.testing.assert_allclose(found.compute(), expected, atol=1e-20)
    for name in ("a.zarr", "a.nc", "a.mat", "a.nwb"):
        options = {"a.nwb": SESSION, "a.mat": {"version": "7.3"}}.get(name, {})
        xdims.save(lazy, tmp_path / f"out{name}", **options)
        check(xdims.open(tmp_path / f"out{name}"))


def test_sessions(cluster, study):
    def pooled():
        def job(session):
            counts = xdims.bin_spikes(session, "clicks_on", (0, 1), 0.1).mean("unit")
            return counts.assign_coords(process=os.getpid())

        tree = xdims.open_many(study, pattern="{animal}/{day}/*.mat", schema="clicks_session")
        return tree.xd.map_sessions(job).xd.concat_trials()

    with distributed.Client(cluster):
        remote = pooled()
    assert (remote.process != os.getpid()).all()
    xr.testing.assert_identical(remote.drop_vars("process"), pooled().drop_vars("process"))
    command = ["convert", str(study), f"{study}-out", "--scheduler", cluster.scheduler_address]
    assert CliRunner().invoke(main, command).stdout.startswith("3 converted")


def test_a_worker_is_killed_during_a_save(client, store, tmp_path_factory):
    mark = tmp_path_factory.mktemp("marks") / "killed"

    def die_once(block):
        if block[0] == 60 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    ds = xr.Dataset({"x": ("time", np.arange(100.0))})
    lazy = ds.copy(data={"x": ds.x.chunk(10).data.map_blocks(die_once, meta=np.empty(0))})
    xdims.save(lazy, store, chunks=10)
    assert mark.exists()
    xr.testing.assert_identical(xdims.open(store).compute(), ds)
    assert list(store.parent.iterdir()) == [store]
