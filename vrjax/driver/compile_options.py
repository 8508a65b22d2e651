"""Settings that make the driver's own programs quick on a CPU, and leave the user's as they are."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax

from vrjax import native
from vrjax.backends import blas, whole_loops
from vrjax.core import cpu_programs, kept, platform
from vrjax.driver.job import Job
from vrjax.methods.base import StochasticMethod, innermost

_MOST_ENTRIES_A_STEP, _MOST_UNOPTIMISED_PARAMETERS = 2**13, 512


class Compiler(NamedTuple):
    """Makes the outermost programs of one job. `jit` refuses options in a nested one."""

    job: Job
    layout: Hashable
    is_on_cpu: bool  # and on one device

    @staticmethod
    def of(job: Job) -> "Compiler":
        return Compiler(job, kept.layout(job), not (job.problem.devices or platform.is_accelerator(job.problem)))

    def jit(
        self, function: Callable, layout: Hashable = (), static: str | None = None, takes_steps: bool = False
    ) -> Any:
        """`layout` is that of any arguments whose own does not follow from the job's."""
        options = (for_steps(self.job) if takes_steps else {}) | (_quick(self.job) if self.is_on_cpu else {})
        function = cpu_programs.for_cpu(function) if self.is_on_cpu else function
        return kept.program(function, (self.layout, layout), static, tuple(options.items()))


def for_steps(job: Job) -> dict[str, Any]:
    return whole_loops.OPTIONS if _has_small_steps(job) and whole_loops.are_available() else {}


def _quick(job: Job) -> dict[str, Any]:
    """Where the kernel does the work, what XLA compiles is bookkeeping, which is not worth its time to optimise."""
    if not job.use_kernel:
        return {}
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    is_narrow = job.problem.scores_per_term == 1 and job.problem.size <= _MOST_UNOPTIMISED_PARAMETERS
    if native.has_loop(job.method) and is_narrow and job.problem.penalty is None and job.metric is None:
        options["xla_backend_optimization_level"] = 0
    return options


def _has_small_steps(job: Job) -> bool:
    """A loop that is one function runs on one thread, and without XLA's fast matrix products.

    With a sampler that learns it is slower at any size.
    """
    method = innermost(job.method)
    if jax.default_backend() != "cpu" or not isinstance(method, StochasticMethod):
        return False
    if method.sampler.adaptive or (job.use_kernel and native.has_loop(job.method)):
        return False
    return method.batch_size * job.problem.size <= _MOST_ENTRIES_A_STEP


def quiet_blas(job: Job) -> AbstractContextManager:
    return blas.one_thread() if job.method.traits.descends else nullcontext()
