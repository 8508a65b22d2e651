"""The problems on which the files in `tests/fixtures/defaults` were made. Pickles find the loss here, by its name."""

import numpy as np
import scipy.sparse

import vrjax as vr


def rows(n, d):
    X = np.sin(np.arange(float(n * d)) ** 2).reshape(n, d)
    return X, X[:, 0] - X[:, 1] + np.cos(np.arange(n) ** 2.0)


def squared_error(params, row):
    return (row[0] @ params["w"] + params["b"] - row[1]) ** 2 / 2


def own(n, d, **options):
    return vr.finite_sum(squared_error, rows(n, d), {"w": np.zeros(d), "b": 0.0}, l2=0.01, **options)


def linear(loss, n, d, classes=2, **options):
    X, y = rows(n, d)
    X = scipy.sparse.csr_array(X * (np.abs(X) > 0.9)) if d > 100 else X
    return vr.linear_problem(X, np.argsort(np.argsort(y)) * classes // n, loss, intercept=True, **options)


PROBLEMS = {
    "own": lambda: own(30, 3),
    "own_long": lambda: own(900, 3),
    "own_l1": lambda: own(30, 3, l1=0.01),
    "own_wide": lambda: own(40, 257),
    "multinomial_wide": lambda: linear("multinomial", 30, 150, 3, penalty=vr.penalties.GroupLasso(0.01)),
    "logistic": lambda: linear("logistic", 30, 3, l2=0.01),
    "lasso_wide": lambda: linear("logistic", 30, 600, l1=0.01),
    "hinge": lambda: linear("hinge", 30, 3, l2=0.1),
    "hinge_l1": lambda: linear("hinge", 30, 3, l1=0.01),
}
