"""The manual's picture of SGD, SRG and SAGA, on least squares with two parameters."""

import jax
import numpy as np

import vrjax as vr
from experiments.papers import figures

ROWS, STEPS, STEP_SIZE, SHOWN = 50, 1500, 0.03, 300
METHODS = {"SGD: the noise stays": vr.sgd, "SRG: less noise": vr.srg, "SAGA: no noise at the minimum": vr.saga}


def iterates(problem: vr.Problem, method: vr.Method) -> np.ndarray:
    def step(state: vr.State, _: None) -> tuple[vr.State, jax.Array]:
        return method.step(problem, state)[0], state.params.coef

    return np.asarray(jax.lax.scan(step, method.init(problem, jax.random.key(0)), length=STEPS)[1])


def main() -> None:
    options, (figure, axes) = figures.options(__doc__), figures.panels(1, 3, height=3.0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, 2)) @ [[1, 0.4], [0, 0.7]]
    y = X @ [2, 2] + rng.normal(size=ROWS) * np.where(np.arange(ROWS) < 4, 8, 0.2)  # a few rows make most of the noise
    problem, best = vr.linear_problem(X, y, "squared"), np.linalg.lstsq(X, y)[0]
    grid = np.stack(np.meshgrid(*(np.linspace(-0.3, end + 1.2, 80) for end in best)), axis=-1)
    for ax, (title, make) in zip(axes[0], METHODS.items(), strict=True):
        path = iterates(problem, make(STEP_SIZE))
        ax.contour(*np.moveaxis(grid, -1, 0), np.linalg.norm((grid - best) @ X.T, axis=-1), 10, colors="0.85")
        ax.plot(*path.T, lw=0.5, color="C0", alpha=0.6, label="path")
        ax.plot(*path[-SHOWN:].T, ".", ms=3, color="C3", label="last iterates")
        ax.plot(*best, "k+", ms=10, label="minimum")
        ax.set(title=title, xticks=[], yticks=[])
    figures.save(figure, options.out / "iterates.png")


if __name__ == "__main__":
    main()
