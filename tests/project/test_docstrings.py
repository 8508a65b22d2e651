"""Every public function has an example, which does what it shows."""

import doctest
import inspect

import jax
import optax
import pytest

import vrjax as vr
from tests.helpers.public_names import MEMBERS, public

WITH_EXAMPLES = {
    name: found
    for name, found in public()
    if name.rpartition(".")[0] not in MEMBERS and (inspect.isfunction(found) or ">>>" in (found.__doc__ or ""))
}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name, as_a_new_user):
    names = {"jax": jax, "jnp": jax.numpy, "optax": optax, "vr": vr}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(WITH_EXAMPLES[name]), names, name, None, 0)
    assert any(line.want for line in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0
