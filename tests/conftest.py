import gc
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from xdims.files.mat import import_matio

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=int(os.environ.get("XDIMS_EXAMPLES", 40)),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"
# pynapple's kernels run on our small inputs sooner than they compile.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
gc.set_threshold(20_000)
import_matio()  # before a test's own import changes an option of pandas for all the others


PRINTING = np.get_printoptions()


def pytest_collection_finish():
    """What is imported by now stays, so the collector need not search it again and again."""
    gc.freeze()


def pytest_unconfigure():
    gc.freeze()  # or Python searches all that the tests left before it exits


@pytest.fixture(autouse=True, scope="session")
def no_waiting_for_the_disk():
    """The tests of flushing put their own ``fsync`` here, and child processes keep the real one."""
    with mock.patch.object(os, "fsync", os.fstat):
        yield


@pytest.fixture(autouse=True)
def plain_printing():
    """Importing pyabf changes how NumPy prints, for the whole process."""
    with np.printoptions(**PRINTING):
        yield


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample files."""
    folder = os.environ.get("XDIMS_SAMPLES")
    if not folder:
        pytest.skip("set XDIMS_SAMPLES to the folder of public sample files")
    assert Path(folder).is_dir(), f"XDIMS_SAMPLES is {folder}, which is no folder"
    return Path(folder)


@pytest.fixture(params=["zarr", "nc"])
def store(request, tmp_path):
    """A path to save to, once for each store format."""
    return tmp_path / f"store.{request.param}"


@pytest.fixture
def no_compute():
    """A context in which computing a dask array fails the test."""
    import dask

    def refuse(*args, **kwargs):
        pytest.fail("lazy data was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def field(samples):
    """The public recordings, tables and outputs of pipelines, which lie beside the samples."""
    folder = samples.parent / "field"
    assert folder.is_dir(), f"XDIMS_SAMPLES is set, and there is no folder {folder} beside it"
    return folder
