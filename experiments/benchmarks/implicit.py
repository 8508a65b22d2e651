"""The time of a validation loss's implicit derivative in a penalty, solve included, over that of a plain solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr
from experiments import data
from experiments.benchmarks import models, timing


def linear(name: str, loss: str, **penalties: float) -> tuple[vr.Problem, vr.Problem]:
    X, y = data.binary_task(name)
    return _parts(X, y, loss, penalties)


def multinomial() -> tuple[vr.Problem, vr.Problem]:
    with np.load(data.folder() / "mnist_test_10k.npz") as file:
        return _parts(file["X"] / 255, file["y"], "multinomial", {"l2": 1e-2})


def _parts(X: Any, y: np.ndarray, loss: str, penalties: dict[str, float]) -> tuple[vr.Problem, vr.Problem]:
    """Every fifth row is held out."""
    held = np.arange(len(y)) % 5 == 0
    return tuple(vr.linear_problem(X[rows], y[rows], loss, intercept=True, **penalties) for rows in (~held, held))


def poisson() -> tuple[vr.Problem, vr.Problem]:
    model = models.poisson(100_000)._replace(l2=1e-3)
    parts = (
        jax.tree.map(lambda leaf, part=part: leaf[part], model.data) for part in (slice(80_000), slice(80_000, None))
    )
    return tuple(model._replace(data=part).problem() for part in parts)


CASES: dict[str, tuple[str, Callable[[], Any]]] = {
    "a9a, ridge": ("l2", partial(linear, "a9a", "squared", l2=1e-3)),
    "a9a, logistic": ("l2", partial(linear, "a9a", "logistic", l2=1e-4)),
    "w8a, lasso": ("l1", partial(linear, "w8a", "squared", l1=1e-3)),
    "news20, logistic": ("l2", partial(linear, "news20_multiclass", "logistic", l2=1e-4)),
    "MNIST, multinomial": ("l2", multinomial),
    "Poisson, `finite_sum`": ("l2", poisson),
}


def measure(name: str, penalty: str, problem: vr.Problem, held_out: vr.Problem) -> None:
    strength, method = getattr(problem, penalty), vr.solve(problem, max_passes=0).method

    def solution(strength: Any, problem: vr.Problem, **options: Any) -> Any:
        return vr.solve(replace(problem, **{penalty: strength}), method, **options).params

    def derivative(strength: Any, problem: vr.Problem, outer: Any, passes: int = 1000) -> Any:
        """`outer` is the validation loss's gradient in the params. Finding it is the user's own cost."""
        return jax.vjp(partial(solution, problem=problem, derivative="implicit", max_passes=passes), strength)[1](
            outer
        )[0]

    outer = jax.grad(held_out.mean_loss)(solution(strength, problem))
    inputs, compiled = (jnp.asarray(strength), problem, outer), jax.jit(derivative, static_argnums=3)
    jitted = jax.jit(solution)
    calls = {"host": lambda: solution(strength, problem), "jit": lambda: jitted(*inputs[:2])}
    times = timing.best_of(calls | {"both": lambda: compiled(*inputs)})
    times = {"solve": min(times["host"], times["jit"]), "both": times["both"]}
    ends = [held_out.mean_loss(solution(strength * factor, problem, tol=1e-13)) for factor in (1.0001, 0.9999)]
    error = abs(compiled(*inputs) / ((ends[0] - ends[1]) / (2e-4 * strength)) - 1)
    scratch = [compiled.lower(*inputs, passes).compile().memory_analysis().temp_size_in_bytes for passes in (10, 10**5)]
    cells = [name, method.name, *(f"{1e3 * seconds:.1f}" for seconds in times.values())]
    cells += [
        f"{times['both'] / times['solve']:.1f}",
        f"{error:.0e}",
        ", ".join(f"{size / 1e6:.0f}" for size in scratch),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| problem | method | solve, ms | with the derivative | ratio | error | MB at 10 and 1e5 passes |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, (penalty, make) in CASES.items():
        measure(name, penalty, *make())


if __name__ == "__main__":
    main()
