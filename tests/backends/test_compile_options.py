"""The programs for one CPU are compiled differently, and give the results of the portable ones."""

import jax
import numpy as np
import pytest

import vrjax as vr

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 4))
Y = X[:, 0] + RNG.normal(size=300) > 0


@pytest.fixture(autouse=True)
def _optimised_as_for_users():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.parametrize(("method", "backend"), [(vr.newton(), "auto"), (vr.saga(), "auto"), (vr.saga(), "jax")])
def test_a_run_from_the_host_is_the_run_under_jit(method, backend):
    problem = vr.linear_problem(X, Y, l1=0.01, l2=0.01, intercept=True)
    on_host = vr.solve(problem, method, backend=backend)
    under_jit = jax.jit(lambda problem: vr.solve(problem, method, backend=backend))(problem)
    assert (on_host.status, on_host.passes) == (vr.Status.CONVERGED, under_jit.passes)
    np.testing.assert_allclose(on_host.params.coef, under_jit.params.coef, rtol=1e-10, atol=1e-14)
