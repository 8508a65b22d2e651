"""Models as users write them for `finite_sum`: a loss of one example, data, and a start."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import vrjax as vr
from experiments import data


class Model(NamedTuple):
    loss: Callable[[Any, Any], Array]
    data: Any
    start: Any
    l2: float

    def problem(self) -> vr.Problem:
        return vr.finite_sum(self.loss, self.data, self.start, l2=self.l2)


def objective(model: Model, params: Any, examples: Any) -> Array:
    squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
    return jnp.mean(jax.vmap(model.loss, (None, 0))(params, examples)) + model.l2 / 2 * squares


def goal(model: Model, solved: vr.Result) -> float:
    """The objective at a relative suboptimality of 1e-6."""
    start, best = (float(objective(model, params, model.data)) for params in (model.start, solved.params))
    return best + 1e-6 * (start - best)


def least_budget(model: Model, traced: vr.Result) -> float:
    return float(traced.trace.passes[np.argmax(traced.trace.objective <= goal(model, traced))])


def on_device(loss: Callable[[Any, Any], Array], examples: Any, start: Any, l2: float) -> Model:
    return Model(loss, *jax.tree.map(jnp.asarray, (examples, start)), l2)


def _logistic_loss(coef: Array, example: Any) -> Array:
    return jax.nn.softplus(-example[1] * (example[0] @ coef))


def logistic(name: str, l2: float) -> Model:
    X, y = data.binary_task(name)
    return on_device(_logistic_loss, (X.toarray(), y), np.zeros(X.shape[1]), l2)


def _softmax_loss(params: Any, example: Any) -> Array:
    return -jax.nn.log_softmax(example[0] @ params[0] + params[1])[example[1]]


def softmax() -> Model:
    with np.load(data.folder() / "mnist_test_10k.npz") as file:
        examples = file["X"] / 255, file["y"].astype(np.int32)
    return on_device(_softmax_loss, examples, (np.zeros((784, 10)), np.zeros(10)), 1e-4)


def _poisson_loss(coef: Array, example: Any) -> Array:
    score = example[0] @ coef
    return jnp.exp(score) - example[1] * score


def poisson(n: int = 200_000, d: int = 100) -> Model:
    """Neighbouring columns have a correlation of 0.95."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) @ np.linalg.cholesky(0.95 ** np.abs(np.subtract.outer(range(d), range(d)))).T
    X[:, 0] = 1
    scores = X @ rng.normal(size=d)
    return on_device(
        _poisson_loss, (X, rng.poisson(np.exp(0.7 * scores / scores.std())).astype(float)), np.zeros(d), 1e-6
    )


def _mean_and_variance_loss(params: Any, example: Any) -> Array:
    mean, log_deviation = example[0] @ params["mean"], example[0] @ params["log deviation"]
    return log_deviation + ((example[1] - mean) * jnp.exp(-log_deviation)) ** 2 / 2


def mean_and_variance() -> Model:
    """A Gaussian's mean and spread, fitted together, which is not convex: covtype's elevation from the rest."""
    X = data.binary_task("covtype_binary_scale")[0].toarray()
    start = {"mean": np.zeros(X.shape[1] - 1), "log deviation": np.zeros(X.shape[1] - 1)}
    return on_device(_mean_and_variance_loss, (np.ascontiguousarray(X[:, 1:]), X[:, 0]), start, 1e-4)


def _network_loss(layers: Any, example: Any) -> Array:
    hidden = example[0]
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return jax.nn.softplus(-example[1] * (hidden @ layers[-1][0] + layers[-1][1])[0])


def network(name: str, widths: tuple[int, ...], l2: float, rows: int | None = None) -> Model:
    (X, y), rng = data.binary_task(name), np.random.default_rng(0)
    sizes = X.shape[1], *widths, 1
    layers = [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in pairwise(sizes)]
    return on_device(_network_loss, (X[:rows].toarray(), y[:rows]), layers, l2)


def _rating_loss(factors: Any, example: Any) -> Array:
    user, item, rating = example
    return (factors[0][user] @ factors[1][item] - rating) ** 2 / 2


def factorisation(ratings: int = 100_000, users: int = 1000, items: int = 1700, rank: int = 8) -> Model:
    """Ratings of low rank plus noise. A few items have most of them."""
    rng = np.random.default_rng(0)
    popularity = 1 / (20 + np.arange(items))
    user, item = rng.integers(users, size=ratings), rng.choice(items, ratings, p=popularity / popularity.sum())
    tastes, traits = rng.normal(size=(users, rank - 1)), rng.normal(size=(items, rank - 1))
    rating = 3.5 + np.sum(tastes[user] * traits[item], axis=1) / rank**0.5 + 0.5 * rng.normal(size=ratings)
    start = 0.1 * rng.normal(size=(users, rank)), 0.1 * rng.normal(size=(items, rank))
    return on_device(_rating_loss, (user, item, rating), start, 1e-5)


def _mixture_loss(params: Any, colour: Array) -> Array:
    whitened = jnp.sum(jnp.tril(params["roots"], -1) * (colour[None, :] - params["means"])[:, None, :], axis=2)
    whitened += jnp.exp(params["log scales"]) * (colour[None, :] - params["means"])
    densities = jnp.sum(params["log scales"] - whitened**2 / 2, axis=1)
    return -jax.nn.logsumexp(jax.nn.log_softmax(params["shares"]) + densities)


def mixture() -> Model:
    """Two Gaussians with full covariances, for the colours of skin_nonskin. They start at the two classes' means."""
    X, y = data.binary_task("skin_nonskin")
    X = X.toarray() / 255
    means = np.stack([X[y > 0].mean(axis=0), X[y < 0].mean(axis=0)])
    start = {"means": means, "roots": np.zeros((2, 3, 3)), "log scales": np.ones((2, 3)), "shares": np.zeros(2)}
    return on_device(_mixture_loss, X, start, 1e-6)


LARGE: dict[str, Callable[[], Model]] = {
    "covtype, logistic": partial(logistic, "covtype_binary_scale", 2e-6),
    "a9a, logistic": partial(logistic, "a9a", 1e-4),
    "kdd04 unscaled, logistic": partial(logistic, "kdd04_bio_train", 1e-4),
    "MNIST, softmax": softmax,
    "Poisson, synthetic": poisson,
    "covtype, mean and variance": mean_and_variance,
    "skin, Gaussian mixture": mixture,
}
