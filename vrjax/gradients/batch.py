"""A step's terms, as an estimator sees them."""

from dataclasses import dataclass

import jax
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.problems.terms import Derivatives, Params, Terms
from vrjax.samplers import bits


@dataclass
class Batch:
    """The terms that a step has drawn. Each call of `gradient` or `derivatives` is counted in the run's `passes`.

    Attributes:
        indices: The indices of the terms, from 0 to n - 1.
        weights: Their importance weights divided by the batch size, so that a weighted sum estimates the mean of all.
        terms: The `vrjax.Terms` themselves, whose evaluations are not counted.
    """

    terms: Terms
    indices: Int[Array, " batch"]
    weights: Float[Array, " batch"]
    clock: Clock
    memo: PyTree = None  # the draw's
    evaluations: int = 0  # of each term

    @property
    def count(self) -> Int[Array, ""]:
        """The steps taken before this one, for a schedule."""
        return self.clock.count

    @property
    def key(self) -> PRNGKeyArray:
        """A random key for this step, independent of the draw."""
        return jax.random.fold_in(self.clock.key, bits.ESTIMATOR_STREAM)

    def gradient(self, params: Params) -> Params:
        """The weighted sum of the terms' gradients at any point, from one backward pass."""
        self.evaluations += 1
        return self.terms.gradient(params, self.weights)

    def derivatives(self, params: Params) -> Derivatives:
        """Each term's own gradient, as a `Table` holds it: for a linear problem, one number."""
        self.evaluations += 1
        return self.terms.derivatives(params)

    def combine(self, derivatives: Derivatives) -> Params:
        """The weighted sum of the gradients, from the terms' `derivatives`."""
        return self.terms.combine(derivatives, self.weights)
