"""The comparison of the kernel with `step`."""

import os

import jax
import numpy as np
import pytest

import vrjax as vr
from vrjax.backends.native import library

needs_kernel = pytest.mark.skipif(
    library.load_failure() is not None and not os.environ.get("CI"), reason=str(library.load_failure())
)


@jax.jit
def scan_to(problem, method, key, steps):
    state = method.init(problem, key)
    return jax.lax.fori_loop(0, steps, lambda _, state: method.step(problem, state)[0], state)


def assert_kernel_equals_steps(problem, method, max_passes=4.3, must_move=True):
    key = jax.random.key(3)
    result = vr.solve(problem, method, key=key, max_passes=max_passes, tol=0, backend="native")
    assert result.backend == "native"
    expected = scan_to(problem, method, key, result.state.clock.count)
    assert float(result.passes) == pytest.approx(float(expected.passes), rel=1e-15)  # the counts are compared below
    assert np.abs(expected.params.coef).max() > 0 or not must_move
    tolerance = 1e-10 if problem.dtype == np.float64 else 1e-3
    found, wanted = (dict(jax.tree.leaves_with_path(state)) for state in (result.state, expected))
    for path, value in wanted.items():
        name = jax.tree_util.keystr(path)
        if name.endswith(("slots", "visited")):  # the spare slots are scratch space
            found[path], value = found[path][: problem.n], value[: problem.n]
        if "overdraft" not in name and "lost" not in name:
            scale = np.abs(value).max() if value.dtype.kind == "f" else 0
            np.testing.assert_allclose(found[path], value, rtol=0, atol=tolerance * max(scale, 1e-2), err_msg=name)
    if problem.dtype == np.float64:
        np.testing.assert_array_equal(np.abs(result.state.params.coef) > 1e-14, np.abs(expected.params.coef) > 1e-14)
    return result
