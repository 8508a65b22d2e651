"""Replays a loss with taps, which change no value and no gradient, but report each example's part in the backward pass.

A tap's report is the cotangent of a *sink*, an input that is otherwise unused. So JAX adds the reports up, through
loops and checkpoints too. Covered weights share one sink, for their squared norms. Any other shared value has a
*shadow*: a sink of its own shape, for each example's gradient of it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.norms.graph import Graph, Node, Step, scan_parts
from vrjax.norms.rules import rule_for


class Value(NamedTuple):
    array: PyTree
    shadow: Array | None = None


class Replay(NamedTuple):
    """Its arrays, and the shadows, lead with an axis of examples in a loss of a batch, and lack it under `vmap`."""

    squares: Array  # the sink
    scale: Array  # undoes the example's weight

    def run(self, graph: Graph, inputs: Sequence[Value]) -> list[Value]:
        values = dict(zip(graph.inputs, inputs, strict=True))

        def read(node: Node) -> Value:
            return values[node] if node.constant is None else Value(node.constant)

        for step in graph.steps:
            values.update(zip(step.outputs, self._take(step, list(map(read, step.inputs))), strict=True))
        return list(map(read, graph.outputs))

    def new_shadow(self, node: Node) -> Array:
        """Made from `scale`, so that it is mapped and sharded as the examples are."""
        zeros = jnp.expand_dims(0 * self.scale, range(self.scale.ndim, self.scale.ndim + node.aval.ndim))
        return jnp.broadcast_to(zeros.astype(node.aval.dtype), (*self.scale.shape, *node.aval.shape))

    def _take(self, step: Step, inputs: list[Value]) -> list[Value]:
        live = [place for place, node in enumerate(step.outputs) if node.is_live]
        if live and step.body is not None:
            return (self._scan if step.name == "scan" else self._checkpoint)(step, step.body, inputs)
        outputs = [Value(array) for array in step.apply(*(value.array for value in inputs))]
        shared = [place for place, node in enumerate(step.inputs) if node.kind.is_shared]
        if not live or not shared or step.outputs[live[0]].is_covered:
            return outputs
        sinks = [self.squares if step.inputs[place].is_covered else inputs[place].shadow for place in shared]
        saved = [_typed(node, value.array) for node, value in zip(step.inputs, inputs, strict=True)]
        report = partial(_report_of_batch if self.scale.ndim else _report, step, shared, live)
        if step.outputs[live[0]].kind.is_shared:
            tapped = _tap(report, [self.new_shadow(step.outputs[place]) for place in live], sinks, saved, self.scale)
            for place, shadow in zip(live, tapped, strict=True):
                outputs[place] = Value(outputs[place].array, shadow)
        else:
            tapped = _tap(report, [outputs[place].array for place in live], sinks, saved, self.scale)
            for place, array in zip(live, tapped, strict=True):
                outputs[place] = Value(array)
        return outputs

    def _checkpoint(self, step: Step, body: Graph, inputs: list[Value]) -> list[Value]:
        params = step.equation.params
        prevents = params["prevent_cse"] if isinstance(params["prevent_cse"], bool) else any(params["prevent_cse"])
        replay = jax.checkpoint(
            lambda own, inputs: own.run(body, inputs), prevent_cse=prevents, policy=params["policy"]
        )
        return replay(self, self._fitted(body.inputs, inputs))

    def _scan(self, step: Step, body: Graph, inputs: list[Value]) -> list[Value]:
        constant, carried, scanned = scan_parts(step.equation)
        count = carried.stop - carried.start

        def leading_step(value: Value) -> Value:
            """Between the examples leading a shadow, and the steps."""
            return value if value.shadow is None else Value(value.array, value.shadow.swapaxes(0, self.scale.ndim))

        def turn(carry: list[Value], own: list[Value]) -> tuple[list[Value], list[Value]]:
            outputs = self.run(body, [*inputs[constant], *carry, *own])
            return self._fitted(body.inputs[carried], outputs[:count]), self._fitted(
                body.outputs[count:], outputs[count:]
            )

        options = {name: step.equation.params[name] for name in ("length", "reverse", "unroll")}
        start, each = self._fitted(body.inputs[carried], inputs[carried]), list(map(leading_step, inputs[scanned]))
        last, stacked = lax.scan(turn, start, each, **options)
        return [*last, *map(leading_step, stacked)]

    def _fitted(self, nodes: Sequence[Node], values: Sequence[Value]) -> list[Value]:
        """With a shadow where the node has one, and nowhere else."""
        return [
            Value(
                _typed(node, array), (self.new_shadow(node) if shadow is None else shadow) if node.has_shadow else None
            )
            for node, (array, shadow) in zip(nodes, values, strict=True)
        ]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tap(
    report: Callable[..., list[Array]], arrays: list[Array], sinks: PyTree, saved: PyTree, scale: Array
) -> list[Array]:
    # Under vmap, an array that was the same for all examples would get only the sum of their cotangents.
    return arrays if scale.ndim else [lax.select(scale > 0, array, array) for array in arrays]


def _tap_forward(
    report: PyTree, arrays: list[Array], sinks: PyTree, saved: PyTree, scale: Array
) -> tuple[list[Array], PyTree]:
    return _tap.fun(report, arrays, sinks, saved, scale), (saved, scale)


def _tap_backward(report: Callable[..., list[Array]], kept: PyTree, cotangents: list[Array]) -> PyTree:
    return cotangents, report(*kept, cotangents), None, None


_tap.defvjp(_tap_forward, _tap_backward)


def _report(
    step: Step, shared: list[int], live: list[int], inputs: list[Array], scale: Array, cotangents: list[Array]
) -> list[Array]:
    """For one example: the cotangent of each shared input's sink."""

    def of_input(place: int) -> Array:
        def outputs(array: Array) -> list[Array]:
            found = step.apply(*inputs[:place], array, *inputs[place + 1 :])
            return [found[place] for place in live]

        if step.inputs[place].is_covered and (rule := rule_for(step, place)):
            cotangent = trees.scale(scale, trees.widened(cotangents[0]))
            return rule(step.equation.params, place, inputs, cotangent).astype(scale.dtype)
        return jax.vjp(outputs, inputs[place])[1](cotangents)[0]

    return list(map(of_input, shared))


def _report_of_batch(
    step: Step, shared: list[int], live: list[int], inputs: list[Array], scale: Array, cotangents: list[Array]
) -> list[Array]:
    report, size, axis = partial(_report, step, shared, live), len(scale), step.outputs[live[0]].kind.axis

    def by_example(array: Array, axis: int | None) -> Array:
        return array if axis is None else array.reshape(*array.shape[:axis], size, -1, *array.shape[axis + 1 :])

    if axis is None:
        return jax.vmap(report, (None, 0, 0))(inputs, scale, cotangents)
    if step.equation is None:
        (whole,) = cotangents
        owners = lax.broadcasted_iota(int, whole.shape, axis) // (whole.shape[axis] // size)
        return [jax.vmap(lambda example: jnp.where(owners == example, whole, 0))(jnp.arange(size))]
    inputs, cotangents = list(map(by_example, inputs, step.axes)), [by_example(array, axis) for array in cotangents]
    return jax.vmap(report, (step.axes, 0, axis))(inputs, scale, cotangents)


def _typed(node: Node, array: PyTree) -> PyTree:
    """A literal may be a Python number, whose dtype the next transformation would choose anew."""
    return jnp.asarray(array, node.aval.dtype) if isinstance(array, int | float | complex) else array
