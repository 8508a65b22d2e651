"""The kinds of derivative that `solve` can have."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, notices, trees
from vrjax.core.trees import PyTree
from vrjax.curvature import decrement
from vrjax.curvature.flat import Flat
from vrjax.driver import implicit_derivative, traced_loop, unrolled_derivative
from vrjax.driver.default_method import choose_method
from vrjax.driver.implicit_derivative import at_minimum
from vrjax.driver.job import Job
from vrjax.driver.result import Result, Status
from vrjax.methods.parts.base import Method, State, sampler_of
from vrjax.problems.base import Problem

_NEAR = 1e-4  # of the descent from the start
_SELDOM = 1e-2  # draws of a term in a pass


@dataclass(frozen=True)
class Derivative:
    """Runs a job inside a transformation. `start` is the key, the params and the state."""

    needs_steps = True  # that can be differentiated

    def check(self, job: Job) -> None:
        """Raise a ValueError if it cannot be taken."""

    def run(self, max_passes: float | None, is_tested: bool, job: Job, *start: PyTree) -> Result:
        """`max_passes` is None if it is traced. `is_tested` is false if tol is known to be 0."""
        return unrolled_derivative.run(self.replayed, max_passes, is_tested, job, *start)

    def replayed(self, max_passes: float, is_tested: bool, result: Result, job: Job, *start: PyTree) -> Result:
        """The same result, made again in a way that has the derivative."""
        return unrolled_derivative.replayed(max_passes, result, job, *start)


class OfSteps(Derivative):
    def check(self, job: Job) -> None:
        if not job.method.traits.can_unroll:
            raise ValueError(
                f'The steps of {job.method.name} cannot be differentiated. Use derivative="implicit", or leave out '
                "the method."
            )


class OfMinimum(Derivative):
    needs_steps = False

    def check(self, job: Job) -> None:
        if obstacle := _obstacle(job):
            raise ValueError(f'derivative="implicit" cannot be taken, since {obstacle}. Use derivative="unrolled".')

    def run(self, max_passes: float | None, is_tested: bool, job: Job, *start: PyTree) -> Result:
        result = traced_loop.run(*lax.stop_gradient((job, *start)), is_tested=is_tested)
        return at_minimum(job.problem, result, job.use_kernel)


class Automatic(Derivative):
    def replayed(self, max_passes: float, is_tested: bool, result: Result, job: Job, *start: PyTree) -> Result:
        problem, (key, params, saved) = job.working_problem, start
        if not job.method.traits.can_unroll:
            key, params = (key, params) if saved is None else (saved.clock.stream, saved.params)
            other = replace(job, method=choose_method(job.problem, must_unroll=True))
            return _borrowed(
                replace(result, method=job.method), self.run(max_passes, is_tested, other, key, params, None)
            )
        of_steps: Callable[[], Result] = partial(super().replayed, max_passes, is_tested, result, job, *start)
        fixed, is_given_start = lax.stop_gradient(problem), params is not None or saved is not None
        if obstacle := _obstacle(job):
            if is_tested and is_given_start:
                notices.warn(
                    f"The minimum cannot be differentiated, since {obstacle}, so this is the derivative of the steps "
                    "taken. After a warm start the two differ. Differentiate a run from the problem's own start "
                    "instead."
                )
            return of_steps()
        if job.method.traits.descends:  # it stops moving once its iterate is right, before that iterate's derivative is
            is_near = _is_near(fixed, result)
            return control.only_if(~is_near, of_steps, _at_minimum_if(is_near, problem, result))
        if not is_tested:
            return of_steps()
        # A run that starts near its minimum converges in too few steps for their derivative to do so.
        is_short = is_given_start or _began_near(fixed, result) | _misses_terms(job.method, result.state)
        return _at_minimum_if((result.status_code == Status.CONVERGED) & is_short, problem, of_steps())


def _at_minimum_if(is_due: Array, problem: Problem, result: Result) -> Result:
    """A `cond` whose condition differs between the runs of a `vmap` cannot be transposed."""
    return control.only_if(is_due, partial(at_minimum, problem, result), result)


def _obstacle(job: Job) -> str | None:
    """To taking the minimum's derivative."""
    own = "the method trains on a different loss from the problem's"
    return own if job.method.traits.has_own_loss else implicit_derivative.obstacle(job.problem)


def _borrowed(result: Result, other: Result) -> Result:
    change, rise = (trees.subtract(part, lax.stop_gradient(part)) for part in (other.trained, other.objective))
    state = replace(result.state, params=trees.add(result.state.params, change))
    return replace(result, state=state, trained=trees.add(result.trained, change), objective=result.objective + rise)


def _is_near(problem: Problem, result: Result) -> Array:
    near = _NEAR * problem.descent(problem.baseline().objective, result.objective, jnp.zeros_like(result.objective))
    flat, key = Flat(problem, result.trained), result.state.clock.stream
    return decrement.estimate(flat, key, decrement.local_model(flat, key)[1], 2 * near).descent <= near


def _began_near(problem: Problem, result: Result) -> Array:
    first = problem.baseline().objective
    return first - result.objective <= problem.least_descent(first)


def _misses_terms(method: Method, state: State) -> Array | bool:
    """Whether its sampler all but never draws some term, so that the steps hardly depend on that term's weight."""
    sampler, own = sampler_of(method), getattr(getattr(state, "inner", state), "sampler", None)
    if sampler is None or own is None or not sampler.is_fixed:
        return False
    return jnp.min(shares := sampler.probabilities(own)) < _SELDOM / len(shares)


def as_derivative(given: object) -> Derivative:
    found = {"unrolled": Automatic(), "implicit": OfMinimum()}.get(given) if isinstance(given, str) else given
    if not isinstance(found, Derivative):
        raise ValueError(f'derivative must be "unrolled" or "implicit", or one of vrjax.derivatives; got {given!r}.')
    return found


def of_steps() -> OfSteps:
    """The derivative of the steps that were taken. Unlike the default, it never switches to the minimum's.

    It holds the draws, a sampler's learnt probabilities, a preconditioner and the number of steps fixed. Use it to
    differentiate with respect to a step size or a starting point. From a start near the minimum, it is far from the
    derivative of the minimum.

    Examples:
        >>> problem, of_steps = vr.linear_problem([[1.0]], [1.0], "squared"), vr.derivatives.of_steps()
        >>> def after_one_step(size):
        ...     return vr.solve(problem, vr.sgd(size), max_passes=1, derivative=of_steps).params.coef[0]
        >>> print(jax.grad(after_one_step)(0.5))
        1.0
    """
    return OfSteps()


def of_minimum() -> OfMinimum:
    """The derivative of the minimum, by the implicit function theorem. `"implicit"` is short for it.

    It costs about one more solve whatever `max_passes` is, and is right if the run has converged. If the minimum is not
    unique, it is NaN for any output that depends on which minimum was found.

    Examples:
        >>> def fitted(l2):
        ...     problem = vr.linear_problem([[1.0]], [1.0], "squared", l2=l2)
        ...     return vr.solve(problem, derivative=vr.derivatives.of_minimum()).params.coef[0]
        >>> print(f"{jax.grad(fitted)(1.0):.2f}")
        -0.25
    """
    return OfMinimum()
