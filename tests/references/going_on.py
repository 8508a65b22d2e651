"""Judges an answer by how much further SciPy gets from it, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree


def _widened(tree, dtype):
    """With the floats that a run in this dtype saw."""
    return jax.tree.map(lambda x: np.asarray(x, dtype).astype(float) if np.asarray(x).dtype.kind == "f" else x, tree)


def excess(model, params, dtype):
    """What is left to gain from `params`, as a share of the descent from the start, or of 20 |F| if that is less.

    L-BFGS-B alone would stall on raw columns and confirm anything. So it runs in coordinates that whiten the Hessian,
    and in the given ones too, since whitening fails where the loss is straight.
    """
    with jax.enable_x64(True):
        (found, unravel), data = ravel_pytree(_widened(params, dtype)), _widened(model.data, dtype)

        def objective(x, data):
            return jnp.mean(jax.vmap(model.loss, (None, 0))(unravel(x), data)) + model.l2 / 2 * x @ x

        both, data = jax.jit(jax.value_and_grad(objective)), jax.device_put(data)
        root = _whitening(jax.jit(lambda x, data: _hessian(lambda x: objective(x, data), x))(found, data))

        def whitened(z, root):
            value, gradient = map(np.asarray, both(found + root @ z, data))
            return (value, root.T @ gradient) if np.isfinite(value + gradient.sum()) else (1e30, 0 * z)

        options = {"ftol": 1e-16, "gtol": 1e-13, "maxiter": 300}
        least = min(
            scipy.optimize.minimize(whitened, np.zeros(len(own)), own, "L-BFGS-B", True, options=options).fun
            for own in (root, np.eye(len(root)))
        )
        start, reached = (float(both(x, data)[0]) for x in (ravel_pytree(_widened(model.start, dtype))[0], found))
    return (reached - least) / min(max(start - least, abs(start) / 100), 20 * abs(least))


def _hessian(objective, x):
    return jax.lax.map(jax.linearize(jax.grad(objective), x)[1], jnp.eye(len(x)))


def _whitening(hessian):
    scale = np.abs(np.diag(hessian)) ** 0.5 + 1e-150
    values, vectors = np.linalg.eigh(np.asarray(hessian) / scale[:, None] / scale)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-11)) / scale[:, None]


def is_right(model, params, dtype):
    """Within 10 (float32) or 100 (float64) times the default tol."""
    return excess(model, params, dtype) <= (1e-6 if np.dtype(dtype) == np.float64 else 1e-3)
