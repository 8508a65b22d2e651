"""A state as `equinox.tree_serialise_leaves` wrote it: arrays alone, with no word of the method that made them."""

import contextlib
import io
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from vrjax._compat import defaults, lbfgs
from vrjax.backends.runtime import cache
from vrjax.core.trees import PyTree
from vrjax.methods.lbfgs import QuasiNewtonState
from vrjax.methods.parts.base import Method, State
from vrjax.problems.base import Problem

MAGIC = b"\x93NUMPY"


def opened(content: bytes, problem: Problem, likeliest: Iterable[Method]) -> tuple[Method, State] | None:
    """The first default method whose state has these arrays' shapes and dtypes, and that state."""
    file, arrays = io.BytesIO(content), []
    while file.tell() < len(content):
        arrays.append(np.load(file))
    for method in (*likeliest, *defaults.every_default(problem)):
        for like in _layouts(problem, method):
            leaves, structure = jax.tree.flatten(like)
            if [(x.shape, x.dtype) for x in leaves] == [(x.shape, x.dtype) for x in arrays]:
                return method, lbfgs.migrated(problem, jax.tree.unflatten(structure, map(cache.asarray, arrays)))
    return None


def _layouts(problem: Problem, method: Method) -> Iterator[PyTree]:
    with contextlib.suppress(ValueError):  # it cannot take this problem, so it did not make the state
        method.check(problem)
        like = jax.eval_shape(lambda problem: method.init(problem, jax.random.key(0)), problem.as_shapes())
        yield like
        if isinstance(like, QuasiNewtonState):
            yield lbfgs.layout(problem, like)
