"""`save` and `load`: a result in a file that later releases can open.

The file is NumPy's .npz. It has the arrays by their paths in the result, and a JSON record with the format's version
and the method. It holds no code, and opening it runs none.
"""

import dataclasses
import io
import json
import os
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from vrjax._compat import bare_states
from vrjax._compat.defaults import choose_by_shape
from vrjax.backends.runtime import cache, meshes, modes
from vrjax.backends.runtime.devices import to_host
from vrjax.core import checks, trees
from vrjax.core.files import replacing
from vrjax.core.modules import recast, with_field
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.driver import loop
from vrjax.driver.arguments import checked_method, make_job
from vrjax.driver.result import NotKept, Outcome, Result, Trace, trace_of
from vrjax.driver.solve import solve
from vrjax.methods.parts.base import Method
from vrjax.problems.base import Problem

_FORMAT = 3  # 1 and 2 are bare states
_OWN_COLUMNS = "metric", "recorded"  # of a trace, whose structure only the file knows


@modes.lenient()
def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result to one file, with its state, its trace and its method. The problem is not saved.

    An existing file is replaced only once the new one is complete.

    Examples:
        >>> import tempfile
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     vr.save(f"{folder}/fit.npz", vr.solve(problem, vr.saga(), max_passes=2))
        ...     result = vr.load(f"{folder}/fit.npz", problem)
        >>> print(vr.solve(problem, result.method, state=result.state).status)
        converged
    """
    if not isinstance(result, Result):
        raise TypeError(f"save(path, result) takes what solve returns, got {type(result).__name__}.")
    if checks.is_traced(result) or np.ndim(result.status_code):
        raise ValueError("save takes one run's result, outside jit and vmap. Index a batch of them with jax.tree.map.")
    if result.method.traits.has_own_loss and isinstance(result.state, NotKept):
        raise ValueError("The model's statistics are saved with the run's state, so give the sweep keep_states=True.")
    arrays: dict[str, PyTree] = {name: _storable(leaf) for name, leaf in _by_path(_own_arrays(result)).items()}
    trace = result.trace and {
        name: _described(getattr(result.trace, name), f"result.trace.{name}", arrays) for name in _OWN_COLUMNS
    }
    record = {"format": _FORMAT, "n": None, "name": result.method.name, "trace": trace}
    record |= {"method": _described(result.method, "result.method", arrays)}
    record |= {} if isinstance(result.state, NotKept) else {"n": result.state.clock.n}
    with replacing(path) as file:
        np.savez(file, record=json.dumps(record), **arrays)


@modes.lenient()
@meshes.unset()
def load(path: str | os.PathLike[str], problem: Problem, method: Method | None = None) -> Result:
    """Open what `save` wrote, or a bare state that `equinox.tree_serialise_leaves` wrote, in any release.

    A bare state records no outcome, so it is evaluated as by `solve` with `max_passes=0`.

    Args:
        problem: The one that was solved, or one with data and params of the same shapes.
        method: Needed in two cases: if the method holds a function, such as a schedule or an optax optimiser; and if
            the file is the bare state of a method that you chose yourself.

    Examples:
        >>> import tempfile
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     vr.save(f"{folder}/fit.npz", vr.solve(problem))
        ...     print(vr.load(f"{folder}/fit.npz", problem).params.coef.round(1))
        [2.5]
    """
    default, content = checked_method(problem, method), Path(path).read_bytes()
    try:
        if content.startswith(bare_states.MAGIC):
            return _of_bare_state(content, problem, default, method is not None)
        with np.load(io.BytesIO(content)) as file:
            arrays = dict(file)
        return _of_record(json.loads(str(arrays.pop("record"))), arrays, problem, method)
    except _Misfit as error:
        raise ValueError(f"{path} {error}") from None
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is neither a saved result nor a state.") from error


class _Misfit(Exception):
    """The file is sound, but not for this call."""


def _of_bare_state(content: bytes, problem: Problem, likeliest: Method, is_given: bool) -> Result:
    found = bare_states.opened(content, problem, [likeliest, choose_by_shape(problem)])
    if found is None or (is_given and found[0] is not likeliest):
        whose = likeliest.name if is_given else "a default method"
        raise _Misfit(f"is not a state of {whose} on this problem. Pass the problem and the method= that made it.")
    return replace(solve(problem, found[0], state=found[1], max_passes=0, tol=0), state=found[1])


def _of_record(
    record: dict[str, Any], arrays: dict[str, np.ndarray], problem: Problem, method: Method | None
) -> Result:
    if record["format"] != _FORMAT:
        raise _Misfit(f"has format {record['format']}, and this release reads up to {_FORMAT}. Upgrade vrjax.")
    if record["n"] not in (None, problem.n):
        raise _Misfit(f"was made on {record['n']:,} terms, and this problem has {problem.n:,}.")
    if method is not None and method.name != record["name"]:
        raise _Misfit(f"was made by {record['name']}, not by {method.name}.")
    method = method or _rebuilt(record["method"], arrays)
    try:
        job = make_job(problem, method, 0, 0, False, "jax")
    except ValueError as error:
        raise _Misfit(f"was made by a method that cannot take this problem: {error}") from None
    job = replace(job, problem=problem.as_shapes())
    like = jax.eval_shape(loop.finish, job, loop.first_shapes(job, np.zeros(2, np.uint32), None, None))
    like = like if record["n"] else replace(like, state=NotKept())
    wanted, structure = _by_path(_own_arrays(like)), jax.tree.structure(_own_arrays(like))
    filled = [_fitted(name, arrays.get(name), leaf) for name, leaf in wanted.items()]
    saved = {name for name in arrays if name.startswith("[") and not name.startswith("['result'].trace.")}
    if extra := sorted(saved - wanted.keys()):
        raise _Misfit(f"does not fit this problem, which has no place for {extra[0]}.")
    outcome, state = jax.tree.unflatten(structure, filled).values()
    if record["trace"]:
        passes, objective, gap = (cache.asarray(arrays[f"['result'].trace.{name}"]) for name in Trace._fields)
        own = (_rebuilt(record["trace"].get(name), arrays) for name in _OWN_COLUMNS)
        outcome = replace(outcome, trace=trace_of(passes, objective, gap, *own))
    return recast(outcome, Result, state=state, method=method, untrained=method.evaluated(problem, state).untrained)


def _own_arrays(result: Result) -> dict[str, PyTree]:
    return {"result": recast(result, Outcome), "state": result.state}


def _by_path(tree: PyTree) -> dict[str, PyTree]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _storable(leaf: PyTree) -> np.ndarray:
    """NumPy's files know neither random keys nor bfloat16."""
    array = to_host(trees.as_numbers(leaf))
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _fitted(name: str, array: NumpyOrJax, like: Array) -> jax.Array:
    if array is not None and trees.is_key(like):
        return jax.random.wrap_key_data(array)
    if array is None or array.shape != like.shape or (array.ndim and array.itemsize > max(like.dtype.itemsize, 4)):
        found = "none" if array is None else f"{array.dtype}{list(array.shape)}"
        raise _Misfit(
            f"does not fit this problem: {name} should be {like.dtype}{list(like.shape)}, and it has {found}."
        )
    return cache.asarray(array, like.dtype)


def _described(value: PyTree, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """In JSON's types, with its arrays put among the others."""
    if eqx.is_array(value):
        arrays[name] = _storable(value)
        return {"array": name}
    if isinstance(value, eqx.Module):
        fields = {
            f.name: _described(getattr(value, f.name), f"{name}.{f.name}", arrays) for f in dataclasses.fields(value)
        }
        return {"class": [type(value).__module__, type(value).__qualname__], "fields": fields}
    if type(value) in (list, tuple, dict):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return {type(value).__name__: [[key, _described(x, f"{name}[{key!r}]", arrays)] for key, x in pairs]}
    return value if isinstance(value, bool | int | float | str | None) else {"unsaved": name}


def _rebuilt(described: Any, arrays: dict[str, np.ndarray]) -> PyTree:
    """Only modules whose classes are already defined are made, and no constructor runs."""
    match described:
        case {"array": name}:
            return cache.asarray(arrays[name])
        case {"dict": pairs}:
            return {key: _rebuilt(x, arrays) for key, x in pairs}
        case {"list": pairs} | {"tuple": pairs}:
            return (list if "list" in described else tuple)(_rebuilt(x, arrays) for _, x in pairs)
        case {"class": [module, name], "fields": fields}:
            kind = getattr(sys.modules.get(module), "__dict__", {}).get(name)
            if not (isinstance(kind, type) and issubclass(kind, eqx.Module)):
                raise _Misfit(f"needs the class {module}.{name}. Import it first, or pass the method as method=.")
            made = object.__new__(kind)
            for field, value in fields.items():
                made = with_field(made, (field,), _rebuilt(value, arrays))
            return made
        case {"unsaved": name}:
            raise _Misfit(f"could not hold {name}, which is a function or the like. Pass the method as method=.")
    return described
