"""Which default method made a stored state or a sweep folder that names none."""

from collections.abc import Iterator
from typing import Any

from vrjax.core.checks import is_positive
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.catalyst import catalyst
from vrjax.methods.lazy_newton import LazyNewton
from vrjax.methods.lbfgs import Lbfgs
from vrjax.methods.nesterov import nesterov
from vrjax.methods.newton import Newton, can_take, newton
from vrjax.methods.parts import costs
from vrjax.methods.parts.base import Method
from vrjax.methods.pegasos import pegasos
from vrjax.methods.point_saga import point_saga
from vrjax.methods.preconditioned_svrg import preconditioned_svrg
from vrjax.methods.saga import saga
from vrjax.methods.sdca import sdca
from vrjax.methods.sgd import sgd
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import defines
from vrjax.samplers import lipschitz, shuffled


def choose_by_shape(problem: Problem) -> Method:
    """The first release's choice, among the methods that take no preconditioner.

    These rules must stay as they are: stored states and sweep folders that name no method were made by them.
    """
    if isinstance(problem, LinearProblem) and problem.is_smooth and can_take(problem) and costs.newton_pays(problem):
        return newton()
    general = saga(sampler=lipschitz(mix=0.5)) if problem.is_smooth else sgd(average=True)
    if not isinstance(problem, LinearProblem):
        return general
    if not costs.has_quick_steps(problem):
        return nesterov() if costs.is_wide(problem) and problem.is_smooth else general
    if not defines(problem.loss, "prox_derivative"):
        return general
    may_have_l1 = costs.may_have_l1(problem)
    if may_have_l1 and problem.is_smooth and (problem.intercept or not is_positive(problem.l2)):
        return catalyst(general)
    if may_have_l1 and problem.intercept:
        return general
    if not problem.is_smooth and not problem.intercept and is_positive(problem.l2):
        return sdca(shuffled())
    smoothness = costs.row_smoothness(problem)
    is_even = smoothness is not None and smoothness.max() <= costs.EVEN_ROWS * smoothness.mean()
    sampler = shuffled() if is_even else lipschitz(mix=0.5)
    return catalyst(sdca(sampler)) if may_have_l1 else point_saga(sampler=sampler)


def every_default(problem: Problem) -> Iterator[Method]:
    """All that a release may have chosen, for any penalty or device. Of two with one layout, the likelier is first."""
    yield from (Lbfgs(), *_second_releases_svrgs(problem), Newton(), LazyNewton(), WorkingSet(), ShrinkingSdca())
    yield from (AugmentedLagrangian(Newton()), AugmentedLagrangian(WorkingSet()), nesterov(), sgd(average=True))
    yield from (
        saga(sampler=lipschitz(mix=0.5), batch_size=256),
        pegasos(batch_size=256),
        sgd(batch_size=256, average=True),
    )
    for sampler in (shuffled(), lipschitz(mix=0.5)):
        yield from (saga(sampler=sampler), catalyst(saga(sampler=sampler)), point_saga(sampler=sampler))
        yield from (sdca(sampler), catalyst(sdca(sampler)))


def _second_releases_svrgs(problem: Problem) -> list[Method]:
    both: list[Method] = [preconditioned_svrg(), preconditioned_svrg(epoch_length=1)]
    return both[::-1] if problem.size <= 256 and problem.n < 200 * problem.size else both


def of_folder(problem: Problem, described: dict[str, Any], likeliest: tuple[Method, ...]) -> Method | None:
    """The first that fits a sweep folder's record of its method."""

    def fits(method: Method) -> bool:
        settings = {name: getattr(method, name, None) for name in ("batch_size", "epoch_length")}
        is_alike = all(described.get(f"method.{name}") == value for name, value in settings.items())
        is_alike &= (described.get("method.epochs") is None) == (getattr(method, "epochs", None) is None)
        return is_alike and described.get("method") == type(method).__name__

    return next(filter(fits, (*likeliest, *_second_releases_svrgs(problem), Lbfgs())), None)


def present_record(described: dict[str, Any]) -> dict[str, Any]:
    """Without the settings that methods no longer have, and with the estimator that they then all had."""
    if described.get("method") in ("Sgd", "Pegasos", "FromOptax"):
        described = {"method.gradient": "Plain"} | described
    return {name: value for name, value in described.items() if not name.endswith((".expects_kinks", ".refines"))}
