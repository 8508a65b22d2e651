"""The programs that are compiled, by names such as "solve saga+vrb 256" or "solve saga+uniform 256 n=2e7 d=20".

With "own=1", the loss is a function in a `finite_sum`. "halving" is a sweep with halving, on a fold.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

import vrjax as vr
from tests.helpers.own_parts import Hybrid
from vrjax.driver.arguments import make_job
from vrjax.problems import subsets
from vrjax.sweeps import blocks as sweep_blocks

Program = tuple[Callable[..., Any], Any]  # a function, and the shapes of its arguments

N, D, CELLS, BATCHES = 200_000, 100, 64, (1, 32, 256)
METHODS: dict[str, Callable[..., vr.Method]] = {
    **{
        name: getattr(vr, name)
        for name in vr.__all__
        if getattr(getattr(vr, name), "__module__", "").startswith("vrjax.methods.") and name.islower()
    },
    "own_estimator": lambda sampler, batch_size: vr.sgd(0.1, sampler, batch_size, gradient=Hybrid(0.5)),
    "catalyst": lambda sampler, batch_size: vr.catalyst(vr.saga(None, sampler, batch_size)),
    "from_optax": lambda sampler, batch_size: vr.from_optax(optax.adam, sampler=sampler, batch_size=batch_size),
}
SAMPLERS: dict[str, Callable[[], Any]] = {
    **{name: getattr(vr.samplers, name) for name in vr.samplers.__all__ if name.islower()},
    "fixed": lambda: vr.samplers.fixed(np.arange(1.0, N + 1)),
    "lipschitz": lambda: vr.samplers.lipschitz(0.5),
    "mabs": lambda: vr.samplers.mabs(bound=1.0, horizon=1e6),
    "namkoong": lambda: vr.samplers.namkoong(bound=1.0),
}


def names() -> Iterator[str]:
    """Each method with its own sampler, and each sampler in `sgd` and in an optax step."""
    for name, make in METHODS.items():
        for batch in BATCHES if "batch_size" in inspect.signature(make).parameters else (1,):
            yield f"solve {name}+uniform {batch}"
        yield f"sweep {name}+uniform {batch}"
    for name in SAMPLERS:
        if name != "uniform":
            yield from (f"solve sgd+{name} {batch}" for batch in BATCHES)
            yield f"sweep sgd+{name} 256"
        if name != "oracle":
            yield f"optax adam+{name} 256"
    yield from (f"halving {name}+uniform 256 own={own}" for name, own in (("saga", 0), ("svrg", 0), ("from_optax", 1)))
    yield from (f"solve saga+uniform 256 d={d}" for d in (20, 128))
    yield from (f"solve saga+uniform 256 n=2e7 d={d}" for d in (20, 100, 128))


def build(name: str) -> tuple[list[Program], int]:
    """The case's programs, the one that steps first, and the bytes of its data."""
    kind, pair, batch, *sizes = name.split()
    method, sampler = pair.split("+")
    size = {"n": N, "d": D, "own": 0} | {key: int(float(value)) for key, value in (each.split("=") for each in sizes)}
    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((size["n"], size["d"]), (size["n"],)))
    if kind == "optax":
        return [_optax_step(SAMPLERS[sampler](), int(batch), X, y)], 4 * X.size
    settings = {"sampler": SAMPLERS[sampler](), "batch_size": int(batch)}
    taken = inspect.signature(METHODS[method]).parameters
    made = METHODS[method](**{key: value for key, value in settings.items() if key in taken})
    problem = jax.eval_shape(lambda X, y: vr.linear_problem(X, y, l2=1e-4), X, y)
    if size["own"]:
        problem = jax.eval_shape(lambda X, y: vr.finite_sum(_loss, (X, y), np.zeros(size["d"], "f4"), l2=1e-4), X, y)
    if kind == "halving":  # on one of five folds
        train, test = (jax.eval_shape(subsets.viewed, problem, np.arange(size["n"] * k // 5)) for k in (4, 1))
        held_out = type(test).mean_loss, (test, jax.eval_shape(type(test).initial_params, test))
        return [*_sweep(train, made, pauses=True), held_out], 4 * X.size
    if kind == "sweep":
        return _sweep(problem, made), 4 * X.size
    return [(lambda problem, method: vr.solve(problem, method, backend="jax").params, (problem, made))], 4 * X.size


def _loss(w: jax.Array, row: Any) -> jax.Array:
    return jax.nn.softplus(-row[1] * (row[0] @ w))


def _sweep(problem: Any, method: vr.Method, pauses: bool = False) -> list[Program]:
    """What `sweep` compiles for a grid of penalties."""
    job = jax.eval_shape(lambda *given: make_job(*given, 1000, None, False, "jax"), problem, method)
    job = replace(job, may_be_batched=True, pause=job.budget if pauses else None)
    block: Any = np.zeros((1, 2), np.uint32), np.arange(CELLS, dtype=np.uint32), (np.ones(CELLS, np.float32),)
    block = sweep_blocks.Block(*block)
    own = sweep_blocks.programs(job, None, (("problem", "l2"),), block, None)
    runs = block, jax.eval_shape(own.begin, block, job, None)
    return [(own.proceed, (runs, job, 1)), (own.begin, (block, job, None)), (own.finish, (runs, job))]


def _optax_step(sampler: Any, batch: int, X: Any, y: Any) -> Program:
    optimiser = optax.chain(vr.optax.importance_sampling(sampler, N, batch, smoothness=np.ones(N)), optax.adam(0.1))

    def step(w: jax.Array, state: Any, X: jax.Array, y: jax.Array) -> Any:
        draw = vr.optax.draw(state)
        rows = X[draw.indices], y[draw.indices]
        grads, feedback = vr.optax.weighted_grad(lambda w, row: (row[0] @ w - row[1]) ** 2, w, rows, draw)
        updates, state = optimiser.update(grads, state, feedback=feedback)
        return w + updates, state

    w = jax.ShapeDtypeStruct(X.shape[1:], np.float32)
    return step, (w, jax.eval_shape(optimiser.init, w), X, y)
