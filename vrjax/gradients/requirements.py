"""What a method's or an estimator's theory asks of the problem and the sampler. A refusal names one that can do it."""

from vrjax.core import checks
from vrjax.core.checks import is_positive
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


def remedy(problem: Problem) -> str:
    """The name of a method that can solve the problem."""
    if problem.is_smooth:
        return "saga"
    if problem.penalty is None and not is_positive(problem.l1):
        return "point_saga"
    if problem.penalty is None and not getattr(problem, "intercept", False):
        return "sdca" if is_positive(problem.l2) else "catalyst(sdca())"
    return "sgd"


def require_smooth(name: str, problem: Problem) -> None:
    if not problem.is_smooth:
        raise ValueError(f"{name} needs a smooth loss, and this problem's loss is not smooth. Use {remedy(problem)}.")


def require_fixed_sampler(name: str, sampler: Sampler) -> None:
    if sampler.adaptive:
        raise ValueError(
            f"{name}'s theory does not allow an adaptive sampler. Use a fixed sampler, or one of the methods sgd, "
            "svrg and saga."
        )


def require_l2_only(name: str, problem: Problem) -> None:
    if is_positive(problem.l1) or problem.penalty is not None:
        what = "an L1 penalty" if problem.penalty is None else f"the penalty {type(problem.penalty).__name__}"
        raise ValueError(f"{name} cannot handle {what}, only L2. Use {remedy(problem)}.")


def require_l2(name: str, problem: Problem, without: str) -> None:
    """For methods that divide by the strong convexity, which an unpenalised intercept does not share."""
    if getattr(problem, "intercept", False):
        raise ValueError(f"{name} cannot fit an unpenalised intercept. Use {remedy(problem)}, or add a column of ones.")
    weights = problem.l2, *(problem.shares.l2 or ())
    if not checks.is_traced(weights) and min(weights) == 0:
        raise ValueError(f"{name} needs l2 > 0. For l2 = 0, use {without}.")
