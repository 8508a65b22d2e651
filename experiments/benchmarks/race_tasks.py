"""The problems of the race, and their objectives in plain NumPy."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

import vrjax as vr
from experiments import data

LOSSES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
    "multinomial": lambda z, y: logsumexp(z, axis=1) - z[np.arange(len(y)), y],
}


class Task(NamedTuple):
    data: str
    loss: str
    l1: float = 0.0
    l2: float = 0.0
    intercept: bool = False

    def __str__(self) -> str:
        penalty = f"{'l1' if self.l1 else 'l2'}={self.l1 + self.l2:g}"
        return ", ".join([self.data.split("_")[0], self.loss, penalty] + ["intercept"] * self.intercept)

    def arrays(self) -> tuple[Any, np.ndarray]:
        """CSR rows and labels. MNIST is scaled to [0, 1], and as two classes it is odd digits against even."""
        if self.data.startswith("synthetic"):
            return synthetic(*map(int, self.data.split("-")[1].split("x")), 6 if self.loss == "multinomial" else 2)
        if self.data.startswith("mnist"):
            X, digits = vr.datasets.load(data.folder() / f"{self.data}.npz")
            return scipy.sparse.csr_array(X / X.max()), digits if self.loss == "multinomial" else digits % 2 * 2.0 - 1
        X, y = data.binary_task(self.data)
        if self.loss == "multinomial":
            y = np.unique(vr.datasets.load(data.folder() / f"{self.data}.bz2")[1], return_inverse=True)[1]
        return X, y

    def problem(self, X: Any, y: np.ndarray) -> Any:
        return vr.linear_problem(X, y, self.loss, self.l1, self.l2, self.intercept)

    def objective(self, X: Any, y: np.ndarray, params: Any) -> float:
        coef, intercept = (np.squeeze(part) for part in params)
        penalty = self.l2 / 2 * np.sum(coef**2) + self.l1 * np.abs(coef).sum()
        return LOSSES[self.loss](X @ coef + intercept, y).mean() + penalty

    def ends(self, X: Any, y: np.ndarray) -> tuple[float, float]:
        """F at zero, and its minimum: a stored one, or else a lower bound from a duality gap of 1e-10."""
        for row in () if self.intercept else data.optima():
            if row[:4] == self[:4]:
                return row.objective_at_zero, row.optimum
        result = vr.solve(self.problem(X, y), tol=1e-10, max_passes=5000)
        assert result.gap <= 1e-9, result
        zeros = [np.zeros(part.shape) for part in result.params]
        return self.objective(X, y, zeros), self.objective(X, y, result.params) - float(result.gap)


def synthetic(n: int, d: int, classes: int) -> tuple[Any, np.ndarray]:
    """Correlated columns of unit variance, and labels that a multinomial model draws."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) / 3**0.5) / 2**0.5
    labels = np.argmax(X @ rng.normal(size=(d, classes)) * 2 / d**0.5 + rng.gumbel(size=(n, classes)), axis=1)
    return scipy.sparse.csr_array(X), labels if classes > 2 else 2.0 * labels - 1


NEWS, MNIST = "news20_multiclass", "mnist_test_10k"
NARROW = [
    Task("a9a", "logistic", l2=1e-4),
    Task("w8a", "logistic", l2=1e-4),
    Task("w8a", "logistic", l1=1e-4),
    Task("w8a", "squared", l1=1e-4),
    Task("ijcnn1", "logistic", l1=1e-4),
    Task("ijcnn1", "squared", l1=1e-4),
    Task("skin_nonskin", "logistic", l1=1e-4),
    Task("mushrooms", "logistic", l2=1e-4),
    Task(NEWS, "logistic", l2=1e-5),
    Task("covtype_binary_scale", "logistic", l2=2e-6),
    Task("australian_scale", "logistic", l2=1e-3, intercept=True),
    Task("phishing", "logistic", l1=1e-4),
    Task("synthetic-1000x24", "logistic", l2=1e-3, intercept=True),
    Task("synthetic-4400x36", "multinomial", l2=1e-4, intercept=True),
]
WIDE = [
    Task(NEWS, "logistic", l1=1e-4, intercept=True),
    Task(NEWS, "logistic", l1=1e-5),
    Task(NEWS, "squared", l1=1e-4, intercept=True),
    Task(NEWS, "logistic", l2=1e-5, intercept=True),
    Task(NEWS, "hinge", l2=1e-4),
    Task("a9a", "hinge", l2=1e-4),
    Task(MNIST, "logistic", l2=1e-4, intercept=True),
    Task(MNIST, "multinomial", l2=1e-4, intercept=True),
    Task(NEWS, "multinomial", l2=1e-5, intercept=True),
]
