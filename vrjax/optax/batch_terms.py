"""A batch's losses, in each form that people write them: of one example or of all, with a key, with more outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax import norms
from vrjax.backends.runtime import fingerprint
from vrjax.core import models, trees
from vrjax.core.trees import PyTree
from vrjax.problems.example_loss import ExampleLoss
from vrjax.problems.finite_sum import ExampleTerms
from vrjax.problems.terms import Terms

_MOST_ATTEMPTS = 8


class Outputs(NamedTuple):
    values: Array
    aux: PyTree
    changes: dict[int, Array]  # of an NNX model's variables; for a loss of one example, the first one's


@dataclass(frozen=True)
class TracedOnce:
    """A loss that is called once for each shape, and then replayed. An Equinox state in its closure allows one use."""

    function: Callable[..., PyTree]
    programs: dict[PyTree, Callable[..., PyTree]] = field(default_factory=dict, compare=False)

    def __call__(self, *inputs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(eqx.filter(inputs, eqx.is_array))
        shapes = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        if shapes not in self.programs:
            try:
                self.programs[shapes] = eqx.filter_closure_convert(self.function, *inputs)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # outside jit, it may need concrete values
                return self.function(*inputs)
        outputs = self.programs[shapes](*inputs)  # in which a constant array has become a Python number
        return trees.numbers_as_arrays(outputs)


class BatchTerms(ExampleTerms):
    """The same params always meet the same random numbers, so two gradients of a batch differ by the params alone."""

    loss: ExampleLoss
    key: Array | None
    salt: Array | None  # sets an NNX model's random streams apart from the training step's
    has_aux: bool = eqx.field(static=True)
    batched: bool = eqx.field(static=True)
    name: str = eqx.field(static=True, default="loss_fn")
    scale: Array | None = None  # of the loss in a backward pass, so that float16 does not underflow

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.examples)[0])

    def outputs(self, params: PyTree) -> Outputs:
        if self.batched:
            return self._call(params, self.examples, self.key, None)
        return _with_first_changes(jax.vmap(lambda *own: self._call(params, *own))(*self._each()))

    def values(self, params: PyTree) -> Array:
        return self.outputs(params).values

    def gradient(self, params: PyTree, weights: Array) -> PyTree:
        if self.scale is None:
            return Terms.gradient(self, params, weights)
        return _unscaled(lambda scale: Terms.gradient(self, params, scale * weights), self.scale, params)

    def derivatives(self, params: PyTree) -> PyTree:
        def at(scale: Array | int) -> PyTree:
            if self.batched:
                return jax.jacrev(lambda params: scale * self.values(params))(params)
            gradient = jax.grad(lambda *inputs: scale * self._call(*inputs).values)
            return jax.vmap(gradient, (None, 0, 0, 0))(params, *self._each())

        if self.scale is None:
            return at(1)
        like = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.size, *leaf.shape)), params)
        return _unscaled(at, self.scale / self.size, like)  # each term's share of the scale in a step

    def guarded(self, params: PyTree) -> "BatchTerms":
        """For a loss that the user may have scaled: if it works in float16, its gradients must not overflow."""
        if self.scale is not None:
            return self
        steps = fingerprint.operations(jax.make_jaxpr(self.values)(params).jaxpr)
        is_half = any(getattr(x.aval, "dtype", None) == jnp.float16 for step in steps for x in step.outvars)
        return replace(self, scale=jnp.ones((), jnp.float32)) if is_half else self

    def measured(self, params: PyTree, weights: Array, are_positive: bool) -> norms.Measured:
        """Its `aux` is the whole `Outputs`."""

        def loss(params: PyTree, own: PyTree) -> tuple[Array, Outputs]:
            found = self._call(params, own, self.key, None) if self.batched else self._call(params, *own)
            return found.values, found

        own = self.examples if self.batched else self._each()
        options: PyTree = {"are_positive": are_positive, "unit": 1 if self.scale is None else self.scale / self.size}
        found = norms.gradient_and_norms(loss, params, own, weights, batched=self.batched, **options)
        return found if self.batched else found._replace(aux=_with_first_changes(found.aux))

    def apart(self, number: Array, examples: PyTree) -> "BatchTerms":
        """Other examples, with random numbers of their own for each `number`."""
        salt = ~number.astype(jnp.uint32)  # streams and splits count up from 0
        key = None if self.key is None else jax.random.fold_in(self.key, salt)
        return replace(self, examples=examples, key=key, salt=salt)

    def _each(self) -> tuple[PyTree, Array | None, Array]:
        keys = None if self.key is None else jax.random.split(self.key, self.size)
        return self.examples, keys, jnp.arange(self.size, dtype=jnp.uint32)

    def _call(self, params: PyTree, examples: PyTree, key: Array | None, slot: Array | None) -> Outputs:
        model = self.loss.untrained.thaw(params)
        for salt in (salt for salt in (self.salt, slot) if salt is not None):
            models.fold_into_streams(model, salt)
        inputs = (examples,) if key is None else (examples, key)
        try:
            output, changes = models.call(self.loss.function.thaw(), model, *inputs)
        except Exception as error:
            error.add_note(self._what_was_called(examples))
            if type(error).__name__ == "TraceContextError":
                error.add_note("Keep the random streams and statistics in the params, or make streams from key=.")
            raise
        return Outputs(*self._checked(output), changes)

    def _what_was_called(self, examples: PyTree) -> str:
        what, shapes = "batch" if self.batched else "example", jax.tree.map(jnp.shape, examples)
        note = f"vrjax called {self.name}(params, {what}{', key' * (self.key is not None)}), with shapes {shapes}."
        note += " For a loss of the whole batch, give weighted_grad batched=True." * (not self.batched)
        return note + " For a loss that takes a key, give weighted_grad key=." * (self.key is None)

    def _checked(self, output: PyTree) -> tuple[Array, PyTree]:
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if self.name == "loss_fn" and self.has_aux and not is_pair:
            raise TypeError(f"With has_aux=True, loss_fn must return (loss, aux), but returns {type(output).__name__}.")
        values, aux = output if self.has_aux and is_pair else (output, None)
        if isinstance(values, tuple | list | dict):
            raise TypeError(
                f"{self.name} returns a {type(values).__name__}. For a loss that returns (loss, aux), "
                "call weighted_grad(..., has_aux=True)."
            )
        if self.batched and jnp.shape(values) != (self.size,):
            raise ValueError(
                f"With batched=True, {self.name} must return one number for each of the {self.size} examples, but "
                f"returns shape {jnp.shape(values)}. Leave out its mean over the batch: weighted_grad takes that."
            )
        if not self.batched and jnp.shape(values) != ():
            raise ValueError(
                f"{self.name} must return one number for one example, but returns shape {jnp.shape(values)}. "
                "If it takes the whole batch, call weighted_grad(..., batched=True)."
            )
        return values, aux


def _unscaled(gradient_at: Callable[[Array], PyTree], scale: Array, like: PyTree) -> PyTree:
    """A scale that suits this step may overflow at another point or on other examples. Then a lower one is tried."""

    def attempt(loop: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        own = jnp.ldexp(scale, -4 * loop[1])
        return trees.scale(1 / own, trees.widened(gradient_at(own))), loop[1] + 1

    def goes_on(loop: tuple[PyTree, Array]) -> Array:
        return ~trees.all_finite(loop[0]) & (loop[1] < _MOST_ATTEMPTS)

    return lax.while_loop(goes_on, attempt, (trees.scale(jnp.nan, trees.widened(like)), jnp.int32(0)))[0]


def _with_first_changes(outputs: Outputs) -> Outputs:
    return outputs._replace(changes=jax.tree.map(lambda leaf: leaf[0], outputs.changes))
