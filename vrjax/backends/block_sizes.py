"""How many rows a block has. That follows from the loss's trace, and on a chip is one of three sizes."""

import math
from typing import Any

import jax
from jax.extend import core

from vrjax.core import platform
from vrjax.problems.finite_sum import FiniteSum

_WORK_A_BLOCK, _WORK_A_PARAMETER = 2**20, 32  # in numbers; enough to outweigh a call, and the gradient's copy
_FEWEST_ROWS, _MOST_ROWS = 32, 2**12
_WORK_AN_OPERATION = 2**11  # with less, a long loss spends its time starting them
_TURNS_OF_A_LOOP = 64  # a guess, where their number is not known


def block_sizes(problem: FiniteSum) -> tuple[int, int]:
    """For a gradient; and for the Hessian's products, whose many intermediate values should stay in the cache."""
    sizes = _sizes(problem, 1)
    if not platform.is_accelerator(problem) or problem.n <= sizes[0]:
        return sizes
    # A chip needs far larger blocks, but small data would leave those nearly all padding.
    return _sizes(problem, 8 if problem.n <= 8 * sizes[0] else 64)


def _sizes(problem: FiniteSum, scale: int) -> tuple[int, int]:
    jaxpr = problem.loss.program.code.jaxpr
    work, of_row = 1, set(jaxpr.invars[-len(jax.tree.leaves(problem.data)) :])
    for equation in jaxpr.eqns:
        if any(not isinstance(atom, core.Literal) and atom in of_row for atom in equation.invars):
            of_row.update(equation.outvars)
            work += _work(equation)
    whole = work + problem.numbers_per_term
    least = _WORK_AN_OPERATION * problem.loss.program.code.length // whole
    # A call returns a gradient's worth of numbers for each direction, so many params make it dearer.
    for_copy = min(_WORK_A_PARAMETER * problem.size, _WORK_A_BLOCK // 4)
    rows = scale * min(max((_WORK_A_BLOCK + for_copy) // whole, least), _MOST_ROWS)
    rows = _power_of_two(max(rows, _WORK_A_PARAMETER * problem.size // max(whole, 64), _FEWEST_ROWS))
    for_directions = max(scale * (_WORK_A_BLOCK // 8 + for_copy) // work, rows // 4, _FEWEST_ROWS)
    return rows, _power_of_two(min(for_directions, rows))


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


def _work(equation: Any) -> int:
    """About the numbers that it computes. A product's arithmetic is far cheaper than that of single entries."""
    outputs = sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
    if equation.primitive.name == "dot_general":
        shape, axes = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        return outputs * (1 + math.prod(shape[axis] for axis in axes) // 32)
    turns = _TURNS_OF_A_LOOP if equation.primitive.name == "while" else equation.params.get("length", 1)
    return outputs + turns * sum(_work(step) for inner in core.jaxprs_in_params(equation.params) for step in inner.eqns)
