"""SAG's estimator."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.gradients.base import Estimator, Setup, Smoothness
from vrjax.gradients.batch import Batch
from vrjax.gradients.requirements import require_fixed_sampler, require_l2_only, require_smooth
from vrjax.gradients.table import Table, count_first_visits
from vrjax.problems.base import Problem
from vrjax.problems.terms import Derivatives, Params
from vrjax.samplers import Sampler


class VisitedTable(NamedTuple):
    table: Table
    visited: Array  # 1 for a term whose entry is in use, then the table's spare slots
    seen: Array  # how many those are

    @property
    def mean(self) -> Params:
        """Of the entries in use."""
        return trees.scale(self.table.n / jnp.maximum(self.seen, 1).astype(float), self.table.mean)

    def updated(self, batch: Batch, derivatives: Derivatives) -> "VisitedTable":
        visited, new = count_first_visits(self.visited, batch.indices)
        return VisitedTable(self.table.updated(batch, derivatives)[0], visited, self.seen + new)


class Sag(Estimator[VisitedTable]):
    def check(self, problem: Problem, sampler: Sampler) -> None:
        require_smooth(self.name, problem)
        require_l2_only(self.name, problem)
        require_fixed_sampler(self.name, sampler)

    def init(self, params: Params, setup: Setup) -> VisitedTable:
        known = setup.known_entries()
        flags = jnp.pad(known.astype(jnp.int8), (0, setup.spare_entries))
        return VisitedTable(setup.table(), flags, jnp.sum(known, dtype=jnp.int32))

    def estimate(self, state: VisitedTable, params: Params, batch: Batch) -> tuple[Params, VisitedTable]:
        state = state.updated(batch, batch.derivatives(params))
        return state.mean, state

    def default_step_size(self, smoothness: Smoothness) -> Array:
        delay = 1 if smoothness.sampler.unbiased else max(smoothness.problem.n / smoothness.batch_size, 1)
        return 1 / (delay * smoothness.of_batch())


def sag() -> Sag:
    """SAG's estimate (Le Roux, Schmidt and Bach, 2012): the mean of the last gradients of the terms seen so far.

    It is biased towards the past, and has less variance than SAGA's, whose table it shares. It uses no importance
    weights, so it takes only a sampler that does not learn; and its theory has no penalty but L2.

    Paper: <https://arxiv.org/abs/1202.6258>

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> print(vr.solve(problem, vr.sgd(gradient=vr.gradients.sag())).params.coef.round(1))
        [2.5]
    """
    return Sag()
