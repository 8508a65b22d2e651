"""The two ways to run the loop from Python: as compiled programs, or in NumPy around a compiled loss."""

from typing import Any

from vrjax import native
from vrjax.backends import hosted
from vrjax.core import arrays, kept, memory
from vrjax.core.devices import to_host
from vrjax.core.modules import changed
from vrjax.core.program import Program
from vrjax.core.trees import PyTree
from vrjax.driver import compile_options, loop
from vrjax.driver.job import Carry, Job
from vrjax.driver.result import Result
from vrjax.driver.review import review


def runner_for(job: Job, is_default: bool) -> "CompiledRunner | HostRunner":
    """A named stochastic method is always compiled: NumPy's sums round otherwise, which could change its draws."""
    is_able = job.method.traits.runs_on_host or (is_default and job.use_kernel and native.can_host(job.method))
    return HostRunner(job) if is_able and hosted.can_take(job.problem) else CompiledRunner(job)


class CompiledRunner:
    """It compiles only the programs that it comes to need."""

    def __init__(self, job: Job) -> None:
        self.job, self.compiler, self.first_fuel = job, compile_options.Compiler.of(job), first_fuel(job)
        self.steps = self.compiler.jit(loop.proceed, takes_steps=True)

    def begin(self, *start: Any) -> Carry:
        return self.compiler.jit(loop.begin, kept.layout(start))(self.job, *start)

    def proceed(self, carry: Carry, fuel: int) -> Carry:
        carry = self.steps(self.job, carry, fuel)
        return kept.jit(review)(self.job, carry) if to_host(carry.in_doubt) else carry

    def finish(self, carry: Carry, interrupted: bool = False) -> Result:
        return self.compiler.jit(loop.finish, static="interrupted")(self.job, carry, interrupted=interrupted)


class HostRunner:
    first_fuel = 1

    @arrays.on_host()
    def __init__(self, job: Job) -> None:
        self.view = view = hosted.view_of(job.problem)
        problem = native.accelerate(view.problem) if job.use_kernel else view.problem
        metric = job.metric and _HostMetric(job.metric, view)
        self.job = changed(job, problem=problem, metric=metric, has_l1=True)  # here l1 is a plain number anyway

    @arrays.on_host()
    def begin(self, key: Any, params: PyTree, state: Any) -> Carry:
        return loop.begin(self.job, *self.view.start(*arrays.in_numpy((key, params, state))))

    @arrays.on_host()
    def proceed(self, carry: Carry, fuel: int) -> Carry:
        """A step at a time, so that Ctrl-C or a failed read loses no more, and no older state takes up memory."""
        return review(self.job, carry) if carry.in_doubt else loop.proceed(self.job, carry, 1)

    @arrays.on_host()
    def finish(self, carry: Carry, interrupted: bool = False) -> Result:
        """Its arrays are NumPy's."""
        result = loop.finish(self.job, carry, interrupted)
        return changed(result, **self.view.ended(result.trained, result.state))


def first_fuel(job: Job, runs: int = 1) -> int:
    """Work for a few hundredths of a second, so that a small problem is solved in one slice."""
    if not job.use_kernel or not job.method.traits.can_unroll:  # whose steps are loops of unknown length
        return 2
    runs *= 1 if native.has_loop(job.method) else 4
    return max(2, 2**28 // (runs * memory.size_in_bytes(job.problem) + 2**16))


class _HostMetric:
    def __init__(self, metric: Program, view: hosted.View) -> None:
        self.metric, self.view, self.shapes = metric, view, metric.shapes

    def __call__(self, params: Any) -> PyTree:
        return kept.even_on_host(Program.__call__, self.metric, self.view.params(params))


def counters(carry: Carry) -> list[Any]:
    return [to_host(counter).tolist() for counter in (*carry.state.clock.evaluations, carry.pauses, carry.in_doubt)]
