"""Some of a problem's terms."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vrjax.core import trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.problems.hessians import linearised

Params: TypeAlias = PyTree  # the trainable arrays; a gradient has the same structure
Derivatives: TypeAlias = PyTree  # arrays with one entry a term along their first axis


class Terms(eqx.Module):
    """A batch of the terms f_i. A subclass needs only `values`.

    Their gradients are passed around as *derivatives*, with one entry a term: the gradient itself in
    general, and for a linear model only the scalar that multiplies the row.
    """

    is_random: ClassVar[bool] = False  # whether a term that is drawn twice can differ from itself, as with dropout

    @abc.abstractmethod
    def values(self, params: Params) -> Float[Array, " batch"]:
        """f_i(params) for each term."""

    def derivatives(self, params: Params) -> Derivatives:
        """The derivative of each term. By default, each costs a backward pass of all the `values`."""
        return jax.jacrev(self.values)(params)

    def combine(self, derivatives: Derivatives, weights: Float[Array, " batch"]) -> Params:
        """The weighted sum of the gradients, shaped like the params, from the terms' `derivatives`."""
        return jax.tree.map(lambda leaf: jnp.sum(trees.scale_rows(weights, leaf), axis=0), derivatives)

    def norms(self, derivatives: Derivatives) -> Float[Array, " batch"]:
        """The Euclidean norm of each of those gradients."""
        return jax.vmap(trees.norm)(derivatives)

    def gradient(self, params: Params, weights: Float[Array, " batch"]) -> Params:
        """The weighted sum of the terms' gradients at `params`. For a draw, pass `draw.weights / batch_size`."""
        if type(self).combine is Terms.combine:  # one backward pass costs less than a gradient for each term
            return jax.grad(lambda params: jnp.sum(weights * self.values(params)))(params)
        return self.combine(self.derivatives(params), weights)

    def gradient_and_norms(
        self, params: Params, weights: Float[Array, " batch"]
    ) -> tuple[Params, Float[Array, " batch"]]:
        """`gradient`, and the norm of each term's own."""
        derivatives = self.derivatives(params)
        return self.combine(derivatives, weights), self.norms(derivatives)

    def rough(self) -> "Terms":
        """The same at a chip's default precision, for a step whose noise is far above that rounding."""
        return self

    def hessian_product(
        self, params: Params, weights: Float[Array, " batch"], floor: Array | float = 0
    ) -> Callable[[PyTree], PyTree]:
        """Products with the Hessian of the terms' weighted sum. `floor` is for a linear problem."""
        return linearised(lambda params: self.gradient(params, weights), params)

    def hessian_products(self, params: Params, weights: Float[Array, " batch"], floor: Array | float = 0) -> Callable:
        """The same, for directions that are stacked along a first axis."""
        return jax.vmap(self.hessian_product(params, weights, floor))

    def downhill(
        self, params: Params, derivatives: Derivatives, weights: Float[Array, " batch"]
    ) -> tuple[Callable[[Array], Array], Array]:
        """The terms' weighted sum as a function of a step along its gradient, and that gradient's squared norm."""
        gradient = self.combine(derivatives, weights)

        def after(step_size: Float[Array, ""]) -> Array:
            return xp.sum(weights * self.values(trees.add_scaled(params, -step_size, gradient)))

        return after, trees.dot(gradient, gradient)
