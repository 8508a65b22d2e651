"""SVRG."""

import equinox as eqx
from jax import Array

from vrjax.gradients.base import Smoothness
from vrjax.gradients.snapshot import as_epoch_length, steps_in_epoch
from vrjax.methods.parts.snapshot import SVRG, SnapshotMethod, SnapshotState
from vrjax.methods.parts.stochastic import StepSize, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class Svrg(SnapshotMethod):
    has_even_steps = True

    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)
    average: bool = eqx.field(static=True)

    @property
    def averages(self) -> bool:
        return self.average

    @property
    def restarts(self) -> bool:
        return self.average

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return SVRG.default_step_size(smoothness)

    def next_epoch_length(self, problem: Problem, state: SnapshotState) -> Array:
        return steps_in_epoch(self.epoch_length, 2 * problem.n, self.batch_size)


def svrg(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    epoch_length: int | None = None,
    average: bool = False,
) -> Svrg:
    """Proximal SVRG (Johnson and Zhang, 2013; Xiao and Zhang, 2014).

    Each epoch takes the full gradient at a snapshot w, then repeats:

        x <- prox(x - step_size * ((grad f_i(x) - grad f_i(w)) / (n p_i) + grad f(w)))

    On strongly convex problems the error falls linearly, with no table of gradients.

    Paper: <https://arxiv.org/abs/1403.4699>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (5 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        epoch_length: The steps between snapshots; 2n / batch_size by default.
        average: Start each epoch from the mean of the last one's iterates, as Xiao and Zhang do, and not from
            the last iterate.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.svrg())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Svrg(step_size, as_sampler(sampler), batch_size, epoch_length, bool(average))
