"""Control flow: Python's own on the host (see `arrays`), and otherwise JAX's, kept cheap under `vmap`.

There `lax.cond` on a batched value would run both branches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from vrjax.core import trees
from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if not is_on_host():
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(first: Any, end: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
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
def _any_run_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _any_run(jnp.any(flags)), False


def only_if(due: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `due`. Under `vmap` all runs compute if any must; a `cond` would give each a copy of the data."""
    if is_on_host():
        return compute() if due else otherwise
    return lax.cond(any_run(due), lambda: trees.select(due, compute(), otherwise), lambda: otherwise)


def when(due: Array, compute: Callable[[PyTree], PyTree], inputs: PyTree, otherwise: PyTree) -> PyTree:
    """`compute(inputs)` if `due`, else `otherwise`, for work that is costly and seldom due.

    Under `vmap` only the runs that are due pay for it. `compute` must not close over traced values.
    """
    if is_on_host():
        return compute(inputs) if due else otherwise
    return _when(due, compute, inputs, otherwise)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _when(due: Array, compute: Callable[[PyTree], PyTree], inputs: PyTree, otherwise: PyTree) -> PyTree:
    @custom_vmap
    def choose(due: Array, inputs: PyTree, otherwise: PyTree) -> PyTree:
        return _once_if(due, compute, inputs, otherwise)

    @choose.def_vmap
    def choose_batched(size: int, batched: Any, due: Array, inputs: PyTree, otherwise: PyTree) -> tuple[PyTree, PyTree]:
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
            outputs = when(due, jax.vmap(compute, in_axes=(axes,), axis_size=size), inputs, otherwise)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return choose(due, inputs, otherwise)


@_when.defjvp
def _when_jvp(compute: Callable[[PyTree], PyTree], primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    # Neither custom_vmap nor a while loop can be transposed; a plain cond can.
    return jax.jvp(partial(_once_if, primals[0], compute), primals[1:], tangents[1:])


def _once_if(due: Array, compute: Callable[[PyTree], PyTree], inputs: PyTree, otherwise: PyTree) -> PyTree:
    return lax.cond(due, lambda: compute(inputs), lambda: otherwise)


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
