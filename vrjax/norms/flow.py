"""Follows the params and the examples through a jaxpr."""

from collections.abc import Sequence

import jax.numpy as jnp

from vrjax.backends.runtime.jaxprs import Atom, ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives
from vrjax.norms.axes import matching_axes
from vrjax.norms.graph import ALONE, Graph, Kind, Node, Step, scan_parts


def read(jaxpr: ClosedJaxpr, kinds: Sequence[Kind], batch_size: int | None, wanted: Sequence[Kind] = ()) -> Graph:
    """`batch_size` is None for a loss of one example. The first outputs are made each example's own if `wanted` are."""
    reader = _Reader(batch_size)
    inputs = [Node(variable.aval, kind) for variable, kind in zip(jaxpr.invars, kinds, strict=True)]
    outputs = reader.inline(jaxpr, inputs)
    outputs[: len(wanted)] = map(reader.owned, outputs, (kind.axis for kind in wanted))
    return Graph(inputs, reader.steps, outputs)


class _Reader:
    def __init__(self, batch_size: int | None) -> None:
        self.batch_size = batch_size
        self.steps: list[Step] = []

    def inline(self, jaxpr: Jaxpr | ClosedJaxpr, inputs: list[Node]) -> list[Node]:
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
            nodes[variable] = Node(variable.aval, constant=constant)

        def node(atom: Atom) -> Node:
            return Node(atom.aval, constant=atom.val) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            nodes.update(zip(equation.outvars, self._visit(equation, list(map(node, equation.invars))), strict=True))
        return list(map(node, jaxpr.outvars))

    def owned(self, node: Node, axis: int | None) -> Node:
        if axis is None or not node.kind.is_shared:
            return node
        self.steps.append(Step(None, [node], [Node(node.aval, Kind(True, axis))]))
        return self.steps[-1].outputs[0]

    def _visit(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        step, kinds = Step(equation, inputs), [node.kind for node in inputs]
        has_examples = any(kind.axis is not None for kind in kinds)
        looks_inside = self.batch_size is not None or any(kind.is_shared for kind in kinds)
        if looks_inside and equation.primitive is primitives.jit_p:
            return self.inline(equation.params["jaxpr"], inputs)
        if looks_inside and has_examples and equation.primitive is primitives.scan_p:
            found = self._scan(step)
        elif looks_inside and has_examples and equation.primitive is primitives.remat_p:
            step.body = read(equation.params["jaxpr"], kinds, self.batch_size)
            found = [node.kind for node in step.body.outputs]
        elif self.batch_size is None or not has_examples:
            found = [_joined(kinds, step.name)] * len(equation.outvars)
        elif equation.primitive is primitives.custom_jvp_call_p and not any(kind.is_shared for kind in kinds):
            found = self._custom_rule(step)
        else:
            found = [self._in_a_batch(step, self.batch_size)] * len(equation.outvars)
        for variable, kind in zip(equation.outvars, found, strict=True):
            is_smooth = step.name != "stop_gradient" and jnp.issubdtype(
                getattr(variable.aval, "dtype", int), jnp.inexact
            )
            step.outputs.append(
                Node(variable.aval, kind._replace(is_trained=kind.is_trained and is_smooth), None, step)
            )
        self.steps.append(step)
        return step.outputs

    def _in_a_batch(self, step: Step, batch_size: int) -> Kind:
        matches = matching_axes(step, batch_size)
        moved = [
            kind if kind.axis is None else Kind(kind.is_trained, axis, step.name if axis is None else None)
            for node, match in zip(step.inputs, matches, strict=True)
            for kind, axis in [(node.kind, match.get(node.kind.axis))]
        ]
        kind = _joined(moved, step.name)
        step.axes = [next((own for own, its in match.items() if its == kind.axis), None) for match in matches]
        step.inputs = list(map(self.owned, step.inputs, step.axes))
        return kind

    def _custom_rule(self, step: Step) -> list[Kind]:
        """A custom JVP keeps the examples apart if its function does. A custom VJP may clip a whole batch."""
        kinds = [node.kind for node in step.inputs]
        body = read(step.equation.params["call_jaxpr"], kinds, self.batch_size)
        is_trained = any(kind.is_trained for kind in kinds)
        mixer = next((kind.mixer for kind in kinds if kind.is_trained and kind.mixer), None)
        return [
            Kind(is_trained, None, mixer or node.kind.mixer or step.name)
            if mixer or node.kind.axis is None
            else Kind(is_trained, node.kind.axis)
            for node in body.outputs
        ]

    def _scan(self, step: Step) -> list[Kind]:
        jaxpr, (_, carried, scanned) = step.equation.params["jaxpr"], scan_parts(step.equation)
        kinds = [node.kind for node in step.inputs]
        kinds[scanned] = (_shifted(kind, -1) for kind in kinds[scanned])
        while True:
            step.body = read(jaxpr, kinds, self.batch_size, kinds[carried])
            found = [node.kind for node in step.body.outputs]
            settled = [_carried(before, after) for before, after in zip(kinds[carried], found, strict=False)]
            if settled == kinds[carried]:
                break
            kinds[carried] = settled
        step.inputs[carried] = map(self.owned, step.inputs[carried], (kind.axis for kind in settled))
        return settled + [_shifted(kind, 1) for kind in found[len(settled) :]]


def _joined(kinds: Sequence[Kind], name: str) -> Kind:
    """No gradient flows through what is not trained, so that may mix the examples as it likes."""
    is_trained = any(kind.is_trained for kind in kinds)
    deciding = [kind for kind in kinds if kind.is_trained and not kind.is_shared]
    deciding = deciding or [kind for kind in kinds if kind.axis is not None] or [kind for kind in kinds if kind.mixer]
    axes = {kind.axis for kind in deciding}
    mixer = next((kind.mixer for kind in deciding if kind.mixer), name if len(axes) > 1 else None)
    return Kind(is_trained, None if mixer else next(iter(axes), None), mixer)


def _carried(before: Kind, after: Kind) -> Kind:
    """Like `_joined`, but it never forgets, so that a loop's kinds settle."""
    is_trained, axes = before.is_trained or after.is_trained, {before.axis, after.axis} - {None}
    mixer = before.mixer or after.mixer or ("scan" if len(axes) > 1 else None)
    return Kind(is_trained, None if mixer else next(iter(axes), None), mixer)


def _shifted(kind: Kind, by: int) -> Kind:
    if kind.axis is None or kind.axis == ALONE:
        return kind
    return kind._replace(axis=kind.axis + by) if kind.axis + by >= 0 else Kind(kind.is_trained, None, "scan")
