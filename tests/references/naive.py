"""A linear problem in plain NumPy, sharing nothing with the library.

The whole penalty, L2 included, is outside the f_i. An intercept is a last, unpenalised coordinate on a column of ones.
"""

import numpy as np
import scipy.optimize
import scipy.special

VALUES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
}
SLOPES = {
    "squared": lambda z, y: z - y,
    "logistic": lambda z, y: -y * scipy.special.expit(-y * z),
    "hinge": lambda z, y: -y * (y * z < 1),
}


def make_data(loss, n=24, d=10):
    """Rows of uneven length, with an empty row, an empty column and some zero weights. All is exact in float32."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.5) * rng.uniform(0.3, 1.5, (n, 1))
    X[2], X[:, 3] = 0, 0
    y = X @ rng.normal(size=d) + 2 * rng.normal(size=n) + 0.7
    y = y if loss == "squared" else np.sign(y)
    return X.astype(np.float32).astype(float), y.astype(np.float32).astype(float), (np.arange(n) + 1.0) % 4


def flat(params, intercept=False):
    """The library's params as one vector; leading axes are kept."""
    coef, bias = (np.asarray(part, float) for part in params)
    return np.concatenate([coef, bias[..., None]], axis=-1) if intercept else coef


class Model:
    def __init__(self, X, y, loss, l1=0.0, l2=0.0, intercept=False, sample_weight=None):
        self.A = np.column_stack([X, np.ones(len(X))]) if intercept else X
        self.y, self.loss = y, loss
        self.n, self.d = self.A.shape
        self.s = np.ones(self.n) if sample_weight is None else sample_weight / np.mean(sample_weight)
        penalised = np.arange(self.d) < X.shape[1]
        self.l1, self.l2 = l1 * penalised, l2 * penalised
        self.start = ~penalised * (np.mean(self.s * y) if loss == "squared" else 0.0)

    def objective(self, x):
        return np.mean(self.s * VALUES[self.loss](self.A @ x, self.y)) + self.l1 @ np.abs(x) + self.l2 @ x**2 / 2

    def gradient(self, i, x):
        return self.s[i] * SLOPES[self.loss](self.A[i] @ x, self.y[i]) * self.A[i]

    def gradients(self, x):
        return (self.s * SLOPES[self.loss](self.A @ x, self.y))[:, None] * self.A

    def prox_penalty(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * self.l1, 0) / (1 + step * self.l2)

    def prox_term(self, i, weight, z, step):
        """argmin_x step * (weight * f_i(x) + penalty(x)) + ||x - z||^2 / 2."""

        def point(slope):
            return self.prox_penalty(z - step * weight * slope * self.A[i], step)

        def residual(slope):
            return slope - self.s[i] * SLOPES[self.loss](self.A[i] @ point(slope), self.y[i])

        reach = abs(residual(0.0)) + 1
        return point(scipy.optimize.brentq(residual, -reach, reach, xtol=1e-15, maxiter=500))


def minimiser(model):
    """SciPy's optimum of a smooth form of the problem: x = u - v with u, v >= 0, and slacks for the hinge."""
    n, d = model.n, model.d
    is_hinge = model.loss == "hinge"

    def value_and_gradient(variables):
        u, v, slacks = np.split(variables, [d, 2 * d])
        x = u - v
        loss = model.s @ (slacks if is_hinge else VALUES[model.loss](model.A @ x, model.y)) / n
        slope = model.l2 * x + (0 if is_hinge else model.gradients(x).mean(axis=0))
        gradient = np.concatenate([model.l1 + slope, model.l1 - slope, model.s[: len(slacks)] / n])
        return loss + model.l1 @ (u + v) + model.l2 @ x**2 / 2, gradient

    margins = model.y[:, None] * model.A
    start = np.concatenate([np.zeros(2 * d), np.ones(n if is_hinge else 0)])
    found = scipy.optimize.minimize(
        value_and_gradient,
        start,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0, np.inf),
        constraints=[scipy.optimize.LinearConstraint(np.hstack([margins, -margins, np.eye(n)]), 1)] * is_hinge,
        options={"ftol": 1e-16, "maxiter": 2000},
    ).x
    return found[:d] - found[d : 2 * d]
