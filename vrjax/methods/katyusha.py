"""Katyusha."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import control, trees
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import require_fixed_sampler, require_smooth
from vrjax.gradients.snapshot import Snapshot, as_epoch_length, steps_in_epoch
from vrjax.methods.parts.average import Average
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.epochs import EpochMethod
from vrjax.methods.parts.snapshot import SVRG
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class KatyushaState(StochasticState):
    mirror: PyTree  # z; the params are y
    snapshot: Snapshot
    average: Average
    epochs: Array  # begun so far
    steps_left: Array


class Katyusha(EpochMethod[KatyushaState]):
    has_even_steps = True
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        require_fixed_sampler(self.name, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (3 * smoothness.of_batch())

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> KatyushaState:
        setup, zero = self.start(problem, key, params), jnp.zeros((), jnp.int32)
        own = {"mirror": setup.start.params, "snapshot": setup.snapshot(), "average": Average.of(setup.start.params)}
        return setup.state(KatyushaState, **own, epochs=zero, steps_left=zero)

    def next_epoch_length(self, problem: Problem, state: KatyushaState) -> Array:
        return steps_in_epoch(self.epoch_length, 2 * problem.n, self.batch_size)

    def renewed(self, problem: Problem, state: KatyushaState, due: Array) -> dict[str, PyTree]:
        snapshot = control.when(due, lambda: Snapshot.at(problem, state.average.mean), state.snapshot)
        return {"snapshot": snapshot, "epochs": state.epochs + due}

    def step_within_epoch(self, problem: Problem, state: KatyushaState) -> tuple[KatyushaState, Info]:
        length = self.next_epoch_length(problem, state)
        step_size, mu = self.step_size_at(state, state.clock), problem.strong_convexity
        balanced = jnp.sqrt(jnp.where(mu > 0, length.astype(mu.dtype) * mu * step_size, 1))
        tau = jnp.where(mu > 0, jnp.clip(balanced, 1e-12, 0.5), 2 / (state.epochs.astype(mu.dtype) + 3))

        halfway = trees.scale(0.5, trees.add(state.params, state.snapshot.params))
        point = trees.add_scaled(halfway, tau, trees.subtract(state.mirror, state.params))
        found = self.estimate(problem, state, SVRG, state.snapshot, point)
        params = problem.prox_step(point, found.gradient, step_size)
        mirror = problem.prox_step(state.mirror, found.gradient, step_size / tau)
        # The newest iterate's share of a mean with the weights (1 + mu step_size / tau)^j.
        rate, taken = jnp.maximum(jnp.log1p(mu * step_size / tau), 1e-18), length - state.steps_left + 1
        average = state.average.include(params, jnp.expm1(-rate) / jnp.expm1(-taken.astype(mu.dtype) * rate))
        return self.stepped(state, found, step_size, params=params, mirror=mirror, average=average)


def katyusha(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, epoch_length: int | None = None
) -> Katyusha:
    """Katyusha (Allen-Zhu, 2017): SVRG with momentum, and a pull back towards the snapshot w:

        x = tau z + w / 2 + (1/2 - tau) y;   g = SVRG's estimate at x
        y <- prox(x - step_size * g);   z <- prox(z - step_size / tau * g)

    After each epoch of m steps, w becomes a weighted mean of its y's. With `tau = min(sqrt(m l2 step_size), 1/2)`
    it takes O((n + sqrt(n L / l2)) log(1/eps)) steps. With l2 = 0, `tau = 2 / (s + 4)` in epoch s = 0, 1, ..., and
    the error falls as 1/s^2. `state.params` is y.

    Paper: <https://arxiv.org/abs/1603.05953>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (3 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        epoch_length: The steps in an epoch, m; 2n / batch_size by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.katyusha())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Katyusha(step_size, as_sampler(sampler), batch_size, epoch_length)
