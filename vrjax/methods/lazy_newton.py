"""Proximal Newton with fewer and cheaper Hessians, the default from Python for a linear problem of moderate width.

A Hessian is kept, and corrected by BFGS's update, for as long as each step promises a tenth of what the last did. The
first is that of a sample of the rows, and each later one has twice as many. If a sample misleads, all rows are taken.
"""

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.methods import newton
from vrjax.methods.newton import Direction, Newton, NewtonState, StateT
from vrjax.methods.parts.base import Info, Traits
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Squared

_ROWS_A_COLUMN, _LONGEST_STRIDE, _FEW_PARAMETERS = 16, 32, 8
_SLOW, _FAR_SCORE = 0.1, 5


class LazyNewtonState(NewtonState):
    hessian: Array  # of the mean loss
    stride: Array  # that Hessian, or the next if one is due, takes one row in so many
    is_due: Array
    promised: Array  # by the last step


class LazyNewton(Newton, Plain):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(can_unroll=False)  # the derivative of its steps lags far behind them

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> LazyNewtonState:
        state, dtype, stride = super().init(problem, key, params), problem.dtype, _first_stride(problem)
        own = {"hessian": xp.zeros((problem.size,) * 2, dtype), "stride": xp.int32(stride), "is_due": xp.bool(True)}
        return _lightened(changed(state, LazyNewtonState, **own, promised=xp.full((), xp.inf, dtype)))

    def resumed(self, problem: LinearProblem, state: NewtonState) -> NewtonState:
        return _lightened(super().resumed(problem, state))

    def step(self, problem: LinearProblem, state: PyTree) -> tuple[LazyNewtonState, Info]:
        scores, stride, is_fresh = state.survey.scores, state.stride, state.is_due
        hessian = control.only_if(is_fresh, lambda: problem.hessian(scores, state.floor, stride), state.hessian)
        direction, cost = Direction.of(problem, state, hessian), xp.where(is_fresh, problem.n // stride, 0)

        def exactly() -> tuple[PyTree, ...]:
            whole = problem.hessian(scores, state.floor)
            return whole, Direction.of(problem, state, whole), xp.int32(problem.n), xp.int32(1), xp.bool(True)

        # A sample or an old Hessian may lack a direction that the problem has.
        is_lacking = direction.is_swamped & ((stride > 1) | ~is_fresh)
        hessian, direction, cost, stride, is_fresh = control.only_if(
            is_lacking, exactly, (hessian, direction, cost, stride, is_fresh)
        )
        target, promised, diagonal = direction.refined(problem, state)
        moved, info = newton.searched(problem, state, target, promised, diagonal, cost)
        moved = changed(moved, floor=xp.where(is_fresh, moved.floor, xp.maximum(moved.floor, state.floor)))

        is_misled = (stride > 1) & _is_about_few_rows(moved.survey.scores - scores, stride * problem.scores_per_term)
        is_due = (
            is_misled
            | direction.is_swamped
            | (info.step_size != 1)
            | (~is_fresh & (direction.promised > _SLOW * state.promised))
        )
        shorter = xp.where(is_misled | (info.step_size < 1), 1, xp.maximum(stride // 2, 1))
        hessian = control.only_if(~is_due, lambda: _corrected(hessian, state, moved), hessian)
        taken = trees.select(is_misled, changed(state, clock=moved.clock), _lightened(moved))
        return changed(
            taken, hessian=hessian, stride=xp.where(is_due, shorter, stride), is_due=is_due, promised=direction.promised
        ), info


def _first_stride(problem: LinearProblem) -> int:
    """1 where a sample would save little: the Hessian never changes, or costs less than a gradient or its factoring."""
    (n, d), row = problem.rows.shape, problem.rows.entries / problem.n * problem.scores_per_term
    if isinstance(problem.loss, Squared) or problem.size <= _FEW_PARAMETERS or n * row**2 / 2 < problem.size**3 / 6:
        return 1
    return min(max(n // (_ROWS_A_COLUMN * (d + 1)), 1), _LONGEST_STRIDE)


def _lightened(state: StateT) -> StateT:
    """Without the derivatives, which take as much memory as the scores and are seldom needed."""
    return changed(state, survey=state.survey._replace(derivatives=None))


def _is_about_few_rows(changes: Array, rows_a_sampled_one: Array) -> Array:
    """Whether the step moves some rows far, and they are so few that the sample may have had none of them."""
    squares = changes**2
    return xp.max(squares) > xp.maximum(xp.sum(squares) / (4 * rows_a_sampled_one), _FAR_SCORE**2)


def _corrected(hessian: Array, before: NewtonState, after: NewtonState) -> Array:
    """BFGS's update, unless the curvature that the step met is so unlike the Hessian's that it may be rounding."""
    move, change = (
        after.params.flat() - before.params.flat(),
        after.survey.gradient.flat() - before.survey.gradient.flat(),
    )
    push = xp.sum(hessian * move[None, :], axis=1)
    expected, found = xp.sum(move * push), xp.sum(move * change)
    change, push = change / xp.sqrt(found), push / xp.sqrt(expected)
    is_sound = (found > expected / 100) & (found < 100 * expected)
    return control.only_if(is_sound, lambda: hessian + (xp.outer(change, change) - xp.outer(push, push)), hessian)
