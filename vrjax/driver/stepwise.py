"""A network on a CPU: only its steps and its full pass are compiled, and the loop around them runs in NumPy.

The whole loop would hold the network four times over, for the compiler to work through. And XLA's convolutions are
several times slower inside a compiled loop, so those steps are called one at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from vrjax.backends import hosted
from vrjax.backends.runtime import cache, cpu_programs
from vrjax.core import arrays, platform
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.driver import loop, stopping, verification
from vrjax.driver.job import Carry, Job, Report
from vrjax.driver.result import Result
from vrjax.methods.parts.base import Method, State, batch_size_of
from vrjax.problems.base import Assessment, Baseline, Problem
from vrjax.problems.finite_sum import FiniteSum

_LEAST_WORK_A_STEP = 2**18  # terms times parameters; smaller steps gain more from blocks, and from `vmap`


def suits(job: Job) -> bool:
    problem, size = job.problem, batch_size_of(job.method)
    if type(problem) is not FiniteSum or size is None or type(job.method).assess is not Method.assess:
        return False
    is_heavy = size * problem.size >= _LEAST_WORK_A_STEP or _convolves(problem)
    return is_heavy and not platform.is_accelerator(problem) and hosted.can_take(problem)


def _convolves(problem: FiniteSum) -> bool:
    return "conv_general_dilated" in problem.loss.program.code.primitives


def _called(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return cache.even_on_host(cpu_programs.for_cpu(function), *arguments)


def baseline(problem: Problem) -> Baseline:
    """By the program that the stopping test needs anyway."""
    start = problem.initial_params() if problem.penalty is None else _called(Problem.inside, problem, problem.params)  # type: ignore[attr-defined]
    one = np.ones((), problem.dtype)
    objective, _, stationarity = _called(Problem.assess, problem, start, Baseline(one, one))  # type: ignore[arg-type]
    return Baseline(objective, stationarity)


class _Compiled(NamedTuple):
    """A method as the loop on the host sees it."""

    method: Method

    def __getattr__(self, name: str) -> PyTree:
        return getattr(self.method, name)

    def init(self, *arguments: PyTree) -> State:
        return _called(type(self.method).init, self.method, *arguments)

    def resumed(self, *arguments: PyTree) -> State:
        return _called(type(self.method).resumed, self.method, *arguments)

    def solution(self, *arguments: PyTree) -> PyTree:
        return _called(type(self.method).solution, self.method, *arguments)

    def trace_values(self, *arguments: PyTree) -> PyTree:
        return _called(type(self.method).trace_values, self.method, *arguments)


class Stepwise:
    """The four functions of a `Runner`. Call them inside `arrays.on_host()`."""

    def __init__(self, job: Job, find_baseline: Callable[[Problem], Baseline] = baseline) -> None:
        self.job, self.find_baseline = job, find_baseline
        metric = job.metric and hosted.Metric(job.metric, lambda params: params)
        self.own = changed(job, method=_Compiled(job.method), metric=metric)

    def begin(self, *start: PyTree) -> Carry:
        key, params, state = arrays.in_numpy(start)
        return loop.begin(self.own, key, params, state, self.find_baseline(self.job.problem))

    def proceed(self, carry: Carry, most_steps: int) -> Carry:
        if not carry.state.clock.evaluations.reached(carry.target):
            carry = carry._replace(state=self._advanced(carry.state, carry.target, most_steps))
        return stopping.tested(self.own, carry, self._report)

    def verify(self, carry: Carry) -> Carry:
        problem = hosted.view_of(self.job.method.evaluated(self.job.problem, carry.state)).problem
        flat = carry.report._replace(params=problem.ravel(carry.report.params))
        after = verification.settled(changed(self.job, has_l1=True), problem, carry._replace(report=flat))
        return after._replace(report=after.report._replace(params=carry.report.params))

    def finish(self, carry: Carry, interrupted: bool = False) -> Result:
        carry = carry._replace(report=self._report(self.own, carry, True)) if interrupted else carry
        return changed(loop.finish(self.own, carry), method=self.job.method)

    def _report(self, job: Job, carry: Carry, needs_error: Array | bool) -> Report:
        problem, params = job.method.evaluated(job.problem, carry.state), job.method.solution(job.problem, carry.state)
        if needs_error:
            return Report(params, _called(Problem.assess, problem, params, carry.baseline))
        return Report(params, Assessment(_called(_objective, problem, params), *carry.report.assessment[1:]))

    @arrays.on_host(False)
    def _advanced(self, state: State, target: Count, most_steps: int) -> State:
        parts = self.job.method, self.job.problem
        layout = cache.layout((parts, state))
        if not _convolves(self.job.problem):  # type: ignore[arg-type]
            return arrays.in_numpy(
                cache.program(cpu_programs.for_cpu(_steps), layout)(state, *parts, target, most_steps)
            )
        step = cache.program(cpu_programs.for_cpu(_step), layout, donates_first=True)
        state = jax.tree.map(lambda leaf: leaf.copy(), state)  # since the carry must outlive a Ctrl-C
        given = jax.device_put((*parts, target))
        for _ in range(most_steps):
            state, has_arrived = step(state, *given)
            if has_arrived:
                break
        return arrays.in_numpy(state)


def _objective(problem: Problem, params: PyTree) -> Array:
    return problem.mean_loss(params) + problem.penalty_value(params)


def _step(state: State, method: Method, problem: Problem, target: Count) -> tuple[State, Array]:
    state = loop.stepped(method, problem, state)
    return state, state.clock.evaluations.reached(target)


def _steps(state: State, method: Method, problem: Problem, target: Count, most_steps: Array) -> State:
    def goes_on(turn: tuple[State, Array]) -> Array:
        return ~turn[0].clock.evaluations.reached(target) & (turn[1] > 0)

    return lax.while_loop(
        goes_on, lambda turn: (loop.stepped(method, problem, turn[0]), turn[1] - 1), (state, most_steps)
    )[0]
