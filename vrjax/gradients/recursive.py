"""The estimators that carry the last estimate along, by the batch's change since the last point: PAGE and STORM."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import checks, trees
from vrjax.core.checks import Scalar
from vrjax.core.schedule import Setting, number_or_schedule, value_at
from vrjax.gradients.base import Estimator, Setup, Smoothness
from vrjax.gradients.batch import Batch
from vrjax.gradients.requirements import require_smooth
from vrjax.gradients.snapshot import Snapshot, steps_until_success
from vrjax.problems.base import Problem
from vrjax.problems.terms import Params
from vrjax.samplers import Sampler


class LastEstimate(NamedTuple):
    params: Params
    gradient: Params


class Recursive(Estimator[LastEstimate]):
    @abc.abstractmethod
    def kept_share(self, batch: Batch) -> Scalar:
        """Of the last estimate's error."""

    def check(self, problem: Problem, sampler: Sampler) -> None:
        require_smooth(self.name, problem)

    def init(self, params: Params, setup: Setup) -> LastEstimate:
        return LastEstimate(*setup.snapshot()[:2])

    def estimate(self, state: LastEstimate, params: Params, batch: Batch) -> tuple[Params, LastEstimate]:
        share = self.kept_share(batch)
        change = trees.subtract(batch.gradient(params), trees.scale(share, batch.gradient(state.params)))
        gradient = trees.add_scaled(change, share, state.gradient)
        return gradient, LastEstimate(params, gradient)

    def norms(self, state: LastEstimate, params: Params, batch: Batch) -> Array:
        old = trees.scale(self.kept_share(batch), batch.derivatives(state.params))
        return batch.terms.norms(trees.subtract(batch.derivatives(params), old))


def _stable_step_size(smoothness: Smoothness, forgotten: Scalar) -> Array:
    """PAGE's, for a recursion that forgets this share of its error at each step."""
    drift = jnp.sqrt((1 - forgotten) / (forgotten * smoothness.batch_size))
    return 1 / (smoothness.of_batch() + drift * smoothness.of_term())


class Page(Recursive):
    probability: Scalar | None = eqx.field(converter=checks.optional("probability", positive=True, at_most=1))

    def kept_share(self, batch: Batch) -> Scalar:
        return 1

    def begin_epoch(self, state: LastEstimate, snapshot: Snapshot) -> LastEstimate:
        return LastEstimate(snapshot.params, snapshot.gradient)

    def next_epoch_length(self, n: int, batch_size: int, key: Array) -> Array:
        return steps_until_success(self._probability(n, batch_size), key)

    def default_step_size(self, smoothness: Smoothness) -> Array:
        return _stable_step_size(smoothness, self._probability(smoothness.problem.n, smoothness.batch_size))

    def _probability(self, n: int, batch_size: int) -> Scalar:
        return batch_size / (n + batch_size) if self.probability is None else self.probability


def _as_momentum(value: Setting | None) -> Setting | None:
    return None if value is None else number_or_schedule("momentum", value, positive=True, at_most=1)


class Storm(Recursive):
    momentum: Setting | None = eqx.field(converter=_as_momentum)

    def momentum_at(self, count: Array) -> Array:
        return (count.astype(float) + 1) ** (-2 / 3) if self.momentum is None else value_at(self.momentum, count, float)

    def kept_share(self, batch: Batch) -> Scalar:
        return jnp.where(batch.count == 0, 0, 1 - self.momentum_at(batch.count))

    def default_step_size(self, smoothness: Smoothness) -> Array:
        if not isinstance(self.momentum, float | Array):
            raise ValueError("With a schedule for storm's momentum, give a step_size too, or use vrjax.storm.")
        return _stable_step_size(smoothness, self.momentum)


def page(probability: Scalar | None = None) -> Page:
    """PAGE's estimate (Li, Bao, Zhang and Richtárik, 2021). With a small probability it is the full gradient, and else

        v <- v + (grad f_i(x) - grad f_i(x_last)) / (n p_i)

    It is biased, but its error grows only with the length of each step, so it suits losses that are not convex. Every
    step takes the batch's gradient twice, also the one that takes the full gradient.

    Paper: <https://arxiv.org/abs/2008.10898>

    Args:
        probability: The chance of a full gradient at each step; `b / (n + b)` by default, for batches of b.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> print(vr.solve(problem, vr.sgd(gradient=vr.gradients.page())).params.coef.round(1))
        [2.5]
    """
    return Page(probability)


def storm(momentum: Setting | None = 0.1) -> Storm:
    """STORM's estimate (Cutkosky and Orabona, 2019), which starts from the first batch's gradient:

        v <- grad f_i(x) / (n p_i) + (1 - a) (v - grad f_i(x_last) / (n p_i))

    It never takes a full gradient, so it also suits data that cannot be read whole. With a constant a, about the share
    a / 2 of the plain estimate's variance remains.

    Paper: <https://arxiv.org/abs/1905.10018>

    Args:
        momentum: The paper's a, the weight of the *new* gradient: 1 gives the plain estimate. It is a number, an
            optax schedule, or None for t^(-2/3) at step t.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> print(vr.solve(problem, vr.sgd(gradient=vr.gradients.storm(0.1))).params.coef.round(1))
        [3.]
    """
    return Storm(momentum)
