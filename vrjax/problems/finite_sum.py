"""Any differentiable per-example loss, over any pytree."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import norms
from vrjax.backends.runtime import cache, lapack
from vrjax.backends.runtime.devices import Devices
from vrjax.backends.runtime.gathers import rows_at
from vrjax.core import checks, models, notices, trees
from vrjax.core.checks import Scalar
from vrjax.core.frozen import Frozen
from vrjax.core.modules import with_field
from vrjax.core.trees import PyTree
from vrjax.problems import examples, hessians
from vrjax.problems.base import Problem
from vrjax.problems.example_loss import ExampleLoss, TracedLoss
from vrjax.problems.penalties import Penalty, Shares, checked_weight
from vrjax.problems.terms import Terms

_STRAIGHT = 1e-3  # of the mean curvature: such a term would be drawn once in the default budget
_LEAST_NORMS_AT_ONCE = 16


class ExampleTerms(Terms):
    loss: ExampleLoss | TracedLoss
    examples: PyTree

    def values(self, params: PyTree) -> Array:
        return jax.vmap(partial(self.loss, params))(self.examples)

    def derivatives(self, params: PyTree) -> PyTree:
        return jax.vmap(jax.grad(self.loss), (None, 0))(params, self.examples)

    def gradient_and_norms(self, params: PyTree, weights: Array) -> tuple[PyTree, Array]:
        found = norms.gradient_and_norms(lambda *inputs: (self.loss(*inputs), None), params, self.examples, weights)
        return found.gradient, found.norms

    def rough(self) -> "ExampleTerms":
        return replace(self, loss=self.loss.rough()) if isinstance(self.loss, TracedLoss) else self

    def hessian_product(self, params: PyTree, weights: Array, floor: Array | float = 0) -> Callable[[PyTree], PyTree]:
        return _hessian_product(self.loss, lambda params: self.gradient(params, weights), params)


def _hessian_product(
    loss: ExampleLoss | TracedLoss, gradient: Callable[[PyTree], PyTree], params: PyTree
) -> Callable[[PyTree], PyTree]:
    if not isinstance(loss, TracedLoss):
        return hessians.linearised(gradient, params)
    times = (hessians.by_differences if loss.has_open_loop else hessians.linearised)(gradient, params)
    return partial(lapack.in_turn, loss.program.code.is_thread_safe, times)


class FiniteSum(Problem):
    """Made by `finite_sum`."""

    loss: TracedLoss
    data: PyTree
    params: PyTree
    given_smoothness: Array | None
    l1: Scalar = eqx.field(converter=partial(checked_weight, "l1"))
    l2: Scalar = eqx.field(converter=partial(checked_weight, "l2"))
    penalty: Penalty | None
    tilt: PyTree | None = None
    leaf_shares: Shares | None = None

    def __getstate__(self) -> dict[str, PyTree]:
        """A trace cannot be pickled, so the function is traced again when it is opened."""
        return vars(self) | {"loss": self.loss.as_given, "constants": self.loss.program.constants}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        given, constants = state["loss"], state.pop("constants", None)
        loss = TracedLoss.of(given.function.thaw(), given.untrained, state["params"], examples.one(state["data"]))[0]
        if cache.layout(constants) == cache.layout(loss.program.constants):  # the globals may be others here
            loss = with_field(loss, ("program", "constants"), constants)
        vars(self).update({"leaf_shares": None} | state | {"loss": loss})

    def __deepcopy__(self, _: object) -> "FiniteSum":
        return jax.tree.map(copy.deepcopy, self)

    def require_unchanged(self) -> None:
        if self.loss.program.code.has_changed:
            raise ValueError(
                "A custom_vjp rule in the loss reads a value that has changed since the problem was built, so the "
                "gradient would not be the loss's. Build the problem again, or give the rule that value as a residual."
            )

    @property
    def shares(self) -> Shares:
        return self.leaf_shares or Shares()

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def params_like(self) -> list[Array]:
        return jax.tree.leaves(self.params)

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(dtype).eps) for dtype in {leaf.dtype for leaf in jax.tree.leaves(self.params)})

    @property
    def numbers_per_term(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    @property
    def is_thread_safe(self) -> bool:
        return self.loss.program.code.is_thread_safe

    @property
    def untrained(self) -> Frozen:
        return self.loss.untrained

    def with_untrained(self, untrained: Frozen | None) -> "FiniteSum":
        return with_field(self, ("loss", "untrained"), untrained)

    @property
    def smoothness(self) -> Array:
        """The L_i as given, or else each term's largest curvature at the starting point.

        A term that is straight there, as Huber's loss is far out, takes the mean. A sampler would never draw it.
        """
        if self.given_smoothness is not None:
            return self.given_smoothness

        def estimate(example: PyTree) -> Array:
            gradient = jax.grad(lambda params: self.loss(params, example))
            return jnp.stack([self._curvature(gradient), trees.norm(gradient(self.params)).astype(self.dtype)])

        curvatures, slopes = self._each(jax.vmap(estimate)).T
        # A small row has little curvature too, but only as the square of its slope.
        is_straight = curvatures < _STRAIGHT * jnp.mean(curvatures) * jnp.minimum(slopes / jnp.mean(slopes), 1) ** 2
        return jnp.where(is_straight, jnp.mean(curvatures), curvatures)

    def mean_smoothness(self) -> Array:
        if self.given_smoothness is None:
            return super().mean_smoothness()
        return jnp.mean(self.given_smoothness)  # an estimate would hold only near the start

    def initial_params(self, params: PyTree | None = None) -> PyTree:
        if params is None:
            return self.params
        trainable, untrained = models.split(params)
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (trainable, self.params))
        if jax.tree.flatten(found) != jax.tree.flatten(wanted):
            raise ValueError(f"params must have the structure and shapes of the problem's, {wanted}; got {found}.")
        given, own = (list(filter(eqx.is_inexact_array, jax.tree.leaves(x))) for x in (untrained, self.untrained))
        # A state's own params have zeros in those places.
        if (
            not checks.is_traced((given, own))
            and any(map(np.any, jax.device_get(given)))
            and not trees.are_equal(given, own)
        ):
            notices.warn(
                "The running statistics in params differ from those of the problem's model, and are ignored. To keep "
                "the statistics, build the problem from this model, or resume from a state."
            )
        return jax.tree.map(lambda leaf, like: cache.asarray(leaf, like.dtype), trainable, self.params)

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: rows_at(leaf, indices), self.data))

    def hessian_product(self, params: PyTree, floor: Array | float = 0) -> Callable[[PyTree], PyTree]:
        return _hessian_product(self.loss, lambda params: self.mean_loss_and_gradient(params)[1], params)

    def anchored(self, weight: Array, centre: PyTree) -> "FiniteSum":
        anchored = super().anchored(weight, centre)
        if self.shares.l2 is None:
            return anchored
        shares = tuple((self.l2 * share + weight) / anchored.l2 for share in self.shares.l2)
        return replace(anchored, leaf_shares=self.shares._replace(l2=shares))

    def all_derivatives(self, params: PyTree) -> tuple[PyTree, PyTree]:
        derivatives = ExampleTerms(self.loss, jax.tree.map(lambda leaf: leaf[: self.n], self.data)).derivatives(params)
        return derivatives, jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), derivatives)

    def gradient_norms(self, params: PyTree) -> Array:
        def of_block(block: PyTree) -> Array:
            ones = jnp.ones(len(jax.tree.leaves(block)[0]), self.dtype)
            return ExampleTerms(self.loss, block).gradient_and_norms(params, ones)[1]

        return self._each(of_block, least=_LEAST_NORMS_AT_ONCE)

    def _part(self, start: Array | int, size: int) -> PyTree:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), self.data)

    def _block(self, start: Array | int, size: int) -> ExampleTerms:
        return ExampleTerms(self.loss, self._part(start, size))


class SplitFiniteSum(FiniteSum):
    """The data is filled up with copies of the first example."""

    over: Devices = eqx.field(static=True, kw_only=True)
    length: int = eqx.field(static=True, kw_only=True)

    @property
    def devices(self) -> Devices:
        return self.over

    @property
    def n(self) -> int:
        return self.length

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: self.over.spread(leaf[indices]), self.data))

    def _each(self, of_block: Callable[[PyTree], Array], least: int = 1) -> Array:
        return lax.collapse(self._on_each_device(lambda part: part._each(of_block, least)), 0, 2)[: self.n]

    def _mean(self, sum_over: Callable[[Terms], PyTree]) -> PyTree:
        stored = len(jax.tree.leaves(self.data)[0])
        means = jax.tree.map(partial(jnp.sum, axis=0), self._on_each_device(lambda part: part._mean(sum_over)))
        filling = sum_over(FiniteSum.terms(self, jnp.zeros(1, jnp.int32)))
        return trees.add_scaled(trees.scale(stored / self.over.count / self.n, means), 1 - stored / self.n, filling)

    def _on_each_device(self, function: Callable[[FiniteSum], PyTree]) -> PyTree:
        """Its value for each device's examples, stacked."""

        def of_data(data: PyTree) -> PyTree:
            return function(FiniteSum(self.loss, data, self.params, None, 0.0, 0.0, None))

        stacked = jax.tree.map(lambda leaf: leaf.reshape(self.over.count, -1, *leaf.shape[1:]), self.data)
        return jax.vmap(of_data)(stacked) if self.loss.program.code.names_a_mesh else self.over.each(of_data, stacked)
