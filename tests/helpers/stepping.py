"""A small problem, and a run of steps on it, for the comparisons with the papers' pseudocode."""

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import vrjax as vr
from tests.references import naive

N, D, STEPS, STEP_SIZE = 24, 10, 110, 0.04
KEY = jax.random.key(3)
PENALTIES = [(0.0, 0.0), (0.0, 0.3), (0.05, 0.0), (0.03, 0.3)]
TOLERANCES = {np.float32: 1e-5, np.float64: 1e-12}


SHARES = np.linspace(1, 5, N)
WARM = np.sin(np.arange(D + 1.0)).astype(np.float32).astype(float)


def build(loss, rows="dense", dtype=np.float64, weighted=False, **options):
    X, y, weights = naive.make_data(loss)
    options["sample_weight"] = weights if weighted else None
    matrix = X.astype(dtype) if rows == "dense" else scipy.sparse.csr_array(X.astype(dtype))
    return vr.linear_problem(matrix, y, loss, **options), naive.Model(X, y, loss, **options)


@jax.jit
def scan(problem, method, key, params=None):
    def step(state, _):
        state, info = method.step(problem, state)
        return state, (state.params, info)

    state, (iterates, info) = jax.lax.scan(step, method.init(problem, key, params), length=STEPS)
    return state, iterates, info
