"""The user's loss of one example, as a function of the trainable arrays."""

import weakref
from collections.abc import Callable

import equinox as eqx
import jax
from jax import Array

from vrjax.backends.runtime import cache, meshes
from vrjax.backends.runtime.program import Code, Program
from vrjax.core import models, platform
from vrjax.core.frozen import Frozen
from vrjax.core.modules import with_field
from vrjax.core.trees import PyTree

_PRODUCTS = {"dot_general", "conv_general_dilated"}


class ExampleLoss(eqx.Module):
    """The loss as it was given."""

    function: Frozen
    untrained: Frozen

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return self.function.thaw()(self.untrained.thaw(params), example)


class _Weak:
    """It makes no difference to a tree's structure, and keeps nothing alive."""

    def __init__(self, function: Callable) -> None:
        self.get: Callable[[], Callable | None] = (
            weakref.ref(function) if type(function).__weakrefoffset__ else lambda: function
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Weak)

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Source:
    """The function itself, for pickles. `jit` keeps its arguments' structure, so this is no part of that."""

    def __init__(self, weak: _Weak) -> None:
        # JAX's caches may also keep the copies that it makes while it traces.
        self.weak, self._held = weak, weak.get() if meshes.is_on_host() else None

    @property
    def function(self) -> Callable | None:
        return self.weak.get()

    def tree_flatten(self) -> tuple[tuple[()], _Weak]:
        return (), self.weak

    @classmethod
    def tree_unflatten(cls, weak: _Weak, _: object) -> "Source":
        return cls(weak)


def _on_no_mesh(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype, weak_type=jax.typeof(leaf).weak_type)


class TracedLoss(eqx.Module):
    """The loss as it was when the problem was built."""

    program: Program
    function: Frozen | None  # if it is a module, whose numbers a sweep may name
    untrained: Frozen
    source: Source
    rough_code: Code | None = eqx.field(static=True, default=None)  # with a chip's default precision for products

    @staticmethod
    @meshes.untyped()
    def of(function: Callable, untrained: Frozen, params: PyTree, example: PyTree) -> tuple["TracedLoss", list[int]]:
        """With the places of the model's variables that the function changes."""
        function = meshes.with_automatic_axes(function)  # a `Partial` may hold arrays of the user's mesh
        module = Frozen.of(function) if isinstance(function, eqx.Module) else None
        changed: list[int] = []

        def call(module: Frozen | None, untrained: Frozen, params: PyTree, example: PyTree) -> PyTree:
            value, changes = models.call(function if module is None else module.thaw(), untrained.thaw(params), example)
            changed.extend(changes)
            return value

        like, chosen = jax.tree.map(_on_no_mesh, (module, untrained, params)), jax.default_matmul_precision.value
        # By default a chip rounds a product's operands to 10 or 7 bits, which would hide the minimum.
        with jax.default_matmul_precision(chosen or "highest"):
            program = Program.of(call, *like, example)
        rough_code = None
        if chosen is None and platform.has_accelerator() and program.code.primitives & _PRODUCTS:
            rough = Program.of(call, *like, example)
            rough_code = rough.code if cache.layout(rough.constants) == cache.layout(program.constants) else None
        return TracedLoss(program, module, untrained, Source(_Weak(function)), rough_code), changed

    def rough(self) -> "TracedLoss":
        return self if self.rough_code is None else with_field(self, ("program", "code"), self.rough_code)

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return self.program(self.function, self.untrained, params, example)

    @property
    def as_given(self) -> ExampleLoss:
        if self.function is None and self.source.function is None:
            raise TypeError(
                "This copy of a problem cannot be pickled, because its loss function has been garbage-collected. Keep "
                "a reference to the function."
            )
        return ExampleLoss(self.function or Frozen.of(self.source.function), self.untrained)

    @property
    def has_open_loop(self) -> bool:
        """One of unknown length, as in an ODE solver. Its second derivative takes minutes to compile."""
        return "while" in self.program.code.primitives
