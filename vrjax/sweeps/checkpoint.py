"""A folder from which a killed sweep goes on.

`sweep.json` says which sweep it is. Each finished round is an .npz file of its results, and the round in progress
is saved now and then by Equinox's serialisation.
"""

import hashlib
import json
import math
import os
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vrjax._compat import defaults
from vrjax.backends.runtime import cache
from vrjax.backends.runtime.devices import to_host
from vrjax.core.files import replacing
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry, Job
from vrjax.problems.base import Problem
from vrjax.sweeps import grid
from vrjax.sweeps.starts import Starts

_FORMAT = 1
_SECONDS_BETWEEN_SAVES = 10.0


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any], block_shape: tuple[int, int]) -> None:
        self.folder, self.block_shape, self.saved_at = Path(folder), block_shape, time.monotonic()
        self.folder.mkdir(parents=True, exist_ok=True)
        record = self.folder / "sweep.json"
        if not record.exists():
            with replacing(record) as file:
                file.write(json.dumps({"format": _FORMAT, "block_shape": block_shape, "sweep": identity}).encode())
        try:
            stored = json.loads(record.read_text())
            version, described = stored["format"], stored["sweep"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{record} is not the record of a sweep. Choose another folder.") from None
        if version != _FORMAT:
            raise ValueError(f"{record} has format {version}, and this release reads {_FORMAT}. Choose another folder.")
        for name, value in defaults.present_record(described).items():
            if not _is_same(value, identity.get(name)):
                raise ValueError(f"{self.folder} holds another sweep: its {name} differs. Choose another folder.")
        self.block_shape = tuple(stored["block_shape"])  # the memory that chose it may have changed

    def is_finished(self, round_: int) -> bool:
        found = (self.folder / f"round_{round_}.npz").exists()
        if jax.process_count() > 1:  # each may have a disk of its own, and all must run the same rounds
            from jax.experimental import multihost_utils

            return bool(multihost_utils.process_allgather(np.int32(found)).all())
        return found

    def outcome(self, round_: int, like: PyTree) -> PyTree:
        with np.load(self.folder / f"round_{round_}.npz") as arrays:
            return jax.tree.map_with_path(lambda name, leaf: arrays[jax.tree_util.keystr(name)].view(leaf.dtype), like)

    def finish(self, round_: int, outcome: PyTree) -> None:
        arrays: PyTree = {jax.tree_util.keystr(name): leaf for name, leaf in jax.tree.leaves_with_path(outcome)}
        with replacing(self.folder / f"round_{round_}.npz") as file:
            np.savez(file, **arrays)
        for path in self.folder.glob(f"round_{round_}_*.eqx"):
            path.unlink(missing_ok=True)

    def resume(self, round_: int, fresh: Carry) -> Carry:
        path = self._in_progress(round_, fresh)
        return eqx.tree_deserialise_leaves(path, fresh) if path.exists() and jax.process_count() == 1 else fresh

    def save_if_due(self, round_: int, carry: Carry) -> None:
        began = time.monotonic()
        if began - self.saved_at > _SECONDS_BETWEEN_SAVES and jax.process_count() == 1:
            with replacing(self._in_progress(round_, carry)) as file:
                eqx.tree_serialise_leaves(file, carry)
            self.saved_at = began + 10 * (time.monotonic() - began)  # a large state is saved less often

    def _in_progress(self, round_: int, carry: Carry) -> Path:
        """Named after its layout. A release with another one runs the round again, to the same result."""
        layout = [(jax.tree_util.keystr(name), x.shape, str(x.dtype)) for name, x in jax.tree.leaves_with_path(carry)]
        return self.folder / f"round_{round_}_{hashlib.sha256(repr(layout).encode()).hexdigest()[:8]}.eqx"


def stored_record(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """What the folder says of its sweep, if anything."""
    try:
        return dict(json.loads((Path(folder) / "sweep.json").read_text())["sweep"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def identify(job: Job, starts: Starts, **others: Any) -> dict[str, Any]:
    """What a sweep's results depend on. The data stands in it as losses, which do not depend on how it is stored."""
    problem, start = job.problem, job.problem.initial_params(starts.first)
    moved = jax.tree.map(lambda x: x + jnp.cos(jnp.arange(x.size).reshape(x.shape)).astype(x.dtype) / 8, start)
    data = [to_host(_losses(problem, point)).astype(float).tolist() for point in (start, moved)]
    data += [starts.sizes] if starts.sizes else []
    identity = {"n": problem.n, "dtype": str(problem.dtype), "data or start": data, "tol": job.tol, **others}
    identity["trace"] = job.trace_length > 0 if job.metric is None else _metric_at(job, moved)
    if job.method.traits.hides_settings:
        identity["optimiser"] = to_host(_losses(problem, _stepped(job, start))).astype(float).tolist()
    settings: dict[str, object] = {"l1": problem.l1, "l2": problem.l2, "method": job.method, "penalty": problem.penalty}
    for name, module in list(settings.items()):
        if isinstance(module, eqx.Module):
            settings |= {".".join(path): value for path, _, value in grid.fields(module, (name,))}
    return identity | {name: _summary(value) for name, value in settings.items()}


@cache.jit
def _losses(problem: Problem, params: PyTree) -> jax.Array:
    """The mean loss, and those of a few terms, which tell one order of the rows from another."""
    some = problem.terms(jnp.asarray(np.linspace(0, problem.n - 1, 16), jnp.int32))
    return jnp.append(some.values(params), problem.mean_loss(params))


def _metric_at(job: Job, params: PyTree) -> list[Any]:
    assert job.metric is not None
    found = jax.tree.leaves_with_path(job.metric(params))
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


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_is_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-6) or (math.isnan(a) and math.isnan(b))
    return a == b
