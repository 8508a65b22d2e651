"""A user's function as it is now: traced, with the arrays that it reads from outside as its leaves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax

from vrjax.core.trees import PyTree


@dataclass(frozen=True)
class _Code:
    origin: Any
    text: str
    outputs: Any
    jaxpr: Any = field(compare=False)


class Program(eqx.Module):
    """`jit` knows a function by its identity, so it would go on using a global that has since been changed."""

    arrays: list[Any]
    code: _Code = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[[PyTree], PyTree], like: PyTree, origin: Any) -> "Program":
        """Programs with the same `origin` and operations share their compiled code."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(like)
        return Program(list(traced.consts), _Code(origin, str(traced.jaxpr), jax.tree.structure(shapes), traced.jaxpr))

    def __call__(self, inputs: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, self.arrays, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.code.outputs, outputs)
