"""Finds the random numbers that a loss draws, in its traced program."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from vrjax.core.trees import PyTree

_COPIES = 1009  # a size that no model's own keys will have


def shares_random_numbers(function: Callable[[PyTree], Any], inputs: PyTree) -> bool:
    """Whether the function draws any from a key that is the same for all its inputs."""
    copies = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_COPIES, *leaf.shape), leaf.dtype), inputs)
    program = jax.make_jaxpr(jax.vmap(function, axis_size=_COPIES))(copies)
    return any(_COPIES not in shape for shape in _key_shapes(program.jaxpr))


def _key_shapes(program: Any) -> Iterator[tuple[int, ...]]:
    from jax.extend.core import jaxprs_in_params

    for equation in program.eqns:
        if equation.primitive.name == "random_bits":
            yield equation.invars[0].aval.shape
        for inner in jaxprs_in_params(equation.params):
            yield from _key_shapes(inner)
