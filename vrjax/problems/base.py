"""What a method may ask of a problem."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vrjax.backends.runtime import meshes
from vrjax.backends.runtime.devices import Devices
from vrjax.core import checks, memory, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.frozen import Frozen
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.problems.hessians import largest_eigenvalue, linearised
from vrjax.problems.penalties import Penalty, Shares, elastic_net, in_shares, move_with_prox, soft_threshold
from vrjax.problems.terms import Derivatives, Params, Terms

_TERMS_IN_A_BLOCK = 2**14  # bounds the activations of a full pass
_GRADIENT_BYTES_AT_ONCE = 2**22


class Assessment(NamedTuple):
    """How good a point is."""

    objective: Float[Array, ""]
    gap: Float[Array, ""]  # the duality gap; NaN where the problem has none
    error: Float[Array, ""]  # what `tol` is compared with


class Baseline(NamedTuple):
    """What `Assessment.error` is relative to, taken at the problem's own starting point."""

    objective: Float[Array, ""]
    gradient_mapping: Float[Array, ""]


class Problem(eqx.Module):
    """A mean of `n` terms f_i plus a penalty. The whole penalty, L2 included, is outside the f_i.

    A subclass needs `n`, `initial_params` and `terms`. It is an Equinox module, so its data are fields. For a penalty,
    give it any of the fields `l1`, `l2` and `penalty`. The other members are derived from those three, and you can
    override them with faster versions.

    Attributes:
        l1, l2: The weights of the two penalties.
    """

    # Declared here as fields, these would come first in each subclass's constructor.
    if TYPE_CHECKING:

        @property
        def l1(self) -> Scalar: ...
        @property
        def l2(self) -> Scalar: ...
        @property
        def penalty(self) -> Penalty | None: ...  # beyond l1 and l2
        @property
        def tilt(self) -> PyTree | None: ...  # the slope of a linear term in the penalty

    else:

        def __getattr__(self, name: str) -> object:
            absent = {"l1": 0.0, "l2": 0.0, "penalty": None, "tilt": None}
            return absent[name] if name in absent else object.__getattribute__(self, name)

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """The number of terms."""

    @abc.abstractmethod
    def initial_params(self, params: Params | None = None) -> Params:
        """The problem's own starting point, or `params` checked and converted."""

    @abc.abstractmethod
    def terms(self, indices: Int[Array, " batch"]) -> Terms:
        """The f_i at these indices."""

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of objectives and step sizes."""
        return np.dtype(np.float64 if any(leaf.dtype == np.float64 for leaf in self.params_like) else np.float32)

    @property
    def smoothness(self) -> Float[Array, " n"]:
        """The Lipschitz constants L_i of the gradients of the f_i. By default, their curvatures at the start."""
        one = jnp.ones(1, self.dtype)
        return self._each(jax.vmap(lambda i: self._curvature(lambda x: self.terms(i[None]).gradient(x, one))))

    def mean_smoothness(self) -> Float[Array, ""]:
        """The Lipschitz constant of the gradient of the mean of the f_i."""
        return self._curvature(lambda params: self.mean_loss_and_gradient(params)[1])

    def mean_loss(self, params: Params) -> Float[Array, ""]:
        """The mean of the f_i."""
        return self._mean(lambda terms: jnp.sum(terms.values(params).astype(self.dtype)))

    def mean_loss_and_gradient(self, params: Params) -> tuple[Float[Array, ""], Params]:
        """The mean of the f_i and its gradient: one pass."""

        def of_block(terms: Terms) -> tuple[Array, Params]:
            return jax.value_and_grad(lambda params: jnp.sum(terms.values(params).astype(self.dtype)))(params)

        return self._mean(of_block)

    def all_derivatives(self, params: Params) -> tuple[Derivatives, Params]:
        """The derivatives of all terms, and the mean gradient: one pass."""
        each = jax.vmap(lambda i: self.terms(i[None]).derivatives(params))(jnp.arange(self.n, dtype=jnp.int32))
        derivatives = jax.tree.map(lambda leaf: leaf[:, 0], each)
        return derivatives, self._block(0, self.n).combine(derivatives, jnp.full(self.n, 1 / self.n, self.dtype))

    def gradient_norms(self, params: Params) -> Float[Array, " n"]:
        """The norm of each term's gradient."""
        one = jnp.ones(1, self.dtype)
        return self._each(jax.vmap(lambda i: trees.norm(self.terms(i[None]).gradient(params, one))))

    @property
    def params_like(self) -> list[Array]:
        return jax.tree.leaves(eqx.filter_eval_shape(lambda problem: problem.initial_params(), self))

    def _block(self, start: Array | int, size: int) -> Terms:
        return self.terms(start + jnp.arange(size, dtype=jnp.int32))

    def _mean(self, sum_over: Callable[[Terms], PyTree]) -> PyTree:
        blocks, size = (self.n - 1) // _TERMS_IN_A_BLOCK, _TERMS_IN_A_BLOCK
        total = sum_over(self._block(blocks * size, self.n - blocks * size))
        if blocks:
            total = lax.fori_loop(
                0, blocks, lambda k, so_far: trees.add(so_far, sum_over(self._block(k * size, size))), total
            )
        return trees.scale(1 / self.n, total)

    def _part(self, start: Array, size: int) -> PyTree:
        """What `_each` gives its function for these terms."""
        return start + jnp.arange(size, dtype=jnp.int32)

    def _each(self, of_part: Callable[[PyTree], Array], least: int = 1) -> Array:
        """A number for each term, which may need a gradient's worth of memory."""
        size = min(max(_GRADIENT_BYTES_AT_ONCE // memory.size_in_bytes(self.params_like), least), self.n)
        starts = np.minimum(np.arange(0, self.n, size), self.n - size)  # the last block overlaps the one before
        found = lax.map(lambda start: of_part(self._part(start, size)), starts)
        return jnp.concatenate([found[:-1].ravel()[: self.n - size], found[-1]])

    def _curvature(self, gradient: Callable[[Params], Params]) -> Array:
        start = self.initial_params()
        return largest_eigenvalue(jax.linearize(gradient, start)[1], start).astype(self.dtype)

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def may_have_kinks(self) -> bool:
        """Whether the penalty may. A traced `l1` could be anything."""
        return self.penalty is not None or checks.is_traced(self.l1) or bool(self.l1 > 0)

    @property
    def is_penalised(self) -> Array:
        return xp.logical_or(self.l1 > 0, self.l2 > 0) | (self.penalty is not None)

    @property
    def is_convex(self) -> bool:
        """Whether it is known to be."""
        return False

    @property
    def eps(self) -> float:
        """The rounding of its coarsest parameter."""
        return float(jnp.finfo(self.dtype).eps)

    @property
    def terms_at_once(self) -> int:
        """How many to take together, when each is multiplied by many directions."""
        return 256

    @property
    def is_streamed(self) -> bool:
        return False

    @property
    def terms_at_hand(self) -> int:
        """How many are in memory. Of a stream, `terms` gives these in the place of their neighbours."""
        return self.n

    def as_shapes(self) -> "Problem":
        """One that `jax.eval_shape` can take, with the same states."""
        return self

    @property
    def numbers_per_term(self) -> int:
        """About how many the data has for each."""
        return self.size

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(leaf.size for leaf in self.params_like)

    @property
    def scores_per_term(self) -> int:
        """How many numbers a full pass holds for each term."""
        return 1

    @property
    def bytes_of_a_pass(self) -> int:
        """About what a full gradient holds at once, beside the data: the activations, and their cotangents."""

        def held(problem: Problem) -> tuple[PyTree, Terms]:
            terms = problem._block(0, min(problem.n, _TERMS_IN_A_BLOCK))
            return jax.vjp(terms.values, problem.initial_params())[1], terms

        for_backward_pass, terms = map(memory.size_in_bytes, eqx.filter_eval_shape(held, self))
        return max(2 * (for_backward_pass - terms), 0) + 4 * self.n * self.dtype.itemsize

    @property
    def calls_back(self) -> bool:
        """Whether its loss calls Python, which may not be safe on threads."""
        return False

    @property
    def penalty_weights(self) -> tuple[Array, Array]:
        """`l1` and `l2`, in the problem's dtype."""
        return xp.asarray(self.l1, self.dtype), xp.asarray(self.l2, self.dtype)

    @property
    def shares(self) -> Shares:
        return Shares()

    @property
    def strong_convexity(self) -> Float[Array, ""]:
        least = 1 if self.shares.l2 is None else xp.min(xp.asarray(self.shares.l2, self.dtype))
        return least * xp.asarray(self.l2, self.dtype)

    @property
    def devices(self) -> Devices | None:
        """Those that the terms are split over."""
        return None

    @property
    def given_mesh(self) -> jax.sharding.Mesh | None:
        """That of the user's arrays, if they came split."""
        return None if self.devices is None else self.devices.given

    def require_unchanged(self) -> None:
        """Raise a ValueError if it can no longer be solved as it was built."""

    def stored(self, array: Array, spare: int = 0) -> Array:
        """An array with an entry for each term, laid out to be kept: beside the terms, or else with spare entries."""
        if self.devices is not None:
            return self.devices.padded(array)
        return xp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1)) if spare else array

    @property
    def untrained(self) -> Frozen | None:
        """The rest of the user's model, if the params are only part of one."""
        return None

    def with_untrained(self, untrained: Frozen | None) -> Self:
        return self

    def model(self, params: Params) -> PyTree:
        """The whole model around a state's `params`, which hold only its trainable arrays."""
        return params if self.untrained is None else self.untrained.thaw(params)

    def hessian_product(self, params: Params, floor: Array | float = 0) -> Callable[[PyTree], PyTree]:
        """Products with the mean loss's Hessian, a pass each. `floor` is for a linear problem."""
        return linearised(lambda params: self.mean_loss_and_gradient(params)[1], params)

    def without_fixed(self, params: Params) -> Params:
        """`params`, with zeros in any part that is there only for their shape."""
        return params

    def anchored(self, weight: Array, centre: PyTree) -> Self:
        """The problem plus `weight / 2 * ||penalised part - centre||^2`, less a constant."""
        if not {"l2", "tilt"} <= {field.name for field in dataclasses.fields(self)}:
            raise ValueError(
                f"catalyst needs a problem with the fields l2 and tilt, which {type(self).__name__} lacks. Use "
                "katyusha."
            )
        return recast(self, type(self), l2=self.l2 + weight, tilt=trees.scale(-weight, centre))

    def penalised(self, params: Params) -> PyTree:
        """The part of the params that the penalty acts on."""
        return params

    def with_penalised(self, params: Params, part: PyTree) -> Params:
        """`params` with that part replaced."""
        return part

    def penalty_value(self, params: Params) -> Float[Array, ""]:
        part = self.penalised(params)
        value = elastic_net(part, *self.penalty_weights, self.shares)
        if self.penalty is not None:
            value += xp.asarray(self.penalty.value(part), self.dtype)
        return value if self.tilt is None else value + trees.dot(self.tilt, part)

    @meshes.automatic("self", "params")
    def objective(self, params: Params) -> Float[Array, ""]:
        """F(params)."""
        params = self.initial_params(params)
        return self.mean_loss(params) + self.penalty_value(params)

    def gain(self, step_size: Float[Array, ""]) -> NumpyOrJax:
        """How far a unit of gradient moves a penalised coordinate, once the L2 prox has shrunk it.

        If L2 differs between the leaves, it is a list with one for each.
        """
        l2 = self.penalty_weights[1]
        if self.shares.l2 is None:
            return step_size / (1 + step_size * l2)
        return [step_size / (1 + step_size * l2 * xp.asarray(share, self.dtype)) for share in self.shares.l2]

    def prox_step(self, params: Params, gradient: Params, step_size: Float[Array, ""]) -> Params:
        """The proximal gradient step `prox_{step_size * penalty}(params - step_size * gradient)`."""
        # Dividing the iterate by 1 + step_size * l2 would round a small l2 away in float32.
        return self.step_with_gain(params, gradient, step_size, self.gain(step_size))

    def step_with_gain(
        self, params: Params, gradient: Params, step_size: Float[Array, ""], gain: Array | list[Array]
    ) -> Params:
        """With `gain=step_size`, the L2 penalty takes a gradient step instead of its prox."""
        old = self.penalised(params)
        gains = self._for_each_leaf(old, gain)

        def moved(leaf: Array, slope: Array, gain: Array, l1: Array) -> Array:
            return soft_threshold(trees.add_scaled(leaf, -gain, slope), gain * l1)

        part = jax.tree.map(moved, old, self.smooth_slope(params, gradient), gains, self.l1_of_each(old))
        if self.penalty is not None:  # with uneven gains it is built in, and so takes the leaves one by one
            prox = self.penalty.prox
            part = trees.cast_like(jax.tree.map(prox, part, gains) if isinstance(gain, list) else prox(part, gain), old)
        return self.with_penalised(trees.add_scaled(params, -step_size, gradient), part)

    def l1_of_each(self, part: PyTree) -> PyTree:
        """The weight for each leaf of the penalised part."""
        return in_shares(self.shares.l1, self._for_each_leaf(part, self.penalty_weights[0]))

    @staticmethod
    def _for_each_leaf(part: PyTree, values: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(part)
        return jax.tree.unflatten(structure, values if isinstance(values, list) else [values] * len(leaves))

    def gradient_mapping_norm(self, params: Params, gradient: Params, step_size: Float[Array, ""]) -> Float[Array, ""]:
        """The length of a proximal step, also where rounding would lose it. Zero exactly at stationary points."""
        gain, old = step_size / (1 + step_size * self.penalty_weights[1]), self.penalised(params)

        def clipped(leaf: Array, move: Array, l1: Array) -> Array:
            return xp.clip(leaf, move - gain * l1, move + gain * l1).astype(leaf.dtype)

        move = jax.tree.map(clipped, old, trees.scale(gain, self.smooth_slope(params, gradient)), self.l1_of_each(old))
        if self.penalty is not None:
            move = move_with_prox(self.penalty, old, move, gain)
        return trees.norm(self.with_penalised(trees.scale(step_size, gradient), move))

    def stationarity(self, params: Params, gradient: Params) -> Float[Array, ""]:
        """The norm of a gradient mapping whose step does not depend on any method's."""
        return self.gradient_mapping_norm(params, gradient, xp.ones((), self.dtype))

    def inside(self, params: Params) -> Params:
        """`params`, or if they break a constraint the nearest that do not."""
        if self.penalty is None:
            return params
        tiny = xp.asarray(jnp.finfo(self.dtype).eps ** 2)
        projected = self.step_with_gain(params, trees.zeros_like(params), tiny, tiny)
        return trees.select(xp.isinf(self.penalty_value(params)), projected, params)

    def baseline(self) -> Baseline:
        start = self.inside(self.initial_params())
        loss, gradient = self.mean_loss_and_gradient(start)
        return Baseline(loss + self.penalty_value(start), self.stationarity(start, gradient))

    def assess(
        self, params: Params, baseline: Baseline, duals: Array | None = None, known: PyTree = None
    ) -> Assessment:
        """`duals` is a method's guess at the dual optimum, and `known` the mean loss and its gradient, if at hand."""
        loss, gradient = known or self.mean_loss_and_gradient(params)
        error = ratio(self.stationarity(params, gradient), baseline.gradient_mapping)
        return Assessment(loss + self.penalty_value(params), xp.full_like(loss, xp.nan), error)

    def descent(self, first_objective: Array, objective: Array, remaining: Array) -> Array:
        """`F_start - min F`, were the minimum this far below `objective`; but at least `least_descent`."""
        first_objective = xp.where(xp.isfinite(first_objective), first_objective, objective)
        return xp.maximum(first_objective - objective + remaining, self.least_descent(first_objective))

    def least_descent(self, first_objective: Array) -> Array:
        """A start may be optimal, as at the top of a lasso path, and what is left there is known only to rounding."""
        return xp.abs(first_objective) / 100

    def smooth_slope(self, params: Params, gradient: Params) -> PyTree:
        """The penalised part of the gradient, with those of the L2 and linear terms added."""
        pull = in_shares(self.shares.l2, self.penalised(params))
        slope = trees.add_scaled(self.penalised(gradient), self.penalty_weights[1], pull)
        return slope if self.tilt is None else trees.add(slope, self.tilt)


def ratio(error: Array, baseline: Array) -> Array:
    """`error / baseline`, with 0/0 = 0: a start that is optimal has converged."""
    return xp.where(error == 0, 0, error / xp.maximum(baseline, 0))


def least_scale(descent: Array, objective: Array) -> Array:
    """The descent, or 20 |F| if that is less: a start far above the minimum must not ease tol.

    An objective that is below the rounding both of the descent and of 1 counts as zero.
    """
    own = xp.maximum(20 * xp.abs(objective), jnp.finfo(descent.dtype).eps * xp.minimum(descent, 1))
    return xp.minimum(descent, own)


def relative_excess(excess: Array, descent: Array, objective: Array) -> Array:
    """`F - min F` over that scale."""
    return xp.maximum(ratio(excess, descent), xp.minimum(ratio(excess, least_scale(descent, objective)), 1))
