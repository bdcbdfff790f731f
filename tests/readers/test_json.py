import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims

TRIALS = [
    {"rt": 0.5, "side": "é", "licks": [0.1, 0.2]},
    {"rt": 0.7, "side": "[{", "licks": [0.3]},
    {"rt": None, "side": "é", "licks": []},
]
LINES = "".join(json.dumps(trial, ensure_ascii=False) + "\n" for trial in TRIALS)
FRAME = pd.DataFrame({"rt": [0.5, np.nan, 0.25], "side": ["L", "R", "L"], "id": [2**60 + 1, 2, 3]})


@pytest.fixture
def opened(tmp_path):
    def opened(content, name="a.json", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return xdims.open(tmp_path / name, **options)

    return opened


@pytest.mark.parametrize("name", ["a.json", "a.txt", "no suffix"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_it_is_read_as_from_dict_reads_it(opened, name, pack, encoding):
    data = {"rat": "Zoé", "t": [0.0, 0.5], "x": [[1, 2, 3, 4], [5, 6, 7, 8]], "trials": TRIALS}
    ds = opened(pack(json.dumps(data, indent=1, ensure_ascii=False).encode(encoding)), name)
    xr.testing.assert_identical(ds, xdims.from_dict(data))
    assert (ds.rat, ds.x.dims[0], ds["trials.side"].values[1]) == ("Zoé", "time", "[{")


@pytest.mark.parametrize("name", ["a.jsonl", "a.json", "a.log"])
@pytest.mark.parametrize("between", ["\n", "\r\n\r\n", "", "\n\ufeff"])
def test_lines_are_records(opened, name, between):
    xr.testing.assert_identical(opened(LINES.replace("\n", between), name), xdims.from_dict(TRIALS))


def test_a_log_of_one_line_is_still_a_table(opened):
    assert opened('{"rt": 0.5}\n', "a.jsonl").rt.values.tolist() == [0.5]
    assert opened('{"rt": 0.5}\n').attrs == {"rt": 0.5}
    assert opened('[{"rt": 0.5}]\n', "a.jsonl").rt.values.tolist() == [0.5]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_last_line_that_is_cut_anywhere(opened, encoding):
    whole, last = LINES.encode(encoding), LINES.rindex('{"rt')
    for size in range(len(LINES[: last + 1].encode(encoding)), len(LINES[:-1].encode(encoding))):
        with pytest.raises(xdims.FormatError, match="truncated.*line 3.*allow_truncated=True"):
            opened(whole[:size])
        with pytest.warns(xdims.XdimsWarning, match="line 3.*left out"):
            ds = opened(whole[:size], allow_truncated=True)
        assert ds.side.values.tolist() == ["é", "[{"]


def test_a_damaged_line_in_the_middle_is_never_skipped(opened):
    with pytest.raises(xdims.FormatError, match="line 4"):
        opened('{"a": 1}\n{"a": [1,\n{"a": 3}\n{"a": 4}\n', allow_truncated=True)


def test_numbers_keep_their_values(opened):
    big = [2**64 + 1, 2**53 + 1]
    ds = opened(f'{{"x": [NaN, Infinity, -Infinity, null, 1], "a": {big}, "b": [{big[1]}, null]}}')
    np.testing.assert_array_equal(ds.x, [np.nan, np.inf, -np.inf, np.nan, 1])
    assert (ds.a.values.tolist(), ds.b.values.tolist()) == (big, [big[1], None])


def test_repeated_keys_are_all_kept(opened):
    with pytest.warns(xdims.XdimsWarning, match="a → a_3.*a → a_4"):
        ds = opened('{"a": 1, "a": 2, "a_2": 3, "a": 4}')
    assert ds.attrs == {"a": 1, "a_3": 2, "a_2": 3, "a_4": 4}


@pytest.mark.parametrize("index", [[0, 1, 2], [7, 3, 5], [0.5, 1.0, 1.5]])
@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_pandas_tables(opened, orient, index):
    frame = FRAME.set_axis(index)
    xr.testing.assert_identical(opened(frame.to_json(orient=orient)), xdims.from_dict(frame))


@pytest.mark.parametrize("lines", [False, True])
def test_pandas_records(opened, lines):
    ds = opened(FRAME.to_json(orient="records", lines=lines))
    xr.testing.assert_identical(ds, xdims.from_dict(FRAME))


def test_pandas_values_series_and_levels(opened):
    assert opened(FRAME[["id"]].to_json(orient="values"))["data"].values[0] == 2**60 + 1
    np.testing.assert_array_equal(opened(FRAME.rt.to_json())["values"], FRAME.rt)
    frame = pd.concat({"a": FRAME, "b": FRAME}, axis=1).set_axis([["x", "x", "y"], [1, 2, 1]])
    xr.testing.assert_identical(opened(frame.to_json(orient="split")), xdims.from_dict(frame))


def test_the_types_that_pandas_states(opened):
    frame = FRAME.assign(
        day=pd.date_range("2024-01-01", periods=3, tz="Europe/Berlin"),
        naive=pd.date_range("2024-01-01", periods=3),
        wait=pd.to_timedelta([1, 2, 3], "s"),
        side=pd.Categorical(FRAME.side, ["R", "L"], ordered=True),
    ).rename_axis("trial")
    xr.testing.assert_identical(opened(frame.to_json(orient="table")), xdims.from_dict(frame))


@pytest.mark.parametrize(
    "data",
    [
        {"left": {"gain": 1, "port": 2}, "right": {"gain": 3, "port": 4}},
        {"spikes": {"1": [0.1], "2": [0.2, 0.3]}},
        {"columns": ["a", "b"], "data": [[1, 2, 3]]},
        {"007": 1, "008": 2},
    ],
)
def test_what_only_resembles_a_table(opened, data):
    xr.testing.assert_identical(opened(json.dumps(data)), xdims.from_dict(data))


@pytest.mark.parametrize("header", ["[s],[mV]", "[1],[2]", "{a},{b}"])
def test_a_table_with_brackets_stays_a_table(opened, header):
    text = f"{header}\n1,2\n3,4\n"
    xr.testing.assert_identical(opened(text, "a.csv"), opened(text, "a.csv", format="text"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"a": 1,\n// note\n"b": 2}', "line 2.*comments"),
        ("{'a': 1}", "double quotes"),
        ('{"a": [1, 2,]}', "comma"),
        ('{"a": True}', "true, false"),
        ("007", "end of the line"),
        ('{"a": [1, 2', "truncated.*Copy or export"),
        (" \n", "white space"),
    ],
)
def test_a_refusal_names_the_cause(opened, text, cause):
    with pytest.raises(xdims.FormatError, match=f"a.json.*{cause}"):
        opened(text)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("[" * 50_000 + "]" * 50_000, "nesting"),
        (json.dumps([[]] * 2000), "objects"),
        (json.dumps("x" * 2_000_000), "eager_bytes"),
        (json.dumps([0] * 100_000), "eager_bytes"),
    ],
    ids=["deep", "many", "long", "dense"],
)
def test_limits(opened, text, limit):
    with (
        xdims.set_limits(objects=1000 if limit == "objects" else None, eager_bytes=1e6),
        pytest.raises(xdims.FormatError, match=rf"set_limits\({limit}="),
    ):
        opened(gzip.compress(text.encode()), "a.json.gz")


def test_a_public_list_of_trials(field):
    path = field / "tables" / "trial_list.json"
    trials, ds = json.loads(path.read_text()), xdims.open(path)
    np.testing.assert_array_equal(ds.end_time, np.array([x["end_time"] for x in trials], float))
    for name in ("delimiters", "bar"):
        padded = xdims.ragged.pad(ds, f"numeric_events.{name}").values
        events = [[row.tolist() for row in trial if not np.isnan(row).all()] for trial in padded]
        assert events == [x["numeric_events"][name] for x in trials]
    assert ds["text_events.foo.text_data"].values[1].tolist() == ["zero", "one", "forty-three"]
