"""What a method may ask of a problem."""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vrjax.backends.runtime import meshes
from vrjax.backends.runtime.devices import Devices
from vrjax.core import memory, trees
from vrjax.core.arrays import xp
from vrjax.core.frozen import Frozen
from vrjax.core.trees import PyTree
from vrjax.problems.assessment import Assessment, Baseline, ratio
from vrjax.problems.hessians import largest_eigenvalue, linearised
from vrjax.problems.penalised import Penalised
from vrjax.problems.terms import Derivatives, Params, Terms

_TERMS_IN_A_BLOCK = 2**14  # bounds the activations of a full pass
_GRADIENT_BYTES_AT_ONCE = 2**22


class Problem(Penalised):
    """A mean of `n` terms f_i plus a penalty. The whole penalty, L2 included, is outside the f_i.

    A subclass needs `n`, `initial_params` and `terms`. It is an Equinox module, so its data are fields. For a penalty,
    give it any of the fields `l1`, `l2` and `penalty`. The other members are derived from those three, and you can
    override them with faster versions.

    Attributes:
        l1, l2: The weights of the two penalties.
    """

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
        """Some numbers for each term, which may need a gradient's worth of memory."""
        size = min(max(_GRADIENT_BYTES_AT_ONCE // memory.size_in_bytes(self.params_like), least), self.n)
        starts = np.minimum(np.arange(0, self.n, size), self.n - size)  # the last block overlaps the one before
        found = lax.map(lambda start: of_part(self._part(start, size)), starts)
        return jnp.concatenate([lax.collapse(found[:-1], 0, 2)[: self.n - size], found[-1]])

    def _curvature(self, gradient: Callable[[Params], Params]) -> Array:
        start = self.initial_params()
        return largest_eigenvalue(jax.linearize(gradient, start)[1], start).astype(self.dtype)

    @property
    def is_smooth(self) -> bool:
        return True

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
    def is_thread_safe(self) -> bool:
        """Whether several programs of its loss may run at once."""
        return True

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

    @meshes.automatic("self", "params")
    def objective(self, params: Params) -> Float[Array, ""]:
        """F(params)."""
        params = self.initial_params(params)
        return self.mean_loss(params) + self.penalty_value(params)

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
