"""The programs that are compiled, by names such as "solve saga+vrb 256" or "solve saga+uniform 256 d=20"."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

import vrjax as vr

N, D, CELLS, BATCHES = 200_000, 100, 64, (1, 32, 256)
METHODS: dict[str, Callable[..., vr.Method]] = {
    **{
        name: getattr(vr, name)
        for name in vr.__all__
        if getattr(getattr(vr, name), "__module__", "").startswith("vrjax.methods.") and name.islower()
    },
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
    yield from (f"solve saga+uniform 256 d={d}" for d in (20, 128))


def build(name: str) -> tuple[Callable[..., Any], Any, int]:
    """A function, the shapes of its arguments, and the bytes of its data."""
    kind, pair, batch, *width = name.split()
    (method, sampler), d = pair.split("+"), int(width[0][2:]) if width else D
    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((N, d), (N,)))
    if kind == "optax":
        return *_optax_step(SAMPLERS[sampler](), int(batch), X, y), 4 * N * d
    settings = {"sampler": SAMPLERS[sampler](), "batch_size": int(batch)}
    taken = inspect.signature(METHODS[method]).parameters
    made = METHODS[method](**{key: value for key, value in settings.items() if key in taken})
    problem = jax.eval_shape(lambda X, y: vr.linear_problem(X, y, l2=1e-4), X, y)

    def solve(problem: vr.Problem, method: vr.Method) -> Any:
        return vr.solve(problem, method, backend="jax").params

    def sweep(problem: vr.Problem, method: vr.Method, l2: jax.Array) -> Any:
        return jax.vmap(lambda l2: solve(replace(problem, l2=l2), method))(l2)

    cells = jax.ShapeDtypeStruct((CELLS,), np.float32)
    return (solve, (problem, made), 4 * N * d) if kind == "solve" else (sweep, (problem, made, cells), 4 * N * d)


def _optax_step(sampler: Any, batch: int, X: Any, y: Any) -> tuple[Callable[..., Any], Any]:
    optimiser = optax.chain(vr.optax.importance_sampling(sampler, N, batch, smoothness=np.ones(N)), optax.adam(0.1))

    def step(w: jax.Array, state: Any, X: jax.Array, y: jax.Array) -> Any:
        draw = vr.optax.draw(state)
        rows = X[draw.indices], y[draw.indices]
        grads, feedback = vr.optax.weighted_grad(lambda w, row: (row[0] @ w - row[1]) ** 2, w, rows, draw)
        updates, state = optimiser.update(grads, state, feedback=feedback)
        return w + updates, state

    w = jax.ShapeDtypeStruct(X.shape[1:], np.float32)
    return step, (w, jax.eval_shape(optimiser.init, w), X, y)
