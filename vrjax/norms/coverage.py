"""Finds the values that the gradient flows through, and the params whose norms need no per-example gradient."""

import itertools
from collections import defaultdict

import jax.numpy as jnp

from vrjax.norms.graph import Graph, Node, Step, scan_parts
from vrjax.norms.rules import rule_for

# They only move or pick entries, so they keep a gradient's norm.
_MOVING = {"reshape", "transpose", "squeeze", "rev", "copy", "name", "sharding_constraint", "slice", "split", "unstack"}

Uses = dict[Node, list[tuple[Step, int] | None]]  # None where it leaves its graph


def mark(graph: Graph) -> None:
    """The graph's first output is the loss."""
    uses: Uses = defaultdict(list)
    _mark_live(graph, graph.outputs[:1], uses)
    for param in graph.inputs:
        chain: list[Node] = []
        if param.kind.is_shared and _is_covered(param, uses, chain):
            for node in chain:
                node.is_covered = True


def _mark_live(graph: Graph, outputs: list[Node], uses: Uses) -> None:
    def use(node: Node, where: tuple[Step, int] | None) -> None:
        if node.kind.is_trained and not node.kind.mixer:  # the loss depends on none that is mixed
            node.is_live = True
            uses[node].append(where)

    for node in outputs:
        use(node, None)
    for step in reversed(graph.steps):
        if not any(node.is_live for node in step.outputs):
            continue
        if step.body is not None:
            carried = step.body.inputs[scan_parts(step.equation)[1]] if step.name == "scan" else []
            for node in (*carried, *step.outputs[: len(carried)]):
                node.is_live = node.kind.is_trained and not node.kind.mixer
            wanted = [inner for inner, outer in zip(step.body.outputs, step.outputs, strict=True) if outer.is_live]
            _mark_live(step.body, wanted, uses)
        for place, node in enumerate(step.inputs):
            if step.body is None or step.body.inputs[place].is_live:
                use(node, (step, place))


def _is_covered(node: Node, uses: Uses, chain: list[Node]) -> bool:
    """Whether each entry is used at most once, and then by an operation with a rule."""
    chain.append(node)
    found = [use for use in uses[node] if use is not None]
    if len(found) < len(uses[node]) or not jnp.issubdtype(node.aval.dtype, jnp.floating):
        return False
    if not all(_are_apart(first, second) for (first, _), (second, _) in itertools.combinations(found, 2)):
        return False
    for step, place in found:
        if step.body is not None:
            is_used_once = step.name != "scan" or place >= scan_parts(step.equation)[2].start
            is_covered = is_used_once and _is_covered(step.body.inputs[place], uses, chain)
        elif step.outputs[0].kind.is_shared:
            is_covered = _keeps_norms(step) and all(_is_covered(output, uses, chain) for output in step.outputs)
        else:
            is_covered = rule_for(step, place) is not None
        if not is_covered:
            return False
    return True


def _keeps_norms(step: Step) -> bool:
    is_same_size = step.inputs[0].aval.size == step.outputs[0].aval.size
    return step.name in _MOVING or (step.name in ("broadcast_in_dim", "convert_element_type") and is_same_size)


def _are_apart(first: Step, second: Step) -> bool:
    if {first.name, second.name} != {"slice"}:
        return False
    bounds = (step.equation.params[name] for step in (first, second) for name in ("start_indices", "limit_indices"))
    return any(end <= its_start or its_end <= start for start, end, its_start, its_end in zip(*bounds, strict=True))
