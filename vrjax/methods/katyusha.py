"""Katyusha."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.methods import base
from vrjax.methods.average import Average
from vrjax.methods.base import Info, StepSize, StochasticMethod, StochasticState
from vrjax.methods.snapshot import Snapshot, as_epoch_length, steps_in_epoch
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class KatyushaState(StochasticState):
    mirror: PyTree  # z; the params are y
    snapshot: Snapshot
    average: Average
    epochs: Array  # begun so far
    steps_left: Array


class Katyusha(StochasticMethod[Problem, KatyushaState]):
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)

    def check(self, problem: Problem) -> None:
        base.require_smooth(self, problem)
        base.require_fixed_sampler(self)
        super().check(problem)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        return 1 / (3 * self.batch_smoothness(problem, sampler_state))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> KatyushaState:
        start, zero = self.start(problem, key, params), jnp.zeros((), jnp.int32)
        snapshot = Snapshot.blank(problem, start.params)
        return KatyushaState(*base.fields_of(start), start.params, snapshot, Average.of(start.params), zero, zero)

    def step(self, problem: Problem, state: KatyushaState) -> tuple[KatyushaState, Info]:
        due, length = state.steps_left == 0, steps_in_epoch(self, problem, 2)
        snapshot = state.snapshot.moved(due, problem, state.average.mean)
        epochs, steps_left = state.epochs + due, jnp.where(due, length, state.steps_left)
        step_size, mu = self.step_size_at(state, state.clock), problem.strong_convexity
        balanced = jnp.sqrt(jnp.where(mu > 0, length.astype(mu.dtype) * mu * step_size, 1))
        tau = jnp.where(mu > 0, jnp.clip(balanced, 1e-12, 0.5), 2 / (epochs.astype(mu.dtype) + 3))

        halfway = trees.scale(0.5, trees.add(state.params, snapshot.params))
        point = trees.add_scaled(halfway, tau, trees.subtract(state.mirror, state.params))
        draw, terms, weights = self.draw(problem, state)
        estimate = snapshot.estimate(terms, draw.indices, point, weights)
        params = problem.prox_step(point, estimate, step_size)

        # The newest iterate's share of a mean with the weights (1 + mu step_size / tau)^j.
        rate, taken = jnp.maximum(jnp.log1p(mu * step_size / tau), 1e-18), (length - steps_left + 1).astype(mu.dtype)
        evaluations = self.batch_size * snapshot.evaluations_per_term + jnp.where(due, problem.n, 0).astype(jnp.int32)
        state = replace(
            state,
            params=params,
            mirror=problem.prox_step(state.mirror, estimate, step_size / tau),
            snapshot=snapshot,
            average=state.average.include(params, jnp.expm1(-rate) / jnp.expm1(-taken * rate)),
            epochs=epochs,
            steps_left=steps_left - 1,
            sampler=self.learn(problem, state, draw, terms, None),
            clock=state.clock.tick(evaluations),
        )
        return state, Info(step_size, evaluations, draw)


def katyusha(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, epoch_length: int | None = None
) -> Katyusha:
    """Katyusha (Allen-Zhu, 2017): SVRG with momentum, and a pull back towards the snapshot w:

        x = tau z + w / 2 + (1/2 - tau) y;   g = SVRG's estimate at x
        y <- prox(x - step_size * g);   z <- prox(z - step_size / tau * g)

    After each epoch of m steps, w becomes a weighted mean of its y's. With `tau = min(sqrt(m l2 step_size), 1/2)`
    it takes O((n + sqrt(n L / l2)) log(1/eps)) steps. With l2 = 0, `tau = 2 / (s + 4)` in epoch s = 0, 1, ..., and
    the error falls as 1/s^2. `state.params` is y.

    Args:
        step_size: A number or an optax schedule. The default is 1 / (3 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms a step.
        epoch_length: m; by default the steps of 2n draws.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.katyusha())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Katyusha(step_size, sampler, batch_size, epoch_length)
