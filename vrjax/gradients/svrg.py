"""SVRG's estimator."""

from functools import partial

import equinox as eqx
from jax import Array

from vrjax.core import trees
from vrjax.core.modules import Plain
from vrjax.core.schedule import Setting, number_or_schedule, value_at
from vrjax.gradients.base import Estimator, Setup, Smoothness
from vrjax.gradients.batch import Batch
from vrjax.gradients.requirements import require_smooth
from vrjax.gradients.snapshot import Snapshot, as_epoch_length, steps_in_epoch
from vrjax.problems.base import Problem
from vrjax.problems.terms import Derivatives, Params
from vrjax.samplers import Sampler


class Svrg(Estimator[Snapshot], Plain):
    coefficient: Setting = eqx.field(converter=partial(number_or_schedule, "coefficient"))
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)

    def check(self, problem: Problem, sampler: Sampler) -> None:
        require_smooth(self.name, problem)

    def init(self, params: Params, setup: Setup) -> Snapshot:
        return setup.snapshot()

    def begin_epoch(self, state: Snapshot, snapshot: Snapshot) -> Snapshot:
        return snapshot

    def estimate(self, state: Snapshot, params: Params, batch: Batch) -> tuple[Params, Snapshot]:
        if state.derivatives is None:  # two ordinary backward passes cost less than per-example gradients
            correction = trees.subtract(batch.gradient(params), self._scaled(batch, batch.gradient(state.params)))
        else:
            correction = batch.combine(self._changes(state, params, batch))
        return trees.add(correction, self._scaled(batch, state.gradient)), state

    def estimate_and_norms(self, state: Snapshot, params: Params, batch: Batch) -> tuple[Params, Snapshot, Array]:
        changes = self._changes(state, params, batch)
        return trees.add(batch.combine(changes), self._scaled(batch, state.gradient)), state, batch.terms.norms(changes)

    def norms(self, state: Snapshot, params: Params, batch: Batch) -> Array:
        return batch.terms.norms(self._changes(state, params, batch))

    def default_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (5 * smoothness.of_batch())

    def next_epoch_length(self, n: int, batch_size: int, key: Array) -> Array:
        return steps_in_epoch(self.epoch_length, 2 * n, batch_size)

    def _changes(self, snapshot: Snapshot, params: Params, batch: Batch) -> Derivatives:
        kept = snapshot.derivatives
        old = batch.derivatives(snapshot.params) if kept is None else kept[batch.indices]
        return trees.subtract(batch.derivatives(params), self._scaled(batch, old))

    def _scaled(self, batch: Batch, tree: Params) -> Params:
        if isinstance(share := self.coefficient, float):
            return tree if share == 1 else trees.scale(share, tree)
        return trees.scale(value_at(share, batch.count, float), tree)


def svrg(coefficient: Setting = 1.0, *, epoch_length: int | None = None) -> Svrg:
    """SVRG's estimate (Johnson and Zhang, 2013), from the full gradient at a snapshot w:

        v = (grad f_i(x) - c grad f_i(w)) / (n p_i) + c grad f(w)

    It is unbiased for any c, and with c = 1 its variance vanishes at the minimum. For networks, whose gradients soon
    move away from the snapshot's, alpha-SVRG (Yin and others, 2023) lets c fall from 0.75 or 0.5 to 0.

    Paper: <https://arxiv.org/abs/1403.4699>

    Args:
        coefficient: c, a number or an optax schedule.
        epoch_length: The steps between snapshots; 2n / batch_size by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> print(vr.solve(problem, vr.sgd(gradient=vr.gradients.svrg())).params.coef.round(1))
        [2.5]
    """
    return Svrg(coefficient, epoch_length)
