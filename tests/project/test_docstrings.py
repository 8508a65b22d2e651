"""Every public function has an example, which does what it shows."""

import doctest
import inspect
import re
from pathlib import Path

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


def test_each_method_and_sampler_links_its_paper():
    parts = ("vrjax.methods.", "vrjax.samplers.", "vrjax.gradients.")
    own = {name: found for name, found in WITH_EXAMPLES.items() if found.__module__.startswith(parts)}
    unlinked = {name for name, found in own.items() if inspect.isfunction(found) and "<https://" not in found.__doc__}
    assert unlinked == {"from_optax", "gradients.plain", "samplers.fixed", "samplers.uniform"}  # which have none


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in Path(__file__).parents[2].glob("docs/api/*.md"))
    for name, found in public():
        owner, _, member = name.rpartition(".")
        if owner in MEMBERS:
            entry = rf"::: vrjax\.{owner}\n(.*\n){{1,7}}?.*\b{member}\b"
        else:
            entry = "" if inspect.ismodule(found) else rf"::: vrjax\.{name}\n"
        assert re.search(entry, pages), name
