"""The JAX path against NeMoS's SVRG, with the same loss function, step, batch size and epochs, on dense ijcnn1."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from nemos.solvers import SVRG

import vrjax as vr
from experiments import data
from experiments.benchmarks import timing

EPOCHS, STEP_SIZE, L2 = 5, 0.5, 1e-4


def example_loss(coef: jax.Array, example: Any) -> jax.Array:
    return jax.nn.softplus(-example[1] * (example[0] @ coef))


def mean_loss(coef: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(example_loss(coef, (X, y))) + L2 / 2 * coef @ coef


def ours(problem: Any, method: vr.Method, passes: float) -> jax.Array:
    return jax.tree.leaves(vr.solve(problem, method, max_passes=passes, tol=0, backend="jax").params)[0]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    X, y = data.binary_task("ijcnn1")
    X, y, start = jnp.asarray(X.toarray()), jnp.asarray(y), jnp.zeros(X.shape[1])
    general, linear = vr.finite_sum(example_loss, (X, y), start, l2=L2), vr.linear_problem(X, y, l2=L2)
    print("| batch size | solver | ms | objective | NeMoS's time over it |\n|--:|---|--:|--:|--:|")
    for batch_size in (1, 10):
        peer = SVRG(mean_loss, maxiter=EPOCHS, stepsize=STEP_SIZE, tol=0, batch_size=batch_size)
        method = vr.svrg(STEP_SIZE, batch_size=batch_size, epoch_length=len(y) // batch_size)
        calls = {
            "NeMoS": partial(lambda peer: peer.run(start, X, y).params, peer),
            "vrjax, `finite_sum`": partial(ours, general, method, 3 * EPOCHS),
            "vrjax, `linear_problem`": partial(ours, linear, method, 2 * EPOCHS),  # it keeps the snapshot's derivatives
        }
        times = timing.best_of(calls, 3)
        for name, call in calls.items():
            cells = f"{1e3 * times[name]:.0f} | {mean_loss(call(), X, y):.9f} | {times['NeMoS'] / times[name]:.1f}"
            print(f"| {batch_size} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
