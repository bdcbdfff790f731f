import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xdims
from xdims.files.lazy import FlatArray
from xdims.files.source import Source

VALUES = np.arange(7 * 5, dtype="i4").reshape(7, 5)


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    path = tmp_path_factory.mktemp("lazy") / "values.bin"
    VALUES.tofile(path)
    return FlatArray(Source.at(path), "values", VALUES.shape, VALUES.dtype, VALUES.dtype)


@given(rows=st.slices(7) | st.integers(-7, 6), columns=st.slices(5) | st.integers(-5, 4))
def test_indexing_equals_numpys(array, rows, columns):
    np.testing.assert_array_equal(array[rows, columns], VALUES[rows, columns], strict=True)


def test_a_small_slice_reads_only_itself(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.zeros((100_000, 4)))
    ds = xdims.open(tmp_path / "a.npy", dims={"data": ("time", "channel")})
    regions, read = [], FlatArray.read
    monkeypatch.setattr(FlatArray, "read", lambda self, r: regions.append(r) or read(self, r))
    ds.isel(time=slice(50, 60), channel=1).load()
    assert regions == [(slice(50, 60), slice(1, 2))]


@given(
    first=st.slices(7),
    columns=st.slices(5) | st.integers(-5, 4) | st.lists(st.integers(0, 4), min_size=1),
    step=st.sampled_from([1, 2, -1, -3]),
)
def test_chained_selections_equal_numpys(array, first, columns, step):
    picked = array.lazy()[first][:, columns][::step]
    np.testing.assert_array_equal(picked.compute(), VALUES[first][:, columns][::step])
