import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdims

SCHEMA = {
    "dims": {"trial": {}, "time": {"size": 2}},
    "coords": {
        "trial": {"unique": True},
        "time": {"increasing": True, "units": "s"},
        "side": {"dims": "trial", "dtype": "str", "allowed": ["L", "R"]},
    },
    "variables": {
        "y": {"dims": ["trial", "time"], "dtype": "float", "min": 0, "max": 9, "nullable": False},
        "note": {"required": False},
    },
    "attrs": {"weight": {"type": "float", "min": 10}},
    "extra": "forbid",
}
GOOD = xr.Dataset(
    {"y": (("trial", "time"), np.ones((3, 2)))},
    {
        "trial": [7, 8, 9],
        "time": ("time", [0.0, 1.0], {"units": "sec"}),
        "side": ("trial", list("LRL")),
    },
    {"weight": 20},
)
FAULTS = {
    "y: expected dims": lambda d: d.transpose(),
    "y: expected dtype float": lambda d: d.astype(int),
    "2 of 6 values are above the maximum 9 (first: 10.0 at trial 8": lambda d: d.where(
        d.trial != 8, 10
    ),
    "below the minimum": lambda d: -d,
    "are missing": lambda d: d.where(d.trial != 8),
    "repeat an earlier": lambda d: d.assign_coords(trial=[1, 1, 2]),
    "not increasing": lambda d: d.isel(time=[1, 0]),
    "expected length 2": lambda d: d.isel(time=[0]),
    "found 'ms'": lambda d: d.assign_coords(time=d.time.assign_attrs(units="ms")),
    "not among": lambda d: d.assign_coords(side=("trial", list("LXL"))),
    "side: it is required": lambda d: d.drop_vars("side"),
    "expected a coordinate": lambda d: d.reset_coords("side"),
    "does not list": lambda d: d.assign(z=1),
    "expected float": lambda d: d.assign_attrs(weight="heavy"),
    "from 10": lambda d: d.assign_attrs(weight=2),
}


def test_good_data_passes():
    assert xdims.validate(GOOD, SCHEMA) is GOOD
    assert GOOD.xd.check(SCHEMA) == xdims.Report()


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_one_problem(message):
    (problem,) = xdims.check(FAULTS[message](GOOD), SCHEMA).problems
    assert message in str(problem)


def test_all_problems_come_at_once():
    with pytest.raises(xdims.SchemaError) as caught:
        xdims.validate((-GOOD).transpose().drop_vars("side").drop_attrs(deep=False), SCHEMA)
    assert len(caught.value.problems) == 4


def test_lazy_values_wait_for_deep(no_compute):
    lazy = GOOD.assign(y=-GOOD.y.chunk(1))
    with no_compute():
        report = xdims.check(lazy, SCHEMA)
    assert report.ok
    assert [item.where for item in report.skipped] == ["y"]
    assert xdims.check(lazy, SCHEMA, deep=True) == xdims.check(lazy.compute(), SCHEMA)
    assert not xdims.check(lazy, SCHEMA, deep=True)


def test_data_arrays_and_trees():
    assert xdims.check(GOOD.y.rename(None).assign_attrs(weight=20), SCHEMA).ok
    (problem,) = xdims.check(xr.DataTree.from_dict({"a": GOOD, "b": -GOOD}), SCHEMA).problems
    assert problem.where == "/b: y"


@pytest.mark.parametrize(
    "obj",
    [
        GOOD,
        GOOD.y,
        GOOD.chunk(),
        GOOD.stack(z=["trial", "time"]),
        GOOD.assign_coords(time=("time", [3, 1], {"units": "ms"})),
        GOOD.rename(time="t"),
        GOOD.assign(c=("trial", pd.Categorical(list("aba"))), t=("time", [1, 2])),
        xdims.from_dict({"spikes": [np.ones(1), np.ones(2)], "none": None, "flag": True}),
    ],
)
def test_data_passes_its_inferred_schema(obj, tmp_path):
    (tmp_path / "s.yaml").write_text(xdims.infer_schema(obj).to_yaml())
    assert xdims.check(obj, tmp_path / "s.yaml", deep=True).ok
    assert not xdims.check(xr.Dataset(), tmp_path / "s.yaml").ok
