"""Random problems whose columns are shifted and scaled, and their optima from an interior-point method in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit, logsumexp, softmax

import vrjax as vr

CLASSES = 3
# Each gives the value, the derivative and the second derivative.
LOSSES = {
    "squared": lambda z, y: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
    "logistic": lambda z, y: (np.logaddexp(0, -y * z), -y * expit(-y * z), expit(z) * expit(-z)),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
    "huber": lambda z, y: ((c := np.clip(z - y, -1, 1)) * (z - y - c / 2), c, 1.0 * (abs(z - y) < 1)),
    "squared_hinge": lambda z, y: ((e := np.maximum(1 - y * z, 0)) ** 2, -2 * y * e, 2.0 * (e > 0)),
}
IN_JAX = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: jax.nn.softplus(-y * z),
    "poisson": lambda z, y: jnp.exp(z) - y * z,
    "huber": lambda z, y: jnp.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
    "multinomial": lambda z, y: jax.nn.logsumexp(z) - z[y.astype(int)],
}


def _of_scores(loss):
    return lambda params, row: loss(row[0] @ params[:-1] + params[-1], row[1])


OF_EXAMPLE = {name: _of_scores(loss) for name, loss in IN_JAX.items()}


class Layout(NamedTuple):
    """What a compiled program depends on."""

    form: str  # "dense", "sparse" or "finite_sum", whose intercept is penalised too
    loss: str
    penalty: str  # "none", "l2", "l1" (perhaps with L2), "box" or "groups"
    dtype: str
    n: int = 300
    d: int = 6
    intercept: bool = True

    def __str__(self):
        return "-".join(map(str, self))


class Case:
    def __init__(self, layout, seed):
        self.layout, rng, (n, d) = layout, np.random.default_rng(seed), (layout.n, layout.d)
        Z = rng.normal(size=(n, d)) + rng.choice([0, 0.5, 2]) * rng.normal(size=(n, 1))
        Z /= Z.std(axis=0)
        scales = 10 ** rng.uniform(-3, 4, d)
        shifts = rng.choice([0, 1, 1, -1], d) * np.where(rng.random(d) < 0.3, 3000, 3000 ** rng.random(d))
        if layout.form == "sparse":
            Z[:, 1::2] *= rng.permuted(np.arange(n)[:, None] < np.full((1, d // 2), n // 4), axis=0)
            shifts[1::2] = 0
        self.X = ((Z + shifts) * scales).astype(layout.dtype)
        self.outputs = (CLASSES,) if layout.loss == "multinomial" else ()
        truth = rng.normal(size=(d, *self.outputs)) * (1.5 / d**0.5)
        self.y = self._targets(rng, Z @ truth + rng.normal()).astype(layout.dtype)

        self.l1 = 10 ** rng.uniform(-4, -1) * (layout.penalty == "l1" or (layout.penalty != "l2" and seed % 4 == 0))
        self.l2 = 10 ** rng.uniform(-6, -1) * (layout.penalty == "l2" or seed % 3 == 0)
        if layout.penalty == "none":
            self.l1 = self.l2 = 0.0
        rows = d + (layout.form == "finite_sum")
        self.groups, self.weight = np.arange(rows) // 2, 10 ** rng.uniform(-4, -1) * (layout.penalty == "groups")
        widths = np.append(0.5 / scales, 1e5)[:rows].reshape(-1, *[1] * len(self.outputs)).astype(layout.dtype)
        self.lower, self.upper = (0 * widths, np.inf * widths) if seed % 2 else (-widths, widths)

    def _targets(self, rng, scores):
        noise = rng.logistic(size=scores.shape)
        if self.layout.loss == "poisson":
            return rng.poisson(rng.choice([1, 30]) * np.exp(scores / scores.std() / 2))
        if self.layout.loss == "multinomial":
            return np.argmax(scores + noise, axis=1)
        return np.sign(scores + noise) if self.layout.loss in ("logistic", "squared_hinge") else scores + noise / 2

    def problem(self):
        layout, penalty = self.layout, None
        if layout.penalty == "box":
            penalty = vr.penalties.Box(self.lower, self.upper)
        if layout.penalty == "groups":
            penalty = vr.penalties.GroupLasso(self.weight, self.groups)
        if layout.form == "finite_sum":
            start = np.zeros((layout.d + 1, *self.outputs), layout.dtype)
            return vr.finite_sum(OF_EXAMPLE[layout.loss], (self.X, self.y), start, self.l1, self.l2, penalty)
        X = scipy.sparse.csr_array(self.X) if layout.form == "sparse" else self.X
        return vr.linear_problem(X, self.y, layout.loss, self.l1, self.l2, layout.intercept, penalty=penalty)

    def objective(self, params):
        """In float64. The last row of the params is the intercept."""
        x = np.asarray(params.flat() if isinstance(params, vr.LinearParams) else params, float)
        x = x.reshape(self.layout.d + 1, -1)
        part = x[: len(self.groups)]
        norms = np.sqrt(np.bincount(self.groups, np.sum(part**2, axis=1)))
        penalty = self.l1 * np.abs(part).sum() + self.l2 / 2 * np.sum(part**2) + self.weight * norms.sum()
        return self._loss(x)[0] + penalty

    def optimum(self):
        """Newton's method with barriers that shrink to nothing. It solves with QR, to which units do not matter."""
        x = np.zeros((self.layout.d + 1, int(np.prod(self.outputs))))
        if self.layout.penalty == "box" and not self.lower.any():
            x[: len(self.groups)] = 1e-3 / np.abs(self._design()[:, : len(self.groups)]).max(axis=0)[:, None]
        has_barriers = self.l1 or self.layout.penalty in ("box", "groups")
        for mu in np.geomspace(1e-2, 1e-13, 12) if has_barriers else [0]:
            for _ in range(200):
                value, slope, root = self._barrier_model(x, mu)
                sizes = np.linalg.norm(root, axis=0) + 1e-100
                triangle = np.linalg.qr(np.vstack([root / sizes, 1e-9 * np.eye(x.size)]), "r")
                move = -scipy.linalg.cho_solve((triangle, False), slope / sizes) / sizes
                if -slope @ move < max(mu / 10, 1e-13):
                    break
                trials = (x + 0.5**k * move.reshape(x.shape) for k in range(90))
                with np.errstate(all="ignore"):
                    better = next((z for z in trials if self._barrier_model(z, mu, False) < value), None)
                if better is None:
                    break
                x = better
        return self.objective(x)

    def _design(self):
        return np.column_stack([self.X, np.full(len(self.X), float(self.layout.intercept))]).astype(float)

    def _loss(self, x):
        """The mean loss; and for each row, its derivatives and a root of their Jacobian."""
        z, y = self._design() @ x, self.y.astype(float)
        if not self.outputs:
            values, slopes, bends = LOSSES[self.layout.loss](z, y[:, None])
            return values.mean(), slopes, np.sqrt(bends + 1e-12)[:, :, None]
        shares, truth = softmax(z, axis=1), np.eye(CLASSES)[y.astype(int)]
        roots = np.sqrt(shares)[:, :, None] * (np.eye(CLASSES) - shares[:, None, :])
        return np.mean(logsumexp(z, axis=1) - np.sum(z * truth, axis=1)), shares - truth, roots

    def _barrier_model(self, x, mu, with_derivatives=True):
        (value, slopes, roots), A, count = self._loss(x), self._design(), len(self.groups) * x.shape[1]
        part, slope, hessian = x.ravel()[:count], np.zeros(x.size), np.zeros((x.size, x.size))
        diagonal = np.full(count, self.l2)
        value, slope[:count] = value + self.l2 / 2 * part @ part, self.l2 * part
        if self.l1:
            root = np.hypot(mu, self.l1 * part)
            value += np.sum(root - mu * np.log(mu + root))
            slope[:count] += self.l1**2 * part / (mu + root)
            diagonal += self.l1**2 * mu / (root * (mu + root))
        if self.weight:
            groups = np.repeat(self.groups, x.shape[1])
            root = np.hypot(mu, self.weight * np.sqrt(np.bincount(groups, part**2)))
            value += np.sum(root - mu * np.log(mu + root))
            across, along = (self.weight**2 / (mu + root))[groups], (mu / root)[groups]
            slope[:count] += across * part
            unit = part / (np.sqrt(np.bincount(groups, part**2))[groups] + 1e-300)
            radial = np.outer(unit, unit) * (groups[:, None] == groups)
            hessian[:count, :count] = np.sqrt(across)[:, None] * (
                np.eye(count) + (np.sqrt(along)[:, None] - 1) * radial
            )
        for sign, bound in ((1, self.lower), (-1, self.upper)) if self.layout.penalty == "box" else ():
            room = sign * (part - np.repeat(bound.ravel(), x.shape[1]))
            value -= mu * np.sum(np.log(room[room < np.inf]))
            slope[:count] -= sign * mu / room
            diagonal += mu / room**2
        if self.layout.penalty == "box" and not self.lower.any():  # or the barrier would push along a flat direction
            units = np.repeat(np.abs(A).max(axis=0), x.shape[1])[:count] / 1e4
            value, slope[:count] = value + mu * units @ part, slope[:count] + mu * units
        if not with_derivatives:
            return value
        rows = np.einsum("ij,irk->irjk", A, roots).reshape(-1, x.size) / len(A) ** 0.5
        root = np.vstack([rows, hessian, np.sqrt(diagonal)[:, None] * np.eye(count, x.size)])
        return value, slope + (A.T @ slopes).ravel() / len(A), root


def judge(case, result, problem):
    """(whether the run converged, whether it is right). That is within 10 or 100 tols, and 1% of the optimum."""
    best, found, start = case.optimum(), case.objective(result.params), case.objective(problem.initial_params())
    allowed = min(
        (1e-3 if case.layout.dtype == "float32" else 1e-6) * max(start - best, abs(start) / 100), abs(best) / 100
    )
    assert not found < best - allowed / 10, f"the reference {best} is above {found}"
    return bool(result.converged), found - best <= allowed


def layouts(count):
    """A seeded sample, half of it in each dtype."""
    rng = np.random.default_rng(0)
    for number in range(count):
        form = ["dense", "finite_sum", "sparse", "finite_sum"][number // 2 % 4]
        losses = list(IN_JAX) if form == "finite_sum" else [*(set(LOSSES) - {"poisson"}), "multinomial"]
        loss, penalty = rng.choice(sorted(losses)), ["none", "l2", "l1", "box", "groups"][number // 2 % 5]
        n, d = [(300, 6), (300, 6), (4000, 4), (800, 30)][rng.integers(4)]
        intercept = form == "finite_sum" or bool(rng.random() < 0.75)
        yield Layout(form, str(loss), penalty, ["float32", "float64"][number % 2], n, d, intercept)
