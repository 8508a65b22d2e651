"""AdaSVRG."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vrjax.core import control, trees
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import require_l2_only, require_smooth
from vrjax.gradients.snapshot import Snapshot, as_epoch_length, steps_in_epoch
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.epochs import EpochMethod
from vrjax.methods.parts.snapshot import SVRG
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler, bits

_FIRST_DISTANCE = 0.01  # in each coordinate, of the point that gives the first estimate of the smoothness


class AdasvrgState(StochasticState):
    snapshot: Snapshot
    smoothness: Array  # the largest estimate so far
    squares: Array  # the sum of this epoch's squared norms
    steps_left: Array


class Adasvrg(EpochMethod[AdasvrgState]):
    has_even_steps = True

    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        require_l2_only(self.name, problem)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return jnp.zeros(())  # each epoch sets its own

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> AdasvrgState:
        setup, zero = self.start(problem, key, params), jnp.zeros((), problem.dtype)
        start, unravel = ravel_pytree(setup.start.params)
        signs = jax.random.rademacher(
            jax.random.fold_in(setup.start.clock.key, bits.EPOCH_STREAM), start.shape, start.dtype
        )
        # Far enough that rounding does not lose the move.
        distance = jnp.maximum(_FIRST_DISTANCE, problem.eps**0.5 * jnp.abs(start))
        snapshot, setup.passes = Snapshot.at(problem, problem.without_fixed(unravel(start + distance * signs))), 1
        return setup.state(AdasvrgState, snapshot=snapshot, smoothness=zero, squares=zero, steps_left=jnp.int32(0))

    def next_epoch_length(self, problem: Problem, state: AdasvrgState) -> Array:
        return steps_in_epoch(self.epoch_length, problem.n, self.batch_size)

    def renewed(self, problem: Problem, state: AdasvrgState, due: Array) -> dict[str, PyTree]:
        def begin() -> tuple[Snapshot, Array, Array]:
            new, old = Snapshot.at(problem, state.params), state.snapshot
            slope = _slope(problem, new.params, new.gradient)
            change = _norm(problem, trees.subtract(slope, _slope(problem, old.params, old.gradient)))
            distance = _norm(problem, trees.subtract(new.params, old.params))
            is_clear = distance > 16 * problem.eps * _norm(problem, new.params)  # of rounding
            smoothness = jnp.maximum(
                state.smoothness, jnp.where(is_clear, change / jnp.where(is_clear, distance, 1), 0)
            )
            return new, smoothness, _norm(problem, slope) / (2**0.5 * jnp.where(smoothness > 0, smoothness, 1))

        names = "snapshot", "smoothness", "default_step_size"
        found = control.when(due, begin, tuple(getattr(state, name) for name in names))
        return dict(zip(names, found, strict=True), squares=jnp.where(due, 0, state.squares))

    def step_within_epoch(self, problem: Problem, state: AdasvrgState) -> tuple[AdasvrgState, Info]:
        found = self.estimate(problem, state, SVRG, state.snapshot, state.params)
        slope = _slope(problem, state.params, found.gradient)
        squares = state.squares + trees.dot(slope, slope).astype(problem.dtype)
        step_size = self._scaled(state, squares)
        params = problem.step_with_gain(state.params, found.gradient, step_size, step_size)
        return self.stepped(state, found, step_size, params=params, squares=squares)

    def trace_values(self, problem: Problem, state: AdasvrgState) -> dict[str, Array]:
        return {"step_size": self._scaled(state, state.squares)}

    def _scaled(self, state: AdasvrgState, squares: Array) -> Array:
        return jnp.where(
            squares > 0, self.step_size_at(state, state.clock) * lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0
        )


def _slope(problem: Problem, params: PyTree, gradient: PyTree) -> PyTree:
    """With the L2 penalty's."""
    return problem.with_penalised(gradient, problem.smooth_slope(params, gradient))


def _norm(problem: Problem, tree: PyTree) -> Array:
    """Its derivative at 0 is 0."""
    squares = trees.dot(tree, tree).astype(problem.dtype)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def adasvrg(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, epoch_length: int | None = None
) -> Adasvrg:
    """AdaSVRG (Dubois-Taine, Vaswani, Babanezhad, Schmidt and Lacoste-Julien, 2022): AdaGrad on SVRG's estimate v.

        G <- G + ||v||^2, from 0 in each epoch;   x <- x - step_size * v / sqrt(G)

    It needs no smoothness constants, and on a convex problem its guarantee holds for any step size. v includes the
    gradient of the L2 penalty. Each epoch starts from the last iterate, as in the authors' code; their proof takes the
    mean. `trace.recorded["step_size"]` has `step_size / sqrt(G)`.

    Paper: <https://arxiv.org/abs/2102.09645>

    Args:
        step_size: A number or an optax schedule, in the units of the params. By default each epoch takes
            `||grad F|| / (sqrt(2) L)` at its snapshot, where L is the largest ratio so far of the gradient's change to
            the distance between two snapshots. The first ratio costs a pass, at a random point near the start.
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        epoch_length: The steps between snapshots; n / batch_size by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.adasvrg())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Adasvrg(step_size, as_sampler(sampler), batch_size, epoch_length)
