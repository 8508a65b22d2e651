"""The derivative of a minimum, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

import vrjax as vr
from vrjax.backends import native

N, D = 80, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D)) * np.geomspace(0.3, 3, D) + 0.5
Y = X @ np.array([2, 0, 0, -1, 0, 0.5]) + rng.normal(size=N)
CLASSES = np.digitize(Y, np.quantile(Y, [0.3, 0.6]))
NUDGE, TILT = rng.normal(size=X.shape), rng.normal(size=N)


def log_cosh(params, example):
    return example[2] * jnp.logaddexp(
        *(sign * (example[0] @ params["w"] + params["b"] - example[1]) for sign in (1, -1))
    )


def linear(loss, y, l1=0.0, l2=1.0, penalty=lambda strength: None):
    """A problem of three numbers: the penalties' strength, a tilt of the weights, and a nudge of the rows."""

    def make(t):
        rows, weights = X + t[2] * NUDGE, jnp.exp(t[1] * TILT)
        return vr.linear_problem(rows, y, loss, l1 * t[0], l2 * t[0], True, weights, penalty=penalty(t[0]))

    return make


def general(t):
    start = {"w": np.zeros(D), "b": 0.0}
    return vr.finite_sum(log_cosh, (X + t[2] * NUDGE, Y, jnp.exp(t[1] * TILT)), start, l1=t[0] / 3, l2=t[0])


PROBLEMS = {
    "ridge": linear("squared", Y),
    "lasso": linear("squared", Y, l1=1.0, l2=0.0),
    "logistic": linear("logistic", Y > 0, l1=0.1, l2=0.1),
    "multinomial": linear("multinomial", CLASSES),
    "group lasso": linear("squared", Y, l2=0.0, penalty=lambda t: vr.penalties.GroupLasso(5 * t, np.arange(D) // 2)),
    "box": linear("squared", Y, l2=0.1, penalty=lambda t: vr.penalties.Box(-3 * t, 9 * t)),
    "finite_sum": general,
}
AT = np.array([0.1, 0.2, 0.1])


def outputs(result):
    params = result.params
    if isinstance(params, vr.LinearParams) and params.intercept.ndim:
        params = params._replace(intercept=params.intercept - params.intercept.mean())
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves((params, result.objective))])


def differences(make):
    def at(t):
        return outputs(vr.solve(make(t), tol=1e-14))

    return np.transpose([(at(AT + step) - at(AT - step)) / 2e-3 for step in 1e-3 * np.eye(3)])


@pytest.mark.slow_cases(r"\[finite_sum")
@pytest.mark.slow_cases(r"\[(ridge|logistic|group lasso|box)\]")
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_matches_finite_differences_cold_and_warm_forward_and_reverse(name):
    make, expected = PROBLEMS[name], differences(PROBLEMS[name])

    def solution(t, start):
        return outputs(vr.solve(make(t), params=start, derivative="implicit", tol=1e-12))

    @jax.jit
    def jacobians(start):
        found, forward = jax.linearize(lambda t: solution(t, start), AT)
        reverse = jax.linear_transpose(forward, AT)
        return jax.vmap(forward, out_axes=1)(np.eye(3)), jax.vmap(reverse)(np.eye(len(found)))[0]

    for start in make(AT).initial_params(), vr.solve(make(AT), tol=1e-12).params:
        for found in jacobians(start):
            assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    if name in ("lasso", "group lasso"):
        assert np.any(np.all(expected == 0, axis=1))  # the support is not everything


def ridge(l2, rows=X, dtype=np.float64):
    return vr.linear_problem(rows.astype(dtype), Y, "squared", l2=l2)


def exact(l2, rows=X):
    return jnp.sum(jnp.linalg.solve(rows.T @ rows / N + l2 * jnp.eye(D), rows.T @ Y / N) ** 3)


@pytest.mark.slow_cases(r"\[method")
@pytest.mark.parametrize(
    ("method", "start"), [(None, "params"), (vr.saga(), "state"), (vr.preconditioned_svrg(), "params")]
)
def test_the_default_derivative_of_a_converged_warm_start_is_the_minimums(method, start):
    given = {start: getattr(vr.solve(ridge(0.1), method, tol=1e-13), start)}

    def found(l2):
        return jnp.sum(vr.solve(ridge(l2), method, max_passes=10, **given).params.coef ** 3)

    assert_allclose(jax.grad(found)(0.1), jax.grad(exact)(0.1), rtol=1e-5)


def test_so_is_that_of_a_finite_sum_that_is_made_at_its_minimum():
    def solution(l2, start):
        problem = vr.finite_sum(lambda w, e: (e[0] @ w - e[1]) ** 2 / 2, (X, Y), start, l2=l2)
        return vr.solve(problem, vr.nesterov(), max_passes=2000, tol=1e-6).params

    start = np.linalg.solve(X.T @ X / N + 0.1 * np.eye(D), X.T @ Y / N)
    assert_allclose(jax.grad(lambda l2: jnp.sum(solution(l2, start) ** 3))(0.1), jax.grad(exact)(0.1), rtol=1e-5)


def test_a_fixed_number_of_steps_from_the_minimum_keeps_the_derivative_of_those_steps():
    start = vr.solve(ridge(0.1), tol=1e-14).params

    def step(l2):
        return vr.solve(ridge(l2), vr.gradient_descent(0.01), params=start, max_passes=1, tol=0).params.coef

    assert_allclose(jax.jacfwd(step)(0.1), -0.01 / 1.001 * start.coef, rtol=1e-6)


@pytest.mark.slow_cases(r"float32-")
@pytest.mark.parametrize(
    ("rows", "dtype", "rtol"), [(scipy.sparse.csr_array(X), np.float64, 1e-6), (X + 30, np.float32, 2e-3)]
)
def test_it_leaves_the_solve_on_the_kernel_under_vmap_and_in_float32(rows, dtype, rtol):
    def found(l2):
        result = vr.solve(ridge(l2, rows, dtype), derivative="implicit", tol=1e-7)
        return jnp.sum(result.params.coef**3), result.ran_natively

    dense, l2 = rows.toarray() if scipy.sparse.issparse(rows) else rows, np.array([0.1, 1.0])
    slopes, natively = jax.vmap(jax.grad(found, has_aux=True))(l2)
    assert_allclose(slopes, jax.vmap(jax.grad(exact), (0, None))(l2, dense), rtol=rtol)
    assert np.all(natively == vr.solve(ridge(0.1)).ran_natively)


def test_it_is_right_along_a_direction_that_the_default_tolerance_leaves_loose():
    rows = np.column_stack([X[:, :3], np.eye(3)[CLASSES]])
    centred = rows - rows.mean(axis=0)

    def found(l2):
        problem = vr.linear_problem(rows.astype(np.float32), Y, "squared", l2=l2, intercept=True)
        return jnp.sum(vr.solve(problem, derivative="implicit").params.coef ** 2)

    def expected(l2):
        return jnp.sum(jnp.linalg.solve(centred.T @ centred / N + l2 * jnp.eye(6), centred.T @ Y / N) ** 2)

    l2 = 3e-5 if native.obstacle(ridge(0.1), None) else 1e-5  # only the kernel sums in float64
    assert_allclose(jax.grad(found)(l2), jax.grad(expected)(l2), rtol=0.1)  # float32 has two digits here


def test_second_derivatives_are_right():
    def found(l2):
        return jnp.sum(vr.solve(ridge(l2), derivative="implicit").params.coef ** 3)

    assert_allclose(jax.jit(jax.hessian(found))(0.1), jax.hessian(exact)(0.1), rtol=1e-6)


def test_a_number_in_the_losses_closure_has_a_derivative():
    def found(l2):
        problem = vr.finite_sum(lambda w, e: ((e[0] @ w - e[1]) ** 2 + l2 * w @ w) / 2, (X, Y), np.zeros(D))
        return jnp.sum(vr.solve(problem, derivative="implicit").params ** 3)

    assert_allclose(jax.grad(found)(0.1), jax.grad(exact)(0.1), rtol=1e-5)


@pytest.mark.slow
def test_its_memory_does_not_grow_with_the_passes():
    def scratch(passes):
        def found(l2):
            return jnp.sum(vr.solve(ridge(l2), vr.saga(), max_passes=passes, derivative="implicit").params.coef)

        return jax.jit(jax.grad(found)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**6) == scratch(10)


def test_a_minimum_that_is_not_unique_gives_nan_and_never_a_wrong_number():
    def first(scale):
        problem = vr.linear_problem(np.column_stack([X, X[:, 0]]), scale * Y, "squared")
        return vr.solve(problem, derivative="implicit").params.coef[0]

    assert np.isnan(jax.grad(first)(1.0))


def test_what_has_no_implicit_derivative_is_refused_or_warned_of():
    def hinge(l2, **options):
        return vr.solve(vr.linear_problem(X, Y > 0, "hinge", l2=l2), vr.sdca(), max_passes=2, **options).objective

    with pytest.raises(ValueError, match=r'not smooth.*"unrolled"'):
        hinge(0.1, derivative="implicit")
    with pytest.raises(ValueError, match="derivative must be"):
        hinge(0.1, derivative="exact")
    with pytest.warns(UserWarning, match="steps taken"):
        jax.eval_shape(jax.grad(lambda l2: hinge(l2, params=np.ones(D))), 0.1)


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_a_direction_in_which_nothing_changes_does_no_harm(x64):
    """Adding one number to all of a softmax's biases is such a direction."""

    def entropy(params, row):
        return -jax.nn.log_softmax(row[0] @ params[0] + params[1])[row[1]]

    def held_out(l2, rows, labels):
        problem = vr.finite_sum(entropy, (rows[:150], labels[:150]), (np.zeros((4, 3)), np.zeros(3)), l2=(l2, 0))
        params = vr.solve(problem, derivative="implicit").params
        return jax.vmap(entropy, (None, 0))(params, (rows[150:], labels[150:])).mean()

    both_ways = jax.jit(lambda *inputs: (jax.grad(held_out)(*inputs), jax.jacfwd(held_out)(*inputs)))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(250, 4))
        data = rows + seed % 3, (rows[:, :3] + rng.normal(size=(250, 3))).argmax(axis=1)
        expected = (held_out(0.0501, *data) - held_out(0.0499, *data)) / 2e-4
        with jax.enable_x64(x64):
            assert_allclose(both_ways(0.05, *data), expected, rtol=0 if x64 else 1e-2, atol=5e-5 if x64 else 1e-3)


@pytest.mark.parametrize("is_repeated", [False, True], ids=["alone", "beside-a-flat-direction"])
def test_a_column_far_from_centred_costs_float32_few_digits(is_repeated):
    """Two unpenalised intercepts have only a sum."""

    def slopes(l2, rows, y):
        def loss(params, row):
            return (row[0] @ params[0] + params[1].sum() - row[1]) ** 2 / 2

        problem = vr.finite_sum(loss, (rows, y), (np.zeros(5), np.zeros(1 + is_repeated)), l2=(l2, 0))
        return vr.solve(problem, derivative="implicit").params[0]

    both_ways = jax.jit(lambda *inputs: (jax.jacrev(slopes)(*inputs), jax.jacfwd(slopes)(*inputs)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(800, 5)) + rng.normal(size=(800, 1)) / 2
        rows, y = (rows + 2000 * np.eye(5)[0]).astype("f4"), (rows @ rng.normal(size=5)).astype("f4")
        centred = rows - rows.mean(axis=0, dtype=float)
        inverse = np.linalg.inv(centred.T @ centred / 800 + 0.1 * np.eye(5))
        expected = -inverse @ inverse @ centred.T @ y / 800
        with jax.enable_x64(False):
            for found in both_ways(0.1, rows, y):
                assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["float32", "float64"])
def test_a_product_of_factors_has_its_derivatives_though_the_factors_are_not_unique(x64):
    """With factors of full rank, the product is the least-squares solution, which is linear in the labels."""

    def total(shift, labels, nudge, start):
        problem = vr.finite_sum(
            lambda p, e: jnp.sum((e[0] @ p[0] @ p[1] - e[1]) ** 2), (X, labels + shift * nudge), start
        )
        left, right = vr.solve(problem, derivative="implicit").params
        return jnp.sum(left @ right)

    derivatives = jax.jit(lambda shift, *others: jax.jvp(lambda x: jax.grad(total)(x, *others), (shift,), (1.0,)))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        labels, nudge = X @ rng.normal(size=(D, 2)) + rng.normal(size=(N, 2)), rng.normal(size=(N, 2))
        with jax.enable_x64(x64):
            found = derivatives(0.1, labels, nudge, (rng.normal(size=(D, 2)), np.eye(2)))
        assert_allclose(found, (np.linalg.lstsq(X, nudge)[0].sum(), 0), atol=1e-6 if x64 else 5e-3)


def test_a_coefficient_between_equal_bounds_follows_the_one_that_holds_it():
    def objective(radius):
        problem = vr.linear_problem(X, Y, "squared", penalty=vr.penalties.Box(-radius, radius))
        return vr.solve(problem, derivative="implicit").objective

    pulls = X.T @ Y / N
    assert pulls.min() < 0 < pulls.max()
    assert_allclose(jax.grad(objective)(0.0), -np.abs(pulls).sum())


@pytest.mark.slow
def test_a_run_that_ends_at_a_kink_gives_its_params_no_derivative():
    def fitted(shift):
        problem = vr.finite_sum(lambda w, e: jnp.abs(e[0] @ w - e[1]), (X, Y + shift * TILT), np.zeros(D), l2=0.01)
        result = vr.solve(problem, derivative="implicit", tol=1e-14)
        return (result.params, result.objective), result

    (slopes, rise), result = jax.jacrev(fitted, has_aux=True)(0.0)
    assert result.status == vr.Status.KINK
    assert np.isnan(slopes).all()
    assert np.isfinite(rise)


def test_a_coefficient_that_the_tolerance_has_left_at_zero_still_moves():
    def fitted(l1, rows, y, start):
        problem = vr.linear_problem(rows, y, "squared", l1=l1, l2=0.01)
        params = problem.initial_params()._replace(coef=start)
        result = vr.solve(problem, vr.saga(), params=params, tol=0.5, derivative="implicit")
        return result.params.coef, result

    derivative = jax.jit(jax.jacfwd(fitted, has_aux=True))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(200, 60)) + rng.normal(size=(200, 1))
        y = rows @ rng.normal(size=60) / 6 + rng.normal(size=200)
        exact = ElasticNet(0.06, l1_ratio=5 / 6, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(rows, y).coef_
        used, expected = rows[:, exact != 0], np.zeros(60)
        hessian = used.T @ used / 200 + 0.01 * np.eye(used.shape[1])
        expected[exact != 0] = -np.linalg.solve(hessian, np.sign(exact[exact != 0]))
        found, result = derivative(0.05, rows, y, exact * (np.abs(exact) > np.abs(exact[exact != 0]).min()))
        assert result.converged
        assert np.count_nonzero(result.params.coef) < np.count_nonzero(exact)
        assert_allclose(found, expected, atol=1e-5)
