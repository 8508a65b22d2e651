"""What a checkpoint folder records of its sweep, so that it never hands its results to another.

The data is known by sums over its columns, and with the loss by the terms' values, to rounding. A method or a loss of
the user's is also known by its trace. That changes with the libraries too, so after an upgrade it is not compared.
"""

import functools
import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from vrjax.backends.runtime import cache
from vrjax.backends.runtime.devices import to_host
from vrjax.backends.runtime.program import Program
from vrjax.core import trees
from vrjax.core.modules import changed
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.driver.job import Job
from vrjax.methods.parts.base import Method, has_own_code
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import DenseRows, Rows
from vrjax.sweeps import grid
from vrjax.sweeps.starts import Starts

_PARTS, _TERMS_AT_ONCE = 1024, 256  # of the data, each with a sum of its own
_OPTIONS_IN_A_TRACE = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
_CODE, _METRIC, _LIBRARIES, _GRADIENT = "method's code", "metric's code or data", "libraries", "loss's gradient"
_LOSS, _COLUMNS = "loss's code or constants", "data, in some column,"
_TRACES = _CODE, _METRIC, _LOSS
OPTIONS = "methods", "points", "folds", "halving", "keep_states"  # None where they are not used


def identify(jobs: dict[str, Job], starts: Starts, **others: Any) -> dict[str, Any]:
    """What a sweep's results depend on. `jobs` has one for each of its methods, and for each choice of their parts."""
    job, *_ = jobs.values()
    problem, start = job.problem, job.problem.initial_params(starts.first)
    moved = jax.tree.map(lambda x: x + jnp.cos(jnp.arange(x.size).reshape(x.shape)).astype(x.dtype) / 8, start)
    data = [to_host(_losses(problem, point)).astype(float).tolist() for point in (start, moved)]
    data += [starts.sizes] if starts.sizes else []
    identity = {"n": problem.n, "dtype": str(problem.dtype), "data or start": data, "tol": job.tol, **others}
    identity["trace"] = job.trace_length > 0 if job.metric is None else _metric_at(job, moved)
    identity["data or loss"] = _sums_of_parts(to_host(_values(problem, moved)))
    for label, own in jobs.items():
        identity |= {f"{name} for {label}" if label else name: x for name, x in _of_method(own, start).items()}
    identity |= _of_problem(problem, moved) | {"seeds' starts": _sums_of_arrays(starts.by_seed)}
    if job.metric is not None:  # an error rate may well have one value on two sets of rows
        identity[_METRIC] = _of_program(job.metric)
    if any(name.startswith(_TRACES) for name in identity):
        identity[_LIBRARIES] = _digest_of_libraries(job)
    return identity


def _of_problem(problem: Problem, point: PyTree) -> dict[str, Any]:
    """What the terms' values at one point may not show, as when they overflow there or a `stop_gradient` is added."""
    found: dict[str, list] = {
        "weight for each leaf": [None if own is None else _sums_of_arrays(own) for own in problem.shares]
    }
    found["linear term"] = _sums_of_arrays(problem.tilt)
    if isinstance(problem, LinearProblem):
        found["loss's setting"] = _sums_of_arrays(problem.loss)
        found[_COLUMNS] = list(map(_by_column, _columns_of_linear(problem)))
    if not isinstance(problem, FiniteSum):
        return found
    found[_COLUMNS] = list(map(_by_column, _columns_of_sum(problem.data)))
    # As one vector, since a leaf's gradient may be rounding alone.
    gradient = cache.jit(type(problem).mean_loss_and_gradient)(problem, point)[1]
    gradient = np.concatenate([to_host(leaf).astype(float).ravel() for leaf in jax.tree.leaves(gradient)])
    found |= {"smoothness": _sums_of_arrays(problem.given_smoothness), _GRADIENT: _sums_of_arrays(gradient)}
    found[_LOSS] = [*_of_program(problem.loss.program), _sums_of_arrays((problem.loss.function, problem.untrained))]
    return found


def _of_program(program: Program) -> list[object]:
    return [replace(program, constants=[]).digest, _sums_of_arrays(program.constants)]


def _moments(rows: Rows, dtype: DTypeLike) -> jax.Array:
    """A positive number for each column, in its own scale, that changes with its entries' signs and order."""
    (n, d), even = rows.shape, jnp.full(rows.shape[0], 1 / rows.shape[0], dtype)
    sizes = jnp.sqrt(rows.scatter(even, jnp.zeros(d, dtype)))
    return rows.scatter(even * (1.5 + jnp.sin(jnp.arange(n, dtype=dtype))), -sizes)


@cache.jit
def _columns_of_linear(problem: LinearProblem) -> list[jax.Array]:
    terms = problem.terms()
    return [_moments(problem.rows, problem.dtype), *_columns_of_sum((terms.targets, terms.weights))]


@cache.jit
def _columns_of_sum(data: PyTree) -> list[jax.Array]:
    leaves = (trees.as_numbers(x) for x in jax.tree.leaves(data) if x.size)
    matrices = (x.reshape(len(x), -1).astype(jnp.promote_types(x.dtype, jnp.float32)) for x in leaves)
    return [_moments(DenseRows(matrix), matrix.dtype) for matrix in matrices]


def _by_column(moments: jax.Array) -> list[float]:
    parts = np.array_split(to_host(moments).astype(float), min(len(moments), _PARTS))
    return [float(part.sum()) for part in parts]


def _sums_of_arrays(tree: PyTree, parts: int = 16) -> list[Any]:
    arrays = (to_host(trees.as_numbers(x)) for x in jax.tree.leaves(tree))
    return [_sums_of_parts(np.real(array).astype(float).ravel(), parts) for array in arrays if array.size]


def _of_method(job: Job, start: PyTree) -> dict[str, Any]:
    problem, identity = job.problem, dict[str, Any]()
    if is_opaque := job.method.traits.hides_settings or has_own_code(job.method):
        name = "optimiser" if job.method.traits.hides_settings else "method's first steps"
        identity[name] = to_host(_losses(problem, _stepped(job, start))).astype(float).tolist()
    settings: dict[str, object] = {"l1": problem.l1, "l2": problem.l2, "method": job.method, "penalty": problem.penalty}
    for name, module in list(settings.items()):
        if isinstance(module, eqx.Module):
            settings |= {".".join(path): value for path, _, value in grid.fields(module, (name,))}
    identity |= {name: _summary(value) for name, value in settings.items()}
    if is_opaque or any(isinstance(value, Schedule) for value in settings.values()):
        identity[_CODE] = _digest_of_steps(job, start)
    return identity


def first_difference(stored: dict[str, Any], present: dict[str, Any]) -> str | None:
    """An earlier release recorded less, and only what it recorded is compared."""
    skipped = (_LIBRARIES,) if stored.get(_LIBRARIES) == present.get(_LIBRARIES) else (_LIBRARIES, *_TRACES)
    tolerances = {"data or loss": 1e-9 if present["dtype"] == "float64" else 1e-5, _GRADIENT: 1e-3}
    tolerances[_COLUMNS] = 1e-6 if present["dtype"] == "float64" else 1e-4  # long sums, perhaps of narrower data
    stored = dict.fromkeys(OPTIONS) | stored
    names = [name for name in stored if not name.startswith(skipped)]
    return next((x for x in names if not _is_same(stored[x], present.get(x), tolerances.get(x, 1e-6))), None)


def _digest_of_steps(job: Job, params: PyTree) -> str:
    def stepped(problem: Problem, method: Method, params: PyTree) -> PyTree:
        state = method.step(problem, method.init(problem, jax.random.key(0), params))[0]
        return state, method.solution(problem, state)

    return Program.of(stepped, job.problem, job.method, params).digest


def _digest_of_libraries(job: Job) -> str:
    """And of all else that shapes a trace, such as how the data is stored."""
    # A loss with one more constant is another loss, and must not pass for an upgrade.
    stored = changed(job.problem, loss=None) if isinstance(job.problem, FiniteSum) else job.problem
    shapes = [(type(leaf).__name__, np.shape(leaf)) for leaf in jax.tree.leaves(stored)]
    settings = [repr(jax.config.values.get(f"jax_{name}")) for name in _OPTIONS_IN_A_TRACE]
    described = jax.__version__, optax.__version__, eqx.__version__, jax.default_backend(), settings, shapes
    return hashlib.sha256(repr((described, _digest_of_source())).encode()).hexdigest()


@functools.cache
def _digest_of_source() -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))).digest()


@cache.jit
def _values(problem: Problem, params: PyTree) -> jax.Array:
    size = min(_TERMS_AT_ONCE, problem.n)
    blocks = jnp.minimum(jnp.arange(-(-problem.n // size) * size, dtype=jnp.int32), problem.n - 1).reshape(-1, size)
    return jax.lax.map(lambda indices: problem.terms(indices).values(params), blocks).ravel()[: problem.n]


def _sums_of_parts(values: np.ndarray, parts: int = _PARTS) -> list[float]:
    """Uneven weights tell one order of the rows from another. The shift keeps a sum from cancelling to its rounding."""
    sizes, is_finite = np.abs(values.astype(float)), np.isfinite(values)
    weighted = (1.5 + np.sin(np.arange(len(values)))) * (
        values + 2 * sizes + np.sum(sizes, where=is_finite) / max(is_finite.sum(), 1)
    )
    return [float(part.sum()) for part in np.array_split(weighted, min(len(values), parts))]


@cache.jit
def _losses(problem: Problem, params: PyTree) -> jax.Array:
    """The mean loss, and those of a few terms, which tell one order of the rows from another."""
    some = problem.terms(jnp.asarray(np.linspace(0, problem.n - 1, 16), jnp.int32))
    return jnp.append(some.values(params), problem.mean_loss(params))


def _metric_at(job: Job, params: PyTree) -> list[Any]:
    assert job.metric is not None
    found = jax.tree.leaves_with_path(job.metric(job.problem.untrained, params))
    return [[jax.tree_util.keystr(path), float(value)] for path, value in found]


@cache.jit
def _stepped(job: Job, params: PyTree) -> PyTree:
    state = job.method.init(job.problem, jax.random.key(0), params)
    return jax.lax.fori_loop(0, 3, lambda _, state: job.method.step(job.problem, state)[0], state).params


def _summary(value: object) -> PyTree:
    if isinstance(value, Schedule):
        return [float(value.function(jnp.int32(10**power))) for power in range(8)]
    if eqx.is_array(value):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    return value if isinstance(value, bool | int | float | str | None) else type(value).__name__


def _is_same(a: Any, b: Any, tolerance: float) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_is_same(x, y, tolerance) for x, y in zip(a, b, strict=True))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=tolerance) or (math.isnan(a) and math.isnan(b))
    return a == b
