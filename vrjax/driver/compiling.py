"""Settings that make the driver's own programs quick on a CPU, and leave the user's as they are."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from vrjax import loop, native
from vrjax.driver import whole_loops
from vrjax.methods.base import StochasticMethod
from vrjax.methods.descent import DescentMethod

_MOST_ENTRIES_A_STEP = 2**13


_PROCEED = jax.jit(loop.proceed)
_PROCEED_IN_WHOLE_LOOPS = jax.jit(loop.proceed, compiler_options=whole_loops.OPTIONS)


def options(job: loop.Job) -> dict[str, Any] | None:
    """For an outermost program of this job's steps. `jit` refuses options in a nested one."""
    return whole_loops.OPTIONS if _has_small_steps(job) and whole_loops.are_available() else None


def proceed(job: loop.Job) -> Any:
    """`loop.proceed`, jitted with those."""
    return _PROCEED if options(job) is None else _PROCEED_IN_WHOLE_LOOPS


def _has_small_steps(job: loop.Job) -> bool:
    """A loop that is one function runs on one thread, and without XLA's fast matrix products.

    With a sampler that learns it is slower at any size.
    """
    method = getattr(job.method, "inner", job.method)
    if jax.default_backend() != "cpu" or not isinstance(method, StochasticMethod):
        return False
    if method.sampler.adaptive or (job.use_kernel and native.has_loop(job.method)):
        return False
    return method.batch_size * job.problem.size <= _MOST_ENTRIES_A_STEP


def quiet_blas(job: loop.Job) -> AbstractContextManager:
    """After each small factorisation, the BLAS's idle threads would spin on the cores that XLA's passes need."""
    return _blas().limit(limits=1, user_api="blas") if isinstance(job.method, DescentMethod) else nullcontext()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # JAX calls this LAPACK, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
