"""SARAH."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax import gradients
from vrjax.core import checks, control, trees
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.recursive import LastEstimate
from vrjax.gradients.requirements import require_fixed_sampler, require_smooth
from vrjax.gradients.snapshot import as_epoch_length, steps_in_epoch
from vrjax.methods.parts.base import Info, Traits
from vrjax.methods.parts.epochs import EpochMethod
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler

_RECURSION = gradients.page()


class SarahState(StochasticState):
    estimate: PyTree  # of the gradient at the params
    first_move: Array  # the squared length of this epoch's first step; negative until that is taken
    steps_left: Array


class Sarah(EpochMethod[SarahState]):
    has_even_steps = True
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)
    restart_ratio: Scalar = eqx.field(converter=partial(checks.number, "restart_ratio", at_most=1))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(ends_epochs_early=True)

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        require_fixed_sampler(self.name, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (2 * smoothness.of_batch())

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SarahState:
        setup = self.start(problem, key, params)
        counts = {"first_move": jnp.zeros((), problem.dtype), "steps_left": jnp.zeros((), jnp.int32)}
        return setup.state(SarahState, estimate=trees.zeros_like(setup.start.params), **counts)

    def next_epoch_length(self, problem: Problem, state: SarahState) -> Array:
        return steps_in_epoch(self.epoch_length, problem.n, self.batch_size)

    def renewed(self, problem: Problem, state: SarahState, due: Array) -> dict[str, PyTree]:
        estimate = control.when(due, lambda: problem.mean_loss_and_gradient(state.params)[1], state.estimate)
        return {"estimate": estimate, "first_move": jnp.where(due, -1, state.first_move)}

    def step_within_epoch(self, problem: Problem, state: SarahState) -> tuple[SarahState, Info]:
        step_size = self.step_size_at(state, state.clock)
        params = problem.prox_step(state.params, state.estimate, step_size)
        found = self.estimate(problem, state, _RECURSION, LastEstimate(state.params, state.estimate), params)
        move = trees.subtract(params, state.params)
        squared_move = trees.dot(move, move).astype(problem.dtype)
        first_move = jnp.where(state.first_move < 0, squared_move, state.first_move)
        steps_left = jnp.where(squared_move < self.restart_ratio * first_move, 0, state.steps_left - 1)
        own = {"estimate": found.gradient, "first_move": first_move, "steps_left": steps_left}
        return self.stepped(state, found, step_size, params=params, **own)


def sarah(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    epoch_length: int | None = None,
    restart_ratio: Scalar = 1 / 8,
) -> Sarah:
    """SARAH (Nguyen, Liu, Scheinberg and Takáč, 2017). Each epoch starts with v = the full gradient, then repeats:

        x_new = prox(x - step_size * v);   v <- v + (grad f_i(x_new) - grad f_i(x)) / (n p_i)

    v is biased, but shrinks within an epoch. On strongly convex problems the gradient's norm falls linearly from
    epoch to epoch. The paper has no prox, and its proof restarts from a random iterate; this keeps the last.

    Paper: <https://arxiv.org/abs/1703.00102>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (2 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        epoch_length: The most steps in an epoch; n / batch_size by default.
        restart_ratio: End the epoch once a step's squared length is below this share of its first, as the paper's
            SARAH+ does. 0 gives plain SARAH.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sarah())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sarah(step_size, as_sampler(sampler), batch_size, epoch_length, restart_ratio)
