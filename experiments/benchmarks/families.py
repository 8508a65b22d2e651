"""Families of models as statisticians and ML engineers write them, with seeded data.

A family takes a random generator and a number of rows, and defines its loss anew at each call. Nothing is centred or
scaled for the solver's sake, and priors stand in the loss.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln, log_ndtr
from numpy.random import Generator
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

from experiments.benchmarks.models import Model

FAMILIES: dict[str, tuple[Callable[[Generator, int], Model], int]] = {}


def family(rows: int) -> Callable[[Any], Any]:
    def register(make: Callable[[Generator, int], Model]) -> Any:
        FAMILIES[make.__name__] = make, rows
        return make

    return register


def drawn(name: str, seed: int, share: float = 1) -> Model:
    """A model of this family, on this share of its usual rows."""
    make, rows = FAMILIES[name]
    return make(np.random.default_rng(seed), int(share * rows))


def _skewed_groups(rng: Generator, groups: int, n: int) -> np.ndarray:
    shares = rng.pareto(1.2, groups) + 0.05
    return rng.choice(groups, n, p=shares / shares.sum())


def _raw_columns(rng: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Ones, age, income, year and a rare flag; and the last four standardised."""
    columns = np.c_[
        rng.normal(45, 12, n), rng.lognormal(10.8, 0.6, n), rng.integers(2010, 2025, n), rng.random(n) < 0.03
    ]
    return np.c_[np.ones(n), columns], (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _design(rng: Generator, n: int, d: int) -> np.ndarray:
    """Ones, and correlated columns."""
    return np.c_[np.ones(n), rng.normal(size=(n, d - 1)) + 0.7 * rng.normal(size=(n, 1))]


def _coins(rng: Generator, scores: np.ndarray) -> np.ndarray:
    return 1.0 * (rng.random(len(scores)) < expit(scores))


def _bernoulli(score: Array, y: Array) -> Array:
    return jax.nn.softplus(score) - y * score


@family(20_000)
def random_intercepts(rng: Generator, n: int) -> Model:
    X, group = rng.normal(size=(n, 5)), _skewed_groups(rng, 2000, n)

    def loss(p: Any, row: Any) -> Array:
        return _bernoulli(row[0] @ p[:5] + p[5:][row[1]], row[2]) + p[5:] @ p[5:] / (2 * n)

    return Model(loss, (X, group, _coins(rng, X.sum(axis=1) / 2 + rng.normal(size=2000)[group])), np.zeros(2005), 0)


@family(10_000)
def poisson_effects_on_raw_columns(rng: Generator, n: int) -> Model:
    (X, Z), group, exposure = _raw_columns(rng, n), _skewed_groups(rng, 600, n), rng.uniform(0.2, 3, n)
    y = 1.0 * rng.poisson(exposure * np.exp(0.5 + Z @ [0.2, 0.1, -0.2, 0.1] + 0.6 * rng.normal(size=600)[group]))

    def loss(p: Any, row: Any) -> Array:
        score = row["x"] @ p["fixed"] + p["random"][row["group"]] + jnp.log(row["exposure"])
        return jnp.exp(score) - row["y"] * score + jnp.sum(p["random"] ** 2) / (2 * 0.6**2 * n)

    data = {"x": X, "group": group, "exposure": exposure, "y": y}
    return Model(loss, data, {"fixed": np.zeros(5), "random": np.zeros(600)}, 0)


@family(30_000)
def crossed_effects(rng: Generator, n: int) -> Model:
    subject, item, x = _skewed_groups(rng, 900, n), _skewed_groups(rng, 300, n), rng.normal(size=n)
    y = 600 + 30 * x + 80 * rng.normal(size=900)[subject] + 40 * rng.normal(size=300)[item] + 100 * rng.normal(size=n)

    def loss(p: Any, row: Any) -> Array:
        mean = p["mean"] + p["slope"] * row[2] + p["subject"][row[0]] + p["item"][row[1]]
        prior = jnp.sum((p["subject"] / 80) ** 2) + jnp.sum((p["item"] / 40) ** 2)
        return ((row[3] - mean) / 100) ** 2 / 2 + prior / (2 * n)

    start = {"mean": 0.0, "slope": 0.0, "subject": np.zeros(900), "item": np.zeros(300)}
    return Model(loss, (subject, item, x, y), start, 0)


@family(6000)
def random_slopes(rng: Generator, n: int) -> Model:
    group, days = _skewed_groups(rng, 100, n), rng.uniform(0, 10, n)
    effects = rng.normal(size=(100, 2)) * [25, 6] + [250, 10]
    y = effects[group, 0] + effects[group, 1] * days + 25 * rng.normal(size=n)

    def loss(p: Any, row: Any) -> Array:
        intercept, slope = p["mean"] + p["z"][row[0]] * jnp.array([25.0, 6.0])
        residual = (row[2] - intercept - slope * row[1]) / jnp.exp(p["log_sigma"])
        return residual**2 / 2 + p["log_sigma"] + jnp.sum(p["z"] ** 2) / (2 * n)

    return Model(loss, (group, days, y), {"mean": np.zeros(2), "z": np.zeros((100, 2)), "log_sigma": 0.0}, 0)


@family(20_000)
def item_response(rng: Generator, n: int) -> Model:
    person, item = rng.integers(500, size=n), _skewed_groups(rng, 60, n)
    y = _coins(rng, rng.lognormal(0, 0.3, 60)[item] * (rng.normal(size=500)[person] - rng.normal(size=60)[item]))

    def loss(p: Any, row: Any) -> Array:
        ability, difficulty, log_sharpness = p
        prior = ability @ ability + difficulty @ difficulty / 4 + 4 * log_sharpness @ log_sharpness
        score = jnp.exp(log_sharpness[row[1]]) * (ability[row[0]] - difficulty[row[1]])
        return _bernoulli(score, row[2]) + prior / (2 * n)

    return Model(loss, (person, item, y), (np.zeros(500), np.zeros(60), np.zeros(60)), 0)


@family(8000)
def bradley_terry(rng: Generator, n: int) -> Model:
    home, away, skill = _skewed_groups(rng, 150, n), _skewed_groups(rng, 150, n), rng.normal(size=150)

    def loss(p: Any, game: Any) -> Array:
        score = p["skill"][game[0]] - p["skill"][game[1]] + p["home"]
        return _bernoulli(score, game[2]) + jnp.sum(p["skill"] ** 2) / (2 * 9 * n)

    data = home, away, _coins(rng, skill[home] - skill[away] + 0.3)
    return Model(loss, data, {"skill": np.zeros(150), "home": 0.0}, 0)


@family(3000)
def penalised_spline(rng: Generator, n: int) -> Model:
    x = rng.beta(2, 4, n)
    basis = BSpline.design_matrix(x, np.arange(-3, 41) / 37, 3).toarray()

    def loss(coef: Array, row: Any) -> Array:
        return (row[0] @ coef - row[1]) ** 2 + 5 * jnp.sum(jnp.diff(coef, 2) ** 2) / n

    return Model(loss, (basis, 20 + np.sin(12 * x) + 0.3 * rng.normal(size=n)), np.zeros(40), 0)


@family(1000)
def polynomial(rng: Generator, n: int) -> Model:
    x = rng.uniform(0, 10, n)

    def loss(coef: Array, row: Any) -> Array:
        return (jnp.polyval(coef, row[0]) - row[1]) ** 2

    return Model(loss, (x, np.sin(x) + 0.2 * rng.normal(size=n)), np.zeros(6), 0)


@family(5000)
def weibull_survival(rng: Generator, n: int) -> Model:
    X, Z = _raw_columns(rng, n)
    time, end = 400 * np.exp(Z @ [-0.4, 0.2, 0.1, -0.1]) * rng.weibull(1.5, n), rng.uniform(100, 900, n)

    def loss(p: Any, row: Any) -> Array:
        z = jnp.exp(p["log_shape"]) * (jnp.log(row[1]) - row[0] @ p["coef"])
        return jnp.exp(z) - row[2] * (z + p["log_shape"])

    return Model(loss, (X, np.minimum(time, end), 1.0 * (time < end)), {"coef": np.zeros(5), "log_shape": 0.0}, 0)


@family(8000)
def piecewise_hazard_with_frailty(rng: Generator, n: int) -> Model:
    X, clinic = rng.normal(size=(n, 4)), _skewed_groups(rng, 300, n)
    time = rng.exponential(5 * np.exp(-X @ [0.5, -0.3, 0, 0.2] - 0.5 * rng.normal(size=300)[clinic]))
    at_risk = np.clip(time[:, None] - np.arange(10), 0, 1)

    def loss(p: Any, row: Any) -> Array:
        x, clinic, at_risk, period, died = row
        risk = x @ p["coef"] + p["frailty"][clinic]
        prior = jnp.sum(p["frailty"] ** 2) / (2 * 0.25 * n)
        return jnp.exp(risk) * (at_risk @ jnp.exp(p["base"])) - died * (risk + p["base"][period]) + prior

    data = X, clinic, at_risk, np.minimum(time, 9).astype(int), 1.0 * (time < 10)
    return Model(loss, data, {"coef": np.zeros(4), "frailty": np.zeros(300), "base": np.zeros(10)}, 0)


@family(4000)
def ordinal(rng: Generator, n: int) -> Model:
    X = rng.normal(size=(n, 8)) * np.geomspace(0.1, 100, 8)
    y = np.digitize(X @ (0.5 / X.std(axis=0)) + rng.logistic(size=n), [-2, -0.5, 0.5, 3])

    def loss(p: Any, row: Any) -> Array:
        below = jax.nn.sigmoid(p["cuts"] - row[0] @ p["coef"])
        return -jnp.log(jnp.diff(jnp.concatenate([jnp.zeros(1), below, jnp.ones(1)]))[row[1]])

    return Model(loss, (X, y), {"coef": np.zeros(8), "cuts": np.arange(4.0) - 1.5}, 0)


@family(5000)
def gaussian_mixture(rng: Generator, n: int) -> Model:
    centres = np.array([[0, 50], [4, 80], [7, 55]])
    X = centres[rng.choice(3, n, p=[0.6, 0.3, 0.1])] + rng.normal(size=(n, 2)) * [1, 6]

    def loss(p: Any, x: Array) -> Array:
        densities = jax.scipy.stats.norm.logpdf(x[None], p["means"], jnp.exp(p["log_scales"])).sum(axis=1)
        return -jax.nn.logsumexp(densities + jax.nn.log_softmax(p["shares"]))

    means, scales = centres + rng.normal(size=(3, 2)) * [1, 6], np.tile(X.std(axis=0), (3, 1))
    return Model(loss, X, {"means": means, "log_scales": np.log(scales), "shares": np.zeros(3)}, 0)


@family(4000)
def mixture_of_regressions(rng: Generator, n: int) -> Model:
    X, truth = _design(rng, n, 4), 2 * rng.normal(size=(2, 4))
    y = np.sum(X * truth[(rng.random(n) < 0.35).astype(int)], axis=1) + 0.5 * rng.normal(size=n)

    def loss(p: Any, row: Any) -> Array:
        densities = -((row[1] - p["coef"] @ row[0]) ** 2) / 2 * jnp.exp(-2 * p["log_sigma"]) - p["log_sigma"]
        return -jax.nn.logsumexp(densities + jax.nn.log_softmax(p["shares"]))

    return Model(loss, (X, y), {"coef": rng.normal(size=(2, 4)), "log_sigma": 1.0, "shares": np.zeros(2)}, 0)


@family(6000)
def zero_inflated_counts(rng: Generator, n: int) -> Model:
    X = _design(rng, n, 5)
    y = rng.poisson(np.exp(X @ [1.5, 0.3, -0.2, 0, 0.1])) * _coins(rng, X @ [0.7, 0, 0.5, -0.5, 0])

    def loss(p: Any, row: Any) -> Array:
        log_rate, odds = row[0] @ p[0], row[0] @ p[1]
        counted = jax.nn.log_sigmoid(odds) + row[1] * log_rate - jnp.exp(log_rate) - gammaln(row[1] + 1)
        return -jnp.where(row[1] == 0, jnp.logaddexp(jax.nn.log_sigmoid(-odds), counted), counted)

    return Model(loss, (X, y), np.zeros((2, 5)), 0)


@family(5000)
def negative_binomial(rng: Generator, n: int) -> Model:
    X, Z = _raw_columns(rng, n)
    y = 1.0 * rng.poisson(40 * np.exp(Z @ [0.3, 0.2, -0.1, 0.1]) * rng.gamma(2, 0.5, n))

    def loss(p: Any, row: Any) -> Array:
        size, odds = jnp.exp(p["log_size"]), row[0] @ p["coef"] - p["log_size"]
        return gammaln(size) - gammaln(row[1] + size) + (row[1] + size) * jax.nn.softplus(odds) - row[1] * odds

    return Model(loss, (X, y), {"coef": np.zeros(5), "log_size": 0.0}, 0)


@family(2000)
def beta_regression(rng: Generator, n: int) -> Model:
    X = _design(rng, n, 6)
    mean = expit(X @ rng.normal(size=6) / 3)

    def loss(p: Any, row: Any) -> Array:
        mean, precision = jax.nn.sigmoid(row[0] @ p[:-1]), jnp.exp(p[-1])
        a, b = mean * precision, (1 - mean) * precision
        return betaln(a, b) - (a - 1) * jnp.log(row[1]) - (b - 1) * jnp.log1p(-row[1])

    return Model(loss, (X, rng.beta(30 * mean, 30 * (1 - mean)).clip(1e-4, 1 - 1e-4)), np.zeros(7), 0)


@family(3000)
def tobit(rng: Generator, n: int) -> Model:
    X = _design(rng, n, 5)

    def loss(p: Any, row: Any) -> Array:
        z = (row[1] - row[0] @ p["coef"]) / jnp.exp(p["log_sigma"])
        return jnp.where(row[1] > 0, z**2 / 2 + p["log_sigma"], -log_ndtr(z))

    y = np.maximum(X @ [500, 300, -200, 0, 100] + 400 * rng.normal(size=n), 0)
    return Model(loss, (X, y), {"coef": np.zeros(5), "log_sigma": np.log(y.std())}, 0)


@family(3000)
def student_regression(rng: Generator, n: int) -> Model:
    X = _design(rng, n, 10)

    def loss(p: Any, row: Any) -> Array:
        return -jax.scipy.stats.t.logpdf(row[1], jnp.exp(p["log_df"]), row[0] @ p["coef"], jnp.exp(p["log_scale"]))

    y = 3 * X @ rng.normal(size=10) + rng.standard_t(3, n)
    return Model(loss, (X, y), {"coef": np.zeros(10), "log_scale": 0.0, "log_df": 1.0}, 0)


@family(3000)
def huber_on_raw_columns(rng: Generator, n: int) -> Model:
    X, Z = _raw_columns(rng, n)

    def loss(coef: Array, row: Any) -> Array:
        residual = jnp.abs(row[0] @ coef - row[1])
        return jnp.where(residual < 1, residual**2 / 2, residual - 0.5)

    return Model(loss, (X, 30 + Z @ [3, 2, -1, 1] + rng.standard_t(2, n)), np.zeros(5), 0)


@family(1000)
def dose_response(rng: Generator, n: int) -> Model:
    dose = 10 ** rng.uniform(-2, 3, n)

    def loss(p: Any, row: Any) -> Array:
        curve = p["low"] + (p["high"] - p["low"]) / (1 + (p["half"] / row[0]) ** p["hill"])
        return (curve - row[1]) ** 2

    y = 200 + 4800 / (1 + (8 / dose) ** 1.4) + 150 * rng.normal(size=n)
    return Model(loss, (dose, y), {"low": y.min(), "high": y.max(), "half": 1.0, "hill": 1.0}, 0)


@family(100_000)
def heteroscedastic(rng: Generator, n: int) -> Model:
    X = _design(rng, n, 10)

    def loss(p: Any, row: Any) -> Array:
        return row[0] @ p[1] + ((row[1] - row[0] @ p[0]) * jnp.exp(-row[0] @ p[1])) ** 2 / 2

    y = X @ rng.normal(size=10) + np.exp(X @ rng.normal(size=10) / 5) * rng.normal(size=n)
    return Model(loss, (X, y), np.zeros((2, 10)), 0)


@family(100_000)
def logistic_with_rare_levels(rng: Generator, n: int) -> Model:
    (X, Z), level = _raw_columns(rng, n), _skewed_groups(rng, 80, n)

    def loss(p: Any, row: Any) -> Array:
        return _bernoulli(row[0] @ p[0] + p[1][row[1]], row[2]) + jnp.sum(p[1] ** 2) / (2 * 25 * n)

    y = _coins(rng, Z @ [0.5, 0.3, -0.2, 0.2] + rng.normal(size=80)[level] - 2)
    return Model(loss, (X, level, y), (np.zeros(5), np.zeros(80)), 0)


@family(4000)
def softmax_regression(rng: Generator, n: int) -> Model:
    X = rng.normal(size=(n, 40)) * rng.lognormal(0, 1, 40) + 3 * rng.normal(size=40)
    scores = (X - X.mean(axis=0)) / X.std(axis=0) @ rng.normal(size=(40, 8)) / 4
    y = (softmax(scores, axis=1).cumsum(axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1)

    def loss(p: Any, row: Any) -> Array:
        return -jax.nn.log_softmax(row[0] @ p["w"] + p["b"])[row[1]] + 1e-4 * jnp.sum(p["w"] ** 2)

    return Model(loss, (X, y), {"w": np.zeros((40, 8)), "b": np.zeros(8)}, 0)


@family(15_000)
def embeddings(rng: Generator, n: int) -> Model:
    user, item = rng.integers(200, size=n), _skewed_groups(rng, 100, n)
    rating = 3.5 + np.sum(rng.normal(size=(200, 3))[user] * rng.normal(size=(100, 3))[item], axis=1) / 2

    def loss(p: Any, row: Any) -> Array:
        return (p["mean"] + p["users"][row[0]] @ p["items"][row[1]] - row[2]) ** 2

    start = {"mean": 0.0, "users": rng.normal(size=(200, 3)) / 10, "items": rng.normal(size=(100, 3)) / 10}
    return Model(loss, (user, item, rating + 0.3 * rng.normal(size=n)), start, 2e-4)


@family(2000)
def small_network(rng: Generator, n: int) -> Model:
    X = rng.normal(size=(n, 4))

    def loss(p: Any, row: Any) -> Array:
        return (jnp.tanh(row[0] @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"] - row[1]) ** 2

    start = {"w1": rng.normal(size=(4, 8)) / 2, "b1": np.zeros(8), "w2": rng.normal(size=8) / 3, "b2": 0.0}
    return Model(loss, (X, np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2 + 0.2 * rng.normal(size=n)), start, 1e-3)


@family(2000)
def many_leaves(rng: Generator, n: int, leaves: int = 50) -> Model:
    """A coefficient for each named column."""
    X = _design(rng, n, leaves) * rng.lognormal(0, 1, leaves)

    def loss(p: Any, row: Any) -> Array:
        return _bernoulli(sum(p[f"x{j}"] * row[0][j] for j in range(leaves)), row[1])

    y = _coins(rng, X @ (rng.normal(size=leaves) / np.abs(X).mean(axis=0)) / leaves**0.5)
    return Model(loss, (X, y), {f"x{j}": 0.0 for j in range(leaves)}, 1e-3)


def decay_by_an_ode(rng: Generator, n: int) -> Model:
    """A drug's absorption and elimination, solved by Diffrax for each sample's time."""
    import diffrax

    def flow(time: Array, amounts: Array, rates: Array) -> Array:
        return jnp.stack([-rates[0] * amounts[0], rates[0] * amounts[0] - rates[1] * amounts[1]])

    def loss(log_rates: Array, row: Any) -> Array:
        term, controller = diffrax.ODETerm(flow), diffrax.PIDController(rtol=1e-8, atol=1e-10)
        start, rates = jnp.array([10.0, 0.0]), jnp.exp(log_rates)
        found = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, row[0], 0.1, start, rates, stepsize_controller=controller
        )
        return (found.ys[0, 1] - row[1]) ** 2

    time = rng.uniform(0.2, 12, n)
    y = 10 * 1.5 / 1.3 * (np.exp(-0.2 * time) - np.exp(-1.5 * time)) + 0.2 * rng.normal(size=n)
    return Model(loss, (time, y), np.array([0.0, -1.0]), 0)
