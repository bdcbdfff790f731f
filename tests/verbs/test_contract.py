"""What every verb guarantees. A new verb gets an entry in catalogue.py."""

import fnmatch
import functools
import inspect

import numpy as np
import pytest
import xarray as xr

import xdims
from tests.verbs import inputs
from tests.verbs.catalogue import BOUNDARIES, VERBS
from xdims.model import ragged
from xdims.model.masks import masked


def each(condition=lambda verb: True):
    names = [name for name, verb in VERBS.items() if condition(verb)]
    return pytest.mark.parametrize("verb", [VERBS[name] for name in names], ids=names)


@functools.cache
def given(make):
    return make()


@functools.cache
def usual(verb):
    return verb.call(given(verb.given))


def as_dataset(result):
    return result if isinstance(result, xr.Dataset) else result.to_dataset(name="result")


def comparable(result, verb):
    """In seconds and in memory, with its dims and labels in order."""
    ds = as_dataset(inputs.in_seconds(result.compute()))
    if verb.carries:
        ds = ds.assign({name: masked(x) for name, x in ds.data_vars.items()})
    ds = ds.drop_vars([*ragged.bookkeeping(ds), *ragged.all_members(ds)])
    orders = {dim: labels.argsort() for dim, labels in ds.indexes.items()}
    return ds.isel(orders).transpose(*sorted(ds.dims))


@functools.cache
def usual_to_compare(verb):
    return comparable(usual(verb), verb)


def assert_same(found, verb, expected=None):
    """By default, as the result of the usual input."""
    found = comparable(found, verb)
    expected = usual_to_compare(verb) if expected is None else comparable(expected, verb)
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        xr.testing.assert_allclose(
            found.variables[name].to_base_variable(), variable.to_base_variable(), 1e-5, 1e-5
        )


def public_functions(module=xdims, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from public_functions(value, f"{name}.")
        elif inspect.isfunction(value):
            yield prefix + name, value


def test_every_public_verb_is_in_the_suite():
    functions = dict(public_functions())
    tested = {functions[name.split()[0]] for name in VERBS}
    untested = [name for name, function in functions.items() if function not in tested]
    assert [x for x in untested if not any(fnmatch.fnmatch(x, y) for y in BOUNDARIES)] == []


@each()
@pytest.mark.parametrize(
    "change", [inputs.in_ms, inputs.in_timedeltas, inputs.transposed, inputs.chunked]
)
def test_the_form_of_the_input_changes_nothing(verb, change):
    assert_same(verb.call(change(given(verb.given))), verb)


@each(lambda verb: not verb.ordered)
def test_the_order_of_labels_changes_nothing(verb):
    assert_same(verb.call(inputs.permuted(given(verb.given))), verb)


@each(lambda verb: not verb.ordered)
def test_equal_lengths_confuse_no_dims(verb):
    square = inputs.squared(given(verb.given))
    assert_same(verb.call(inputs.transposed(inputs.permuted(square))), verb, verb.call(square))


@pytest.mark.parametrize(
    ("name", "dim", "column"),
    [
        (name, dim, column)
        for name, verb in VERBS.items()
        for dim, column in (("trial", "side"), ("unit", "area"), ("channel", "bad"))
        if column in verb.keeps and verb.given in (inputs.session, inputs.signal, inputs.counts)
    ],
)
def test_a_column_named_like_ours_is_kept_and_changes_nothing(name, dim, column):
    verb = VERBS[name]
    plain, named, columns = inputs.with_columns_like_ours(given(verb.given), dim)
    found, expected = as_dataset(verb.call(named)), as_dataset(verb.call(plain))
    for key, values in expected.data_vars.items():
        np.testing.assert_array_equal(found[key], values)
    kept = [set(np.ravel(x)) for x in found.coords.values() if x.dtype.kind in "bif"]
    assert [key for key, values in columns.items() if set(values) not in kept] == []


@each(
    lambda verb: (
        verb.given
        in (
            inputs.session,
            inputs.signal,
            inputs.grid,
            inputs.epochs,
            inputs.counts,
            inputs.observations,
        )
    )
)
def test_garbage_in_masked_cells_changes_nothing(verb):
    dirty = inputs.with_garbage(given(verb.given))
    assert not dirty.equals(given(verb.given))
    assert_same(verb.call(dirty), verb)


@each(lambda verb: verb.early)
def test_garbage_in_another_segment_changes_nothing(verb):
    x = given(verb.given)
    found = verb.call(inputs.with_garbage(x, x.segment == 1))
    assert_same(verb.early(found), verb, verb.early(usual(verb)))


@each(lambda verb: not verb.loads)
def test_lazy_input_stays_lazy(verb, no_compute):
    x = given(verb.given)
    if isinstance(x, xr.Dataset):
        lazy = x.assign({name: x[name].variable.chunk() for name in x.data_vars})
    else:
        lazy = x.copy(data=x.variable.chunk().data)
    with no_compute():
        found = as_dataset(verb.call(lazy))
    assert all(x.chunks for x in found.data_vars.values())


@each()
def test_the_input_is_unchanged(verb):
    x = given(verb.given).copy(deep=True)
    before = x.copy(deep=True)
    verb.call(x)
    xr.testing.assert_identical(x, before)


@each()
def test_units_and_tables_follow(verb):
    result = usual(verb)
    assert result.attrs.get("units") == verb.units
    assert set(verb.keeps) <= set(result.coords)
    assert any(np.isfinite(x).any() for x in as_dataset(result).data_vars.values())


@each()
def test_the_result_survives_the_store(verb, store):
    ds = ragged.prune(as_dataset(usual(verb)))
    xdims.save(ds, store)
    xr.testing.assert_identical(xdims.open(store).compute(), ds)
