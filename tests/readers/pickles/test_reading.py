import collections
import dataclasses
import datetime as dt
import os
import pathlib
import pickle
import zipfile
import zoneinfo

import joblib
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


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_as_pandas_does(tmp_path, suffix, trusted):
    FRAME.to_pickle(path := tmp_path / f"a.pkl.{suffix}")
    (tmp_path / "bare").write_bytes(content := path.read_bytes())
    ds = xdims.open(tmp_path / "bare", trusted=trusted)
    xr.testing.assert_identical(ds, xdims.from_dict(FRAME))
    for size in (20, len(content) // 2, len(content) - 3):
        path.write_bytes(content[:size])
        with pytest.raises(xdims.FormatError, match="truncated"):
            xdims.open(path, trusted=trusted)


@pytest.mark.parametrize("suffix", ["bz2", "xz", "zip"])
def test_compression_gets_past_no_guard(tmp_path, suffix):
    pd.to_pickle({"x": np.zeros(10**6)}, path := tmp_path / f"a.pkl.{suffix}")
    with xdims.set_limits(eager_bytes=1e6), pytest.raises(xdims.FormatError, match="eager_bytes"):
        xdims.open(path)
    pd.to_pickle(Session([1]), path)
    with pytest.raises(xdims.FormatError, match="Session.*trusted=True"):
        xdims.open(path)


def test_a_zip_of_several_files_is_not_read_in_part(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.pkl.zip", "w") as archive:
        for name in ("a.pkl", "b.pkl"):
            archive.writestr(name, pickle.dumps({"x": 1}))
    with pytest.raises(xdims.FormatError, match="a.pkl, b.pkl.*Unpack"):
        xdims.open(path)


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("compress", [0, 3, "gzip", "bz2", "xz", "lzma"])
def test_joblib(tmp_path, compress, protocol):
    data = ORDINARY | {"big": np.arange(50_000, dtype=">i4"), "none": np.empty((0, 3))}
    joblib.dump(data, path := tmp_path / "model", compress, protocol)
    xr.testing.assert_identical(xdims.open(path, trusted=True), xdims.from_dict(data))
    with pytest.raises(xdims.FormatError, match="joblib wrote it.*trusted=True"):
        xdims.open(path)


@pytest.mark.parametrize("compress", [0, 3])
def test_joblib_cut_or_too_large(tmp_path, compress):
    joblib.dump({"x": np.arange(10.0**5)}, path := tmp_path / "a.joblib", compress)
    with xdims.set_limits(eager_bytes=1e5), pytest.raises(xdims.FormatError, match="eager_bytes"):
        xdims.open(path, trusted=True)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(xdims.FormatError, match="truncated"):
        xdims.open(path, trusted=True)


PATHS = {
    "windows": Calls(pathlib.WindowsPath, ("C:\\", "data", "a.bin")),
    "posix": Calls(pathlib.PosixPath, ("/", "data", "a.bin")),
    "pure": [pathlib.PureWindowsPath("a/b"), pathlib.PurePosixPath("a/b")],
    "x": np.arange(3),
}
SAVERS = {"a.pkl": pd.to_pickle, "a.npy": lambda x, p: np.save(p, x), "a.joblib": joblib.dump}


@pytest.mark.parametrize(
    ("name", "trusted"), [*((name, True) for name in SAVERS), ("a.pkl", False), ("a.npy", False)]
)
def test_paths_of_any_system_are_text(tmp_path, name, trusted):
    SAVERS[name](PATHS, tmp_path / name)
    ds = xdims.open(tmp_path / name, trusted=trusted)
    assert ds.attrs == {"windows": "C:\\data\\a.bin", "posix": "/data/a.bin"}
    assert ds.pure.values.tolist() == ["a\\b", "a/b"]


@pytest.mark.parametrize("trusted", [False, True])
def test_paths_from_python_3_13(tmp_path, trusted):
    (tmp_path / "a.pkl").write_bytes(b"(dVp\ncpathlib._local\nWindowsPath\n(VC:/a\ntRs.")
    assert xdims.open(tmp_path / "a.pkl", trusted=trusted).p == "C:\\a"


def append(path, arrays):
    with path.open("wb") as file:
        for array in arrays:
            np.save(file, array)
    return path


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    "arrays",
    [
        [np.arange(4.0) + i for i in range(3)],
        [np.arange(n, dtype=">i2") for n in (2, 0, 5)],
        [np.arange(80_000.0).reshape(2, -1).T + i for i in range(2)],
        [np.array(["a", "b"]), np.array(["cd", "e"])],
        [{"rt": 0.5}, {"rt": 0.7}],
        [np.array(0.5), np.array(0.7)],
    ],
)
def test_appended_arrays_are_all_read(tmp_path, arrays, trusted):
    with pytest.warns(xdims.XdimsWarning, match=f"{len(arrays)} arrays"):
        ds = xdims.open(append(tmp_path / "a.npy", arrays), trusted=trusted)
    xr.testing.assert_identical(ds, xdims.from_dict(arrays))


@pytest.mark.parametrize("last", [np.arange(9), {"a": np.arange(9)}])
def test_a_cut_appended_array_is_named(tmp_path, last):
    first = append(tmp_path / "a.npy", [np.arange(3)]).stat().st_size
    content = (path := append(tmp_path / "a.npy", [np.arange(3), last])).read_bytes()
    for size in range(first + 1, len(content)):
        path.write_bytes(content[:size])
        with pytest.warns(xdims.XdimsWarning, match=f"last {size - first} bytes"):
            assert xdims.open(path)["data"].values.tolist() == [0, 1, 2]


def test_an_appended_array_runs_no_code(tmp_path):
    with pytest.raises(xdims.FormatError, match="Session.*trusted=True"):
        xdims.open(append(tmp_path / "a.npy", [np.arange(3), Session([1])]))
