import doctest

import pytest

from tests.verbs.test_contract import public_functions

EXAMPLES = {name: f for name, f in public_functions() if ">>>" in (f.__doc__ or "")}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name):
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
