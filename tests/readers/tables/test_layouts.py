"""The layouts that labs' files have, and that no cell is lost in any of them."""

import csv
import datetime
import io
import json
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xdims
from xdims.readers.tables import reading, xlsx


def as_cell(text):
    return float(text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else text or None


@pytest.fixture(scope="module", params=["csv", "xlsx"])
def written(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / f"a.{request.param}"

    def write(text):
        if request.param == "csv":
            path.write_text(text)
            return path
        book = openpyxl.Workbook()
        for row in csv.reader(io.StringIO(text), quoting=csv.QUOTE_NONE):
            book.active.append([as_cell(cell) for cell in row])
        book.save(path)
        return path

    return write


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return xdims.open(tmp_path / "a.csv", **options)

    return run


def columns(ds):
    return {name: x.values.tolist() for name, x in ds.variables.items() if x.ndim}


def tables(path):
    return {node.name: columns(node.ds) for node in xdims.open_tree(path).leaves}


@pytest.mark.parametrize("between", ["", "\n", ",,\n\n"])
def test_stacked_tables(written, between):
    text = f"tone,start,end\n1,1.5,2.5\n2,3.5,4.5\n{between}bout,onset\n1,7.5\n2,8.5\n3,9.5\n"
    assert list(tables(written(text)).values()) == [
        {"tone": [1, 2], "start": [1.5, 3.5], "end": [2.5, 4.5]},
        {"bout": [1, 2, 3], "onset": [7.5, 8.5, 9.5]},
    ]


def test_stacked_tables_go_by_their_titles_and_keep_their_settings(written):
    path = written("Tones\nstart\n1.5\n3.5\n\nBouts\nthreshold,20\nonset,n,m\n7.5,1,1\n8.5,2,2\n")
    assert xdims.open(path, "Tones").start.values.tolist() == [1.5, 3.5]
    assert xdims.open(path, "Bouts").threshold == 20


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("a,b,,a,b\n1,2,,5,6\n3,4,,7,8\n", {"a": [5, 7], "b": [6, 8]}),
        ("a,b,,c,d\n1,2,,5,6\n3,4,,7,8\n,,,9,9\n", {"c": [5, 7, 9], "d": [6, 8, 9]}),
        ("a,b,,,\n1,2,,c,d\n3,4,,7,8\n,,,9,9\n", {"c": [7, 9], "d": [8, 9]}),
        ("a,b,,\n1,2,,\n3,4,c,d\n,,7,8\n,,9,9\n", {"c": [7, 9], "d": [8, 9]}),
    ],
)
def test_tables_side_by_side(written, text, right):
    assert list(tables(written(text)).values()) == [{"a": [1, 3], "b": [2, 4]}, right]


def test_an_empty_column_parts_no_table(written):
    ds = xdims.open(written("a,b,,c,note\n1,2,,5,ok\n3,4,,7,\n5,6,,9,\n"))
    assert (ds.sizes, list(ds.variables)) == ({"dim_0": 3}, ["a", "b", "c", "note"])


@pytest.mark.parametrize(
    "text",
    [
        "10:11:12.100,lick\n10:11:13.200,reward\n10:11:14.300,tone\n",
        "True\nFalse\nTrue\n",
        "NaN,NaN\n1.5,2\n2.5,3\n",
        "NaN,left\n1.5,right\n2.5,up\n",
        "lick,left\nreward,right\nlick,left\n",
        "left,1.5\nright,2.5\nup,3.5\n",
        "1,left,miss\n2,right,5\n3,up,6\n",
        "left,miss\nright,5\nleft,6\n",
    ],
)
def test_a_row_of_data_is_no_header(written, text):
    ds = xdims.open(written(text))
    assert (next(iter(ds.sizes.values())), ds.attrs) == (3, {})


def test_a_comment_is_a_header_only_as_savetxt_writes_one(read):
    assert list(read("# made up\n# x y\n1,2\n3,4\n")) == ["x", "y"]
    assert list(read("% x y\n1 2\n3 4\n")) == list(read("#x,y\n\n1,2\n3,4\n")) == ["x", "y"]
    for top in ("# rate: 1000\n", "# x y\n\n", "# x y z\n"):
        assert list(read(top + "1 2\n3 4\n")) == ["data"]
    ds = read("# rate: 1000\n# Rat 7\n6700\n# lost\n9900\n")
    assert (ds.attrs, ds.data.dims) == ({"rate": 1000, "comment": "Rat 7\nlost"}, ("data_dim_0",))


def test_words_in_the_first_row_of_data_do_not_join_the_header(written):
    path = written("id,w,dose\nm0,n.d.,n.d.\nm1,20,1.5\nm2,21,2.5\nm3,22,3.5\nm4,23,4\nm5,24,5\n")
    ds, said = heard(path)
    assert (list(ds.variables), ds["id"].size, len(said)) == (["id", "w", "dose"], 6, 2)


@pytest.mark.parametrize("names", [["1", "2", "7"], ["2024-01-01", "2024-01-02", "2024-01-07"]])
def test_days_may_head_columns(written, names):
    with pytest.warns(xdims.XdimsWarning, match="header=False"):
        ds = xdims.open(written(f"mouse,{','.join(names)}\na,20.1,20.5,21.5\nb,19.2,19.9,20.3\n"))
    assert ds[names[2]].values.tolist() == [21.5, 20.3]


def test_what_follows_a_table_is_no_part_of_it(written):
    table = "time,x\n0,1.5\n0.5,2.5\n\n"
    assert list(tables(written(table + "name,sex\nm1,F\nm2,M\n")).values()) == [
        {"time": [0, 0.5], "x": [1.5, 2.5]},
        {"name": ["m1", "m2"], "sex": ["F", "M"]},
    ]
    ds = xdims.open(written(table + "rate,1000\ngain,2\n"))
    assert (ds.x.values.tolist(), ds.attrs) == ([1.5, 2.5], {"rate": 1000, "gain": 2})


def test_settings_that_are_wider_than_the_table_are_no_header(read):
    ds = read("Points= 3 Channels= 2 Step= 10\nA B\n1 2\n3 4\n5 6\n")
    assert (columns(ds), ds.attrs["Step="]) == ({"A": [1, 3, 5], "B": [2, 4, 6]}, 10)


def test_ethovision(written):
    top = "Number of header lines:,36,\n" + "".join(f"Key {i},v{i},\n" for i in range(32))
    head = "\nTrial time,X center,Elongation,Velocity,Result 1,\ns,cm,,cm/s,,\n"
    ds = xdims.open(written(top + head + "0.00,1.5,0.5,-,1,\n0.04,2.5,0.5,25,1,\n0.08,3,1,9,1,\n"))
    assert (ds.attrs["Number of header lines"], ds.attrs["Key 31"], ds.fs) == (36, "v31", 25)
    assert (ds["X center"].units, ds["X center"].values.tolist()) == ("cm", [1.5, 2.5, 3])


@pytest.mark.parametrize("second", ["accepted", "rejected"])
def test_inscopix(written, second):
    ds = xdims.open(
        written(f" , C0, C1\nTime(s)/Cell Status, accepted, {second}\n0,1,2\n0.5,3,4\n")
    )
    assert columns(ds) == {"time": [0, 0.5], "C0": [1, 3], "C1": [2, 4]}
    assert ds.C1.attrs == {"Cell Status": second}


@pytest.mark.parametrize("ids", ["1,1,2,2", "A4F1,A4F1,B2C3,B2C3"])
def test_optitrack_motive(written, ids):
    text = (
        "Format Version,1.23,Take Notes,,Export Frame Rate,120.0\n\n"
        ",Type,Rigid Body,Rigid Body,Marker,Marker\n,Name,head,head,tail,tail\n"
        f",ID,{ids}\n,,Position,Position,Position,Position\nFrame,Time (Seconds),X,Y,X,Y\n"
        "0,0.0,1,2,3,4\n1,0.5,5,6,,\n2,1.0,5,6,7,8\n"
    )
    ds = xdims.open(written(text))
    np.testing.assert_array_equal(ds["tail.Y"].sel(time=[0, 0.5]), [4, np.nan])
    assert (ds.attrs["Export Frame Rate"], ds["head.X"].Type) == (120, "Rigid Body")


def test_doric(written):
    text = "---,Analog In. | Ch.1,Analog In. | Ch.1,\n"
    text += "Time(s),AIn-1 - Dem,AIn-1 - Raw,\n0,1,2,\n1,3,4,\n"
    ds = xdims.open(written(text))
    assert (ds["AIn-1 - Raw"].values.tolist(), ds["AIn-1 - Raw"].header) == (
        [2, 4],
        "Analog In. | Ch.1",
    )


def test_the_row_names_of_r(read):
    assert columns(read('"a","b"\n"1",5,6\n"2",7,8\n')) == {
        "index": [1, 2],
        "a": [5, 7],
        "b": [6, 8],
    }
    with pytest.warns(xdims.XdimsWarning, match="row names"):
        assert read("a,b\n1,5,6\n2,7,8\n").a.values.tolist() == [5, 7]


def test_long_rows_add_columns(read):
    with pytest.warns(xdims.XdimsWarning, match="line 3, with 3"):
        np.testing.assert_array_equal(read("a,b\n1,2\n3,4,5\n6,7\n").column_2, [np.nan, 5, np.nan])


def test_a_lone_quote_repeats_the_cell_above(written, read):
    ds = xdims.open(written('n,note,dose\n1,good,0.5\n2,",0.6\n3,",0.7\n4,ok,0.8\n'))
    assert (ds.note.values.tolist(), ds.dose[1]) == (["good", "good", "good", "ok"], 0.6)
    assert read('n,dose\n1,0.5\n2,"\n3,0.7\n').dose.values.tolist() == [0.5, 0.5, 0.7]
    assert read('n,word\n1,"a\n2,b"\n3,c\n').word.values.tolist() == ['"a', 'b"', "c"]
    assert read('n,key\n1,","\n2,"\nx"\n').key.values.tolist() == [",", "x"]


def test_rows_of_bare_separators_keep_their_place_on_a_clock(written):
    path = written("x,y\n,\n1,2\n,\nNaN,NaN\n3,4\n")
    np.testing.assert_array_equal(xdims.open(path, fs=10).x, [np.nan, 1, np.nan, np.nan, 3])
    np.testing.assert_array_equal(xdims.open(path).x, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("heading", "scale", "dims"),
    [
        ("Timestamp", 1, None),
        ("Time Stamp (ms)", 1000, None),
        ("Time (Seconds)", 1, None),
        ("clock [ms]", 1000, {"clock [ms]": "time"}),
    ],
)
def test_time_columns(written, heading, scale, dims):
    ds = xdims.open(written(f"F,{heading}\n1,{5 * scale}\n2,{5.5 * scale}\n"), dims=dims)
    assert ds.F.sel(time=5.5) == 2


def test_a_column_that_runs_backwards_is_no_clock_by_its_name(read):
    assert "time" not in read("Timestamp,F\n5,1\n4,2\n").variables


@pytest.mark.parametrize("reader", ["calamine", "openpyxl"])
def test_a_spreadsheets_own_numbers(tmp_path, monkeypatch, reader):
    monkeypatch.setattr(xlsx, "_by_calamine", getattr(xlsx, f"_by_{reader}"))
    table = pd.DataFrame({"dose": [0.1, "saline", 2], "mixed": [1.234, "0,5", "n/a"]})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    for row, cell in enumerate(["Time (min)", *(datetime.timedelta(minutes=x) for x in range(3))]):
        book.active.cell(row + 1, 3, cell)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(xdims.XdimsWarning, match="'dose' is read as text"):
        ds = xdims.open(tmp_path / "a.xlsx")
    assert (ds.dose.values.tolist(), ds.time.values.tolist()) == (
        ["0.1", "saline", "2"],
        [0, 60, 120],
    )
    np.testing.assert_array_equal(ds.mixed, [1.234, 0.5, np.nan])


def test_public_tables(field):
    assert list(xdims.open(field / "tables/spaces_with_semicolons.csv")) == [
        "input_json",
        "output_json",
    ]
    spikes = xdims.open(path := field / "tables/grasshopper_spike_times.txt")
    np.testing.assert_array_equal(spikes.data, np.loadtxt(path))
    assert spikes.attrs["intensity (dB)"] == 76.4286
    with pytest.warns(xdims.XdimsWarning, match="fields"):
        events = xdims.open(path := field / "tables/rows_of_unequal_length.tsv")
    theirs = pd.read_csv(path, sep="\t", names=range(6))
    np.testing.assert_array_equal([events.column_3, events.column_4], theirs[[3, 4]].T)


def heard(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = xdims.open_tree(path, **options)
    return tree, [str(warning.message) for warning in caught]


LATE = [
    "",
    "007,1.5,a\n",
    "5,miss,a\n",
    "5,,\n,,\nNaN,NaN,NaN\n",
    "5,1.5\n",
    "5,1.5,a,extra\n",
    '5,1.5,"a, b"\n',
    '5,1.5,"\n6,2.5,"\n',
    '5,"1,234.5",a\n',
    "9007199254740993,1.5,a\n,2.5,a\n",
    "# a note\n",
    "total,1.5,a\n",
    "\nbout,onset,kind\n1,2.5,b\n2,3.5,b\n",
    "5,#DIV/0!,é\n",
]


@pytest.mark.parametrize("late", LATE)
@pytest.mark.parametrize("form", ["plain", "german", "windows", "clocked"])
def test_pandas_reads_a_long_table_as_it_would_be_read_cell_by_cell(
    tmp_path, monkeypatch, late, form
):
    rows = "".join(f"{i},{i / 7},{'ab'[i % 2]}\n" for i in range(450))
    text = "Rat 7\nn,x,side\n" + rows + late + rows[:180].rpartition("\n")[0] + "\n"
    text = (
        text.translate({44: 59, 46: 44}).replace("1;234,5", "1.234,5") if form == "german" else text
    )
    (path := tmp_path / "a.csv").write_text(text, newline="\r\n" if form == "windows" else "\n")
    options = {"fs": 10} if form == "clocked" else {}
    with monkeypatch.context() as patch:
        if not late:
            patch.setattr(reading, "_sheets", None)
        found, said = heard(path, **options)
    monkeypatch.setattr(reading, "_by_pandas", lambda *_: None)
    expected, warned = heard(path, **options)
    xr.testing.assert_identical(found, expected)
    assert said == warned


@st.composite
def layouts(draw):
    """Rows of cells, each of which is unique."""
    counter = iter(range(1001, 9999))

    def cell(kind):
        return {"n": f"{next(counter)}.5", "w": f"w{next(counter)}x", "-": "", "?": "NaN"}[kind]

    def table():
        width = draw(st.integers(1, 4))
        kinds = draw(st.text("nnw", min_size=width, max_size=width))
        rows = draw(st.lists(st.sampled_from(["w", "wn", "ww", "wnwn", "-", "n"]), max_size=2))
        rows += draw(st.lists(st.text("www-", min_size=width, max_size=width), max_size=3))
        odd = st.text("nw-?", min_size=1, max_size=width + 1)
        rows += draw(st.lists(st.just(kinds) | st.just(kinds) | odd, min_size=1, max_size=7))
        return [[cell(kind) for kind in row] for row in rows]

    rows = table()
    for _ in range(draw(st.integers(0, 2))):
        down, across = draw(st.integers(0, 3)), max(map(len, rows)) + draw(st.integers(0, 1))
        if draw(st.booleans()):
            rows += [[]] * down + table()
            continue
        beside = [[]] * down + table()
        rows += [[]] * (len(beside) - len(rows))
        beside += [[]] * (len(rows) - len(beside))
        rows = [a + [""] * (across - len(a)) + b for a, b in zip(rows, beside, strict=True)]
    return rows


@settings(max_examples=3 * settings.default.max_examples)
@given(layouts())
def test_no_cell_is_lost(written, rows):
    present = {cell for row in rows for cell in row} - {"", "NaN"}
    if not present:
        return
    tree, said = heard(written("".join(",".join(row) + "\n" for row in rows)))
    for node in tree.subtree:
        said += [node.path, json.dumps(node.attrs)]
        said += [f"{k} {x.values.tolist()} {x.attrs}" for k, x in node.variables.items()]
    assert [cell for cell in present if cell not in " ".join(said)] == []


def test_a_late_word_or_number_changes_no_other_cell_of_a_very_long_table(read):
    rows = "n,x,label\n" + "1,0.5,a\n" * 1000 + "1,0.5,007\n" * 700_000 + "2,miss,b\n"
    with pytest.warns(xdims.XdimsWarning) as caught:
        ds = read(rows.replace("0.5", "1.5", 1))
    assert ["'miss' is no number" in str(x.message) for x in caught] == [True]
    assert ds.label.values[[0, 500_000, -1]].tolist() == ["a", "007", "b"]
