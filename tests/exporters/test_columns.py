"""Experiment matrices, and FlyRigLoader column configurations."""

import numpy as np
import pytest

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
        rig={"type": "str", "is_metadata": True, "required": True},
    )
    assert df.iloc[1].to_dict() == {
        "t": 0.1,
        "dtheta": 0.1,
        "signal": None,
        "gain": 2,
        "rig": "old",
    }
    with pytest.raises(xdims.SchemaError, match="x: it is required"):
        table({"t": T}, x={"required": True})
