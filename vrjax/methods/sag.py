"""SAG, and with the cyclic sampler IAG."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.methods import base
from vrjax.methods.base import Info, StepSize, StochasticMethod, StochasticState
from vrjax.methods.table import Table, count_first_visits
from vrjax.problems.base import Problem, Terms
from vrjax.samplers import Sampler


class SagState(StochasticState):
    table: Table
    visited: Array  # 1 for a term whose entry is in use, then the table's spare slots
    seen: Array  # how many those are
    log_curvature: Array | None  # log2 of the line search's estimate of L, as (whole part, steps of decay)


class Sag(StochasticMethod[Problem, SagState]):
    has_even_steps = True

    line_search: bool = eqx.field(static=True, converter=bool)

    def check(self, problem: Problem) -> None:
        base.require_smooth(self, problem)
        base.require_l2_only(self, problem)
        base.require_fixed_sampler(self)
        if self.line_search and self.step_size is not None:
            raise ValueError("sag takes either a step_size or line_search=True, not both.")
        if self.line_search and not self.sampler.unbiased:
            raise ValueError("sag's line search finds steps that only independent draws allow. Use samplers.uniform().")
        super().check(problem)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        if self.line_search:
            return jnp.ones(())
        delay = 1 if self.sampler.unbiased else max(problem.n / self.batch_size, 1)
        return 1 / (delay * self.batch_smoothness(problem, sampler_state))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SagState:
        start = self.start(problem, key, params)
        table, clock = Table.start(problem, start.params, start.clock, self.batch_size, fill=params is not None)
        # A term that is never drawn has a zero gradient, and so its entry is right already.
        visited = (self.sampler.probabilities(start.sampler) == 0) | (params is not None)
        seen, visited = jnp.sum(visited, dtype=jnp.int32), jnp.pad(visited.astype(jnp.int8), (0, self.batch_size))
        log_curvature = jnp.zeros(2, jnp.int32) if self.line_search else None
        return SagState(*base.fields_of(replace(start, clock=clock)), table, visited, seen, log_curvature)

    def step(self, problem: Problem, state: SagState) -> tuple[SagState, Info]:
        draw, terms, weights = self.draw(problem, state)
        derivatives = terms.derivatives(state.params)
        table, _ = state.table.replace(terms, draw.indices, derivatives, draw.memo)
        visited, new = count_first_visits(state.visited, draw.indices)
        seen = state.seen + new
        step_size, log_curvature = self.step_size_at(state, state.clock), None
        if self.line_search:
            step_size, log_curvature = self._search(problem, state, terms, derivatives, weights)
        state = replace(
            state,
            params=problem.prox_step(state.params, trees.scale(problem.n / seen.astype(float), table.mean), step_size),
            table=table,
            visited=visited,
            seen=seen,
            log_curvature=log_curvature,
            sampler=self.learn(problem, state, draw, terms, None),
            clock=state.clock.tick(self.batch_size),
        )
        return state, Info(step_size, jnp.int32(self.batch_size), draw)

    def stopping_estimate(self, problem: Problem, state: SagState) -> Array:
        """The table's O(d) estimate of the gradient's norm, for your own loop. It certifies nothing."""
        mean = trees.scale(problem.n / jnp.maximum(state.seen, 1).astype(float), state.table.mean)
        slope = problem.smooth_slope(state.params, mean)
        return jnp.where(state.seen > 0, trees.norm(problem.with_penalised(mean, slope)), jnp.inf)

    def _search(
        self, problem: Problem, state: SagState, terms: Terms, derivatives: PyTree, weights: Array
    ) -> tuple[Array, Array]:
        """Double L until the batch decreases enough, then let it halve over the next pass."""
        assert state.log_curvature is not None
        after, squared_norm = terms.downhill(state.params, derivatives, weights)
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

    Args:
        step_size: A number or an optax schedule. The default is the authors' practical 1 / L, with
            L = max_i L_i / (n p_i); for the cyclic and shuffled orders it is IAG's 1 / (n L).
        sampler: Uniform by default. `samplers.lipschitz(mix=0.5)` allows longer steps.
        batch_size: The number of terms a step.
        line_search: Estimate L as it goes, from 1. For a linear problem a trial costs O(1). The estimate halves
            over each pass, counting only the steps whose gradient is large enough to test.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sag())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sag(step_size, sampler, batch_size, line_search)
