"""Variance-reduced and importance-sampled stochastic optimisation of finite sums, in JAX."""

from importlib import import_module

from vrjax import (
    datasets,
    derivatives,
    diagnostics,
    gradients,
    kmeans,
    losses,
    optax,
    penalties,
    plot,
    samplers,
    testing,
)
from vrjax._compat import modules as _former_modules
from vrjax.core.clock import Clock
from vrjax.core.control import when
from vrjax.driver.result import Result, Status
from vrjax.driver.solve import solve
from vrjax.methods.adasvrg import adasvrg
from vrjax.methods.catalyst import catalyst
from vrjax.methods.from_optax import from_optax
from vrjax.methods.gradient_descent import gradient_descent
from vrjax.methods.growing_batch import growing_batch
from vrjax.methods.katyusha import katyusha
from vrjax.methods.loopless_svrg import loopless_svrg
from vrjax.methods.miso import miso
from vrjax.methods.nesterov import nesterov
from vrjax.methods.newton import newton
from vrjax.methods.page import page
from vrjax.methods.parts.base import Info, Method, State
from vrjax.methods.pegasos import pegasos
from vrjax.methods.point_saga import point_saga
from vrjax.methods.preconditioned_svrg import preconditioned_svrg
from vrjax.methods.sag import sag
from vrjax.methods.saga import saga
from vrjax.methods.sarah import sarah
from vrjax.methods.sdca import sdca
from vrjax.methods.sgd import sgd
from vrjax.methods.srg import srg, srg_plus
from vrjax.methods.storm import storm
from vrjax.methods.svrg import svrg
from vrjax.methods.svrg_plus_plus import svrg_plus_plus
from vrjax.problems.base import Problem
from vrjax.problems.build_linear import linear_problem
from vrjax.problems.build_sum import finite_sum
from vrjax.problems.linear_terms import LinearParams
from vrjax.problems.split import shard_rows
from vrjax.problems.streams import stream
from vrjax.problems.terms import Terms
from vrjax.storage import load, save
from vrjax.sweeps.path import path
from vrjax.sweeps.results import Sweep
from vrjax.sweeps.sweep import sweep

__all__ = [
    "Clock",
    "Info",
    "LinearParams",
    "Method",
    "Problem",
    "Result",
    "State",
    "Status",
    "Sweep",
    "Terms",
    "adasvrg",
    "catalyst",
    "datasets",
    "derivatives",
    "diagnostics",
    "finite_sum",
    "from_optax",
    "gradient_descent",
    "gradients",
    "growing_batch",
    "katyusha",
    "kmeans",
    "linear_problem",
    "load",
    "loopless_svrg",
    "losses",
    "miso",
    "nesterov",
    "newton",
    "optax",
    "page",
    "path",
    "pegasos",
    "penalties",
    "plot",
    "point_saga",
    "preconditioned_svrg",
    "sag",
    "saga",
    "samplers",
    "sarah",
    "save",
    "sdca",
    "sgd",
    "shard_rows",
    "solve",
    "srg",
    "srg_plus",
    "storm",
    "stream",
    "svrg",
    "svrg_plus_plus",
    "sweep",
    "testing",
    "when",
]

_former_modules.register()


def __dir__() -> list[str]:
    return [*__all__, "sklearn"]  # so that completion offers no private module


def __getattr__(name: str) -> object:
    if name != "sklearn":  # which is slow to import, and under `import *` would hide scikit-learn itself
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("vrjax.sklearn")
