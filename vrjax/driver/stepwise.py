"""A network on a CPU: only its steps and its full pass are compiled, and the loop around them runs in NumPy.

The whole loop would hold the network four times over, for the compiler to work through. And XLA's convolutions are
several times slower inside a compiled loop, so those steps are called one at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends import hosted, threads
from vrjax.backends.block_sizes import block_sizes
from vrjax.backends.runtime import cache, cpu_programs
from vrjax.core import arrays, platform, trees
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.driver import loop, stopping, verification
from vrjax.driver.job import Carry, Job, Report
from vrjax.driver.result import Result
from vrjax.methods.parts.base import Method, State, batch_size_of
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum

Once = Callable[[Callable[[], Baseline]], Baseline]  # calls that, unless another run on the problem has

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


def _baseline(problem: PyTree) -> Baseline:
    """By the programs that the stopping test needs anyway."""
    start = problem.params if problem.penalty is None else _called(Problem.inside, problem, problem.params)
    one: PyTree = np.ones((), problem.dtype)
    objective, _, stationarity = _assessed(problem, start, Baseline(one, one))
    return Baseline(objective, stationarity)


def _assessed(problem: Problem, params: PyTree, baseline: Baseline) -> Assessment:
    zero = np.zeros((), problem.dtype), jax.tree.map(np.zeros_like, params)
    return _called(Problem.assess, problem, params, baseline, None, _mean(_loss_and_gradient, problem, params, zero))


@arrays.on_host(False)
def _mean(add_block: Callable[..., PyTree], problem: PyTree, params: PyTree, total: PyTree) -> PyTree:
    """Over blocks whose activations stay in the cache, which takes half the time of all the terms at once."""
    (problem, params), total = jax.device_put((problem, params)), jax.tree.map(jnp.array, total)
    program = cache.program(cpu_programs.for_cpu(add_block), cache.layout((problem, params)), donates_first=True)
    for first in range(0, problem.n, block_sizes(problem)[0]):
        total = program(total, problem, params, np.int32(first))
    return jax.tree.map(lambda leaf: (np.asarray(leaf) / problem.n).astype(leaf.dtype), total)


def _loss(total: Array, problem: PyTree, params: PyTree, first: Array) -> Array:
    size = min(block_sizes(problem)[0], problem.n)
    start = jnp.minimum(first, problem.n - size)  # the last block overlaps the one before
    values = problem._block(start, size).values(params).astype(total.dtype)
    return total + jnp.sum(jnp.where(start + jnp.arange(size) >= first, values, 0))


def _loss_and_gradient(total: PyTree, problem: Problem, params: PyTree, first: Array) -> PyTree:
    loss, gradient = jax.value_and_grad(_loss, 2)(total[0], problem, params, first)
    return loss, trees.add(total[1], gradient)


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

    def __init__(self, job: Job, once: Once) -> None:
        self.job, self.once = job, once
        metric = job.metric and hosted.Metric(job.metric, lambda params: params)
        self.own = changed(job, method=_Compiled(job.method), metric=metric)

    def begin(self, *start: PyTree) -> Carry:
        start = arrays.in_numpy(start)
        return loop.begin(self.own, *start, self.once(partial(self._baseline, start)))  # type: ignore[call-arg]

    def _baseline(self, start: tuple[PyTree, ...]) -> Baseline:
        """Meanwhile a step is taken and thrown away, so that the two large programs compile side by side."""
        problem = self.job.problem
        unknown: PyTree = np.full((), np.nan, problem.dtype)

        def step() -> State:
            first = loop.begin(self.own, *start, Baseline(unknown, unknown))  # type: ignore[call-arg]
            return self._advanced(first.state, first.target, 1)

        tasks: list[PyTree] = [arrays.on_host()(step), arrays.on_host()(partial(_baseline, problem))]
        return threads.results(tasks, None if threads.can_share(problem) else 1)[1]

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
            return Report(params, _assessed(problem, params, carry.baseline))
        loss = _mean(_loss, problem, params, np.zeros((), problem.dtype))
        objective = loss + _called(Problem.penalty_value, problem, params)
        return Report(params, Assessment(objective, *carry.report.assessment[1:]))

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


def _step(state: State, method: Method, problem: Problem, target: Count) -> tuple[State, Array]:
    state = loop.stepped(method, problem, state)
    return state, state.clock.evaluations.reached(target)


def _steps(state: State, method: Method, problem: Problem, target: Count, most_steps: Array) -> State:
    def goes_on(turn: tuple[State, Array]) -> Array:
        return ~turn[0].clock.evaluations.reached(target) & (turn[1] > 0)

    return lax.while_loop(
        goes_on, lambda turn: (loop.stepped(method, problem, turn[0]), turn[1] - 1), (state, most_steps)
    )[0]
