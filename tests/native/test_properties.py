"""Properties over generated problems. A shape costs a compilation, so each test has few, with many problems in each."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import vrjax as vr
from tests.helpers.kernel import assert_kernel_equals_steps, needs_kernel

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
PENALTIES = st.sampled_from([0.0, 1e-6, 1e-3, 0.05, 10.0])


@st.composite
def tasks(draw, shape):
    """Up to 64 stored entries, in any pattern: some rows long, some empty, and zeros written out."""
    (n, d), rng = shape, np.random.default_rng(draw(st.integers(0, 2**16)))
    skew = draw(st.sampled_from([0, 1, 4]))
    chances = np.outer(rng.random(n) ** skew, rng.random(d) ** skew).ravel() + 1e-12
    places = rng.choice(n * d, min(n * d, 64), replace=False, p=chances / chances.sum())
    values = rng.normal(size=len(places)) * (rng.random(len(places)) < draw(st.sampled_from([0.3, 1.0])))
    X = scipy.sparse.coo_array((values * draw(st.sampled_from([0.01, 1.0, 5.0])), np.divmod(places, d)), shape)
    weights = np.append(1, rng.choice(draw(st.sampled_from([[1.0], [0.0, 1.0], [1e-3, 1.0, 50.0]])), n - 1))
    return X, rng.choice([-1.0, 1.0], n), {"l1": draw(PENALTIES), "l2": draw(PENALTIES), "sample_weight": weights}


CASES = [
    ((1, 1), "squared", vr.saga(batch_size=3)),
    ((70, 1), "logistic", vr.svrg_plus_plus(sampler=vr.samplers.lipschitz())),
    ((40, 8), "huber", vr.sgd(sampler=vr.samplers.srg(), average=True)),
    ((70, 300), "squared_hinge", vr.saga(sampler=vr.samplers.shuffled())),
]


@needs_kernel
@pytest.mark.parametrize(("shape", "loss", "method"), CASES, ids=[str(case[0]) for case in CASES])
@seeded
@given(st.data())
def test_kernel_equals_step_and_dense_equals_sparse(shape, loss, method, data):
    X, y, options = data.draw(tasks(shape))
    problems = (vr.linear_problem(rows, y, loss, intercept=True, **options) for rows in (X, X.toarray()))
    sparse = assert_kernel_equals_steps(next(problems), method, must_move=False)
    dense = vr.solve(next(problems), method, key=np.uint32([0, 3]), max_passes=4.3, tol=0)
    np.testing.assert_allclose(sparse.params.flat(), dense.params.flat(), atol=1e-9)


@pytest.mark.parametrize(("loss", "intercept"), [("logistic", True), ("squared", False)])
@seeded
@given(tasks((30, 5)), st.sampled_from([0, 1, 4, 30]))
def test_the_gap_bounds_the_true_error(loss, intercept, task, passes):
    X, y, options = task
    options["l1"] = options["l1"] or (0.0 if options["l2"] else 0.01)
    A, shares = X.toarray(), options["sample_weight"] / options["sample_weight"].sum()

    def objective(parts):
        """Smooth in the positive and negative parts of the coefficients."""
        coef = parts[:5] - parts[5:10]
        scores = A @ coef + intercept * parts[10]
        losses = np.logaddexp(0, -y * scores) if loss == "logistic" else (scores - y) ** 2 / 2
        return shares @ losses + options["l1"] * parts[:10].sum() + options["l2"] / 2 * coef @ coef

    bounds = [(0, None)] * 10 + [(None, None)]
    lowest = scipy.optimize.minimize(objective, np.zeros(11), bounds=bounds, tol=1e-12).fun
    result = vr.solve(vr.linear_problem(A, y, loss, intercept=intercept, **options), vr.saga(), max_passes=passes)
    assert result.gap >= result.objective - lowest - 1e-12


@needs_kernel
def test_several_threads_may_solve_at_once():
    rng = np.random.default_rng(0)
    X, y = scipy.sparse.random_array((20_000, 40), density=0.2, rng=rng), rng.random(20_000) < 0.5

    def solve(number):
        problem = vr.linear_problem(X, y, l1=1e-5 * number, l2=1e-3)
        method = vr.newton() if number % 2 else vr.svrg()
        return np.asarray(vr.solve(problem, method, max_passes=4, backend="native").params.coef)

    with ThreadPoolExecutor(6) as pool:  # first, so that they compile at once too
        together = list(pool.map(solve, range(18)))
    np.testing.assert_array_equal(together, [solve(number) for number in range(18)])
