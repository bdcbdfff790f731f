"""pandas.read_hdf is the oracle."""

import datetime
import os
import sys
import zoneinfo

import h5py
import numpy as np
import pandas as pd
import pytest
import tables
import xarray as xr

import xdims
from xdims.files.links import open_linked
from xdims.files.source import Source
from xdims.readers.hdfstore.frames import read_frame
from xdims.readers.hdfstore.storage import Store

pytestmark = pytest.mark.filterwarnings(
    "ignore::pandas.errors.PerformanceWarning", "ignore::tables.NaturalNameWarning"
)

DAYS = pd.date_range("2024-03-30", periods=3)
TRIALS = pd.DataFrame({"onset": [1.5, 2.5, 4], "side": ["L", "R", "µ"], "hit": [True, False, True]})
KINDS = TRIALS.assign(
    n=np.arange(3, dtype="u1"),
    stop=[2, np.nan, 5],
    gappy=["a", None, "nan"],
    blank=["", "b", "N."],
    z=[1j, 2, 3],
    day=DAYS,
    missed=DAYS.as_unit("s").where([True, False, True]),
    local=DAYS.tz_localize("Europe/Oslo"),
    utc=DAYS.tz_localize("UTC"),
    wait=DAYS - DAYS[0],
)
IS_PANDAS_2 = pd.__version__.startswith("2.")
MONTHS = DAYS.to_period("M").rename("month")
if IS_PANDAS_2:  # it reads all dates as ns, writes "nan" as a gap, and no column of periods
    KINDS = KINDS.assign(missed=KINDS.missed.dt.as_unit("ns"), gappy=["a", None, "c"])
else:
    KINDS["month"] = MONTHS
PAIRS = pd.MultiIndex.from_tuples([("a", 2), ("a", 1), ("b", 1)], names=["rat", "run"])
EITHER = {
    "kinds": KINDS,
    "one row": KINDS[:1],
    "matrix": pd.DataFrame(np.arange(6.0).reshape(3, 2)),
    "rows": TRIALS.set_axis(PAIRS),
    "unnamed rows": TRIALS.set_axis(PAIRS.set_names([None, None])),
    "columns": TRIALS.set_axis(PAIRS, axis=1),
    "named columns": TRIALS.rename_axis(columns="what"),
    "series": TRIALS.side,
    "unnamed series": pd.Series([1.0, 2]),
    "series of pairs": TRIALS.onset.set_axis(PAIRS),
    "series of dates": KINDS.local,
    **{f"by {name}": KINDS.set_index(name).filter([*TRIALS]) for name in KINDS if name != "z"},
    "monthly": TRIALS.set_axis(MONTHS),
    "daily": TRIALS.set_axis(DAYS),
    "quarterly": TRIALS.set_axis(pd.date_range("2024", periods=3, freq="QS")),
    "dates": TRIALS.set_axis([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
    "by category": TRIALS.set_axis(pd.CategoricalIndex(["b", "a", "b"], name="cue")),
}
CATEGORIES = TRIALS.assign(
    cue=pd.Categorical(["lo", None, "hi"], ["lo", "hi", "unused"], ordered=True),
    dose=pd.Categorical([0.5, 1, 0.5]),
    none=pd.Categorical([np.nan] * 3),
)
CASES = {
    **{f"{x} {k}": (v, {"format": x}) for k, v in EITHER.items() for x in ("fixed", "table")},
    "objects": (TRIALS.assign(licks=[[0.1], [], [0.2, 0.3]], odd=[1, "a", None]), {}),
    "mixed labels": (TRIALS.set_axis([1, "a", 2.5], axis=1), {}),
    "no rows": (KINDS[:0].drop(columns="month", errors="ignore"), {}),
    "no columns": (TRIALS[[]], {}),
    "nothing": (pd.DataFrame(), {}),
    "categories": (CATEGORIES, {"format": "table"}),
    "data columns": (KINDS.assign(z=CATEGORIES.cue), {"format": "table", "data_columns": True}),
    "latin": (TRIALS, {"format": "table", "encoding": "latin-1", "nan_rep": "-"}),
    "twice": (TRIALS[["onset", "side", "onset"]], {"format": "table"}),
    **{
        f"{x} {lib}": (
            pd.concat([KINDS] * 300, ignore_index=True),
            {"format": x, "complib": lib, "complevel": 5},
        )
        for x in ("fixed", "table")
        for lib in ("zlib", "blosc", "blosc:zstd", "blosc2", "bzip2")
        if (x, lib) != ("fixed", "blosc2")  # PyTables cannot write its text
    },
}
if IS_PANDAS_2:  # it cannot write these
    del CASES["table by gappy"], CASES["fixed by category"], CASES["table by category"]


@pytest.fixture(autouse=True)
def without_plugins(monkeypatch):
    """Importing netCDF4 can lend h5py its filters."""
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: code < 256)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def frame_in(path):
    with open_linked(Source.at(path), outside=False) as links:
        return read_frame(Store(links, trusted=False), links.root["a"])


@pytest.mark.parametrize("name", CASES)
def test_frames_are_those_of_pandas(path, name):
    frame, options = CASES[name]
    frame.to_hdf(path, key="a", **options)
    right = pd.read_hdf(path)
    if isinstance(right, pd.Series):
        right = right.to_frame(right.name or "values")
    if name == "table dates":  # pandas gives the days' numbers
        right = frame
    if IS_PANDAS_2 and name == "table by wait":  # it gives the nanoseconds
        right = right.set_axis(frame.index)
    if IS_PANDAS_2 and name == "table by local":  # it gives the zone as pytz has it
        right = right.tz_convert(zoneinfo.ZoneInfo("Europe/Oslo"))
    pd.testing.assert_frame_equal(
        frame_in(path), right, check_exact=True, check_column_type=name != "no columns"
    )
    if name != "twice":
        xdims.open(path)


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_it_gives_what_parquet_gives(path, layout):
    frame = KINDS.drop(columns=["z", "month"], errors="ignore").assign(**{"Time (ms)": [0, 10, 20]})
    frame.to_hdf(path, key="x/trials", format=layout)
    frame.to_parquet(path.with_suffix(".parquet"))
    for group in (None, "trials"):
        xr.testing.assert_identical(
            xdims.open(path, group), xdims.open(path.with_suffix(".parquet"))
        )
    assert "x.trials.side" not in xdims.open(path, format="hdf5").variables


@pytest.mark.parametrize("name", ["cat.", "No."])
def test_python_2s_text_and_frequencies(path, name):
    TRIALS.set_axis(pd.period_range("2024", periods=3, freq="Y-JUN")).to_hdf(path, key="a")
    right = pd.read_hdf(path).rename_axis(name)
    with h5py.File(path, "a") as file:
        file["a"].attrs["encoding"] = np.bytes_(b"N.")
        file["a/axis1"].attrs["name"] = np.bytes_(name)
        file["a/axis1"].attrs["freq"] = np.bytes_(
            b"ccopy_reg\n_reconstructor\n(cpandas.tseries.offsets\nYearEnd\nc__builtin__\nobject\n"
            b"NtR(dS'n'\nI1\nsS'month'\nI6\nsS'kwds'\n(dsb."
        )
    pd.testing.assert_frame_equal(frame_in(path), right)


def test_python_2s_names_are_utf8(path):
    TRIALS[["onset"]].to_hdf(path, key="a", format="table")
    with h5py.File(path, "a") as file:
        names = rb"(lS'\xc2\xb5V'" + b"\na"
        file["a"].attrs["CLASS"], file["a/table"].attrs["CLASS"] = np.array([b"GROUP", b"TABLE"])
        file["a"].attrs["non_index_axes"] = np.bytes_(b"(l(I1\n" + names + b"ta.")
        file["a/table"].attrs["values_block_0_kind"] = np.bytes_(names + b".")
    assert xdims.open(path)["µV"].values.tolist() == [1.5, 2.5, 4]


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("animals", [[], [["m1", "m2"]]])
@pytest.mark.parametrize(
    "index",
    [range(3), ["a.png", "b.png", "c.png"], pd.MultiIndex.from_product([["x"], ["v"], [*"abc"]])],
)
def test_deeplabcut_gives_what_its_csv_gives(path, layout, animals, index):
    if layout == "table" and isinstance(index, pd.MultiIndex):
        layout = "fixed"  # pandas has no table with both
    names = ["scorer", *["individuals"] * len(animals), "bodyparts", "coords"]
    levels = [["net"], *animals, ["tail", "nose"], ["x", "y", "likelihood"]]
    columns = pd.MultiIndex.from_product(levels, names=names)
    frame = pd.DataFrame(np.arange(3.0 * len(columns)).reshape(3, -1), index, columns)
    frame.iloc[1, :2] = np.nan
    frame.to_hdf(path, key="df_with_missing", format=layout)
    frame.to_csv(path.with_suffix(".csv"))
    for options in ({}, {"fs": 30}):
        ds = xdims.open(path, **options)
        xr.testing.assert_identical(ds, xdims.open(path.with_suffix(".csv"), **options))
        assert ds.position.sel(keypoint="nose", space="y").values.flat[0] == 4


@pytest.mark.parametrize("name", ["deeplabcut_single", "deeplabcut_two_animals"])
def test_public_deeplabcut_files(field, name):
    (path,) = (field / "pipelines" / name).glob("*.h5")
    ds = xdims.open(path, fs=25)
    for (_, *animal, keypoint, space), column in pd.read_hdf(path).items():
        one = ds.sel(keypoint=keypoint, **dict(zip(["individual"], animal, strict=False)))
        found = one.likelihood if space == "likelihood" else one.position.sel(space=space)
        np.testing.assert_array_equal(found, column)


def test_several_keys_are_groups(path):
    TRIALS.to_hdf(path, key="trials")
    pd.DataFrame({"t": [0, 0.1], "x": [3, 4]}).to_hdf(path, key="rig/wheel", format="table")
    ds = xdims.open(path)
    assert (ds.x.dims, ds.side.values.tolist()) == (("time",), ["L", "R", "µ"])
    TRIALS.set_index("onset").iloc[:2].to_hdf(path, key="other")
    TRIALS.set_index("onset").to_hdf(path, key="other/inner")
    tree = xdims.open_tree(path)
    assert [tree[key].hit.size for key in ("trials", "other/data", "other/inner")] == [3, 2, 3]


def test_plain_arrays_beside_tables(path):
    with h5py.File(path, "w") as file:
        file.update({"t": np.arange(5) / 10, "raw/lfp": np.ones((5, 2))})
        file.attrs["rat"] = "A"
    TRIALS.to_hdf(path, key="raw/trials")
    with h5py.File(path, "a") as file:
        file["raw/trials/gains"] = [1.0, 2]
    with pytest.warns(xdims.XdimsWarning, match="left out.*raw/trials"):
        ds = xdims.open(path, dims={"raw.lfp": ("time", "channel")})
    assert (ds["raw.lfp"].dims, ds.attrs["rat"]) == (("time", "channel"), "A")
    assert xdims.open(path, "trials", dims={"onset": "trial"}).side.dims == ("trial",)
    tree = xdims.open_tree(path, dims={"onset": "trial", "raw.lfp": ("time", "channel")})
    names = {name.rpartition(".")[2] for node in tree.subtree for name in node.variables}
    assert names == {"time", "lfp", "gains", "onset", "side", "hit"}


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.makedirs, (self.path, 0o777, True)


@pytest.mark.parametrize("complib", ["zlib", "blosc"])
def test_attributes_are_kept_and_run_no_code(path, complib):
    mark = path.with_name("ran")
    with pd.HDFStore(path, "w", complib=complib, complevel=5) as store:
        store.put("a", TRIALS, format="table", track_times=False)
        store.get_storer("a").attrs.metadata = {"rat": "A"}
        store.root._v_attrs.rig = ["left"]
        store.root._v_attrs.hook = store.root.a.table.attrs.hook = MakesFolder(mark)
    with pytest.warns(xdims.XdimsWarning, match="'hook'.*os.makedirs.*trusted=True"):
        assert xdims.open(path).attrs == {"rig": ["left"], "metadata": {"rat": "A"}}
    assert not mark.exists()


@pytest.mark.parametrize("complib", ["zlib", "blosc"])
def test_a_column_runs_code_only_if_trusted(path, complib):
    mark = path.with_name("ran")
    TRIALS.assign(hook=MakesFolder(mark)).to_hdf(path, key="a", complib=complib, complevel=5)
    with pytest.raises(xdims.FormatError, match="a.h5.*os.makedirs.*trusted=True"):
        xdims.open(path)
    assert not mark.exists()
    xdims.open(path, trusted=True)
    assert mark.exists()


def test_only_compression_needs_pytables(path, monkeypatch):
    long = pd.concat([TRIALS] * 300, ignore_index=True)
    long.to_hdf(path, key="a", complib="zlib", complevel=5)
    long.to_hdf(packed := path.with_name("b.h5"), key="a", complib="blosc", complevel=5)
    monkeypatch.setitem(sys.modules, tables.__name__, None)
    assert xdims.open(path).side.values.tolist() == long.side.tolist()
    with pytest.raises(xdims.XdimsError, match=r"compressed with blosc.*xdims\[hdfstore\]"):
        xdims.open(packed)
    with h5py.File(packed, "a") as file:
        file["plain"] = [1, 2]
    with pytest.warns(xdims.XdimsWarning, match="block0_values.*blosc: install hdf5plugin"):
        assert xdims.open(packed, format="hdf5")["plain"].values.tolist() == [1, 2]


def test_damage_is_named(path):
    TRIALS.to_hdf(path, key="a")
    with h5py.File(path, "a") as file:
        del file["a/block1_values"]
    with pytest.raises(xdims.FormatError, match="a.h5.*block1_values.*format='hdf5'"):
        xdims.open(path)
