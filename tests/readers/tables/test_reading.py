import datetime
import gzip
import string

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdims

CLEAN = "time,x,id,note\n0.0,1.5,007,café\n0.5,,012,b c\n1.0,1234.25,100,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def run(content, name="a.csv", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return xdims.open(folder / name, **options)

    return run


def test_a_clean_table(read):
    ds = read(CLEAN)
    np.testing.assert_array_equal(ds.x.sel(time=[0, 0.5]), [1.5, np.nan])
    assert ds.id.values.tolist() == ["007", "012", "100"]
    assert ds.note.isnull().values.tolist() == [False, False, True]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,,\n")),
        *(CLEAN.replace(",", sep) for sep in (";", "\t", ", ", "|")),
        *(CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", "NaN", "-", "#DIV/0!", "None")),
        *(top + CLEAN for top in ("Rat 7\n\n", "# a, b\n", "Rat 7,,,\nrate,2,,\n,,,\n", "sep=,\n")),
        GERMAN,
        CLEAN.replace("note\n", "note\n-,-,,\n"),
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\xa0234"),
        CLEAN.replace("1234.25", '"1,234.25"'),
        CLEAN.replace("time", " Time "),
        CLEAN.replace("é", "e\u0301").rstrip(),
        "#" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_ordinary_forms(read, content):
    xr.testing.assert_identical(read(content).drop_attrs(deep=False), read(CLEAN))


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ('a,v\n1,"1,234"\n', "'v'.*decimal=", {"decimal": "."}, 1234),
        ("a;v\n1;1,234\n", "'v'.*decimal=", {"decimal": ","}, 1.234),
        ("a;v\n0,5;1.234\n", "'v'.*decimal=", {"decimal": ","}, 1234),
        ('a,v\n0.5,"1,2"\n', "'v'.*text=", {"text": "v"}, "1,2"),
        ("a,v\n1,03/04/2024\n", "'v'.*dayfirst=", {"dayfirst": True}, np.datetime64("2024-04-03")),
        ("a,v\n1,крыса\n".encode("cp1251"), "line 2.*encoding=", {"encoding": "cp1251"}, "крыса"),
        ("a,v\n1,仏第シ\n".encode("cp932"), "encoding=", {"encoding": "cp932"}, "仏第シ"),
        ("a,v\n1,鼠\n".encode("gbk"), "encoding=", {"encoding": "gbk"}, "鼠"),
    ],
)
def test_ambiguity_names_its_option(read, content, message, option, expected):
    with pytest.raises(xdims.FormatError, match=f"a.csv.*{message}"):
        read(content)
    assert read(content, **option).v.values[0] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;v\n0,5;1,234\n", [1.234]),
        ("v\n0,5\n1,5\n2\n", [0.5, 1.5, 2]),
        ("v\n03/04/2024\n13/04/2024\n", np.array(["2024-04-03", "2024-04-13"], "M8[D]")),
        ("v\nTRUE\nfalse\n", [True, False]),
        ("a,v\n1,1\n2,01\n", ["1", "01"]),
        ("a,v\n1,9007199254740993\n", [2**53 + 1]),
        ("a,v\n1,9007199254740993\n2,\n", None),
        ("# a v\n1 2e0\n3 4\n", [2, 4]),
        ("  a    v\n  1    2\n 30   40\n", [2, 40]),
        ("name,v\nhand cue,left side\n", ["left side"]),
        ("a,v\n", []),
    ],
)
def test_columns(read, content, expected):
    values = read(content, "a.txt").v.values
    if expected is None:  # a float would change it
        assert values[0] == "9007199254740993"
    else:
        np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    "content",
    ["Time (ms),v\n0,1\n500,2\n", "t,v\nms,cm\n0,1\n500,2\n", "time,v\n0:00:00,1\n0:00:00.5,2\n"],
)
def test_clocks_with_units(read, content):
    ds = read(content)
    assert (ds.time.values.tolist(), ds.fs, ds.v.dims) == ([0, 0.5], 2, ("time",))


def test_without_a_header(read):
    for name in ("a.dat", "a.TXT", "no suffix"):
        ds = read("1 2.5\n3 4\n5 6\n7 8\n", name, fs=10)
        assert ds.data.sel(time=0.1).values.tolist() == [3, 4]
    assert read("1,left\n2,right\n").column_1.values.tolist() == ["left", "right"]


def test_faulty_rows(read):
    for content, message in [
        ("a,b,c\n1,2,3\n1,2,3\n4,5", "line 4.*truncated"),
        ('a,b\n1,"x,\n2,y\n3,z\n', "quote"),
    ]:
        with pytest.raises(xdims.FormatError, match=message):
            read(content)
    with pytest.warns(xdims.XdimsWarning, match="line 3"):
        read("a,b\n1,2\n3\n4,5\n")
    with pytest.warns(xdims.XdimsWarning, match="'b'.*'ca. 2'"):
        assert read("a,b\n1,2.5\n3,ca. 2\n4,5.5\n").sizes == {"dim_0": 3}


@pytest.mark.parametrize("animals", [[], ["m", "f"]])
def test_deeplabcut(read, animals):
    levels = {"scorer": ["net"], "individuals": animals, "bodyparts": ["nose", "tail"]}
    levels = {k: v for k, v in levels.items() if v} | {"coords": ["x", "y", "likelihood"]}
    columns = pd.MultiIndex.from_product(levels.values(), names=levels)
    table = pd.DataFrame(np.random.default_rng(0).random((5, len(columns))), columns=columns)
    for options in ({}, {"sep": ";", "decimal": ","}):
        ds = read(table.to_csv(**options), fs=30)
        ds = ds.sel(individual="f") if animals else ds
        tail = table["net"]["f"]["tail"] if animals else table["net"]["tail"]
        assert (ds.position.dims, ds.fs) == (("time", "keypoint", "space"), 30)
        np.testing.assert_array_equal(ds.position.sel(keypoint="tail"), tail[["x", "y"]])
        np.testing.assert_array_equal(ds.likelihood.sel(keypoint="tail"), tail["likelihood"])


def test_xlsx(read, tmp_path):
    book = openpyxl.Workbook()
    rows = [[0.0, 1.5, "007", "café"], [], [0.5, "n/a", "012", "b c"], [1, 1234.25, "100"]]
    for row in [["Rat 7"], ["Time", "x", "id", "note"], *rows]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    xr.testing.assert_identical(xdims.open(tmp_path / "a.xlsx"), read("Rat 7\n" + CLEAN))
    other = book.create_sheet("more")
    for row in [["day", "sum"], [datetime.date(2024, 4, 3), "=1+1"]]:
        other.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(xdims.XdimsWarning, match="formulas.*B2"):
        assert xdims.open(tmp_path / "a.xlsx", "more").day == np.datetime64("2024-04-03")


@given(
    st.lists(
        st.from_regex(
            r"'{0,2}[-=+@][a-z1'(), \"]{0,4}[a-z1]?", fullmatch=True, alphabet=string.printable
        ).map(str.strip),
        min_size=1,
        max_size=4,
    )
)
def test_labels_never_become_formulas(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("out") / "a.csv"
    ds = xr.Dataset({"=x": ("trial", labels), "n": ("trial", [-1.5] * len(labels))})
    xdims.save(ds, path)
    written = pd.read_csv(path)
    assert all(text.startswith("'") for text in [written.columns[1], *written.iloc[:, 1]])
    back = xdims.open(path)
    assert (back["=x"].values.tolist(), back.n[0]) == (labels, -1.5)


@given(st.lists(st.floats(allow_infinity=True), min_size=2, max_size=6))
def test_numbers_come_back_exactly(read, numbers):
    table = pd.DataFrame({"n": range(len(numbers)), "v": numbers})
    for content in (table, table.assign(label="a")):
        np.testing.assert_array_equal(read(content.to_csv(index=False)).v, numbers)


@pytest.mark.parametrize(
    "header", ["Time (milliseconds),rt [ms]", "time,rt [ms]\nMilliseconds,msec"]
)
def test_every_spelling_of_a_unit_of_time(header, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{header}\n0,10\n500,20\n1000,500\n")
    ds = xdims.open(path)
    assert (ds.time.values.tolist(), ds.fs) == ([0, 0.5, 1], 2)
    assert xdims.epoch(ds["rt [ms]"], ds["rt [ms]"][2], (0, 0.5)).item() == 20


def test_a_heading_in_frames_is_not_relabelled(tmp_path):
    (path := tmp_path / "a.csv").write_text("time (frames),x\n0,1\n1,2\n")
    with pytest.raises(xdims.XdimsError, match="'frames' cannot be converted"):
        xdims.open(path, schema={"coords": {"time": {"aliases": ["time (frames)"], "units": "s"}}})
