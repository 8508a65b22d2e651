"""The batch's own gradient."""

from jax import Array

from vrjax.gradients.base import Estimator, Setup
from vrjax.gradients.batch import Batch
from vrjax.problems.terms import Params


class Plain(Estimator[None]):
    def init(self, params: Params, setup: Setup) -> None:
        return None

    def estimate(self, state: None, params: Params, batch: Batch) -> tuple[Params, None]:
        return batch.gradient(params), None

    def estimate_and_norms(self, state: None, params: Params, batch: Batch) -> tuple[Params, None, Array]:
        batch.evaluations += 1
        gradient, norms = batch.terms.gradient_and_norms(params, batch.weights)
        return gradient, None, norms

    def norms(self, state: None, params: Params, batch: Batch) -> Array:
        return batch.terms.norms(batch.derivatives(params))


def plain() -> Plain:
    """`grad f_i(x) / (n p_i)`. It is unbiased and has no state, and its variance does not vanish at the minimum.

    Examples:
        >>> vr.sgd(gradient=vr.gradients.plain()) == vr.sgd()
        True
    """
    return Plain()
