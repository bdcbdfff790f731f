"""Experiment matrices, and FlyRigLoader column configurations."""

import numpy as np
import pytest
import xarray as xr

import xdims

T = np.arange(5) / 10
M = np.arange(15.0).reshape(5, 3)
ROWS = {"dimension": 2, "special_handling": "transform_to_match_time_dimension"}
FIRST = {"dimension": 2, "special_handling": "extract_first_column_if_2d"}


def table(data, metadata=None, **columns):
    config = {
        "columns": {"t": {"type": "numpy.ndarray", "dimension": 1}, **columns},
        "special_handlers": {"transform_to_match_time_dimension": "_handle_signal_disp"},
    }
    return xdims.to_dataframe(
        xdims.from_dict(data, schema=config, metadata=metadata), schema=config
    )


def test_the_dataset_keeps_every_array_time_first():
    data = {"t": T, "a": M, "b": M.T, "c": np.ones((2, 4, 5)), "other": np.ones(7)}
    ds = xdims.from_dict(data, schema="experiment_matrix")
    assert [ds[name].shape for name in ds] == [(5, 3), (5, 3), (5, 2, 4), (7,)]


def test_square_is_time_first_with_a_warning():
    square = np.arange(25).reshape(5, 5)
    with pytest.warns(xdims.XdimsWarning, match="m: .*square"):
        np.testing.assert_array_equal(np.stack(table({"t": T, "m": square}, m=ROWS).m), square)


def test_1d_is_a_column():
    df = table({"t": T, "x": M[:, 1]}, x={"dimension": 1})
    assert df.to_dict("list") == {"t": T.tolist(), "x": M[:, 1].tolist()}


@pytest.mark.parametrize("matrix", [M, M.T])
def test_2d_with_a_handler_in_both_orientations(matrix):
    df = table({"t": T, "a": matrix, "b": matrix}, a=ROWS, b=FIRST)
    np.testing.assert_array_equal(np.stack(df.a), M)
    np.testing.assert_array_equal(df.b, M[:, 0])


@pytest.mark.parametrize(
    ("value", "column", "message"),
    [
        (M, {"dimension": 2}, "'m' is 2D but has no special_handling"),
        (np.ones((4, 3)), {}, "'m' is 2D but has no special_handling"),
        (np.ones((5, 2, 2)), {"dimension": 3}, "'m' has dimension 3"),
        ("text", ROWS, "m: expected array, got str"),
    ],
)
def test_what_is_left_out_is_named(value, column, message):
    with pytest.warns(xdims.XdimsWarning, match=message):
        assert list(table({"t": T, "m": value}, m=column)) == ["t"]


def test_the_three_errors():
    with pytest.raises(
        ValueError, match=r"No dimension of m \(10, 20\) matches time dimension \(5\)"
    ):
        table({"t": T, "m": np.ones((10, 20))}, m=ROWS)
    with pytest.raises(ValueError, match="m transformation requires 't'"):
        table({"m": M}, m=ROWS)
    with (
        pytest.warns(xdims.XdimsWarning, match="specifies 2D, but data is 1D"),
        pytest.raises(ValueError, match=r"m must be 2D .* got shape \(5,\)"),
    ):
        table({"t": T, "m": T}, m=ROWS)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"type": "string", "dimension": 1}, "non-array type 'string'"),
        (ROWS | {"dimension": 1}, "should be 2D"),
    ],
)
def test_configuration_warnings(column, message):
    with pytest.warns(xdims.XdimsWarning, match=message):
        xdims.load_schema({"columns": {"m": column}})


def test_aliases_defaults_metadata_and_required():
    df = table(
        {"t": T, "dtheta_smooth": T},
        {"rig": "old"},
        dtheta={"alias": "dtheta_smooth", "required": True, "description": "turning"},
        signal={"default_value": None},
        gain={"default_value": 2},
        absent={},
        date={"type": "str", "is_metadata": True},
        rig={"type": "str", "is_metadata": True, "required": True},
    )
    assert df.iloc[1].to_dict() == {
        "t": 0.1,
        "dtheta": 0.1,
        "signal": None,
        "gain": 2,
        "absent": None,
        "rig": "old",
    }
    with pytest.raises(xdims.SchemaError, match="x: it is required"):
        table({"t": T}, x={"required": True})


@pytest.fixture(params=["schema on opening", "schema on export"])
def either(request):
    def run(data, rows=slice(None), **columns):
        config = {"columns": {"t": {"dimension": 1, "required": True}, **columns}}
        ds = xdims.from_dict(data, schema=config if "opening" in request.param else None)
        return xdims.to_dataframe(ds.isel(time=rows, missing_dims="ignore"), schema=config)

    return run


@pytest.mark.parametrize("rows", [slice(None), slice(3, None, 2)])
@pytest.mark.parametrize(
    "t",
    [
        np.cumsum(np.full(50, 0.1)),
        (np.arange(50) / 60).astype("f4"),
        np.arange(50, dtype="u2"),
        1_700_000_000_123_456_789 + 1000 * np.arange(50),
    ],
    ids=["summed", "float32", "uint16", "ns"],
)
def test_t_holds_the_stored_values(either, t, rows):
    np.testing.assert_array_equal(either({"t": t}, rows).t.to_numpy(), t[rows], strict=True)


def test_a_shifted_clock_is_not_the_stored_one(store):
    ds = xdims.from_dict({"t": np.cumsum(np.full(50, 0.1))})
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store), ds)
    shifted = ds.assign_coords(time=ds.time.copy(data=ds.time.values + 0.03))
    df = xdims.to_dataframe(shifted, schema={"columns": {"t": {}}})
    np.testing.assert_array_equal(df.t, shifted.time)


@pytest.mark.parametrize("name", ["time", "Time", "timestamps"])
def test_each_column_holds_the_array_of_its_name(either, name):
    data = {name: np.cumsum(np.full(5, 0.7)), "t": T, "x": M[:, 0]}
    df = either(data, x={}, **{name: {"required": True}})
    assert df.to_dict("list") == {key: values.tolist() for key, values in data.items()}


def test_rows_follow_t_when_time_has_another_length(either):
    with pytest.warns(xdims.XdimsWarning, match="time_values"):
        df = either({"time": np.arange(9.0), "t": T, "x": M[:, 0]}, x={})
    assert df.to_dict("list") == {"t": T.tolist(), "x": M[:, 0].tolist()}


def test_a_column_called_time_is_not_filled_from_t(either):
    assert either({"t": T}, time={}).time.isna().all()
    meta = {"type": "str", "is_metadata": True}
    assert set(either({"t": T, "time": "14:00"}, time=meta).time) == {"14:00"}
    with pytest.raises(xdims.SchemaError, match="time: it is required"):
        either({"t": T}, time={"required": True})


def test_an_alias_wins(either):
    data = {"t": T, "v": M[:, 0], "v_smooth": M[:, 1]}
    with pytest.warns(xdims.XdimsWarning, match="alias fills its column: v"):
        np.testing.assert_array_equal(either(data, v={"alias": "v_smooth"}).v, M[:, 1])
    with pytest.warns(xdims.XdimsWarning, match="t_values"):
        np.testing.assert_array_equal(either({"t": T, "u": T + 9}, t={"alias": "u"}).t, T + 9)


def test_one_array_may_fill_several_columns(either):
    columns = {"v": {"alias": "w", "required": True}, "w": {}, "age": {"alias": "t"}}
    df = either({"t": T, "w": M[:, 1]}, **columns)
    np.testing.assert_array_equal(df, np.c_[T, M[:, 1], M[:, 1], T])


@pytest.mark.parametrize("shape", [(5, 1), (1, 5)])
def test_a_row_or_column_is_a_vector(either, shape):
    data = {"t": T.reshape(shape), "x": M[:, 0].reshape(shape), "signal": M}
    df = either(data, x={"dimension": 1}, signal=FIRST | {"dimension": 1})
    np.testing.assert_array_equal(df, np.c_[T, M[:, 0], M[:, 0]])
