"""SAG, and with the cyclic sampler IAG."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax import gradients
from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.batch import Batch
from vrjax.gradients.sag import VisitedTable
from vrjax.gradients.table import Table
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import StepSize, StochasticMethod, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler

_ESTIMATOR = gradients.sag()


class SagState(StochasticState):
    table: Table
    visited: Array
    seen: Array
    log_curvature: Array | None  # log2 of the line search's estimate of L, as (whole part, steps of decay)


class Sag(StochasticMethod[Problem, SagState]):
    has_even_steps = True

    line_search: bool = eqx.field(static=True, converter=bool)

    def check(self, problem: Problem) -> None:
        _ESTIMATOR.check(problem, self.sampler)
        if self.line_search and self.step_size is not None:
            raise ValueError("sag takes either a step_size or line_search=True, not both.")
        if self.line_search and not self.sampler.unbiased:
            raise ValueError("sag's line search is stable only with independent draws. Use samplers.uniform().")
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return jnp.ones(()) if self.line_search else _ESTIMATOR.default_step_size(smoothness)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SagState:
        setup, log_curvature = self.start(problem, key, params), jnp.zeros(2, jnp.int32) if self.line_search else None
        return setup.state(SagState, **_ESTIMATOR.init(params, setup)._asdict(), log_curvature=log_curvature)

    def step(self, problem: Problem, state: SagState) -> tuple[SagState, Info]:
        found = self.drawn(problem, state)
        derivatives = found.batch.derivatives(state.params)
        table = VisitedTable(state.table, state.visited, state.seen).updated(found.batch, derivatives)
        step_size, log_curvature = self.step_size_at(state, state.clock), None
        if self.line_search:
            step_size, log_curvature = self._search(problem, state, found.batch, derivatives)
        params = problem.prox_step(state.params, table.mean, step_size)
        return self.stepped(state, found, step_size, params=params, **table._asdict(), log_curvature=log_curvature)

    def stopping_estimate(self, problem: Problem, state: SagState) -> Array:
        """The table's O(d) estimate of the gradient's norm, for your own loop. It certifies nothing."""
        mean = VisitedTable(state.table, state.visited, jnp.maximum(state.seen, 1)).mean
        slope = problem.smooth_slope(state.params, mean)
        return jnp.where(state.seen > 0, trees.norm(problem.with_penalised(mean, slope)), jnp.inf)

    def _search(self, problem: Problem, state: SagState, batch: Batch, derivatives: PyTree) -> tuple[Array, Array]:
        """Double L until the batch decreases enough, then let it halve over the next pass."""
        assert state.log_curvature is not None
        after, squared_norm = batch.terms.downhill(state.params, derivatives, batch.weights)
        value = after(jnp.zeros((), problem.dtype))
        # Kept as integers, since in float32 the factor 2^(-1/n) rounds to 1.
        doublings, decay = state.log_curvature

        def step_size(doublings: Array) -> Array:
            return jnp.exp2(decay.astype(problem.dtype) / problem.n - doublings)

        def too_long(doublings: Array) -> Array:
            gain = step_size(doublings) * squared_norm / 2
            is_measurable = (squared_norm > 1e-8) & (gain > 8 * jnp.finfo(problem.dtype).eps * jnp.abs(value))
            return is_measurable & ~(after(step_size(doublings)) <= value - gain) & (doublings < 100)

        doublings = lax.while_loop(too_long, lambda doublings: doublings + 1, doublings)
        # With no test made, nothing says that L may fall.
        halvings, next_decay = jnp.divmod(decay + jnp.where(squared_norm > 1e-8, self.batch_size, 0), problem.n)
        return step_size(doublings), jnp.stack([jnp.maximum(doublings - halvings, -100), next_decay]).astype(jnp.int32)


def sag(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, line_search: bool = False
) -> Sag:
    """The stochastic average gradient (Le Roux, Schmidt and Bach, 2012). With `samplers.cyclic()` it is IAG.

    It keeps the last gradient g_i seen of each term, and steps along their mean over the m terms seen so far:

        g_i <- grad f_i(x);   x <- prox(x - step_size * sum(g) / m)

    With K = L + l2 and the step 1 / (16 K), the error falls by `1 - min(mu / (16 K), 1 / (8 n))` a step.

    Paper: <https://arxiv.org/abs/1202.6258>

    Args:
        step_size: A number or an optax schedule. The default is the authors' practical 1 / L, with
            L = max_i L_i / (n p_i); for the cyclic and shuffled orders it is IAG's 1 / (n L).
        sampler: Uniform by default. `samplers.lipschitz(mix=0.5)` allows longer steps.
        batch_size: The number of terms in a step.
        line_search: Estimate L as it goes, from 1. For a linear problem a trial costs O(1). The estimate halves
            over each pass, counting only the steps whose gradient is large enough to test.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sag())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sag(step_size, as_sampler(sampler), batch_size, line_search)
