"""Proximal Newton over a working set of columns, the default for wide problems with L1.

A step takes one gradient, lets some of the columns that it pulls hardest join those in use, and minimises the quadratic
model over these alone. It forms no Hessian, and neither the columns' scales nor their origins matter to it.
"""

from jax import Array

from vrjax.core import control
from vrjax.core.arrays import xp
from vrjax.core.modules import changed, recast
from vrjax.core.trees import PyTree
from vrjax.curvature.coordinates import Effort
from vrjax.curvature.lines import ColumnModel, over_columns
from vrjax.gradients.requirements import require_smooth
from vrjax.methods import newton
from vrjax.methods.newton import NewtonMethod, NewtonState
from vrjax.methods.parts.base import Info, Traits
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Logistic, Poisson
from vrjax.problems.rows import CsrRows

_EASING = 0.3  # a step lowers the L1 weight at most so far: a jump to a tiny one would fill in far too many columns
_FEWEST_JOINERS, _JOINERS_A_COLUMN = 100, 2
_LONGEST_MOVE = 20  # that a row's own model may ask of its score, where that is a logarithm


class WorkingSetState(NewtonState):
    l1: Array  # what the last step took the weight to be


class WorkingSet(NewtonMethod):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(can_unroll=False, reads_columns=True)  # its loops are of unknown length

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        if not newton.can_take(problem) or problem.scores_per_term > 1 or problem.devices:
            raise ValueError(
                "working_set needs a linear problem with one score a row, on one device, and no penalty but L1, L2 "
                "and a box. Use saga."
            )

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> WorkingSetState:
        state = super().init(problem, key, params)
        return recast(state, WorkingSetState, l1=xp.max(_pulls(problem, state)))

    def step(self, problem: LinearProblem, state: WorkingSetState) -> tuple[WorkingSetState, Info]:
        wanted, l2 = problem.penalty_weights
        l1 = xp.where(wanted > 0, xp.maximum(wanted, _EASING * state.l1), 0)
        is_member, has_all = _members(problem, state, l1)
        # Work up to the cost of another step is well spent, unless this model is not yet the problem's own.
        cost = (4.0 if isinstance(problem.rows, CsrRows) else 1.0) * problem.rows.entries + 1e6
        cheap = xp.where(has_all & (l1 == wanted), cost, 0).astype(problem.dtype)
        negligible = xp.finfo(problem.dtype).eps ** 2 * xp.abs(state.survey.loss)
        effort = Effort(cheap, negligible, xp.int32(2**30), state.clock.words[1])
        quadratic = state.params.flat(), state.survey.gradient.flat(), _curvatures(problem, state)
        lower, upper = newton.flat_box(problem, state.params) or (None, None)
        found = over_columns(problem, ColumnModel(*quadratic, l1, l2, lower, upper, is_member, effort))
        return newton.searched(changed(problem, l1=l1), changed(state, l1=l1), *found, problem.n)


def _curvatures(problem: LinearProblem, state: NewtonState) -> Array:
    """A row that is far on the wrong side has almost none, and would send a rare column off to nowhere."""
    terms, survey = problem.terms(), state.survey
    curvatures = terms.curvatures(survey.scores, state.floor)(xp.ones_like(survey.scores))
    if isinstance(problem.loss, Logistic | Poisson):
        curvatures = xp.maximum(curvatures, xp.abs(survey.derivatives) / _LONGEST_MOVE)
    return curvatures / problem.n


def _pulls(problem: LinearProblem, state: NewtonState) -> Array:
    """The size of each coefficient's slope, or 0 if a bound is in its way."""
    coef, slope = state.params.coef, problem.smooth_slope(state.params, state.survey.gradient)
    if (box := newton.flat_box(problem, state.params)) is None:
        return xp.abs(slope)
    return xp.where(coef == xp.where(slope > 0, box[0][:-1], box[1][:-1]), 0, xp.abs(slope))


def _members(problem: LinearProblem, state: NewtonState, l1: Array) -> tuple[Array, Array]:
    """The columns in use and those that join them; and whether all that want to may join."""
    is_used = (state.params.coef != 0) | (l1 + (problem.penalty is not None) == 0)
    excess = xp.where(is_used, 0, _pulls(problem, state) - l1)
    room = xp.maximum(_JOINERS_A_COLUMN * xp.count_nonzero(is_used), _FEWEST_JOINERS)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        are_many = xp.count_nonzero(excess > middle) >= room
        return xp.where(are_many, middle, ends[0]), xp.where(are_many, ends[1], middle)

    least = control.fori_loop(0, 10, halve, (xp.zeros_like(l1), xp.maximum(xp.max(excess), 0)))[0]  # a sort costs more
    return is_used | (excess > least), least == 0
