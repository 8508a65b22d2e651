"""The optimisers of `optax.contrib` that need more than a gradient. Their states show them, even inside a chain."""

from collections.abc import Callable

import optax
from jax import Array

from vrjax.core.trees import PyTree, find

_REFUSED = {
    optax.contrib.DifferentiallyPrivateAggregateState: (
        "dpsgd and differentially_private_aggregate clip each example's gradient, but from_optax gives the batch's "
        "mean. They would clip the rows of that mean instead, which gives no privacy. Use them in a loop of your own."
    ),
    optax.contrib.SAMState: (
        "sam needs a second gradient at its perturbed point, which from_optax does not compute; its other mode leaves "
        "the params perturbed on alternate steps. Use it in a loop of your own."
    ),
}


def check(opt_state: PyTree) -> None:
    for kind, reason in _REFUSED.items():
        if find(opt_state, kind):
            raise ValueError(reason)


def extra_arguments(opt_state: PyTree, value_fn: Callable, value: Array, gradient: PyTree) -> dict[str, PyTree]:
    """For `update`. Sophia's estimate of the Hessian knows the batch's objective by another name."""
    extras = {"value": value, "grad": gradient, "value_fn": value_fn}
    return extras | ({"obj_fn": value_fn} if find(opt_state, optax.contrib.HutchinsonState) else {})
