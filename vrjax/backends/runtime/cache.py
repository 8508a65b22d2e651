"""The library's own compiled programs, of which only the most recently used are kept.

`jit` keeps a program for every shape that it has seen. Each holds dozens of memory mappings, and XLA kills a process
that reaches Linux's limit of them. A program goes when its `jit` does, so here each shape has a `jit` of its own.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Wrapped
from jax.typing import DTypeLike

from vrjax.core import arrays
from vrjax.core.trees import PyTree
from vrjax.core.types import Data

MOST_PROGRAMS = 128  # a `solve` takes three to six

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Names = str | tuple[str, ...] | None
Options = tuple[tuple[str, bool | int], ...]  # for the compiler

_traces = 0


def traces() -> int:
    """How often a program has been traced. A call that leaves this as it was has compiled none."""
    return _traces


def layout(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(getattr(leaf, "shape", None) for leaf in leaves)


@functools.lru_cache(MOST_PROGRAMS)
def program(
    function: Callable[..., PyTree],
    layout: Hashable,
    static: Names = None,
    options: Options = (),
    donates_first: bool = False,
) -> Any:
    """`jit(function)`, for arguments of one layout."""

    @functools.wraps(function, updated=())
    def own(*arguments: PyTree, **keywords: PyTree) -> PyTree:  # JAX's caches go by the function's identity
        global _traces
        _traces += 1
        return function(*arguments, **keywords)

    settings: Any = {"static_argnames": static, "compiler_options": dict(options) or None}
    return jax.jit(own, donate_argnums=(0,) * donates_first, **settings)


def bound(function: Callable[..., PyTree], first: Hashable, layout: Hashable, options: Options) -> Wrapped:
    """`jit(partial(function, first))`. Equal `first`s share it, and are compared here and not at each call."""
    return program(_Bound(function, first), layout, None, options)


@dataclass(frozen=True)
class _Bound:
    function: Callable[..., PyTree]
    first: Hashable

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(self.first, *arguments)


def jit(function: Callable[Arguments, Output], static: Names = None) -> Callable[Arguments, Output]:
    """`jax.jit`, for a function whose shapes are the user's."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        return program(function, layout((arguments, keywords)), static)(*arguments, **keywords)

    return call


def filter_jit(function: Callable[..., Output]) -> Callable[..., Output]:
    """Likewise Equinox's `filter_jit`, for which all but arrays is static."""

    def of_parts(dynamic: PyTree, others: PyTree) -> Output:
        return function(*eqx.combine(dynamic, jax.tree.unflatten(*others)))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Output:
        dynamic, others = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(others)
        static = structure, tuple(leaves)
        return program(of_parts, (layout(dynamic), static), "others")(dynamic, others=static)

    return call


def even_on_host(function: Callable[..., Output], *arguments: PyTree) -> Output:
    """Call a function that only JAX can run. On the host it is compiled by itself, and gives NumPy's arrays."""
    if not arrays.is_on_host():
        return function(*arguments)
    with arrays.on_host(False):
        return arrays.in_numpy(program(function, layout(arguments))(*arguments))


def asarray(value: Data, dtype: DTypeLike | None = None) -> jax.Array:
    """`jnp.asarray`, without the program that JAX would compile and keep for each shape of a NumPy array."""
    if arrays.is_on_host():
        return np.array(value, dtype)  # type: ignore[return-value]
    if not isinstance(value, np.ndarray):
        return jnp.asarray(value, dtype)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype.newbyteorder("=") if dtype is None else dtype)
    copy = arrays.empty(value.shape, dtype)  # since JAX may adopt the memory
    with np.errstate(over="ignore"):
        copy[...] = value
    return jax.device_put(copy)
