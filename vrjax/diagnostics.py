"""Whether importance sampling will pay, and whether it did."""

import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime import cache
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.problems.base import Problem
from vrjax.samplers.systematic import relative_roots, second_moment_gain

__all__ = ["regret", "sampling_gain", "smoothness_ratio", "variance_ratio"]


def variance_ratio(problem: Problem, params: PyTree | None = None) -> Array:
    """sigma^2 / sigma_*^2 at `params`: how many times the best sampling lowers the gradient estimate's second moment.

    It is between 1 and n. Near the optimum, it is about the most that a learning sampler can gain over uniform SGD.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [1.0]], [0.0, 6.0], "squared")
        >>> print(f"{vr.diagnostics.variance_ratio(problem):.1f}")  # at 0, one term of the two has all the gradient
        2.0
    """
    return _variance_ratio(problem, problem.initial_params(params))


@cache.jit
def _variance_ratio(problem: Problem, params: PyTree) -> Array:
    norms = problem.gradient_norms(params)
    norms = jnp.where(jnp.max(norms) == 0, 1, norms / jnp.max(norms))
    return jnp.mean(norms**2) / jnp.mean(norms) ** 2


def sampling_gain(norms: Data, weights: Data = None, *, theta: Scalar = 0.2) -> Array:
    """The factor by which `samplers.systematic` could lower the gradient's noise, from a few steps of your loop.

    A gain of 3 is worth a batch three times as large. It is an upper bound, since it assumes that the norms stay fixed.

    Args:
        norms: The `feedback.norms` of some steps in a row, in any shape. They must cover enough examples to meet the
            rare ones, and so few steps that the norms have not drifted far: 100 batches or so.
        weights: Those steps' `draw.weights`, unless the batches were uniform.
        theta: The sampler's share of uniform draws.

    Examples:
        >>> norms = jnp.zeros(1000).at[:10].set(1.0)  # 1% of the examples are still hard
        >>> print(vr.diagnostics.sampling_gain(norms) > 10)
        True
    """
    norms, theta = checks.real_array("norms", norms), checks.number("theta", theta, positive=True, at_most=1)
    weights = jnp.ones(norms.shape) if weights is None else checks.real_array("weights", weights)
    if weights.shape != norms.shape or norms.size < 2:
        raise ValueError(
            f"norms must hold two numbers or more, and weights as many; got shapes {norms.shape} and {weights.shape}."
        )
    checks.require_finite("norms", norms)
    weights = jnp.asarray(checks.weight_vector("weights", weights.reshape(-1)), float)
    return second_moment_gain(relative_roots(jnp.abs(jnp.asarray(norms, float)).ravel(), weights), theta, weights)


def smoothness_ratio(problem: Problem) -> Array:
    """tau = L_max / L_mean: how many times longer Lipschitz sampling allows the step to be.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> print(f"{vr.diagnostics.smoothness_ratio(problem):.1f}")  # 4 over the mean of 1 and 4
        1.6
    """
    smoothness = problem.smoothness
    return jnp.where(jnp.max(smoothness) == 0, 1, jnp.max(smoothness) / jnp.mean(smoothness))


def regret(norms: Data, probabilities: Data) -> Array:
    """After each round, the second moments paid so far less those of the best fixed distribution in hindsight:

        (sum_t sum_i norms_ti^2 / p_ti - (sum_i sqrt(sum_t norms_ti^2))^2) / n^2

    Args:
        norms: Every term's gradient norm in every round, with shape (rounds, n).
        probabilities: The distribution that each round drew from, with the same shape.

    Examples:
        >>> print(vr.diagnostics.regret(jnp.array([[1.0, 3.0]]), jnp.array([[0.5, 0.5]])).round(2))
        [1.]
    """
    squares, probabilities = jnp.asarray(norms, float) ** 2, jnp.asarray(probabilities)
    if squares.ndim != 2 or squares.shape != probabilities.shape:
        raise ValueError(
            f"norms and probabilities must both have shape (rounds, n); got {squares.shape} and {probabilities.shape}."
        )
    paid = jnp.cumsum(jnp.sum(jnp.where(squares == 0, 0, squares / probabilities), axis=1))
    return (paid - jnp.sum(jnp.sqrt(jnp.cumsum(squares, axis=0)), axis=1) ** 2) / squares.shape[1] ** 2
