import collections
import dataclasses
import datetime as dt
import os
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims

FRAME = pd.DataFrame(
    {
        "f": [0.5, np.nan],
        "s": ["a", None],
        "o": pd.Series(["a", "b"], dtype=object),
        "c": pd.Categorical(["x", "y"]),
        "n": pd.array([1, None], "Int64"),
        "d": pd.date_range("2024-01-01", periods=2, tz=zoneinfo.ZoneInfo("Europe/Berlin")),
        "e": pd.to_timedelta([1, 2], "s"),
        "bins": pd.cut([1, 3], [0, 2, 4]),
    }
)
ORDINARY = {
    "frame": FRAME,
    "indexed": FRAME.set_index(["c", "o"]),
    "dated": FRAME[["f"]].set_axis(pd.date_range("2024-01-01", periods=2, freq="s")),
    "series": pd.Series([1, 2], ["a", "b"]),
    "objects": np.array(["a", None], dtype=object),
    "fortran": np.asfortranarray(np.arange(6).reshape(2, 3)),
    "permuted": np.arange(24).reshape(2, 3, 4).transpose(1, 0, 2),
    "records": np.rec.fromarrays([[1, 2], ["a", "b"], np.array([None, "x"])], names="i,s,o"),
    "masked": np.ma.masked_equal([1.0, 2.0], 2),
    "dates": np.array(["2024-01-01"], "M8[s]"),
    "text": np.array(["a", "bc"], "T"),
    "scalars": collections.OrderedDict(
        a=np.float32(1), b=np.str_("x"), c=dt.datetime(2024, 1, 1, tzinfo=dt.UTC), d=1j, e=b"\xff"
    ),
    "stamps": {"a": pd.Timestamp("2024-01-01"), "b": pd.Timedelta(1, "s"), "c": pd.NaT},
    "containers": collections.defaultdict(list, a={1, 2}, b=range(3), c=bytearray(b"x")),
}


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_needs_no_trust(tmp_path, name, protocol):
    data = {name: ORDINARY[name]}
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(data, protocol))
    xr.testing.assert_identical(xdims.open(tmp_path / "a.pkl"), xdims.from_dict(data))


def test_numpy_1_names(tmp_path):
    old = pickle.dumps({"x": np.arange(3)}, 2).replace(b"numpy._core", b"numpy.core")
    (tmp_path / "a.pkl").write_bytes(old)
    assert xdims.open(tmp_path / "a.pkl").x.values.tolist() == [0, 1, 2]


class Calls:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


@pytest.mark.parametrize("suffix", [".pkl", ".npy", ".npz"])
def test_no_code_runs(tmp_path, suffix):
    path, proof = tmp_path / f"a{suffix}", tmp_path / "ran"
    payload = np.array([Calls(os.mkdir, (str(proof),))])
    {".pkl": lambda p, x: p.write_bytes(pickle.dumps(x)), ".npy": np.save, ".npz": np.savez}[
        suffix
    ](path, payload)
    with pytest.raises(xdims.FormatError, match=rf"{path.name}.*\.mkdir.*trusted=True"):
        xdims.open(path)
    assert not proof.exists()


@pytest.mark.parametrize(
    "recipe",
    [
        (getattr, (dict, "fromkeys")),
        (np.ndarray, ((1,), np.dtype(object), b"12345678")),
        (np.load, ("other.npy",)),
        (pd.read_pickle, ("other.pkl",)),
        (bytes, (2**40,)),
        (str, (b"x", "idna")),
        (pd.Series, (0, range(9))),
        (pd.DatetimeTZDtype, ("ns", "dateutil//some/file")),
        (np.dtype, ("O8", False, True), (3, "|", None, None, None, -1, -1, 0)),
        (*np.empty(0).__reduce__()[:2], (1, (9,), np.dtype(object), False, [1])),
    ],
)
def test_allowed_names_cannot_be_turned(tmp_path, recipe):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"x": Calls(*recipe)}))
    with pytest.raises(xdims.FormatError, match="trusted=True"):
        xdims.open(tmp_path / "a.pkl")


def test_a_class_cannot_be_changed(tmp_path):
    (tmp_path / "a.pkl").write_bytes(b"cpandas\nDataFrame\n(N(Vspoilt\nI1\ndtb.")
    with pytest.raises(xdims.FormatError, match="change to a class"):
        xdims.open(tmp_path / "a.pkl")
    assert not hasattr(pd.DataFrame, "spoilt")


@dataclasses.dataclass
class Session:
    x: list


def test_trusted_objects_are_read_as_structs(tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"s": Session([1, 2])}))
    with pytest.raises(xdims.FormatError, match="Session"):
        xdims.open(tmp_path / "a.pkl")
    assert xdims.open(tmp_path / "a.pkl", trusted=True)["s.x"].size == 2


def test_appended_pickles_are_all_read(tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"rt": 1}) + pickle.dumps({"rt": 2}))
    with pytest.warns(xdims.XdimsWarning, match="2 pickles"):
        assert xdims.open(tmp_path / "a.pkl").rt.values.tolist() == [1, 2]


def test_a_large_npy_is_lazy(tmp_path):
    array = np.asfortranarray(np.arange(120_000, dtype=">i4").reshape(400, 300))
    np.save(tmp_path / "a.npy", array)
    data = xdims.open(tmp_path / "a.npy")["data"]
    assert data.chunks
    np.testing.assert_array_equal(data[5:50:3, -1], array[5:50:3, -1])
