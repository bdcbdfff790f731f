import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims

COUNTS = xr.Dataset(
    {"n": (("trial", "time"), np.arange(6).reshape(2, 3))},
    {"time": [0.0, 0.1, 0.2], "side": ("trial", pd.Categorical(["L", "R"])), "fs": 10.0},
)
SESSION = xdims.from_dict(
    {"t": [0.0, 1.0, 2.0], "pos": np.eye(3, 2), "rt": np.ones(4), "licks": [[1], [], [2, 3], [4]]},
    dims={"pos": ("time", "space"), "rt": "trial"},
).assign_coords(space=["x", "y"])


def test_shared_dims_give_xarrays_long_table():
    pd.testing.assert_frame_equal(
        xdims.to_dataframe(COUNTS), COUNTS.to_dataframe(), check_like=True
    )


def test_unrelated_dims_are_never_crossed():
    with pytest.warns(xdims.XdimsWarning, match="licks, rt"):
        assert xdims.to_dataframe(SESSION, "time").to_dict("list") == {
            "pos.x": [1, 0, 0],
            "pos.y": [0, 1, 0],
        }
    with pytest.warns(xdims.XdimsWarning, match="pos"):
        assert xdims.to_dataframe(SESSION, "trial").licks[2].tolist() == [2, 3]
    with pytest.raises(xdims.XdimsError, match="cross product"):
        xdims.to_dataframe(SESSION, ["trial", "time"])


def test_to_tables_holds_everything():
    tables = xdims.to_tables(SESSION)
    assert {k: len(v) for k, v in tables.items()} == {"time_space": 6, "trial": 4, "licks": 4}
    assert tables["licks"].reset_index().values.tolist() == [[0, 1], [2, 2], [2, 3], [3, 4]]
    assert list(xdims.to_tables(COUNTS)) == ["trial_time", "trial", "scalars"]


@pytest.mark.parametrize(("suffix", "read"), [(".csv", pd.read_csv), (".parquet", pd.read_parquet)])
def test_tables_are_written_in_slices(tmp_path, monkeypatch, suffix, read):
    monkeypatch.setattr("xdims.exporters.tables.TASK_BYTES", 1)
    ds = COUNTS.assign_coords(note=("trial", np.array([None, "late"], object)))
    xdims.save(ds.assign(n=ds.n.variable.chunk()), tmp_path / f"a{suffix}")
    text = {"note": "string", "side": "string"}
    expected = ds.to_dataframe().reset_index().astype(text)
    found = read(tmp_path / f"a{suffix}").astype(text)
    pd.testing.assert_frame_equal(found, expected, check_like=True)


def test_a_table_has_its_clock_in_seconds(tmp_path):
    ms = {"units": "ms"}
    ds = xr.Dataset({"cue": ("time", [250, 750], ms)}, {"time": ("time", [0, 500], ms)})
    xdims.save(ds, tmp_path / "a.csv")
    saved = pd.read_csv(tmp_path / "a.csv", index_col="time")
    for table in (xdims.to_dataframe(ds), xdims.to_tables(ds)["time"], saved):
        assert table["cue"].to_dict() == {0: 0.25, 0.5: 0.75}
