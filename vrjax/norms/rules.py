"""The squared norm of one example's gradient of a layer's weights, from its input and its output's cotangent."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.norms.graph import Step

Rule = Callable[[dict[str, Any], int, Sequence[Array], Array], Array]  # (params, the weights' place, inputs, cotangent)


def rule_for(step: Step, place: int) -> Rule | None:
    """For the input at this place."""
    if step.equation is None or any(jnp.iscomplexobj(node.aval) for node in (*step.inputs, *step.outputs)):
        return None
    params = step.equation.params
    if step.name == "conv_general_dilated":
        return _convolution if place == 1 and params["batch_group_count"] == 1 and params["padding"] else None
    if step.name == "gather":
        numbers = params["dimension_numbers"]
        picks_rows = all(params["slice_sizes"][axis] == 1 for axis in numbers.start_index_map)
        return _embedding if picks_rows and not numbers.operand_batching_dims else None
    return {"dot_general": _dense, "dynamic_slice": _one_slice}.get(step.name)


def _dense(params: dict[str, Any], place: int, inputs: Sequence[Array], cotangent: Array) -> Array:
    given, (summed, paired) = inputs[1 - place], (sides[1 - place] for sides in params["dimension_numbers"])
    free = [axis for axis in range(given.ndim) if axis not in (*summed, *paired)]
    rest = list(range(len(paired), cotangent.ndim))
    positions = rest[: len(free)] if place == 1 else rest[len(rest) - len(free) :]
    outputs = [axis for axis in rest if axis not in positions]
    given, cotangent = (
        _grouped(given, paired, free, summed),
        _grouped(cotangent, range(len(paired)), positions, outputs),
    )
    return _outer_products(given, cotangent, params["precision"])


def _convolution(params: dict[str, Any], place: int, inputs: Sequence[Array], cotangent: Array) -> Array:
    """A dense layer on the patches."""
    (image, kernel), groups = inputs, params["feature_group_count"]
    of_image, of_kernel, of_output = params["dimension_numbers"]
    image, cotangent = (
        jnp.transpose(array, (axes[0], *axes[2:], axes[1]))
        for array, axes in ((image, of_image), (cotangent, of_output))
    )
    margins = [(*sides, gap - 1) for sides, gap in zip(params["padding"], params["lhs_dilation"], strict=True)]
    image = lax.pad(image, jnp.zeros((), image.dtype), [(0, 0, 0), *margins, (0, 0, 0)])
    strides = np.array([1, *params["window_strides"], 1])
    reach = (np.array([*cotangent.shape[:-1], image.shape[-1]]) - 1) * strides + 1

    def by_group(array: Array) -> Array:
        return array.reshape(-1, groups, array.shape[-1] // groups).swapaxes(0, 1)

    starts = [
        gap * np.arange(kernel.shape[axis]) for axis, gap in zip(of_kernel[2:], params["rhs_dilation"], strict=True)
    ]

    def of_row(start: Array) -> Array:
        """All the patches at once would be many times as large as the image."""
        band = lax.dynamic_slice_in_dim(image, start, int(reach[1]), axis=1)
        corners = (np.array([0, 0, *others, 0]) for others in itertools.product(*starts[1:]))
        windows = [by_group(lax.slice(band, *(x.tolist() for x in (at, at + reach, strides)))) for at in corners]
        return _outer_products(jnp.concatenate(windows, axis=2), by_group(cotangent), params["precision"])

    return jnp.sum(lax.map(of_row, starts[0]))


def _embedding(params: dict[str, Any], place: int, inputs: Sequence[Array], cotangent: Array) -> Array:
    (table, indices), numbers = inputs, params["dimension_numbers"]
    positions = [axis for axis in range(cotangent.ndim) if axis not in numbers.offset_dims]
    cotangent, sizes = (
        _grouped(cotangent, positions, numbers.offset_dims),
        np.take(table.shape, numbers.start_index_map),
    )
    indices, sizes = indices.reshape(len(cotangent), -1).astype(int), sizes[None]
    if params["mode"] != lax.GatherScatterMode.CLIP:  # a row that is out of bounds gets no gradient
        cotangent = jnp.where(jnp.all((indices >= 0) & (indices < sizes), axis=1, keepdims=True), cotangent, 0)
    rows = jnp.ravel_multi_index(tuple(indices.T), sizes[0].tolist(), mode="clip")
    # Each row's cotangents are summed in the table, or else at the row's first position.
    room = min(math.prod(sizes[0]), len(rows))
    slots = rows if room == math.prod(sizes[0]) else jnp.argmax(rows[:, None] == rows[None, :], axis=1)
    return jnp.sum(jnp.zeros_like(cotangent[:room]).at[slots].add(cotangent) ** 2)


def _one_slice(params: dict[str, Any], place: int, inputs: Sequence[Array], cotangent: Array) -> Array:
    return jnp.sum(cotangent**2)


def _outer_products(inputs: Array, cotangents: Array, precision: Any) -> Array:
    """The sum over g of `|inputs[g].T @ cotangents[g]|^2`, in whichever way takes the fewest operations."""
    (_, positions, fan_in), fan_out = inputs.shape, cotangents.shape[2]
    inputs = inputs.astype(cotangents.dtype)
    precision = precision if isinstance(precision, tuple) else None  # an algorithm is tied to its dtypes
    if positions == 1:
        return jnp.sum(jnp.sum(inputs**2, axis=2) * jnp.sum(cotangents**2, axis=2))
    if positions * (fan_in + fan_out) >= fan_in * fan_out:
        return jnp.sum(jnp.einsum("gpi,gpo->gio", inputs, cotangents, precision=precision) ** 2)
    grams = [
        jnp.einsum("gpi,gqi->gpq", side, side, precision=precision) for side in map(_centred, (inputs, cotangents))
    ]
    return jnp.maximum(jnp.sum(grams[0] * grams[1]), 0)


def _centred(rows: Array) -> Array:
    """With the mean as one more row, which keeps the outer products' sum. Squared, rows that are alike would cancel."""
    mean = jnp.mean(rows, axis=1, keepdims=True)
    return jnp.concatenate([rows - mean, rows.shape[1] ** 0.5 * mean], axis=1)


def _grouped(array: Array, *groups: Any) -> Array:
    """With one axis for each group of axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return jnp.transpose(array, [axis for group in groups for axis in group]).reshape(sizes)
