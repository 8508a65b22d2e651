"""Linear problems: their values, their certificates and their input."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse

import vrjax as vr
from tests.references import naive

pytestmark = pytest.mark.quick

X, Y, WEIGHTS = naive.make_data("logistic")
N, D = X.shape
POINT = np.cos(np.arange(D + 1.0))
PARAMS = (POINT[:D], POINT[D])
PENALTIES = [(0.0, 0.1), (0.02, 0.0), (0.02, 0.1), (5.0, 0.0)]

objective = jax.jit(lambda problem, params: problem.objective(params))
values = jax.jit(lambda problem, params: (problem.objective(params), problem.duality_gap(params), problem.smoothness))


def as_params(x):
    return x[:D], x[D] if len(x) > D else np.float64(0)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "intercept and weights"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_the_gap_bounds_the_true_error(loss, extras):
    X, y, weights = naive.make_data(loss)
    rng = np.random.default_rng(1)
    for l1, l2 in PENALTIES:
        options = {"l1": l1, "l2": l2, "intercept": extras, "sample_weight": weights if extras else None}
        problem, model = vr.linear_problem(X, y, loss, **options), naive.Model(X, y, loss, **options)
        best = naive.minimiser(model)
        for distance in (30, 1, 0.1, 1e-2, 1e-4, 0):
            for x in best + distance * rng.normal(size=(5, model.d)):
                value, bound, _ = map(np.asarray, values(problem, as_params(x)))
                assert value == pytest.approx(model.objective(x), rel=1e-12)
                assert model.objective(x) - model.objective(best) <= bound * (1 + 1e-12) + 1e-13 < np.inf
        # At the hinge's kinks, the derivatives are not the dual optimum.
        assert loss == "hinge" or bound < 1e-6


def test_the_gap_is_primal_minus_dual():
    X, y, _ = naive.make_data("squared")
    x, l2 = POINT[:D], 0.1
    duals = X @ x - y
    dual = -np.mean(duals**2 / 2 + duals * y) - np.sum((X.T @ duals / N) ** 2) / (2 * l2)
    value, bound, _ = values(vr.linear_problem(X, y, "squared", l2=l2), as_params(x))
    assert float(bound) == pytest.approx(float(value) - dual, rel=1e-12)


def test_there_is_no_gap_without_a_penalty():
    assert np.isnan(values(vr.linear_problem(X, Y), as_params(POINT[:D]))[1])


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_smoothness_is_the_largest_curvature(loss):
    options = {"l2": 0.1, "intercept": True, "sample_weight": WEIGHTS}
    problem, model = vr.linear_problem(X, Y, loss, **options), naive.Model(X, Y, loss, **options)
    # Both losses curve most at a score of 0.
    hessians = np.stack([(model.gradients(h) - model.gradients(-h)) / 2e-5 for h in 1e-5 * np.eye(D + 1)], axis=1)
    np.testing.assert_allclose(values(problem, PARAMS)[2], np.linalg.eigvalsh(hessians)[:, -1], rtol=1e-7)
    of_the_mean = np.linalg.eigvalsh(hessians.mean(axis=0))[-1]
    assert of_the_mean <= float(jax.jit(lambda problem: problem.mean_smoothness())(problem)) <= 1.2 * of_the_mean


def untidy_csr():
    """X with int64 indices, each row's in falling order, and each entry stored as two halves."""
    columns = [np.tile(np.flatnonzero(row)[::-1], 2) for row in X]
    data = np.concatenate([row[kept] / 2 for row, kept in zip(X, columns, strict=True)])
    matrix = scipy.sparse.csr_array((data, np.concatenate(columns), np.cumsum([0, *map(len, columns)])), X.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


MATRICES = {
    "list": X.tolist,
    "fortran": lambda: np.asfortranarray(X),
    "jax": lambda: jax.device_put(X),
    "float32": lambda: X.astype(np.float32),
    "csr float32": lambda: scipy.sparse.csr_array(X.astype(np.float32)),
    "csr_matrix": lambda: scipy.sparse.csr_matrix(X),
    "csc": lambda: scipy.sparse.csc_array(X),
    "lil": lambda: scipy.sparse.lil_array(X),
    "untidy csr": untidy_csr,
    "untidy coo": lambda: untidy_csr().tocoo(),
    "bcoo": lambda: jax_sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(X)),
    "bcsr": lambda: jax_sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(X)),
}


def test_a_sparse_matrix_may_be_closed_over_inside_jit():
    matrix, params = MATRICES["bcsr"](), (np.ones(X.shape[1]), 0.0)

    def objective(rows, l2):
        problem = vr.linear_problem(rows, X[:, 0], "squared", l2=l2)
        return problem.objective(problem.initial_params(params))

    assert jax.jit(lambda l2: objective(matrix, l2))(0.1) == pytest.approx(objective(X, 0.1))


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix_gives_the_same_problem(kind):
    options = {"l1": 0.02, "l2": 0.1, "intercept": True, "sample_weight": WEIGHTS}
    expected = values(vr.linear_problem(X, Y, **options), PARAMS)
    found = values(vr.linear_problem(MATRICES[kind](), Y, **options), PARAMS)
    dtype, rtol = (np.float32, 1e-5) if "float32" in kind else (np.float64, 1e-12)
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == dtype
        np.testing.assert_allclose(a, b, rtol=rtol)


def test_sparse_products_span_several_blocks():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(700, 150)) * (rng.random((700, 150)) < rng.random((700, 1)))
    dense[:3] = dense[300:320] = dense[-3:] = 0
    y, x = rng.normal(size=700), rng.normal(size=150)
    problem, model = vr.linear_problem(scipy.sparse.csr_array(dense), y, "squared"), naive.Model(dense, y, "squared")
    loss, gradient = jax.jit(lambda problem: problem.mean_loss_and_gradient(problem.initial_params(x)))(problem)
    assert float(loss) == pytest.approx(model.objective(x), rel=1e-12)
    np.testing.assert_allclose(gradient.coef, model.gradients(x).mean(axis=0), atol=1e-12)


def test_one_full_row_does_not_pad_the_others():
    matrix = scipy.sparse.vstack([scipy.sparse.eye_array(5000), np.ones((1, 5000))], format="csr")
    problem = vr.linear_problem(matrix, np.ones(5001), "squared")
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) < 5 * matrix.nnz


def test_a_matrix_with_no_entries():
    problem = vr.linear_problem(scipy.sparse.csr_array((N, D)), Y)
    assert float(objective(problem, PARAMS)) == pytest.approx(np.log(2))


def test_the_callers_arrays_are_neither_changed_nor_shared():
    matrix = untidy_csr()
    vr.linear_problem(matrix, Y)
    np.testing.assert_array_equal(matrix.indices, untidy_csr().indices)
    np.testing.assert_array_equal(matrix.data, untidy_csr().data)
    dense = X.copy()
    problem = vr.linear_problem(dense, Y)
    dense[:] = np.nan
    assert objective(problem, PARAMS) == objective(vr.linear_problem(X, Y), PARAMS)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, 2), (-7.5, -2.0), (False, True), ("ham", "spam")])
def test_the_larger_label_is_positive(low, high):
    found = objective(vr.linear_problem(X, np.where(Y > 0, high, low)), PARAMS)
    assert float(found) == pytest.approx(naive.Model(X, Y, "logistic").objective(POINT[:D]), rel=1e-12)


def test_whole_weights_repeat_rows():
    rows = np.repeat(np.arange(N), WEIGHTS.astype(int))
    found = objective(vr.linear_problem(X, Y, l2=0.1, sample_weight=WEIGHTS.astype(int)), PARAMS)
    assert float(found) == pytest.approx(naive.Model(X[rows], Y[rows], "logistic", l2=0.1).objective(POINT[:D]))


def changed(array, position, value):
    array = array.copy()
    array[position] = value
    return array


def corrupt(layout, part, value):
    matrix = scipy.sparse.csr_array(X).asformat(layout)
    getattr(matrix, part)[1] = value
    return matrix


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"X": changed(X, (4, 1), np.nan)}, r"X\[4, 1\] is NaN"),
        ({"X": changed(X, (4, 1), -np.inf)}, r"X\[4, 1\] is infinite"),
        ({"X": scipy.sparse.csr_array(changed(X, (3, 0), np.nan))}, r"X\[3, 0\] is NaN"),
        ({"X": scipy.sparse.csc_array(changed(X, (4, 1), np.inf))}, r"X\[4, 1\] is infinite"),
        ({"X": changed(X, (4, 1), 1e30).astype(np.float32)}, "row 4 of X overflows"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": scipy.sparse.csr_array((0, D)), "y": Y[:0]}, "no rows"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": X[:, 0]}, "two-dimensional"),
        ({"X": X + 1j}, "real numbers"),
        ({"X": [[1, 2], [3]]}, "rectangular"),
        ({"X": corrupt("csr", "indices", D)}, "out of range"),
        ({"X": corrupt("csr", "indices", -1)}, "out of range"),
        ({"X": corrupt("csc", "indices", N)}, "out of range"),
        ({"X": corrupt("coo", "col", D)}, "out of range"),
        ({"X": corrupt("csr", "indptr", 10**6)}, "indptr"),
        ({"y": changed(Y, 5, np.nan)}, r"y\[5\] is NaN"),
        ({"y": changed(Y, 5, np.inf), "loss": "squared"}, r"y\[5\] is infinite"),
        ({"y": Y[1:]}, "y has length 23"),
        ({"y": np.arange(N) % 3}, "2 classes"),
        ({"y": np.arange(N) % 3, "loss": "hinge"}, "2 classes"),
        ({"sample_weight": WEIGHTS[1:]}, "sample_weight has length 23"),
        ({"sample_weight": changed(WEIGHTS, 5, -1)}, "sample_weight must be non-negative"),
        ({"sample_weight": changed(WEIGHTS, 5, np.nan)}, "NaN"),
        ({"sample_weight": 0 * WEIGHTS}, "all zero"),
        ({"l1": -1e-9}, "l1 must be non-negative"),
        ({"l2": -1}, "l2 must be non-negative"),
        ({"l2": np.nan}, "l2 must be finite"),
        ({"l1": [0.1, 0.2]}, "single number"),
        ({"loss": "logistik"}, "logistik"),
    ],
)
def test_bad_input_names_its_cause(arguments, phrase):
    with pytest.raises(ValueError, match=phrase):
        vr.linear_problem(**{"X": X, "y": Y, **arguments})
