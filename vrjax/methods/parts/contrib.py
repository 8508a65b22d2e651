"""The optimisers of `optax.contrib` that need more than a gradient. Their states show them, even inside a chain."""

from collections.abc import Callable

import jax
import optax
from jax import Array

from vrjax.core.trees import PyTree

_REFUSED = {
    optax.contrib.DifferentiallyPrivateAggregateState: (
        "dpsgd and differentially_private_aggregate clip each example's gradient, but from_optax gives the batch's "
        "mean. They would clip its rows instead, and protect no one. Use them in a loop of your own."
    ),
    optax.contrib.SAMState: (
        "sam needs a second gradient at its perturbed point, which from_optax does not take, or else leaves the params "
        "at that point on alternate steps. Use it in a loop of your own."
    ),
}


def states_of(kind: type, opt_state: PyTree) -> list[PyTree]:
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def check(opt_state: PyTree) -> None:
    for kind, reason in _REFUSED.items():
        if states_of(kind, opt_state):
            raise ValueError(reason)


def extra_arguments(opt_state: PyTree, value_fn: Callable, value: Array, gradient: PyTree) -> dict[str, PyTree]:
    """For `update`. Sophia's estimate of the Hessian knows the batch's objective by another name."""
    extras = {"value": value, "grad": gradient, "value_fn": value_fn}
    return extras | ({"obj_fn": value_fn} if states_of(optax.contrib.HutchinsonState, opt_state) else {})
