"""Checks the arguments of `solve` and `sweep`, and makes the loop's job of them."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._compat.defaults import choose_by_shape, every_default
from vrjax.backends import hosted, native
from vrjax.backends.runtime import cache, transfers
from vrjax.backends.runtime.program import Program
from vrjax.core import arrays, checks, memory, notices, platform, trees
from vrjax.core.checks import Scalar
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.driver import loop
from vrjax.driver.default_method import choose_for_host, choose_method
from vrjax.driver.job import Job
from vrjax.driver.result import NotKept, Result
from vrjax.methods.parts.base import Method, batch_size_of
from vrjax.methods.parts.stochastic import refuse_optax
from vrjax.problems import reader
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.linear import LinearProblem

Backend = Literal["auto", "native", "jax"]

_MAX_PASSES = 1e9
_MAX_TRACED_PASSES = 10**7
_MAX_BATCH = 2**27  # a step's evaluations, a few for each draw, are counted in int32


def checked_method(
    problem: Problem, method: Method | None, must_unroll: bool = False, on_host: Backend | None = None
) -> Method:
    """`on_host` is the back end of a run that `solve` or `path` makes from Python."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from linear_problem or finite_sum, got {type(problem).__name__}.")
    if method is None and on_host:
        return choose_for_host(problem, on_host != "jax" and native.obstacle(problem, None) is None)
    method = choose_method(problem, must_unroll) if method is None else method
    if not isinstance(method, Method):
        refuse_optax("method", method)
        raise TypeError(f"method must be a Method, such as vrjax.saga(); got {method!r}.")
    if any(map(_is_static, jax.tree.leaves(method))):
        path, leaf = next(pair for pair in jax.tree.leaves_with_path(method) if _is_static(pair[1]))
        raise TypeError(
            f"method{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which a compiled program cannot take as "
            "an argument. In its class, declare that field with equinox.field(static=True)."
        )
    return method


def _is_static(leaf: object) -> bool:
    return callable(leaf) or isinstance(leaf, str)


def make_job(
    problem: Problem,
    method: Method | None,
    max_passes: Scalar,
    tol: Scalar | None,
    trace: bool,
    backend: Backend,
    metric: Callable[[PyTree], PyTree] | None = None,
) -> Job:
    if callable(trace):
        raise TypeError("trace is True or False. To record a function of the params, pass it as metric=.")
    trace = trace or metric is not None
    method = checked_method(problem, method)
    problem.require_unchanged()
    if problem.is_streamed and not method.traits.can_stream:
        reader.refuse(method.name)
    method.check(problem)
    max_passes = checks.number("max_passes", max_passes, at_most=_MAX_PASSES)
    tol = checks.number("tol", (1e-8 if problem.dtype == np.float64 else 1e-4) if tol is None else tol)
    if trace and checks.is_traced(max_passes):
        raise TypeError("max_passes sets the length of the trace, so with trace=True it cannot be traced.")
    if trace and max_passes > _MAX_TRACED_PASSES:
        raise ValueError(
            f"A trace has an entry for each pass, so with trace=True max_passes must be at most "
            f"{_MAX_TRACED_PASSES:,}; got {max_passes:,.0f}."
        )
    trace_length = length_of_trace(max_passes) if trace else 0
    use_kernel = _use_kernel(problem, method, backend)
    _check_batch(problem, method, use_kernel and native.has_loop(method))
    job = Job(problem, method, tol, as_count(max_passes, problem.n), trace_length, use_kernel, False, None, True, None)
    return job if metric is None else _with_metric(job, metric)


def length_of_trace(max_passes: Scalar) -> int:
    """A power of two, so that most changes of budget do not recompile."""
    return max(64, 1 << (math.ceil(max_passes) + 1).bit_length())


def pruned(job: Job) -> Job:
    """For runs in which `l1` stays as it is. The methods that descend have much code for its kinks."""
    has_l1 = checks.is_traced(job.problem.l1) or job.problem.l1 > 0
    return replace(job, has_l1=bool(has_l1)) if job.method.traits.descends else job


def _with_metric(job: Job, metric: Callable[[PyTree], PyTree]) -> Job:
    if not callable(metric):
        raise TypeError(f"metric must be a function of the params, got {type(metric).__name__}.")
    problem = job.problem

    def measure(untrained: PyTree, params: PyTree) -> PyTree:
        model = problem.with_untrained(untrained).model(params)
        return jax.tree.map(lambda value: jnp.asarray(value, problem.dtype), metric(model))

    try:
        like = jax.eval_shape(lambda: problem.initial_params())
        program = Program.of(measure, problem.untrained, like)
    except Exception as error:
        error.add_note(
            "metric(params) runs in the compiled loop, so it must be written with jax.numpy, on dense arrays or JAX's "
            "sparse ones. To use any Python function on a sweep's final params, call Sweep.score."
        )
        raise
    found = program.shapes
    if not jax.tree.leaves(found) or any(leaf.shape != () for leaf in jax.tree.leaves(found)):
        raise ValueError(f"metric must return a number or a dict of numbers, but returns {found}.")
    return replace(job, metric=program if problem.devices else transfers.gathered_beside(program, problem))


def checked_params(problem: Problem, params: PyTree) -> PyTree:
    if isinstance(params, Result):
        raise TypeError("params is a whole Result. Pass params=result.params.")
    with arrays.on_host(not checks.is_traced((problem, params)) and hosted.can_take(problem)):  # compiling nothing
        params = problem.initial_params(params)
    for leaf in jax.tree.leaves(params):
        checks.require_finite("params", leaf)
    return params


def as_count(max_passes: Scalar, n: int) -> Count:
    numpy: ModuleType = jnp if checks.is_traced(max_passes) else np
    laps = numpy.floor(max_passes)
    return Count(laps.astype(np.int32), numpy.round((max_passes - laps) * n).astype(np.int32))


def _use_kernel(problem: Problem, method: Method, backend: Backend) -> bool:
    if backend not in ("auto", "native", "jax"):
        raise ValueError(f'backend must be "auto", "native" or "jax", got {backend!r}.')
    if backend == "jax":
        return False
    obstacle = native.obstacle(problem, method)
    if obstacle is not None and backend == "native":
        raise ValueError(f'backend="native" cannot run this: {obstacle}. Use backend="auto" or "jax".')
    return obstacle is None


def _check_batch(problem: Problem, method: Method, use_kernel: bool) -> None:
    if (batch := batch_size_of(method)) is None:
        return
    if batch == 1 and platform.is_accelerator(problem):
        _warn_of_single_terms()
    size = 32 * checks.whole_number("batch_size", batch, at_most=_MAX_BATCH)  # indices, weights and random bits
    if batch > 1 and not use_kernel:  # the kernel reads rows where they are
        size += memory.size_in_bytes(_terms_shapes(problem.as_shapes(), batch))
        size += batch * problem.scores_per_term * problem.dtype.itemsize
    memory.require_room(f"A batch of {batch:,} terms", size, 2, "Lower batch_size.")


@functools.cache
def _warn_of_single_terms() -> None:
    notices.warn(
        "This method takes one term a step, which leaves a GPU or TPU idle. Give it a batch_size of 256 or more, "
        "leave out the method, or put the data on the CPU."
    )


def _terms_shapes(problem: Problem, batch: int) -> PyTree:
    terms = cache.program(type(problem).terms, (cache.layout(problem), batch))
    return terms.eval_shape(problem, jax.ShapeDtypeStruct((batch,), np.int32))


def check_state(job: Job, state: object, key: Array | None, params: PyTree | None) -> None:
    if isinstance(state, NotKept):
        raise ValueError(
            "This run has no state to resume from. Give its sweep keep_states=True, or start from params=run.params."
        )
    if key is not None or params is not None:
        raise ValueError("A state has its own key and params, so pass either state, or key and params.")
    if not _fits(job, state):
        raise ValueError(
            f"This state ({type(state).__name__}) does not fit {job.method.name} on this problem. Resume with the "
            "method, sampler, batch size, data shape and dtype that made it, and with the same kind of optax "
            "optimiser, whose schedules are part of the state. Otherwise pass params=state.params."
        )


def resumed_default(problem: Problem, params: PyTree | None, state: object) -> tuple[Method, PyTree | None, PyTree]:
    """The method, params and state with which a run that named no method goes on."""
    today = checked_method(problem, None, on_host="auto")
    if method := _maker(problem, state, today):
        return method, params, state
    # A new penalty may have ruled out the method that made the state. Then the run starts afresh from its solution.
    if params is None and isinstance(problem, LinearProblem | FiniteSum):
        plain = changed(problem, l1=0.0, l2=1.0, penalty=None)
        if method := _maker(plain, state, today):
            return today, method.solution(plain, state), None
    return today, params, state


def _maker(problem: Problem, state: object, likeliest: Method) -> Method | None:
    """The default that made this state: today's, or one that other penalties or an earlier release led to."""
    for method in (likeliest, choose_method(problem), choose_by_shape(problem), *every_default(problem)):
        with contextlib.suppress(ValueError):  # it cannot take this problem, so it did not make the state
            if _fits(make_job(problem, method, 0, 0, False, "jax"), state):
                return method
    return None


def _fits(job: Job, state: object) -> bool:
    return trees.layout(state) == trees.layout(loop.first_shapes(job, np.zeros(2, np.uint32), None, None).state)
