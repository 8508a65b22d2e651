"""For a loss of a whole batch: along which axes an operation keeps its slices apart. An unknown one has none."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.norms.graph import Kind, Node, Step

Match = dict[Any, int]  # from an input's axes to the outputs'

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor fma ge gt imag integer_pow
    is_finite le lgamma log log1p log2 logistic lt max min mul name ne neg not one_minus_square or pow pvary real
    reduce_precision rem reshard round rsqrt select_n sharding_constraint sign sin sinh sqrt square stop_gradient sub
    tan tanh xor""".split()  # noqa: SIM905
)
# The parameter that names the axes along which they work. The first kind removes those.
_REDUCING = dict.fromkeys(("reduce_" + what for what in ("sum", "max", "min", "prod", "and", "or")), "axes")
_REDUCING |= {"argmax": "axes", "argmin": "axes", "squeeze": "dimensions", "unstack": "axis"}
_KEEPING = dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "split", "top_k"), "axis")
_KEEPING |= {"concatenate": "dimension", "sort": "dimension", "rev": "dimensions"}


def matching_axes(step: Step, batch_size: int) -> list[Match]:
    if step.name == "reshape" and step.equation.params["dimensions"] is None:
        return [_reshape(step.inputs[0].aval.shape, step.equation.outvars[0].aval.shape, batch_size)]
    matches = _candidates(step, step.equation.params)
    matches += [{}] * (len(step.inputs) - len(matches))
    # An axis that is broadcast or cut short changes its length.
    return [
        {own: its for own, its in match.items() if node.aval.shape[own] == step.equation.outvars[0].aval.shape[its]}
        for node, match in zip(step.inputs, matches, strict=True)
    ]


def _candidates(step: Step, params: dict[str, Any]) -> list[Match]:
    name, ranks = step.name, [getattr(node.aval, "ndim", 0) for node in step.inputs]

    def kept(rank: int, others: Sequence[int] | np.ndarray | int = ()) -> Match:
        return {axis: axis for axis in range(rank) if axis not in np.atleast_1d(others)}

    if name in _ELEMENTWISE or name in ("slice", "dynamic_slice", "tile"):
        return [kept(rank) for rank in ranks]
    if name == "dynamic_update_slice":
        return [kept(ranks[0], np.flatnonzero(np.subtract(*(node.aval.shape for node in step.inputs[:2]))))] * 2
    if name in _KEEPING and _KEEPING[name] in params:
        return [kept(rank, params[_KEEPING[name]]) for rank in ranks]
    if name in _REDUCING:
        return [_numbered(kept(ranks[0], params[_REDUCING[name]]))]
    if name == "stack":
        return [{axis: axis + (axis >= params["axis"]) for axis in range(rank)} for rank in ranks]
    if name == "transpose":
        return [_numbered(params["permutation"])]
    if name == "broadcast_in_dim":
        return [dict(enumerate(params["broadcast_dimensions"]))]
    if name == "pad":
        return [{axis: axis for axis, amounts in enumerate(params["padding_config"]) if not any(amounts)}]
    if name in ("reduce_window_max", "reduce_window_min", "reduce_window_sum"):
        sides = zip(params["window_dimensions"], params["padding"], params["base_dilation"], strict=True)
        return [{axis: axis for axis, side in enumerate(sides) if side == (1, (0, 0), 1)}]
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        return [{params["dimension_numbers"].lhs_spec[0]: params["dimension_numbers"].out_spec[0]}]
    if name == "dot_general":
        summed, paired = params["dimension_numbers"]
        left, right = (list(kept(ranks[side], (*summed[side], *paired[side]))) for side in (0, 1))
        return [_numbered([*paired[0], *left]), _numbered(paired[1]) | _numbered(right, len(paired[1]) + len(left))]
    return _gather(step) if name == "gather" else []


def _numbered(axes: Iterable[int], first: int = 0) -> Match:
    return {axis: place for place, axis in enumerate(axes, first)}


def _reshape(before: tuple[int, ...], after: tuple[int, ...], batch_size: int) -> Match:
    """An axis may take in those that follow it, as when a batch of sequences is made one of tokens."""
    starts = {math.prod(after[:axis]): axis for axis, size in enumerate(after) if size % batch_size == 0}
    leading = {axis: math.prod(before[:axis]) for axis, size in enumerate(before) if size % batch_size == 0}
    return {axis: starts[size] for axis, size in leading.items() if size in starts}


def _gather(step: Step) -> list[Match]:
    (operand, indices), numbers = step.inputs, step.equation.params["dimension_numbers"]
    drawn = [axis for axis in range(step.equation.outvars[0].aval.ndim) if axis not in numbers.offset_dims]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    sliced = [axis for axis in range(operand.aval.ndim) if axis not in dropped]
    pairs = zip(sliced, numbers.offset_dims, strict=True)
    match: Match = {own: its for own, its in pairs if own not in numbers.start_index_map}
    for own, its in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        match[own] = drawn[its]
    for column, own in enumerate(numbers.start_index_map):  # as in logits[jnp.arange(size), labels]
        if own == operand.kind.axis and own in dropped and (its := _counting_axis(indices, column)) is not None:
            match[own] = drawn[its]
    return [match, dict(enumerate(drawn))]


def _counting_axis(indices: Node, column: int) -> int | None:
    """The axis along which this column of a gather's indices is 0, 1, 2, ..., if there is one."""
    joined = indices.source
    if (
        joined
        and joined.name == "concatenate"
        and [x.aval.shape[-1] for x in joined.inputs] == [1] * indices.aval.shape[-1]
    ):
        indices, column = joined.inputs[column], 0
    with jax.ensure_compile_time_eval():
        values = _constant(indices)
    if values is None:
        return None
    values = np.asarray(values)[..., column]
    return next((axis for axis, count in enumerate(np.indices(values.shape)) if (values == count).all()), None)


def _constant(node: Node) -> PyTree:
    """Its value, if that is known while tracing."""
    if node.source is None:
        return None if checks.is_traced(node.constant) else node.constant
    if node.source.name not in _ELEMENTWISE | {"iota", "broadcast_in_dim", "reshape"} or node.kind != Kind():
        return None
    inputs = list(map(_constant, node.source.inputs))
    return None if any(value is None for value in inputs) else node.source.apply(*inputs)[0]
