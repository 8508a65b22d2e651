"""MISO, also called Finito."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.modules import changed
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import require_fixed_sampler, require_smooth
from vrjax.gradients.table import Table
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import StepSize, StochasticMethod, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms
from vrjax.samplers import Sampler

_MARGIN = 0.99  # the theory wants the step strictly below its bound


class MisoState(StochasticState):
    table: Table  # of the u_i
    lost: PyTree  # to the rounding of their mean, which is as large as the params and moves by little
    shares: Array  # L_i / mean(L)


class _Entries(Terms):
    """For a table whose entries are shaped like the params."""

    def values(self, params: PyTree) -> Array:
        raise TypeError("A table's entries have no values.")


class Miso(StochasticMethod[Problem, MisoState]):
    has_even_steps = True

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        require_fixed_sampler(self.name, self.sampler)
        if isinstance(self.step_size, Schedule):  # the penalty would be weighed by another step than the terms
            raise ValueError("miso takes no schedule, since its table holds the step size. Give a number, or use saga.")
        Table.require_room(problem.n, jax.ShapeDtypeStruct((problem.size,), problem.dtype), problem.devices)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        mean = jnp.mean(smoothness.problem.smoothness)
        return _MARGIN / jnp.where(mean > 0, mean, 1)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> MisoState:
        setup, sizes = self.start(problem, key, params), problem.smoothness.astype(problem.dtype)
        params, mean, setup.passes = setup.start.params, jnp.mean(sizes), 1
        shares = jnp.where(mean > 0, sizes / jnp.where(mean > 0, mean, 1), 1)
        every, step_size = jnp.arange(problem.n, dtype=jnp.int32), self.step_size_at(setup.start, setup.start.clock)
        entries = _entries(problem, every, params, shares, step_size)
        slots = jax.tree.map(lambda leaf: problem.stored(leaf, self.batch_size), entries)
        table = Table(slots, jax.tree.map(partial(jnp.mean, axis=0), entries), problem.n)
        return setup.state(MisoState, table=table, lost=trees.zeros_like(params), shares=shares)

    def step(self, problem: Problem, state: MisoState) -> tuple[MisoState, Info]:
        found, step_size, mean = self.drawn(problem, state), self.step_size_at(state, state.clock), state.table.mean
        params = problem.prox_step(mean, trees.zeros_like(mean), step_size)
        entries = _entries(problem, found.draw.indices, params, state.shares, step_size)
        table, _ = changed(state.table, mean=state.lost).updated(replace(found.batch, terms=_Entries()), entries)
        moved = trees.add(mean, table.mean)  # Kahan's sum: the table has added its change to what was lost
        own = {"table": changed(table, mean=moved), "lost": trees.subtract(table.mean, trees.subtract(moved, mean))}
        return self.stepped(state, found, step_size, params=params, **own)


def _entries(problem: Problem, indices: Array, params: PyTree, shares: Array, step_size: Array) -> PyTree:
    def entry(index: Array) -> PyTree:
        gradient = problem.terms(index[None]).gradient(params, jnp.ones(1, problem.dtype))
        return trees.add_scaled(trees.scale(shares[index], params), -step_size, gradient)

    return jax.vmap(entry)(indices)


def miso(step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1) -> Miso:
    """Proximal MISO (Mairal, 2015), or Finito, in the form of Latafat, Themelis and Patrinos (2022).

    It keeps a quadratic upper bound on each term, moves to the minimum of their mean, and renews the drawn bounds:

        x <- prox(mean(u));   u_i <- L_i / mean(L) * x - step_size * grad f_i(x)

    That mean of bounds falls at every step, in whatever order the terms come, and even if they are not convex. On a
    strongly convex problem the error falls linearly, by about as much in a pass as gradient descent's in a step. The
    table takes n times the memory of the params, for a linear problem too, and `init` spends a pass to fill it.

    Paper: <https://arxiv.org/abs/1402.4419>

    Args:
        step_size: A number below 1 / mean(L). The default is 0.99 of that.
        sampler: Uniform by default. The theory also covers `cyclic` and `shuffled`.
        batch_size: The number of terms in a step.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.miso())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Miso(step_size, as_sampler(sampler), batch_size)
