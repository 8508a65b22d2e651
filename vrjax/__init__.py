"""Variance-reduced and importance-sampled stochastic optimisation of finite sums, in JAX."""

from vrjax import datasets, losses, plot, samplers
from vrjax.methods.base import Info, Method, State
from vrjax.methods.clock import Clock
from vrjax.methods.point_saga import point_saga
from vrjax.methods.saga import saga
from vrjax.methods.svrg import svrg
from vrjax.methods.svrg_plus_plus import svrg_plus_plus
from vrjax.problems.linear import LinearParams, linear_problem
from vrjax.result import Result, Status
from vrjax.solve import solve

__all__ = [
    "Clock",
    "Info",
    "LinearParams",
    "Method",
    "Result",
    "State",
    "Status",
    "datasets",
    "linear_problem",
    "losses",
    "plot",
    "point_saga",
    "saga",
    "samplers",
    "solve",
    "svrg",
    "svrg_plus_plus",
]
