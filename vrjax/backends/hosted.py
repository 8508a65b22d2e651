"""A problem as a method sees it on the host.

A finite sum's params are one NumPy vector, and only its loss is compiled. A linear problem is its own arrays, in NumPy.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jax import Array

from vrjax.backends.blocks import BlockedSum
from vrjax.backends.rows import Chosen
from vrjax.backends.runtime import cache
from vrjax.backends.runtime.program import Program
from vrjax.core import arrays, platform, trees
from vrjax.core.modules import Plain, changed, with_field
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.curvature import sampling
from vrjax.curvature.faces import Kinks
from vrjax.curvature.flat import Flat
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import BUILT_IN
from vrjax.problems.penalties import GroupLasso, Penalty, Shares, is_box, is_built_in
from vrjax.problems.streamed import StreamedLinearProblem, StreamedSum
from vrjax.problems.terms import Terms

_MOST_PARAMETERS_OFF_A_CHIP = 2**16  # with more, the arithmetic on them is better done there


def can_take(problem: Problem) -> bool:
    if type(problem) not in (FiniteSum, LinearProblem, StreamedSum, StreamedLinearProblem) or problem.tilt is not None:
        return False
    if problem.is_streamed and not isinstance(problem, LinearProblem):
        return True
    if platform.is_on_several(problem):
        return False
    if isinstance(problem, LinearProblem):
        is_here = problem.is_streamed or not platform.is_accelerator(problem)
        return is_here and (type(problem.loss) in BUILT_IN or not problem.class_count)
    return problem.size <= _MOST_PARAMETERS_OFF_A_CHIP or not platform.is_accelerator(problem)


class View:
    """The problem on the host, and the way there and back for a run. Make and use it inside `arrays.on_host()`."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem.on_host()
        if not is_built_in(problem.penalty):
            self.problem = changed(
                self.problem, penalty=_OwnPenalty(problem.penalty, self.problem.initial_params().coef)
            )

    def params(self, own: PyTree) -> PyTree:
        return own

    def start(self, key: PyTree, params: PyTree, state: PyTree) -> tuple[PyTree, ...]:
        return key, params, state

    def ended(self, solution: PyTree, state: PyTree) -> dict[str, PyTree]:
        """A result's fields, in the dtypes that JAX would have kept."""
        narrow = {"f": self.problem.dtype, "i": np.int32}
        return jax.tree.map(
            lambda x: np.asarray(x, narrow.get(np.asarray(x).dtype.kind)), {"trained": solution, "state": state}
        )


class _FlatView(View):
    def __init__(self, problem: FiniteSum) -> None:
        self.problem = HostedSum.of(problem)

    def params(self, own: PyTree) -> PyTree:
        return self.problem.unravel(own)

    def start(self, key: PyTree, params: PyTree, state: PyTree) -> tuple[PyTree, ...]:
        ravel = self.problem.ravel
        return key, None if params is None else ravel(params), state and state.converted(ravel)

    def ended(self, solution: PyTree, state: PyTree) -> dict[str, PyTree]:
        return {"trained": self.params(solution), "state": state.converted(self.params)}


class Metric:
    """A user's function of the params, for those that the host has."""

    def __init__(self, program: Program, as_given: Callable[[PyTree], PyTree]) -> None:
        self.program, self.as_given, self.shapes = program, as_given, program.shapes

    def __call__(self, untrained: PyTree, params: PyTree) -> PyTree:
        return cache.even_on_host(Program.__call__, self.program, untrained, self.as_given(params))


def view_of(problem: Problem) -> View:
    return _FlatView(problem) if isinstance(problem, FiniteSum) else View(problem)


def evaluated(function: Callable[[Problem], PyTree], problem: Problem) -> PyTree:
    """A function of a problem that is written over `core.arrays`: on the host if that can be, or else compiled."""
    if not can_take(problem):
        return cache.jit(function)(problem)
    with arrays.on_host():
        return function(view_of(problem).problem)


def _not_on_host(*arguments: object, **keywords: object) -> NoReturn:
    raise NotImplementedError("A method that declares runs_on_host can take only sums over terms, not single terms.")


class _Terms(Terms, Plain):
    sums: BlockedSum = eqx.field(static=True)
    rows: Chosen = eqx.field(static=True)

    values = derivatives = combine = norms = _not_on_host

    def gradient(self, params: PyTree, weights: NumpyOrJax) -> np.ndarray:
        return self.sums.loss_and_gradient(params, self.rows(weights))[1].astype(self.sums.dtype)

    def hessian_product(
        self, params: NumpyOrJax, weights: NumpyOrJax, floor: Array | float = 0
    ) -> Callable[[NumpyOrJax], np.ndarray]:
        return lambda direction: self.hessian_products(params, weights)(direction[None])[0]

    def hessian_products(
        self, params: NumpyOrJax, weights: NumpyOrJax, floor: Array | float = 0
    ) -> Callable[[NumpyOrJax], np.ndarray]:
        return lambda directions: self.sums.hessian_products(params, directions, self.rows(weights))


class HostedSum(Problem, Plain):
    """Make and use it inside `arrays.on_host()`."""

    sums: BlockedSum = eqx.field(static=True)
    whole: FiniteSum  # with its params in NumPy
    start: Array
    l1: float
    l2: float
    penalty: Penalty | None
    entry_shares: Shares
    coarse_parts: list[tuple[slice, np.dtype]] = eqx.field(static=True)  # leaves of a narrower dtype than the vector's
    last: list[PyTree]  # the last pass: a run begins by asking for the same one twice
    tilt: None = None

    mean_smoothness = all_derivatives = gradient_norms = _not_on_host
    smoothness = property(_not_on_host)

    @staticmethod
    def of(problem: FiniteSum) -> "HostedSum":
        whole = with_field(problem, ("params",), jax.device_get(problem.params))
        whole = with_field(whole, ("penalty",), jax.device_get(problem.penalty))
        flat, leaves = Flat(whole, whole.params), jax.tree.leaves(whole.params)
        shares = Shares(*(own and (flat.on_penalised(lambda _: 1, shares=own),) for own in whole.shares))
        ends, dtype = np.cumsum([leaf.size for leaf in leaves]), whole.dtype
        coarse = [(slice(end - x.size, end), x.dtype) for x, end in zip(leaves, ends, strict=True) if x.dtype != dtype]
        penalty = _flat_penalty(flat)
        return HostedSum(
            BlockedSum(problem),
            whole,
            flat.ravel(whole.params),
            whole.l1,
            whole.l2,
            penalty,
            shares,
            coarse,
            [None, None],
        )

    def ravel(self, params: PyTree) -> Array:
        return Flat(self.whole, self.whole.params).ravel(jax.device_get(params))

    def unravel(self, vector: Array) -> PyTree:
        return Flat(self.whole, self.whole.params).unravel(vector)

    @property
    def n(self) -> int:
        return self.sums.rows.n

    @property
    def dtype(self) -> np.dtype:
        return self.start.dtype

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def eps(self) -> float:
        return self.whole.eps if self.coarse_parts else super().eps

    @property
    def terms_at_once(self) -> int:
        return self.n  # they are cut into blocks anyway

    @property
    def terms_at_hand(self) -> int:
        return self.whole.terms_at_hand

    @property
    def numbers_per_term(self) -> int:
        return self.whole.numbers_per_term

    @property
    def untrained(self) -> PyTree:
        return self.whole.untrained

    @property
    def shares(self) -> Shares:
        return self.entry_shares

    def initial_params(self, params: PyTree = None) -> PyTree:
        return self.start if params is None else params

    def without_fixed(self, params: PyTree) -> PyTree:
        """As its leaves can hold it."""
        params = params.copy() if self.coarse_parts else params
        for part, dtype in self.coarse_parts:
            params[..., part] = params[..., part].astype(dtype)
        return params

    def terms(self, indices: NumpyOrJax) -> _Terms:
        return _Terms(self.sums, self.sums.chosen(indices))

    def mean_loss(self, params: PyTree) -> Array:
        return self.mean_loss_and_gradient(params)[0]

    def mean_loss_and_gradient(self, params: PyTree) -> tuple[Array, Array]:
        if not np.array_equal(params, self.last[0]):
            sums = self.sums.loss_and_gradient(params, self.sums.everything)
            self.last[:] = params, tuple((total / self.n).astype(self.dtype) for total in sums)
        return self.last[1]

    def hessian_product(self, params: NumpyOrJax, floor: Array | float = 0) -> Callable[[NumpyOrJax], np.ndarray]:
        return lambda direction: self.sums.hessian_products(params, direction[None], self.sums.everything)[0] / self.n


@sampling.exact_products.register
def _in_one_pass(problem: HostedSum, flat: Flat, vectors: NumpyOrJax) -> NumpyOrJax:
    return problem.sums.hessian_products(flat.params, vectors, problem.sums.everything) / problem.n


@sampling.gradients_of_parts.register
def _on_threads(problem: HostedSum, flat: Flat, weights_of: Callable, rows: int) -> NumpyOrJax:
    return problem.sums.gradients_of_parts(flat.params, weights_of, rows).astype(problem.dtype)


def _flat_penalty(flat: Flat) -> Penalty | None:
    penalty = flat.problem.penalty
    if not is_built_in(penalty):
        return _OwnPenalty(penalty, flat.params)
    kinks = Kinks.of(flat)
    if is_box(penalty):
        return with_field(with_field(penalty, ("lower",), kinks.lower), ("upper",), kinks.upper)
    return with_field(penalty, ("groups",), kinks.groups) if isinstance(penalty, GroupLasso) else None


class _OwnPenalty(Penalty):
    """The user's, which is written in JAX for the params' own tree."""

    penalty: PyTree
    like: PyTree

    def value(self, params: Array) -> PyTree:
        return np.asarray(_value(self, np.ravel(params)))

    def prox(self, params: Array, step_size: Array) -> PyTree:
        return np.asarray(_prox(self, np.ravel(params), np.asarray(step_size, params.dtype))).reshape(params.shape)

    def tree(self, vector: Array) -> PyTree:
        return trees.cast_like(trees.unravel(vector, self.like), self.like)


@cache.jit
@arrays.on_host(False)
def _value(own: _OwnPenalty, vector: NumpyOrJax) -> Array:
    return own.penalty.value(own.tree(vector))


@cache.jit
@arrays.on_host(False)
def _prox(own: _OwnPenalty, vector: NumpyOrJax, step_size: NumpyOrJax) -> Array:
    leaves = jax.tree.leaves(own.penalty.prox(own.tree(vector), step_size))
    return arrays.xp.concatenate([leaf.ravel().astype(vector.dtype) for leaf in leaves])
