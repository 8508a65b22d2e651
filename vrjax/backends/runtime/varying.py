"""Inside `shard_map`, runs a function on each device's own values as if there were no other devices.

There a value's type says whether it varies between devices. A loop that starts from zeros would change its carry's
type, which is refused; and the gradient in shared params would be summed over the devices, which is not this problem's.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array, lax

from vrjax.backends.runtime.jaxprs import Jaxpr
from vrjax.core.trees import PyTree


def alone(function: Callable[..., PyTree], users_part: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)`, whose outputs vary along every mesh axis that an input does.

    If `users_part(*inputs)` itself deals with other devices, its derivatives need the true types, so they are kept.
    """
    axes = _all_axes(inputs)
    if not axes:
        return function(*inputs)

    def inward(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return _hide(axes, _along(axes, leaf))

    hidden = jax.tree.map(inward, inputs)
    try:
        if _has_varying_value(jax.make_jaxpr(users_part)(*hidden).jaxpr):
            return function(*inputs)
    except (TypeError, ValueError) as error:
        error.add_note("Inside shard_map, a loss must take what differs between devices as data, not from its closure.")
        raise
    return jax.tree.map(partial(_show, axes), function(*hidden))


def like(*inputs: PyTree) -> Callable[[PyTree], PyTree]:
    """Makes a tree vary along every mesh axis that one of these does."""
    axes = _all_axes(inputs)
    return partial(jax.tree.map, partial(_along, axes)) if axes else lambda tree: tree


def is_varying(tree: PyTree) -> bool:
    return bool(_all_axes(tree))


def _all_axes(tree: PyTree) -> tuple[str, ...]:
    return tuple(sorted({axis for leaf in jax.tree.leaves(tree) for axis in _axes(leaf)}))


def _along(axes: tuple[str, ...], leaf: Array) -> Array:
    return lax.pcast(leaf, tuple(axis for axis in axes if axis not in _axes(leaf)), to="varying")


def _has_varying_value(program: Jaxpr) -> bool:
    from jax.extend.core import jaxprs_in_params

    return any(
        any(getattr(getattr(output.aval, "manual_axis_type", None), "varying", None) for output in equation.outvars)
        or any(map(_has_varying_value, jaxprs_in_params(equation.params)))
        for equation in program.eqns
    )


def _axes(leaf: PyTree) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.core.Tracer) else frozenset()


# Each is the other's transpose. That of `pcast` itself is a sum over the devices.
@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _hide(axes: tuple[str, ...], array: Array) -> Array:
    # JAX has no cast this way. A program's outputs keep the types that it was traced with.
    like = jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)
    copy = jax.make_jaxpr(jax.jit(lambda own: own[None][0]))(like)
    return jax.core.eval_jaxpr(copy.jaxpr, copy.consts, array)[0]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _show(axes: tuple[str, ...], array: Array) -> Array:
    return lax.pcast(array, axes, to="varying")


_hide.defvjp(lambda axes, array: (_hide(axes, array), None), lambda axes, _, back: (_show(axes, back),))
_show.defvjp(lambda axes, array: (_show(axes, array), None), lambda axes, _, back: (_hide(axes, back),))
