import jsonschema
import pytest
import yaml

import xdims
from xdims.schema.loading import builtin_files


@pytest.fixture
def written(tmp_path):
    def write(text, name="lab.yaml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", builtin_files())
def test_built_in_schemas_load_and_pass_the_json_schema(name):
    assert xdims.load_schema(name).description
    content = yaml.safe_load(builtin_files()[name].read_text())
    jsonschema.validate(content, xdims.Schema.model_json_schema())


def test_every_misspelt_key_gets_a_suggestion(written):
    with pytest.raises(xdims.SchemaError) as caught:
        xdims.load_schema(written("variables:\n  x: {unit: s, dtype: flaot}\natrs: {}"))
    assert len(caught.value.problems) == 3
    for part in ("lab.yaml", "variables.x.unit", "'units'?", "'float'?", "'attrs'?"):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds keys"),
        ("dims: [a\n", "line 2"),
        ("variables:\n  x: {}\n  x: {}", "'x' appears twice"),
        ("extends: lab.yaml", "extends itself"),
        ("extends: experiment_matrx", "Did you mean 'experiment_matrix'"),
        ("variables: {x: {min: 2, max: 1}}", "above max"),
        ("variables: {x: {aliases: [y]}, y: {}}", "names both"),
        ("dims: !!python/object/apply:os.getpid []", "constructor"),
        ("attrs: &a {x: *a}", "cycle"),
    ],
)
def test_bad_files(written, text, message):
    with pytest.raises(xdims.SchemaError, match=f"(?s)lab.yaml.*{message}"):
        xdims.load_schema(written(text))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_scalars_mean_what_they_say(written, encoding):
    text = "variables:\r\n  on: {allowed: [no, 007, 7], min: 1e-3, units: µV}\r\n"
    spec = xdims.load_schema(written(text, encoding=encoding)).variables["on"]
    assert (spec.allowed, spec.min, spec.units) == (("no", "007", 7), 0.001, "µV")


def test_extending_refines_entries(written):
    written("dims: [time]\nvariables: {x: {dtype: int, min: 0}, y: }", "base.yaml")
    schema = xdims.load_schema(written("extends: base.yaml\nvariables: {x: {dtype: int8}, z: }"))
    assert list(schema.variables) == ["x", "y", "z"]
    assert (schema.variables["x"].dtype, schema.variables["x"].min) == ("int8", 0)
    assert xdims.load_schema(written(schema.to_yaml())) == schema


@pytest.mark.parametrize("extends", [None, "experiment_matrix"])
@pytest.mark.parametrize(("section", "name"), [("variables", "t"), ("coords", "time")])
def test_a_clock_in_ms_becomes_time_in_seconds(section, name, extends):
    schema = {section: {name: {"units": "ms"}}, "extends": extends}
    ds = xdims.from_dict({"t": [8, 9, 10]}, schema=schema)
    assert (ds.time.values.tolist(), ds.fs) == ([0.008, 0.009, 0.01], 1000)
