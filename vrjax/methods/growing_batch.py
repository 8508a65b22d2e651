"""SGD whose batch grows until it is gradient descent."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks, trees
from vrjax.core.checks import Scalar
from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.line_search import SearchingMethod, SearchState
from vrjax.methods.parts.stochastic import StepSize
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms
from vrjax.samplers import bits
from vrjax.samplers.permutation import permute

_CHUNK = 64


class GrowingBatchState(SearchState):
    size: Array  # of the next batch, before it is rounded up


class GrowingBatch(SearchingMethod):
    batch_size: Scalar = eqx.field(converter=partial(checks.number, "batch_size", positive=True))
    growth: Scalar = eqx.field(converter=partial(checks.number, "growth", at_least=1))
    increment: Scalar = eqx.field(converter=partial(checks.number, "increment"))
    switch_after: Scalar | None = eqx.field(converter=checks.optional("switch_after"))

    def first_smoothness(self, problem: Problem) -> Array:
        return jnp.max(problem.smoothness)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> GrowingBatchState:
        trial = self.first_trial(problem)
        size = jnp.asarray(self.batch_size, float)
        return GrowingBatchState(problem.initial_params(params), Clock.start(problem.n, key), trial, size)

    def step(self, problem: Problem, state: GrowingBatchState) -> tuple[GrowingBatchState, Info]:
        is_full = state.size >= problem.n
        if self.switch_after is not None:
            is_full |= state.passes >= self.switch_after
        size = jnp.where(is_full, problem.n, jnp.clip(jnp.ceil(state.size).astype(jnp.int32), 1, problem.n))
        key = bits.threefry(bits.key_words(state.clock.key), 0)

        def loss_at(params: PyTree) -> Array:
            of_batch = partial(_batch_mean, _loss, problem, params, key, size)
            return lax.cond(is_full, partial(problem.mean_loss, params), of_batch)

        of_batch = partial(_batch_mean, _loss_and_gradient, problem, state.params, key, size)
        found = lax.cond(is_full, partial(problem.mean_loss_and_gradient, state.params), of_batch)
        step_size, may_grow = self.choose_step(problem, state, state.params, loss_at, found)
        next_size = jnp.minimum(state.size * self.growth + self.increment, 2.0 * problem.n).astype(float)
        # One small batch allows steps that the others do not, so the step may grow only as the batch does.
        stretch = jnp.where(is_full, 1.25, jnp.minimum(next_size / state.size, 1.25)).astype(problem.dtype)
        trial = jnp.where(may_grow, stretch * step_size, step_size)
        params = problem.prox_step(state.params, found[1], step_size)
        return GrowingBatchState(params, state.clock.tick(size), trial, next_size), Info(step_size, size)


def _loss(terms: Terms, params: PyTree, weights: Array) -> Array:
    return jnp.sum(weights * terms.values(params).astype(weights.dtype))


def _loss_and_gradient(terms: Terms, params: PyTree, weights: Array) -> tuple[Array, PyTree]:
    return _loss(terms, params, weights), terms.gradient(params, weights)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _batch_mean(sum_over: Callable, problem: Problem, params: PyTree, key: tuple[Array, Array], size: Array) -> PyTree:
    """The mean over the first `size` terms of a permutation. Shapes are fixed, so it goes in chunks, then singly."""

    def of_chunk(first: Array, width: int) -> PyTree:
        indices = permute(first + jnp.arange(width, dtype=jnp.int32), problem.n, key)
        return sum_over(problem.terms(indices), params, jnp.ones(width, problem.dtype))

    total, chunks = trees.zeros_like(jax.eval_shape(lambda: of_chunk(size, 1))), size // _CHUNK
    if problem.n >= _CHUNK:
        total = lax.fori_loop(jnp.int32(0), chunks, lambda k, t: trees.add(t, of_chunk(k * _CHUNK, _CHUNK)), total)
    total = lax.fori_loop(chunks * _CHUNK, size, lambda k, t: trees.add(t, of_chunk(k, 1)), total)
    return trees.scale(1 / size.astype(problem.dtype), total)


@_batch_mean.defjvp
def _batch_mean_jvp(sum_over: Callable, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """A loop of unknown length cannot be transposed, so this one covers all n places, with weight 0 past the batch."""
    key, size = primals[2:]

    def mean(problem: Problem, params: PyTree) -> PyTree:
        def of_chunk(first: Array) -> PyTree:
            places = first + jnp.arange(_CHUNK, dtype=jnp.int32)
            terms = problem.terms(permute(jnp.minimum(places, size - 1), problem.n, key))
            return sum_over(terms, params, (places < size) / size.astype(problem.dtype))

        firsts = jnp.arange(0, problem.n, _CHUNK, dtype=jnp.int32)
        zeros = trees.zeros_like(jax.eval_shape(of_chunk, size))
        return lax.scan(lambda total, first: (trees.add(total, of_chunk(first)), None), zeros, firsts)[0]

    return jax.jvp(mean, primals[:2], tangents[:2])


def growing_batch(
    step_size: StepSize = None,
    batch_size: int = 1,
    *,
    growth: Scalar = 1.1,
    increment: Scalar = 0.0,
    switch_after: Scalar | None = None,
    line_search: bool | None = None,
) -> GrowingBatch:
    """The hybrid method of Friedlander and Schmidt (2012), on batches B drawn without replacement:

        x <- prox(x - step_size * mean_B(grad f_i(x)));   |B| <- min(growth * |B| + increment, n)

    Geometric growth keeps gradient descent's linear rate rho if `growth >= 1 / rho`, and additive growth its 1/k.

    Paper: <https://arxiv.org/abs/1104.2373>

    Args:
        step_size: A number or an optax schedule; 1 / max_i L_i by default. With a line search it is the first trial.
        batch_size: The first batch's size.
        growth: The factor by which the size grows each step.
        increment: What is then added to it.
        switch_after: Take full gradients after this many passes, whatever the size.
        line_search: As in `gradient_descent`, on the batch's loss.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.growing_batch())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return GrowingBatch(step_size, line_search, batch_size, growth, increment, switch_after)
