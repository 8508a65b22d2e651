"""Control flow: Python's own on the host (see `arrays`), and otherwise JAX's, kept cheap under `vmap`.

There `lax.cond` on a batched value would run both branches.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from vrjax.core import derivatives, trees
from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax


def while_loop(goes_on: Callable[[PyTree], PyTree], body: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    if not is_on_host():
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(first: NumpyOrJax, end: NumpyOrJax, body: Callable[[PyTree, PyTree], PyTree], carry: PyTree) -> PyTree:
    if not is_on_host():
        return lax.fori_loop(first, end, body, carry)
    for count in range(first, end):
        carry = body(count, carry)
    return carry


def each(function: Callable[[Array], PyTree], inputs: Array, at_once: bool = False) -> PyTree:
    """The function's values along the first axis: by `vmap` if `at_once`, and otherwise in a loop."""
    if is_on_host():
        return jax.tree.map(lambda *rows: np.stack(rows), *map(function, inputs))
    return jax.vmap(function)(inputs) if at_once else lax.map(function, inputs)


def placeholder(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """What a loop's carry holds until its first turn puts `function(*inputs)` there."""
    return None if is_on_host() else trees.blank(jax.eval_shape(function, *inputs))


def stop_gradient(tree: PyTree) -> PyTree:
    return tree if is_on_host() else lax.stop_gradient(tree)


def any_run(flag: Array) -> Array:
    """`flag` itself; under `vmap`, one unbatched value that says whether it holds in any run."""
    return flag if is_on_host() else _any_run(flag)


@custom_vmap
def _any_run(flag: Array) -> Array:
    return flag


@_any_run.def_vmap
def _any_run_batched(size: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return _any_run(jnp.any(flags)), False


@custom_vmap
def _given_any(flag: Array) -> Array:
    """`flag`, where `any_run(flag)` is known to hold. For one run that is a constant, which spares a selection."""
    return jnp.ones((), bool)


@_given_any.def_vmap
def _given_any_batched(size: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


def only_if(due: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `due`. Under `vmap` all runs compute if any must; a `cond` would give each a copy of the data."""
    if is_on_host():
        return compute() if due else otherwise
    return lax.cond(any_run(due), lambda: trees.select(_given_any(due), compute(), otherwise), lambda: otherwise)


def when(condition: ArrayLike, function: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`function()` if the condition holds, and else `otherwise`, for work that is costly and seldom due.

    Under `vmap`, as in a sweep, `lax.cond` would do the work for every run at every step. Here only the runs whose
    condition holds pay for it, and only then. The function may close over any value, and must return arrays with the
    structure, shapes and dtypes of `otherwise`.

    Examples:
        >>> def root_if_positive(x):
        ...     return vr.when(x > 0, lambda: jnp.sqrt(x), otherwise=x)
        >>> print(jax.vmap(root_if_positive)(jnp.array([-1.0, 4.0])))
        [-1.  2.]
    """
    if is_on_host():
        return function() if condition else otherwise
    if jnp.shape(condition) != ():
        raise ValueError(f"condition must be one truth value, but has shape {jnp.shape(condition)}. Use jnp.where.")
    # The values that it reads become inputs, so that the rule for `vmap` sees which differ between the runs.
    inputs, code = eqx.partition(eqx.filter_closure_convert(lambda: function()), eqx.is_array)
    return _when(jnp.asarray(condition, bool), lambda inputs: eqx.combine(inputs, code)(), inputs, otherwise)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _when(due: Array, compute: Callable[[PyTree], PyTree], inputs: PyTree, otherwise: PyTree) -> PyTree:
    @custom_vmap
    def choose(due: Array, inputs: PyTree, otherwise: PyTree) -> PyTree:
        return lax.cond(due, lambda: compute(inputs), lambda: otherwise)

    @choose.def_vmap
    def choose_batched(
        size: int, batched: PyTree, due: Array, inputs: PyTree, otherwise: PyTree
    ) -> tuple[PyTree, PyTree]:
        due_batched, inputs_batched, otherwise_batched = batched
        otherwise = jax.tree.map(
            lambda has_runs, leaf: leaf if has_runs else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))),
            otherwise_batched,
            otherwise,
        )
        if due_batched:
            outputs = _run_by_run(due, compute, inputs, inputs_batched, otherwise)
        else:
            axes = jax.tree.map(lambda has_runs: 0 if has_runs else None, inputs_batched)
            outputs = _when(due, jax.vmap(compute, in_axes=(axes,), axis_size=size), inputs, otherwise)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return choose(due, inputs, otherwise)


@partial(_when.defjvp, symbolic_zeros=True)
def _when_jvp(compute: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Neither custom_vmap nor a while loop can be transposed, so under `vmap` all runs compute if any must."""
    due = primals[0]

    def chosen(inputs: PyTree, otherwise: PyTree) -> PyTree:
        return only_if(due, lambda: compute(inputs), otherwise)

    # The inputs' tangents are masked, or a NaN in a run that is not due would reach its gradient.
    count = len(jax.tree.leaves(primals[1]))
    seeds = {
        place: jnp.where(due, x, 0) if place < count else x for place, x in derivatives.moving(tangents[1:]).items()
    }
    return derivatives.along(chosen, primals[1:], seeds)


def _run_by_run(
    due: Array, compute: Callable[[PyTree], PyTree], inputs: PyTree, inputs_batched: PyTree, outputs: PyTree
) -> PyTree:
    def serve_first(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        waiting, outputs = carry
        run = jnp.argmax(waiting)
        own = jax.tree.map(lambda has_runs, leaf: leaf[run] if has_runs else leaf, inputs_batched, inputs)
        outputs = jax.tree.map(lambda old, new: old.at[run].set(new), outputs, compute(own))
        return waiting.at[run].set(False), outputs

    return lax.while_loop(lambda carry: jnp.any(carry[0]), serve_first, (due, outputs))[1]
