"""The state of a300ab9's L-BFGS. A run goes on from its params and its clock, and learns the curvature again."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from vrjax.core.trees import PyTree
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.methods.lbfgs import Lbfgs, QuasiNewtonState
from vrjax.methods.parts.descent import DescentState
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem


class Memory(NamedTuple):
    moves: Array
    changes: Array
    newest: Array


class LbfgsState(DescentState):
    curvature: tuple[Preconditioner, Inverse]
    memory: Memory
    trial: Array
    moves_made: Array
    renewal: Array
    failures: Array


def layout(problem: Problem, present: QuasiNewtonState) -> LbfgsState:
    """Its shapes, from those of the present state."""

    def floats(*shape: int) -> PyTree:
        return jax.ShapeDtypeStruct(shape, problem.dtype)

    size, count = problem.size, present.moves_made
    is_centred = size > 256 and isinstance(problem, LinearProblem)
    blocks, rank = (problem.scores_per_term, 1) if is_centred else (1, size if size <= 256 else 20)
    factor = floats(blocks, size // blocks, rank)
    inverse = Inverse(floats(blocks, size // blocks), None if size <= 256 else factor, floats(blocks, rank, rank))
    rest = (Preconditioner(floats(size), factor), inverse), Memory(floats(16, size), floats(16, size), count), floats()
    return LbfgsState(present.params, present.clock, present.loss, present.gradient, *rest, count, count, count)


def migrated(problem: Problem, state: PyTree) -> PyTree:
    """Any other state is left as it is."""
    if not isinstance(state, LbfgsState):
        return state
    return replace(Lbfgs().init(problem, np.zeros(2, np.uint32), state.params), clock=state.clock)  # type: ignore[arg-type]
