"""SAGA's estimator."""

from jax import Array

from vrjax.core import trees
from vrjax.gradients.base import Estimator, Setup, Smoothness
from vrjax.gradients.batch import Batch
from vrjax.gradients.requirements import require_smooth
from vrjax.gradients.table import Table
from vrjax.problems.base import Problem
from vrjax.problems.terms import Derivatives, Params
from vrjax.samplers import Sampler


class Saga(Estimator[Table]):
    def check(self, problem: Problem, sampler: Sampler) -> None:
        require_smooth(self.name, problem)

    def init(self, params: Params, setup: Setup) -> Table:
        return setup.table()

    def estimate(self, state: Table, params: Params, batch: Batch) -> tuple[Params, Table]:
        return corrected(state, batch, batch.derivatives(params))[:2]

    def estimate_and_norms(self, state: Table, params: Params, batch: Batch) -> tuple[Params, Table, Array]:
        gradient, table, changes = corrected(state, batch, batch.derivatives(params))
        return gradient, table, batch.terms.norms(changes)

    def norms(self, state: Table, params: Params, batch: Batch) -> Array:
        return batch.terms.norms(trees.subtract(batch.derivatives(params), state.at(batch.indices)))

    def default_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (3 * smoothness.of_batch())


def corrected(table: Table, batch: Batch, derivatives: Derivatives) -> tuple[Params, Table, Derivatives]:
    """The estimate from these derivatives, the table that holds them, and how much its entries have changed."""
    after, changes = table.updated(batch, derivatives)
    return trees.add(batch.combine(changes), table.mean), after, changes


def saga() -> Saga:
    """SAGA's estimate (Defazio, Bach and Lacoste-Julien, 2014), from a table of each term's last gradient g_i:

        v = (grad f_i(x) - g_i) / (n p_i) + mean(g);   g_i <- grad f_i(x)

    It is unbiased, and its variance vanishes at the minimum. The table takes one number a row for a linear problem,
    and otherwise n times the memory of the params.

    Paper: <https://arxiv.org/abs/1407.0202>

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> print(vr.solve(problem, vr.sgd(gradient=vr.gradients.saga())).params.coef.round(1))
        [2.5]
    """
    return Saga()
