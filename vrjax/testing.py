"""Checks that an estimator, a method or a sampler keeps its protocol. Call them from your own tests.

Each raises an AssertionError that says which rule is broken. They do not judge whether a method is any good.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.step_blocks import Blocks
from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.driver.solve import solve
from vrjax.gradients import Estimator
from vrjax.methods.parts.base import Method, State
from vrjax.methods.sgd import sgd
from vrjax.optax import variance_reduction, weighted_grad
from vrjax.problems.base import Problem
from vrjax.problems.build_linear import linear_problem
from vrjax.samplers import Draw, Sampler

__all__ = ["check_estimator", "check_method", "check_sampler"]

_N, _D, _STEPS, _BLOCK, _DRAWS = 24, 3, 60, 3, 2**14
_X, _Y = np.sin(np.arange(_N * _D) ** 2.0).reshape(_N, _D), np.cos(np.arange(_N) ** 2.0)


def check_method(method: Method, problem: Problem | None = None) -> None:
    """Raise an AssertionError if a method breaks its protocol.

    Its state must keep its shapes, its clock must count the evaluations in its `Info`, and `solve` must be able to run
    and resume it. If it declares `has_even_steps`, a block of steps must equal single ones.

    Args:
        problem: By default a small ridge regression.

    Examples:
        >>> print(vr.testing.check_method(vr.sgd()))
        None
    """
    problem, key = linear_problem(_X, _Y, "squared", l2=0.1) if problem is None else problem, jax.random.key(0)
    first = jax.jit(method.init)(problem, key)
    _require(isinstance(first, State), "init must return a subclass of vrjax.State.")
    after = jax.eval_shape(method.step, problem, first)[0]
    _require(trees.layout(after) == trees.layout(first), "step must keep the state's structure, shapes and dtypes.")
    step, state, blocks = jax.jit(method.step), first, Blocks.of_length(problem, method, first, _BLOCK)
    for _ in range(_STEPS):
        before, (state, info) = state, step(problem, state)
        _require(state.clock.count > before.clock.count, "step must tick the clock.")
        _require(
            0 < state.clock.since(before.clock) == info.evaluations,
            "Info.evaluations must equal the number given to clock.tick.",
        )
        if blocks and state.clock.count > 1 and blocks.fit(state, state.clock.evaluations, jnp.bool(True)):
            whole, single, blocks = jax.jit(blocks.take)(state), state, None
            for _ in range(whole.clock.count - state.clock.count):
                single = step(problem, single)[0]
            _require_close(whole, single, "With has_even_steps, a block must equal single steps.")
    _require(trees.all_finite(method.solution(problem, state)), "The solution must stay finite.")

    def run(passes: float, state: State) -> State:
        return solve(problem, method, state=state, max_passes=passes, tol=0, backend="jax").state

    whole = run(4, first)
    _require(whole.passes >= first.passes + 4 - 1e-3, "solve must be able to spend its budget.")
    _require_close(run(2, run(2, first)).params, whole.params, "A resumed run must equal one that was not stopped.")


def check_estimator(estimator: Estimator) -> None:
    """Raise an AssertionError if a gradient estimator breaks its protocol.

    It must pass `check_method` as part of `sgd`, and give the same iterates in an optax loop. With every term in each
    batch, its estimate at a fixed point must tend to the gradient.

    Examples:
        >>> print(vr.testing.check_estimator(vr.gradients.plain()))
        None
    """
    problem, method, key = linear_problem(_X, _Y, "squared"), sgd(0.05, None, 4, gradient=estimator), jax.random.key(0)
    check_method(method, problem)
    last, info = lax.scan(lambda state, _: method.step(problem, state), method.init(problem, key), length=_STEPS)
    data = jnp.asarray(_X, problem.dtype), jnp.asarray(_Y, problem.dtype)

    def loop(draws: PyTree, step_size: float) -> tuple[Array, Array]:
        """The last params, and the last estimate."""
        optimiser = variance_reduction(estimator, _N, draws.indices.shape[1], key=key)

        def step(run: tuple[Array, PyTree], draw: Draw) -> tuple[tuple[Array, PyTree], Array]:
            batch = data[0][draw.indices], data[1][draw.indices]
            gradient, feedback = weighted_grad(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, run[0], batch, draw)
            gradient, state = optimiser.update(gradient, run[1], feedback=feedback, data=data)
            return (run[0] - step_size * gradient, state), gradient

        start = jnp.zeros(_D, problem.dtype)
        (params, _), estimates = lax.scan(step, (start, optimiser.init(start)), draws)
        return params, estimates[-1]

    _require_close(loop(info.draw, 0.05)[0], last.params.coef, "An optax loop must make the iterates of sgd.")
    every, exact = jnp.tile(jnp.arange(_N), (1000, 1)), -_X.T @ _Y / _N
    error = np.linalg.norm(loop(Draw(every, jnp.ones(every.shape)), 0)[1] - exact) / np.linalg.norm(exact)
    _require(
        error < 1e-2, "At a fixed point, with all the terms in each batch, the estimate must tend to the gradient."
    )


def check_sampler(sampler: Sampler, n: int = 12) -> None:
    """Raise an AssertionError if a sampler breaks its protocol.

    Its state must keep its shapes. Its draws and weights must follow `probabilities`, both before and after updates.

    Examples:
        >>> print(vr.testing.check_sampler(vr.samplers.uniform()))
        None
    """
    norms, keys = jnp.linspace(0.1, 1, n), jax.random.split(jax.random.key(0), _DRAWS)
    first, size = sampler.init(n, norms), min(n, 3)

    def learn(state: PyTree, key: Array, size: int = size) -> tuple[PyTree, Draw]:
        draw = sampler.sample(state, key, size)
        _require(np.shape(draw.indices) == np.shape(draw.weights) == (size,), "A draw must have batch_size entries.")
        return sampler.update(state, draw, norms[draw.watched]), draw

    after = jax.eval_shape(learn, first, keys[0])[0]
    _require(trees.layout(after) == trees.layout(first), "update must keep the state's structure, shapes and dtypes.")
    learnt, draws = lax.scan(learn, first, keys[:_STEPS])
    _require(np.all((draws.indices >= 0) & (draws.indices < n)), "Indices must be from 0 to n - 1.")
    if sampler.is_order:
        whole = learn(first, keys[0], size * _STEPS)[1]
        _require(np.array_equal(whole.indices, draws.indices.ravel()), "With is_order, one long draw must equal many.")
    sample = jax.jit(jax.vmap(lambda state, key: sampler.sample(state, key, size)[:2], (None, 0)))
    for state in first, learnt:
        chances, (indices, weights) = np.asarray(sampler.probabilities(state)), jax.device_get(sample(state, keys))
        _require_close(chances.sum(), 1.0, "The probabilities must sum to 1.")
        _require_close(weights * n * chances[indices], np.ones(weights.shape), "A weight must be 1 / (n p).")
        error = np.abs(np.bincount(indices[:, -1], minlength=n) - _DRAWS * chances) - 6 * np.sqrt(_DRAWS * chances)
        _require(
            not sampler.unbiased or np.all(error <= 2),
            "Draws must follow the probabilities, unless the sampler sets unbiased = False.",
        )


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


def _require_close(found: PyTree, expected: PyTree, rule: str) -> None:
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-5, err_msg=rule)
