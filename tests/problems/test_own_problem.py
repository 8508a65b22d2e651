"""A subclass of `Problem` with the fewest members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers.own_parts import Pairs

pytestmark = pytest.mark.quick

rng = np.random.default_rng(0)
HIGH, LOW = rng.normal(size=(7, 3)) + 0.5, rng.normal(size=(5, 3))
ROWS = (HIGH[:, None] - LOW[None]).reshape(-1, 3)


class Ridge(Pairs):
    l2: float


def minimiser(l2=0.0):
    return np.linalg.solve(ROWS.T @ ROWS / 35 + l2 * np.eye(3), ROWS.mean(axis=0))


@pytest.mark.parametrize(("method", "dtype"), [(None, np.float64), (vr.saga(), np.float32)], ids=["default", "saga"])
def test_it_is_solved(method, dtype):
    result = vr.solve(Pairs(jnp.asarray(HIGH, dtype), jnp.asarray(LOW, dtype)), method, params=np.ones(3, dtype))
    assert (result.status, result.params.dtype) == (vr.Status.CONVERGED, dtype)
    assert_allclose(result.params, minimiser(), atol=1e-6 if dtype == np.float64 else 1e-3)


def test_the_other_members_are_made_from_those():
    problem, point = Pairs(jnp.asarray(HIGH), jnp.asarray(LOW)), np.arange(3.0)
    assert (problem.l1, problem.l2, problem.penalty) == (0, 0, None)
    assert_allclose(problem.smoothness, 1.1 * np.sum(ROWS**2, axis=1))
    assert_allclose(problem.objective(point), np.mean((ROWS @ point - 1) ** 2) / 2)
    assert_allclose(problem.gradient_norms(point), np.abs(ROWS @ point - 1) * np.linalg.norm(ROWS, axis=1))
    with pytest.raises(ValueError, match="fields l2 and tilt"):
        vr.catalyst(vr.saga(0.1), 1.0).init(problem, jax.random.key(0))


@pytest.mark.slow
def test_a_field_named_l2_is_its_penalty_and_can_be_swept():
    runs = vr.sweep(Ridge(jnp.asarray(HIGH), jnp.asarray(LOW), 1.0), vr.svrg(), {"l2": [0.1, 2.0]})
    assert runs.converged.all()
    assert_allclose(runs.params[:, 0], [minimiser(0.1), minimiser(2.0)], atol=1e-6)
