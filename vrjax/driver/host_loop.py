"""The host's side of the loop: it runs a fraction of a second at a time, so that Python can see Ctrl-C."""

import gc
import math
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vrjax import native
from vrjax.core import kept, memory
from vrjax.core.devices import to_host
from vrjax.driver import compile_options, loop
from vrjax.driver.job import Carry, Job
from vrjax.driver.progress import progress_bar
from vrjax.driver.result import Result, Status
from vrjax.driver.review import review_one

SLICE_SECONDS = 0.1
_COMPILED: weakref.WeakSet = weakref.WeakSet()


def run(job: Job, start: tuple[Any, ...], max_passes: float, progress: bool) -> Result:
    problem, runner = job.problem, _Runner(job, start)
    carry = runner.begin()
    bar = progress_bar(job.method.name if progress else None, max_passes)
    try:
        with bar as show, compile_options.quiet_blas(job):
            for carry in slices(runner.proceed, carry, first_fuel(job), bool(problem.devices)):  # noqa: B020
                show(carry)
    except KeyboardInterrupt as interrupt:
        interrupt.result = _trimmed(runner.finish(job, carry, interrupted=True))  # type: ignore[attr-defined]
        raise
    is_unmet = np.asarray(carry.status) in (Status.OUT_OF_BUDGET, Status.PRECISION_LIMIT)
    if problem.dtype == np.float32 and 0 < job.tol < 1e-6 and is_unmet:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        warnings.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}", stacklevel=4)
    return _trimmed(runner.finish(job, carry))


class _Runner:
    """Runs one job, and compiles only the programs that it comes to need."""

    def __init__(self, job: Job, start: tuple[Any, ...]) -> None:
        lean = job.method.lean(job.problem)
        self.job, self.running = job, job if lean is job.method else replace(job, method=lean, may_decline=True)
        self.start, self.compiler = start, compile_options.Compiler.of(job)
        self.first = self.compiler.jit(loop.begin, kept.layout(start))
        self.steps = self.compiler.jit(loop.proceed, takes_steps=True)
        self.finish = self.compiler.jit(loop.finish, static="interrupted")

    def begin(self) -> Carry:
        if self.steps not in _COMPILED and not self.job.problem.devices:
            self._compile_side_by_side()
        return self.first(self.running, *self.start)

    def proceed(self, carry: Carry, fuel: int) -> Carry:
        after = self.steps(self.running, carry, fuel)
        if to_host(after.in_doubt):
            return review_one(self.job, after)
        if self.running.may_decline and not has_moved(carry, after):
            self.running = self.job
            return self.proceed(carry, fuel)
        return after

    def _compile_side_by_side(self) -> None:
        """XLA compiles a program mostly on one core, and a first call needs three. This only fills `jit`'s caches."""
        with _without_collecting(), ThreadPoolExecutor(2) as pool:
            pool.submit(self.first.lower(self.running, *self.start).compile)
            carry = self.first.eval_shape(self.running, *self.start)
            pool.submit(self.steps.lower(self.running, carry, 1).compile)
            self.finish.lower(self.job, carry).compile()
        _COMPILED.add(self.steps)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes enough objects to set off a full garbage collection, which a first call need not wait for."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _trimmed(result: Result) -> Result:
    if result.trace is None:
        return result
    used = int(np.sum(~np.isnan(result.trace.passes)))
    return replace(result, trace=jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:used]), result.trace))


def first_fuel(job: Job, runs: int = 1) -> int:
    """Work for a few hundredths of a second, so that a small problem is solved in one slice."""
    if not job.use_kernel:
        return 2
    runs *= 1 if native.has_loop(job.method) else 4
    return max(2, 2**28 // (runs * memory.size_in_bytes(job.problem) + 2**16))


def slices(proceed: Callable[[Carry, int], Carry], carry: Carry, fuel: int, on_mesh: bool) -> Iterator[Carry]:
    """The carry after each slice, until every run has stopped."""
    quickest = math.inf
    while True:
        began = time.perf_counter()
        before, carry = carry, proceed(carry, fuel)
        finished = not np.any(to_host(carry.status) == Status.RUNNING)
        seconds = time.perf_counter() - began
        yield carry
        if finished:
            return
        if not has_moved(before, carry):
            raise ValueError(
                "The method's step makes no progress. It must return a state with clock.tick(evaluations)."
            )
        if on_mesh and jax.process_count() > 1:  # all processes must take the same steps
            from jax.experimental import multihost_utils

            seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        # Each slice copies the state, so a large state needs longer slices.
        quickest = min(quickest, seconds)
        fuel = int(min(max(fuel * max(SLICE_SECONDS, 4 * quickest) / seconds, 1), 8 * fuel, 2**30))


def has_moved(before: Carry, after: Carry) -> bool:
    counters = ((*carry.state.clock.evaluations, carry.pauses) for carry in (before, after))
    return not all(np.array_equal(to_host(old), to_host(new)) for old, new in zip(*counters, strict=True))
