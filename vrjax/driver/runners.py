"""The two ways to run the loop from Python: as compiled programs, or in NumPy around a compiled loss."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vrjax.backends import hosted
from vrjax.core import arrays, kept
from vrjax.core.devices import to_host
from vrjax.core.modules import recast
from vrjax.core.program import Program
from vrjax.core.trees import PyTree
from vrjax.driver import compile_options, loop
from vrjax.driver.job import Carry, Job
from vrjax.driver.result import Outcome, Result
from vrjax.driver.review import review
from vrjax.problems.finite_sum import FiniteSum


def runs_on_host(job: Job) -> bool:
    return job.method.traits.runs_on_host and hosted.can_take(job.problem)


class CompiledRunner:
    """It compiles only the programs that it comes to need."""

    def __init__(self, job: Job) -> None:
        lean = job.method.lean(job.problem)
        self.job, self.running = job, job if lean is job.method else replace(job, method=lean, may_decline=True)
        self.compiler = compile_options.Compiler.of(job)
        self.steps = self.compiler.jit(loop.proceed, takes_steps=True)

    def begin(self, *start: Any) -> Carry:
        return self.compiler.jit(loop.begin, kept.layout(start))(self.running, *start)

    def proceed(self, carry: Carry, fuel: int) -> Carry:
        after = self.steps(self.running, carry, fuel)
        if to_host(after.in_doubt):
            return kept.jit(review)(self.job, after)
        if self.running.may_decline and not has_moved(carry, after):
            self.running = self.job
            return self.proceed(carry, fuel)
        return after

    def finish(self, carry: Carry, interrupted: bool = False) -> Result:
        return self.compiler.jit(loop.finish, static="interrupted")(self.job, carry, interrupted=interrupted)


class HostRunner:
    @arrays.on_host()
    def __init__(self, job: Job) -> None:
        assert isinstance(job.problem, FiniteSum)
        self.problem, self.untrained = hosted.HostedSum.of(job.problem), job.problem.untrained
        metric: Any = job.metric and _FlatMetric(job.metric, self.problem)
        self.job = replace(job, problem=self.problem, metric=metric, has_l1=True)  # here l1 is a plain number anyway

    @arrays.on_host()
    def begin(self, key: Any, params: PyTree, state: Any) -> Carry:
        key, state = jax.device_get((key, state))
        params = None if params is None else self.problem.ravel(params)
        return loop.begin(self.job, key, params, state and state.converted(self.problem.ravel))

    @arrays.on_host()
    def proceed(self, carry: Carry, fuel: int) -> Carry:
        return review(self.job, carry) if carry.in_doubt else loop.proceed(self.job, carry, fuel)

    @arrays.on_host()
    def finish(self, carry: Carry, interrupted: bool = False) -> Result:
        result, unravel = loop.finish(self.job, carry, interrupted), self.problem.unravel
        own = unravel(result.trained), result.state.converted(unravel), recast(result, Outcome)
        trained, state, outcome = jax.device_put(own)
        return recast(outcome, Result, trained=trained, state=state, method=result.method, untrained=self.untrained)


class _FlatMetric:
    def __init__(self, metric: Program, problem: hosted.HostedSum) -> None:
        self.metric, self.problem, self.shapes = metric, problem, metric.shapes

    def __call__(self, vector: Any) -> PyTree:
        return jax.device_get(kept.jit(Program.__call__)(self.metric, self.problem.unravel(vector)))


def has_moved(before: Carry, after: Carry) -> bool:
    counters = ((*carry.state.clock.evaluations, carry.pauses, carry.in_doubt) for carry in (before, after))
    return not all(np.array_equal(to_host(old), to_host(new)) for old, new in zip(*counters, strict=True))
