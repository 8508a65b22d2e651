"""Hands a run of `LazyNewton`'s steps to the kernel, from the host."""

from typing import NamedTuple

import numpy as np
from jax import Array

from vrjax.backends.native.products import call_on
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.types import NumpyOrJax
from vrjax.methods.lazy_newton import LazyNewton, LazyNewtonState
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams, Survey

_WORK_A_CALL = 2**26  # about a twentieth of a second, so that Python can see Ctrl-C


class Goal(NamedTuple):
    """Where steps are to pause."""

    target: Count  # of evaluations, at most one pass away
    limit: Count  # up to which they may go beyond it, while a stopping test is unlikely to pass
    tol: Array
    first_objective: Array


def advance(problem: LinearProblem, method: LazyNewton, state: LazyNewtonState, goal: Goal) -> LazyNewtonState:
    done, n, survey = state.clock.evaluations, problem.n, state.survey
    least, most = (int(end.laps - done.laps) * n + int(end.rest) - int(done.rest) for end in goal[:2])
    if problem.penalty is not None or problem.is_streamed:
        return method.step(problem, state)[0] if least > 0 else state
    work = (problem.rows.entries + 8 * n) * problem.scores_per_term + problem.size**3 // 16
    own = {name: getattr(state, name) for name in ("hessian", "floor", "promised", "stride", "is_due")}
    written = own | {"params": state.params.flat(), "gradient": survey.gradient.flat(), "scores": survey.scores}
    written |= {"loss": survey.loss, "counts": np.array([least, most, max(_WORK_A_CALL // work, 1)], np.int64)}
    read: dict[str, NumpyOrJax] = dict(zip(("l1", "l2"), problem.penalty_weights, strict=True))
    read |= {"tol": np.float64(goal.tol), "first_objective": goal.first_objective}
    found = call_on(
        problem, "lazy_newton", written | read | {"usual_curvature": problem.terms().usual_curvature()}, written
    )
    evaluations, steps, is_swamped = found["counts"].tolist()
    params, gradient = (LinearParams.from_flat(found[name], problem.class_count) for name in ("params", "gradient"))
    survey, clock = Survey(found["loss"], found["scores"], None, gradient), state.clock.tick(evaluations % n, steps)
    clock = changed(clock, evaluations=Count(clock.evaluations.laps + evaluations // n, clock.evaluations.rest))
    state = changed(state, params=params, clock=clock, survey=survey, **{name: found[name] for name in own})
    return method.step(problem, state)[0] if is_swamped else state
