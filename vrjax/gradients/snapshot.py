"""A full gradient, and the lengths of the epochs between two of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import checks, trees
from vrjax.core.checks import Scalar
from vrjax.core.count import MAX_BASE
from vrjax.core.trees import PyTree
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.samplers import bits


class Snapshot(NamedTuple):
    """The gradient over all the terms at one point.

    Attributes:
        params: That point.
        gradient: The mean loss's gradient there.
        derivatives: Each term's derivative there, for a linear problem; otherwise None.
    """

    params: PyTree
    gradient: PyTree
    derivatives: Array | None

    @staticmethod
    def at(problem: Problem, params: PyTree) -> "Snapshot":
        """One pass."""
        if isinstance(problem, LinearProblem):
            derivatives, gradient = problem.all_derivatives(params)
            return Snapshot(params, gradient, problem.stored(derivatives))
        return Snapshot(params, problem.mean_loss_and_gradient(params)[1], None)

    @staticmethod
    def blank(problem: Problem, params: PyTree) -> "Snapshot":
        gradient, derivatives = trees.blank(jax.eval_shape(Snapshot.at, problem, params)[1:])
        return Snapshot(params, gradient, None if derivatives is None else problem.stored(derivatives))


def as_epoch_length(steps: int | Array | None) -> int | Array | None:
    return steps if steps is None or checks.is_traced(steps) else checks.whole_number("epoch_length", steps)


def steps_in_epoch(given: int | Array | None, draws: int, batch_size: int) -> Array:
    """Those given, or by default the steps that make so many draws."""
    return jnp.asarray(min(-(-draws // batch_size), MAX_BASE) if given is None else given).astype(jnp.int32)


def steps_until_success(probability: Scalar, key: Array) -> Array:
    """The wait for a coin's first success is geometric, so one draw stands for all of an epoch's coins."""
    word, _ = bits.threefry(bits.key_words(key), 0, bits.METHOD_STREAM)
    failures = jnp.log(bits.fraction(word)) / jnp.log1p(-jnp.asarray(probability, jnp.float32))
    return 1 + jnp.minimum(failures, MAX_BASE - 64).astype(jnp.int32)
