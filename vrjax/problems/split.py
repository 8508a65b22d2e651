"""A problem whose rows are split over devices. It has the same terms, so every method makes the same iterates."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.backends.runtime import meshes, modes
from vrjax.backends.runtime.devices import Devices
from vrjax.core import checks
from vrjax.core.modules import recast
from vrjax.core.types import NumpyOrJax
from vrjax.problems import reader
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum, SplitFiniteSum
from vrjax.problems.linear import LinearProblem, SplitLinearProblem
from vrjax.problems.rows import CsrRows, DenseRows, Rows
from vrjax.problems.split_rows import SplitRows


def gathered(problem: Problem) -> Problem:
    """On one device, if it was made from split arrays that this process holds all of. Any other is left as it is."""
    if (
        not isinstance(problem, Problem)
        or problem.given_mesh is None
        or jax.process_count() > 1
        or checks.is_traced(problem)
    ):
        return problem
    whole = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)) if isinstance(leaf, jax.Array) else leaf, problem)
    if isinstance(whole, SplitFiniteSum):
        return recast(whole, FiniteSum)
    return recast(whole, LinearProblem, rows=whole.rows.parts)


@modes.lenient()
@meshes.unset()
def shard_rows(problem: Problem, mesh: jax.sharding.Mesh) -> Problem:
    """The same problem, with its rows split over all the devices of a mesh.

    A gradient table is split in the same way, and the params are on every device. With several processes, each
    must make this call, and the later ones, with the same arguments.

    Args:
        problem: From `linear_problem` or `finite_sum`. The devices need not divide its rows evenly.
        mesh: Such as `jax.make_mesh((jax.device_count(),), ("rows",))`.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> print(vr.solve(vr.shard_rows(problem, mesh)).params.coef.round(1))
        [2.5]
    """
    given = getattr(problem, "given_mesh", None)
    if given is not None and problem.devices == replace(Devices.of(mesh), given=given):
        return problem
    problem = gathered(problem)
    if getattr(problem, "is_streamed", False):
        reader.refuse("shard_rows")
    if type(problem) not in (LinearProblem, FiniteSum):
        raise TypeError(f"problem must come straight from linear_problem or finite_sum, got {type(problem).__name__}.")
    if checks.is_traced(problem):
        raise TypeError("shard_rows moves the data between devices, so call it outside jit and pass the problem in.")
    devices, n = Devices.of(mesh), problem.n
    if devices.count > n:
        raise ValueError(f"The mesh {dict(mesh.shape)} has {devices.count} devices, more than the {n} rows.")
    share = -(-n // devices.count)

    def filled(array: NumpyOrJax) -> np.ndarray:
        array = np.asarray(array)
        return np.concatenate([array, np.repeat(array[:1], share * devices.count - n, axis=0)])

    if isinstance(problem, FiniteSum):
        data, rest = devices.place(jax.tree.map(filled, problem.data)), devices.copy_to_all(replace(problem, data=None))
        return recast(rest, SplitFiniteSum, data=data, over=devices, length=n)
    assert isinstance(problem, LinearProblem)
    columns = {name: getattr(problem, name) for name in ("targets", "weights", "squared_norms")}
    rows = SplitRows(devices.place(_parts(problem.rows, devices.count, share)), devices, *problem.rows.shape)
    rest = devices.copy_to_all({"loss": problem.loss, "penalty": problem.penalty})
    return recast(problem, SplitLinearProblem, rows=rows, **rest, **devices.place(jax.tree.map(filled, columns)))


def _parts(rows: Any, count: int, share: int) -> Rows:
    missing = count * share - rows.shape[0]
    if isinstance(rows, DenseRows):
        return DenseRows(np.pad(rows.values, ((0, missing), (0, 0))).reshape(count, share, -1))  # type: ignore[arg-type]
    offsets = np.pad(rows.offsets, (0, missing), mode="edge")
    starts, ends = offsets[:-1:share], offsets[share::share]
    size = max(int((ends - starts).max()), 1)
    values, columns = (
        np.stack([np.pad(array[start:end], (0, size - (end - start))) for start, end in zip(starts, ends, strict=True)])
        for array in (np.asarray(rows.values), np.asarray(rows.columns))
    )
    own_offsets = np.stack([offsets[k * share : (k + 1) * share + 1] - starts[k] for k in range(count)])
    return CsrRows(values, columns, own_offsets, rows.num_columns, rows.width)  # type: ignore[arg-type]
