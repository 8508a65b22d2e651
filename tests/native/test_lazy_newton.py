"""Newton's method with lazy Hessians, and the kernel as Python calls it."""

import multiprocessing
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import vrjax as vr
from experiments.benchmarks.peers import logistic_regression
from tests.helpers.kernel import needs_kernel
from vrjax.backends import native
from vrjax.core import arrays, platform
from vrjax.curvature import quadratic
from vrjax.methods.lazy_newton import LazyNewton

pytestmark = [pytest.mark.quick, needs_kernel]


def make_problem(loss, n=1501, d=11, is_sparse=False, dtype=np.float64, classes=3, **options):
    rng = np.random.default_rng(d)
    X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))) * (rng.random((n, d)) < 0.5)
    z = X @ rng.normal(size=d) / 2 + rng.logistic(size=n)
    labels = {
        "multinomial": np.argsort(np.argsort(z)) * classes // n,
        "poisson": rng.poisson(np.exp(z / 5)),
        "huber": z,
    }
    rows = scipy.sparse.csr_array(X.astype(dtype)) if is_sparse else X.astype(dtype)
    return X, vr.linear_problem(rows, labels.get(loss, z > 0), loss, sample_weight=rng.integers(0, 4, n), **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "squared_hinge", "multinomial"])
def test_the_kernel_takes_the_steps_of_the_definition(loss, is_sparse, dtype):
    for options in {"l2": 1e-3}, {"l1": 1e-2, "l2": 1e-3, "intercept": True}:
        problem = make_problem(loss, is_sparse=is_sparse, dtype=dtype, **options)[1]
        ours, plain = (vr.solve(problem, LazyNewton(), max_passes=5, tol=0, backend=b) for b in ("native", "jax"))
        assert (ours.passes, ours.state.stride, ours.state.is_due) == (
            plain.passes,
            plain.state.stride,
            plain.state.is_due,
        )
        assert_allclose(ours.params.flat(), plain.params.flat(), atol=1e-6 if dtype == np.float64 else 1e-2)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_trace_a_resume_and_jit_change_no_iterate(loss):
    problem = make_problem(loss, l2=1e-3)[1]
    expected = vr.solve(problem, max_passes=6, tol=0)
    half = vr.solve(problem, max_passes=3, tol=0)
    for found in (
        vr.solve(problem, max_passes=6, tol=0, trace=True),
        vr.solve(problem, state=half.state, max_passes=3, tol=0),
        jax.jit(lambda state: vr.solve(problem, state=state, max_passes=3, tol=0))(half.state),
    ):
        assert found.passes == pytest.approx(expected.passes)
        assert_allclose(found.params.coef, expected.params.coef, atol=1e-9)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("classes", "d", "stride"), [(2, 3, 1), (3, 17, 4), (9, 5, 3), (35, 2, 1)])
def test_a_multinomial_pass_and_sampled_hessian_equal_numpys(classes, d, stride, is_sparse):
    X, problem = make_problem("multinomial", 203, d, is_sparse, classes=classes, intercept=True)
    A, params = np.column_stack([X, np.ones(len(X))]), np.random.default_rng(0).normal(size=(d + 1, classes))
    weights, truth = np.asarray(problem.weights), np.eye(classes)[problem.targets]
    shares, count = scipy.special.softmax(A @ params, axis=1), len(X) // stride
    sample = [j * stride + (j * 2654435761 % 2**32 >> 16) * stride // 2**16 for j in range(count)]
    blocks = (np.diag(shares[i] + 0.01 / 2) - np.outer(shares[i], shares[i]) for i in sample)
    hessian = sum(
        weights[i] / count * np.kron(np.outer(A[i], A[i]), block) for i, block in zip(sample, blocks, strict=True)
    )
    with arrays.on_host():
        for own in problem.on_host(), native.accelerate(problem.on_host()):
            survey = own.survey(vr.LinearParams(params[:-1], params[-1]))
            expected = -np.mean(weights * np.log(np.sum(shares * truth, axis=1)))
            assert_allclose([survey.loss, own.loss_at(0 * survey.scores, 2 * survey.scores, 0.5)], expected, rtol=1e-12)
            assert_allclose(own.derivatives_at(survey.scores), weights[:, None] * (shares - truth), atol=1e-13)
            mixed = truth + 0.7 * (shares - truth)
            gap = np.mean(weights * scipy.special.rel_entr(mixed, shares).sum(axis=1))
            assert_allclose(own.losses_gap(survey.scores, survey.derivatives, np.float64(0.7)), gap, rtol=1e-10)
            assert_allclose(survey.gradient.flat(), (A.T * weights @ (shares - truth)).ravel() / len(X), atol=1e-13)
            assert_allclose(own.hessian(survey.scores, np.float64(0.01), np.int32(stride)), hessian, atol=1e-13)


def test_the_kernels_subproblem_within_a_box_meets_its_optimality_conditions():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(20 if seed % 2 else 80, 37)) + 2 * rng.normal(size=37)
        lower = rng.choice([-np.inf, -0.2, 0, 0.05], 37)
        upper = np.maximum(lower, rng.choice([-0.1, 0, 0.3, np.inf], 37))
        hessian, point = A.T @ A + 1e-9 * np.eye(37), np.clip(rng.normal(size=37), lower, upper)
        slope, l1 = A.T @ (A @ point - rng.normal(size=len(A))), np.full(37, [0.0, 0.01, 1.0][seed % 3])
        problem = vr.linear_problem([[1.0]], [1])
        with arrays.on_host():
            found = quadratic.minimum(
                native.accelerate(problem.on_host()), quadratic.Quadratic(hessian, slope, point, l1, (lower, upper))
            )
        moved = found - slope - hessian @ (found - point)
        assert_allclose(found, np.clip(np.sign(moved) * np.maximum(np.abs(moved) - l1, 0), lower, upper), atol=1e-7)


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("l2", [0, 1e-9, 1e-5])
def test_levels_that_the_sample_misses_do_not_run_away(l2, backend):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=(8000, 6)), np.zeros((8000, 6))])
        y = X[:, 0] + rng.logistic(size=len(X)) > 0
        for level, rows in enumerate(rng.permutation(len(X))[:30].reshape(6, 5)):
            X[rows, 6 + level], y[rows] = 1, [True, True, True, True, False]
        result = vr.solve(vr.linear_problem(X, y, l2=l2, intercept=True), tol=1e-12 if l2 else None, backend=backend)
        theirs = logistic_regression(max(l2, 1e-15) * len(y), solver="newton-cholesky", tol=1e-13).fit(X, y)
        assert (result.method.name, result.converged, result.passes < 30) == ("lazy_newton", True, True)
        assert_allclose(result.params.coef, theirs.coef_[0], atol=1e-3)


def test_it_takes_fewer_rows_into_hessians_than_one_step_of_newtons():
    result = vr.solve(make_problem("logistic", 40_000, 30, l2=1e-4)[1])
    assert result.converged
    assert (result.state.stride > 1, result.passes < 14) == (True, True)


def _fitted():
    return np.asarray(vr.solve(make_problem("logistic", 20_000, 20, l2=1e-4)[1]).params.coef)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    found = []
    for count in (1, 5):
        monkeypatch.setattr(platform, "threads", lambda count=count: count)
        found.append(_fitted())
    np.testing.assert_array_equal(*found)


def test_the_kernel_leaves_no_thread_for_a_fork_to_miss():
    pipe = multiprocessing.get_context("fork").SimpleQueue()
    X = np.random.default_rng(0).normal(size=(20_000, 20))
    expected = vr.sklearn.LinearClassifier().fit(X, X[:, 0] + X[:, 1] ** 3 > 0).coef_
    child = multiprocessing.get_context("fork").Process(
        target=lambda: pipe.put(vr.sklearn.LinearClassifier().fit(X, X[:, 0] + X[:, 1] ** 3 > 0).coef_), daemon=True
    )
    with warnings.catch_warnings(action="ignore"):  # of JAX's own threads
        child.start()
    child.join(60)
    assert child.exitcode == 0
    np.testing.assert_array_equal(pipe.get(), expected)
