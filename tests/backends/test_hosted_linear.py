"""Linear problems from Python: what is compiled, and what comes back."""

import _thread
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.model_selection import GridSearchCV

import vrjax as vr
from tests.helpers.kernel import needs_kernel
from vrjax.backends.runtime import transfers

NON_NEGATIVE, GROUPS = vr.penalties.NonNegative(), vr.penalties.GroupLasso(0.01)


def make_data(n, d, loss="logistic", density=None, dtype=np.float64):
    rng = np.random.default_rng(n)
    X = (
        rng.normal(size=(n, d))
        if density is None
        else scipy.sparse.random_array((n, d), density=density, random_state=0).tocsr()
    )
    z = X @ rng.normal(size=d)
    z = z / z.std() + rng.normal(size=n)
    return X.astype(dtype), {"multinomial": np.digitize(z, [-1, 1]), "squared": z}.get(loss, z > 0), loss


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        ("lazy_newton", (401, 9), {}),
        ("lazy_newton", (401, 9, "multinomial"), {"l1": 1e-3, "intercept": True}),
        ("lazy_newton", (401, 9, "squared"), {"l2": 1e-3, "penalty": NON_NEGATIVE}),
        ("lbfgs", (401, 9), {"penalty": GROUPS}),
        ("working_set", (401, 2003, "logistic", 0.02), {"l1": 1e-3, "intercept": True}),
        ("point_saga", (401, 2003, "logistic", 0.02), {"l2": 1e-2, "intercept": True}),
        ("point_saga", (401, 2003, "logistic", 0.002), {"l2": 1e-2}),
        ("saga", (401, 2003, "multinomial", 0.02), {"l2": 1e-2}),
        ("catalyst(saga)", (401, 2003, "multinomial", 0.005), {"l2": 1e-4}),
        ("shrinking_sdca", (401, 9, "hinge"), {"l2": 0.1, "intercept": True}),
        ("augmented_lagrangian(newton)", (401, 9, "hinge"), {"l1": 1e-2}),
    ],
)
def test_the_default_compiles_nothing_and_gives_the_state_of_its_definition(name, data, options, dtype, compiled):
    problem = vr.linear_problem(*make_data(*data, dtype=dtype), **options)
    result = vr.solve(problem)
    again = vr.solve(problem, params=result.params)
    assert (result.method.name, result.converged, again.converged, compiled) == (name, True, True, [])
    like = jax.eval_shape(result.method.init, problem, jax.random.key(0))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((result.state, result.params, result.gap)))
    assert jax.tree.map(lambda x: (x.shape, x.dtype), result.state) == jax.tree.map(lambda x: (x.shape, x.dtype), like)


@needs_kernel
@pytest.mark.parametrize("data", [(307, 7), (307, 7, "multinomial"), (307, 1500, "squared", 0.02), (307, 7, "hinge")])
def test_neither_does_a_path(data, compiled):
    problem = vr.linear_problem(*make_data(*data), intercept=True, l2=1e-2)
    assert vr.path(problem, "l1", 4).converged.all()
    assert vr.path(problem, "l2", 4, tol=1e-3).converged.all()
    assert compiled == []


@needs_kernel
def test_neither_does_a_search(compiled):
    X, y, _ = make_data(307, 7)
    model = vr.sklearn.LinearClassifier(warm_start=True, random_state=3)
    assert GridSearchCV(model, {"l1": [0, 1e-2]}).fit(X, y).best_estimator_.fit(X, y).score(X, y) > 0.7
    assert compiled == []


class Quartic(vr.losses.Loss):
    curvature = 12.0

    def value(self, z, y):
        return jnp.square(z - y) + (z - y) ** 4


@pytest.mark.parametrize(
    ("d", "loss", "options"),
    [
        (9, "logistic", {"l1": 1e-2}),
        (9, "multinomial", {}),
        (9, "hinge", {"l2": 0.1}),
        (9, Quartic(), {"l2": 0.1}),
        (1100, "logistic", {"l1": 1e-2, "l2": 0.1}),
    ],
)
def test_without_the_kernel_a_new_number_of_dense_rows_compiles_nothing(d, loss, options, compiled):
    vr.solve(vr.linear_problem(*make_data(211, d, loss), **options), backend="jax")
    compiled.clear()
    result = vr.solve(vr.linear_problem(*make_data(223, d, loss), **options), backend="jax")
    assert (result.converged, result.backend, compiled) == (True, "jax", [])


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_ctrl_c_stops_a_path_that_would_take_hours(loss):
    problem = vr.linear_problem(*make_data(2000, 5000, loss, 0.01))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            vr.path(problem, "l1", [1e-5], tol=0, max_passes=1e7)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_the_shortcut_to_jaxs_arrays_still_works(as_a_new_user):
    assert transfers.shortcuts() is not None
    given = {"wide": np.arange(3.0), "one": np.int64(2), "flag": np.bool(True)}
    for ours, theirs in zip(*map(jax.tree.leaves, (transfers.beside(given), jax.device_put(given))), strict=True):
        assert (jax.typeof(ours), ours.committed, ours.devices()) == (jax.typeof(theirs), False, theirs.devices())
        np.testing.assert_array_equal(ours, theirs)
    assert (transfers.is_inside_jit(), jax.jit(transfers.is_inside_jit)()) == (False, True)
