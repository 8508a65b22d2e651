"""Finds the random numbers that a loss draws, in its traced program."""

from collections.abc import Callable

import jax

from vrjax.backends.runtime import fingerprint
from vrjax.core.trees import PyTree

_COPIES = 1009  # a size that no model's own keys will have


def shares_random_numbers(function: Callable[[PyTree], PyTree], inputs: PyTree) -> bool:
    """Whether the function draws any from a key that is the same for all its inputs."""
    copies = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_COPIES, *leaf.shape), leaf.dtype), inputs)
    program = jax.make_jaxpr(jax.vmap(function, axis_size=_COPIES))(copies)
    draws = (step for step in fingerprint.operations(program.jaxpr) if step.primitive.name == "random_bits")
    return any(_COPIES not in draw.invars[0].aval.shape for draw in draws)
