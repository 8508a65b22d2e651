"""The real data sets as the experiments use them, and their certified optima."""

import csv
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import vrjax as vr


class Optimum(NamedTuple):
    data: str
    loss: str
    l1: float
    l2: float
    objective_at_zero: float
    optimum: float

    def objective(self, X: Any, y: np.ndarray, coef: np.ndarray) -> float:
        """F in plain NumPy."""
        scores = X @ coef
        losses = (scores - y) ** 2 / 2 if self.loss == "squared" else np.logaddexp(0, -y * scores)
        return losses.mean() + self.l2 / 2 * coef @ coef + self.l1 * np.abs(coef).sum()

    def relative(self, objective: Any) -> Any:
        """Relative suboptimality."""
        return (objective - self.optimum) / (self.objective_at_zero - self.optimum)


def folder() -> Path:
    if not os.environ.get("VRJAX_DATA"):
        raise SystemExit("Set VRJAX_DATA to the folder that holds the data sets.")
    return Path(os.environ["VRJAX_DATA"])


def binary_task(name: str) -> tuple[Any, np.ndarray]:
    """CSR rows, and labels of -1 and +1. The 20 newsgroups become odd against even, with rows of unit norm."""
    X, y = vr.datasets.load(folder() / f"{name}.bz2")
    X.eliminate_zeros()
    if name == "news20_multiclass":
        norms = np.sqrt(X.multiply(X).sum(axis=1))
        X, y = scipy.sparse.diags_array(1 / np.where(norms > 0, norms, 1)) @ X, y % 2
    X = scipy.sparse.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    X.sort_indices()
    return X, np.where(y == y.max(), 1.0, -1.0)


def optima() -> list[Optimum]:
    with open(folder() / "optima.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    return [Optimum(row["data"], row["loss"], *(float(row[name]) for name in Optimum._fields[2:])) for row in rows]
