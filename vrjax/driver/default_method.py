"""What `solve` runs when it is given no method. ARCHITECTURE.md states the same rules."""

import math

from vrjax._compat.defaults import choose_by_shape
from vrjax.backends import hosted
from vrjax.core import memory, platform
from vrjax.core.checks import is_positive
from vrjax.curvature.sketch import MOST_AT_FULL_RANK
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.catalyst import catalyst
from vrjax.methods.lazy_newton import LazyNewton
from vrjax.methods.lbfgs import Lbfgs
from vrjax.methods.newton import Newton, can_take
from vrjax.methods.parts import costs
from vrjax.methods.parts.base import Method, batch_size_of
from vrjax.methods.parts.descent import DescentMethod
from vrjax.methods.pegasos import pegasos
from vrjax.methods.preconditioned_svrg import preconditioned_svrg
from vrjax.methods.saga import saga
from vrjax.methods.sgd import sgd
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet
from vrjax.problems import columns
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import BUILT_IN, Hinge, Poisson, SmoothHinge, Squared, SquaredHinge, defines
from vrjax.problems.penalties import is_built_in
from vrjax.problems.rows import DenseRows
from vrjax.samplers import lipschitz, shuffled

_TERMS_A_PARAMETER, _MANY_TERMS = 200, 2**17  # from which an epoch gains more than the passes that it costs
_EPOCH_BATCH = 2**12
_ACCELERATOR_BATCH, _MOST_FOR_FULL_PASSES = 256, 1024  # the second is Newton's, in parameters


def choose_for_host(problem: Problem, has_kernel: bool) -> Method:
    """For `solve` and `path` from Python."""
    method = (
        _for_host(problem, has_kernel)
        if isinstance(problem, LinearProblem) and hosted.can_take(problem)
        else choose_method(problem)
    )
    if problem.is_streamed and not (method.traits.can_stream and hosted.can_take(problem)):
        raise ValueError(
            "No method can stream this problem. A stream takes any smooth loss, but only the built-in multiclass one. "
            f"It takes the hinge loss only with L1, L2 or a box, and with at most {_MOST_FOR_FULL_PASSES:,} "
            'coefficients. Try "smooth_hinge".'
        )
    return method


def _for_host(problem: LinearProblem, has_kernel: bool) -> Method:
    is_cheap = can_take(problem) and costs.newton_cost(problem) <= costs.FEWEST_PASSES
    method = None if is_cheap and problem.is_smooth and problem.size < problem.n else choose_method(problem)
    if method is None or isinstance(method, Newton):
        return LazyNewton()
    if not problem.is_streamed and (has_kernel or not isinstance(problem.rows, DenseRows)):
        return method
    # Only full passes can be streamed; and without the kernel, only they need no program for each number of rows.
    if (
        can_take(problem)
        and problem.size <= _MOST_FOR_FULL_PASSES
        and (problem.is_smooth or type(problem.loss) is Hinge)
    ):
        return LazyNewton() if problem.is_smooth else AugmentedLagrangian(Newton())
    return Lbfgs() if problem.is_smooth and not isinstance(method, DescentMethod) else method


def choose_method(problem: Problem, must_unroll: bool = False) -> Method:
    """With `must_unroll`, it is one whose steps can be differentiated."""
    if isinstance(problem, LinearProblem) and (method := _linear_choice(problem, must_unroll)):
        return method
    method = plain_choice(problem)
    if not problem.is_smooth or isinstance(method, Newton):
        return method
    if isinstance(problem, LinearProblem) and _has_kernel_steps(problem) and columns.are_tidy(problem):
        return method
    if not is_built_in(problem.penalty):
        # With few terms the preconditioner is the Hessian, and an epoch's first step is Newton's.
        is_exact = problem.size <= MOST_AT_FULL_RANK and problem.n < _TERMS_A_PARAMETER * problem.size
        return preconditioned_svrg(epoch_length=1 if is_exact else None)
    is_long = problem.size <= MOST_AT_FULL_RANK and problem.n >= max(_TERMS_A_PARAMETER * problem.size, _MANY_TERMS)
    # A chip makes a whole pass in the time of a few small batches.
    has_batches = not (problem.is_streamed or platform.is_accelerator(problem))
    return Lbfgs(preconditioned_svrg(batch_size=_EPOCH_BATCH) if is_long and has_batches else None)


def _linear_choice(problem: LinearProblem, must_unroll: bool) -> Method | None:
    """The methods for the built-in losses, where they beat the general rules."""
    if type(problem.loss) not in BUILT_IN or not can_take(problem):
        return None
    is_sequential = not (problem.devices or platform.is_accelerator(problem))  # one thing at a time is cheap
    if problem.class_count:
        return _many_classes(problem) if is_sequential else None
    by_coordinates = is_sequential and not must_unroll
    # Such rows can be separated. Under a weak L2, Newton's method would then meet the margin's rows one at a time.
    is_separable = isinstance(problem.loss, Hinge | SquaredHinge | SmoothHinge) and problem.size > problem.n
    if by_coordinates and is_separable and _has_only_l2(problem) and columns.spread_rows_apart(problem):
        return ShrinkingSdca()
    if not problem.is_smooth:
        return _hinge(problem, by_coordinates)
    return _wide(problem) if by_coordinates else None


def _hinge(problem: LinearProblem, by_coordinates: bool) -> Method | None:
    is_narrow = problem.size <= MOST_AT_FULL_RANK
    # With more rows than columns the dual is singular, and slow once L2 is weak.
    most_passes = 60 if is_narrow else 150 if problem.size < problem.n else math.inf
    if by_coordinates and _suits_the_dual(problem, most_passes):
        return ShrinkingSdca()
    if is_narrow or costs.newton_cost(problem) <= costs.MOST_PASSES / 2:
        return AugmentedLagrangian(Newton())
    return AugmentedLagrangian(WorkingSet()) if by_coordinates else None


def _wide(problem: LinearProblem) -> Method | None:
    """For a smooth loss, where Newton's Hessian is dear."""
    has_kinks, cost = (
        costs.may_have_l1(problem) or problem.penalty is not None,
        costs.newton_cost(problem),
    )
    if cost <= (costs.FEWEST_PASSES if has_kinks else costs.FEW_PASSES):
        return None
    if not has_kinks and 12 * problem.rows.entries > memory.capacity() / 4:  # all columns would be copied
        return None
    if has_kinks or isinstance(problem.loss, Poisson):
        return WorkingSet()
    if isinstance(problem.loss, Squared) and costs.newton_pays(problem):  # in one step
        return None
    if isinstance(problem.loss, SquaredHinge | SmoothHinge) and _suits_the_dual(problem, costs.FEW_PASSES):
        return ShrinkingSdca()
    suits_steps = costs.expected_passes(problem) <= (costs.MOST_PASSES if costs.is_wide(problem) else costs.FEW_PASSES)
    return None if suits_steps and columns.are_tidy(problem) else WorkingSet()


def _many_classes(problem: LinearProblem) -> Method | None:
    passes, smoothness = costs.expected_passes(problem), costs.row_smoothness(problem)
    if smoothness is None or problem.penalty is not None or costs.newton_pays(problem):
        return None
    if not ((passes <= costs.FEW_PASSES or costs.is_wide(problem)) and smoothness.any() and columns.are_tidy(problem)):
        return None
    is_even = smoothness.max() <= costs.EVEN_ROWS * smoothness.mean()
    largest = smoothness.max() if is_even else 2 / (1 / smoothness.max() + 1 / smoothness.mean())
    # SAGA is stable up to a step of 1 / L, even were every row's curvature at its bound, which few are.
    method = saga(0.8 / float(largest), shuffled() if is_even else lipschitz(mix=0.5))
    return method if passes <= costs.FEW_PASSES else catalyst(method)


def _suits_the_dual(problem: LinearProblem, most_passes: float) -> bool:
    return _has_only_l2(problem) and costs.expected_passes(problem) <= most_passes and columns.are_tidy(problem)


def _has_only_l2(problem: LinearProblem) -> bool:
    return is_positive(problem.l2) and not costs.may_have_l1(problem) and problem.penalty is None


def plain_choice(problem: Problem) -> Method:
    """Among the methods that take no preconditioner. On an accelerator, a step on one term would be all overhead."""
    method = choose_by_shape(problem)
    if batch_size_of(method) is None or not platform.is_accelerator(problem):
        return method
    return _in_batches(problem)


def _in_batches(problem: Problem) -> Method:
    if problem.is_smooth:
        return saga(sampler=lipschitz(mix=0.5), batch_size=_ACCELERATOR_BATCH)
    if is_positive(problem.l2) and not getattr(problem, "intercept", False):
        return pegasos(batch_size=_ACCELERATOR_BATCH)
    return sgd(batch_size=_ACCELERATOR_BATCH, average=True)


def _has_kernel_steps(problem: LinearProblem) -> bool:
    is_known = costs.has_quick_steps(problem) and defines(problem.loss, "prox_derivative")
    is_known &= not isinstance(problem.loss, Poisson)  # no step size is safe for it
    return is_known and not platform.is_accelerator(problem)
