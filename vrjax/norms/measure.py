"""A weighted gradient and its examples' norms, by the quickest way that is exact."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime import fingerprint, varying
from vrjax.backends.runtime.jaxprs import JaxprEqn, has_linear_pullback, jaxpr_as_fun
from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.norms import coverage, flow
from vrjax.norms.graph import ALONE, Kind
from vrjax.norms.taps import Replay, Value

Loss = Callable[[PyTree, PyTree], tuple[Array, Any]]

_LEAST_WEIGHT = 2.0**-60  # of the largest: it adds nothing that rounding would keep, but has a cotangent to measure
_REFUSING = {"while", "custom_linear_solve"}  # JAX cannot always differentiate them in the inputs that a tap adds
_WRITES = {"swap", "addupdate", "new_ref"}


class Measured(NamedTuple):
    values: Array
    aux: PyTree
    gradient: PyTree
    norms: Array
    mixer: str | None = None  # the operation that made the norms take a backward pass each


def gradient_and_norms(
    loss: Loss,
    params: PyTree,
    examples: PyTree,
    weights: Array,
    *,
    batched: bool = False,
    are_positive: bool = True,
    unit: Array | int = 1,
) -> Measured:
    """The gradient of `sum(weights * losses)`, and the norm of each loss's own.

    Args:
        loss: From the params and one example, or all if `batched`, to its loss and any other outputs.
        params: A pytree of floating-point arrays.
        examples: Along the leading axis.
        weights: One for each example.
        batched: Whether the loss takes all the examples at once.
        are_positive: If the weights may be 0, the norms take a second backward pass, unless they go unused.
        unit: The weight of a loss in a backward pass that is for its norm alone. Float16 may need a scale.
    """
    if batched and len(weights) == 1:
        return _one_by_one(loss, params, examples, weights, batched, unit)
    try:
        tapped = _Tapped(loss, params, examples, weights, batched)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # outside jit, the loss may need concrete values
        return _one_by_one(loss, params, examples, weights, batched, unit)
    if tapped.mixer is None:
        with contextlib.suppress(*(TypeError, ValueError, NotImplementedError) if tapped.may_refuse else ()):
            return tapped.measure_at_any_weights(params, weights, are_positive, unit)
    found = _one_by_one(tapped.replayed, params, examples, weights, batched, unit)
    return found._replace(mixer=(tapped.mixer or tapped.may_refuse) if batched else None)


class _Tapped:
    def __init__(self, loss: Loss, params: PyTree, examples: PyTree, weights: Array, batched: bool) -> None:
        self.batched, self.alike = batched, varying.like(params, examples, weights)
        self.examples = self.alike(examples)
        given = self.examples if batched else jax.tree.map(lambda leaf: leaf[0], self.examples)
        trace = eqx.filter_make_jaxpr(lambda *inputs: trees.numbers_as_arrays(loss(*inputs)))
        traced, self.shapes, self.statics = trace(self.alike(params), given)
        own = Kind(axis=0 if batched else ALONE)
        kinds = [Kind(True)] * len(jax.tree.leaves(params)) + [own] * len(jax.tree.leaves(given))
        self.traced, self.graph = traced, flow.read(traced, kinds, len(weights) if batched else None, [own])
        last = self.graph.outputs[0].kind
        equations = list(fingerprint.operations(traced.jaxpr))
        hidden = (equation.primitive.name for equation in equations if _may_pass_values_aside(equation))
        self.mixer = min(hidden, default=last.mixer if last.is_trained else None)
        # A rule of the user's may clip its cotangent, and then a weight cannot be divided out.
        self.is_linear = all(map(has_linear_pullback, equations))
        doubtful = (x for x in equations if x.primitive.name in _REFUSING or not has_linear_pullback(x))
        self.may_refuse = next((equation.primitive.name for equation in doubtful), None)
        if not self.mixer:
            coverage.mark(self.graph)

    def replayed(self, params: PyTree, examples: PyTree) -> PyTree:
        """The loss, without calling it again: an Equinox state in its closure allows one use."""
        inputs = jax.tree.leaves(self.alike((params, examples)))
        return eqx.combine(self._unflattened(jaxpr_as_fun(self.traced)(*inputs)), self.statics)

    def measure_at_any_weights(self, params: PyTree, weights: Array, are_positive: bool, unit: Array | int) -> Measured:
        if are_positive and self.is_linear:
            least = jnp.maximum(_LEAST_WEIGHT * jnp.max(jnp.abs(weights)), _LEAST_WEIGHT**1.5)
            return self.measure(params, jnp.where(weights == 0, lax.stop_gradient(least), weights))
        return self.measure(params, weights)._replace(norms=self.measure(params, unit * jnp.ones_like(weights)).norms)

    def measure(self, params: PyTree, weights: Array) -> Measured:
        dtype = jax.eval_shape(trees.norm, params).dtype
        scale = self.alike(1 / jnp.where(weights == 0, 1, jnp.abs(lax.stop_gradient(weights))).astype(dtype))
        replay = Replay(0 * scale, scale)
        nodes = self.graph.inputs[: len(jax.tree.leaves(params))]
        shadows = [replay.new_shadow(node) if node.has_shadow else None for node in nodes]

        def run(params: PyTree, replay: Replay, shadows: list[PyTree], examples: PyTree) -> PyTree:
            inputs = [*map(Value, jax.tree.leaves(params), shadows), *map(Value, jax.tree.leaves(examples))]
            return self._unflattened([value.array for value in replay.run(self.graph, inputs)])

        def total(params: PyTree, squares: Array, shadows: list[PyTree]) -> tuple[Array, PyTree]:
            of_all = run if self.batched else jax.vmap(run, (None, 0, 0, 0))
            outputs = of_all(self.alike(params), Replay(squares, scale), shadows, self.examples)
            return jnp.sum(weights * outputs[0]), outputs

        (gradient, squares, parts), outputs = jax.grad(total, (0, 1, 2), has_aux=True)(params, replay.squares, shadows)
        for part in trees.widened(jax.tree.leaves(parts)):
            squares += jnp.sum(jnp.abs(trees.scale_rows(scale, part)).reshape(len(scale), -1) ** 2, axis=1)
        values, aux = eqx.combine(outputs, self.statics)
        return Measured(values, aux, gradient, jnp.sqrt(squares))

    def _unflattened(self, outputs: list[PyTree]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(jnp.asarray, outputs))  # literals too


def _may_pass_values_aside(equation: JaxprEqn) -> bool:
    """The graph cannot follow a value through a mutable array, or through the effects of an unknown operation."""
    name = equation.primitive.name
    return name in _WRITES or (bool(equation.effects) and name != "get" and not has_linear_pullback(equation))


def _one_by_one(
    loss: Loss, params: PyTree, examples: PyTree, weights: Array, batched: bool, unit: Array | int
) -> Measured:
    of_all = loss if batched else jax.vmap(loss, (None, 0))
    values, backward, aux = jax.vjp(lambda params: of_all(params, examples), params, has_aux=True)
    (gradient,) = backward(jnp.zeros_like(values) + weights.astype(values.dtype))

    def in_the_batch(place: Array) -> Array:
        return trees.norm(
            trees.widened(backward(jnp.zeros_like(values).at[place].set(jnp.asarray(unit, values.dtype))))
        )

    def alone(example: PyTree) -> Array:
        return trees.norm(trees.widened(jax.grad(lambda params: unit * loss(params, example)[0])(params)))

    norms = lax.map(in_the_batch, jnp.arange(len(values))) if batched else jax.vmap(alone)(examples)
    return Measured(values, aux, gradient, norms / unit)
