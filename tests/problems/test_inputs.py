"""Arrays as people pass them, and sizes that must be refused before they are allocated."""

import warnings
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import vrjax as vr
from vrjax.core import memory
from vrjax.driver.arguments import make_job

pytestmark = pytest.mark.quick

# Small whole numbers, which every dtype holds exactly.
X = np.array([[1.0, 0, 3], [0, 2, 0], [4, 1, 0], [0, 0, 0], [2, 5, 1], [0, 1, 1]])
Y = np.array([1.0, 0, 0, 1, 1, 0])
N, D = X.shape
TEXT = ["spam" if label else "ham" for label in Y]
FRAME = pd.DataFrame(X, columns=["age", "town", "pets"])


@pytest.fixture(params=[np.float64, np.float32])
def widest(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def matrix_of(problem):
    rows = jax.tree.map(np.asarray, problem.rows)
    if hasattr(rows, "offsets"):
        return scipy.sparse.csr_array((rows.values, rows.columns, rows.offsets), rows.shape).toarray()
    return rows.values


def changed(values, row, value):
    return [*values[:row], value, *values[row + 1 :]]


MATRICES = {
    "float64": X,
    "tuples": tuple(map(tuple, X.astype(int).tolist())),
    "uint8": X.astype(np.uint8),
    "longdouble": X.astype(np.longdouble),
    "objects": X.astype(object),
    "decimals": [[Decimal(value) for value in row] for row in X],
    "read-only": np.broadcast_to(X, X.shape),
    "strided": np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "np.matrix": X.view(np.matrix),
    "nothing masked": np.ma.masked_invalid(X),
    "swapped": X.astype(X.dtype.newbyteorder()),
    "narrow swapped": X.astype(np.dtype(np.float32).newbyteorder()),
    "narrow float16": X.astype(np.float16),
    "narrow bfloat16": X.astype(jnp.bfloat16),
    "frame": FRAME,
    "nullable": FRAME.astype({"age": "Int64", "town": "Float64"}),
    "narrow nullable": FRAME.astype("Float32"),
    "categorical": FRAME.astype({"age": "category"}),
    "sparse columns": FRAME.astype(pd.SparseDtype(float, 0)),
    **{kind: scipy.sparse.coo_array(X.astype(np.int8)).asformat(kind) for kind in ("csr", "coo", "bsr", "dia", "dok")},
}


@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix_keeps_its_values(kind, widest):
    problem = vr.linear_problem(MATRICES[kind], Y)
    expected = X.astype(np.float32 if "narrow" in kind else widest)
    np.testing.assert_array_equal(matrix_of(problem), expected, strict=True)
    np.testing.assert_array_equal(problem.squared_norms, (expected**2).sum(axis=1), strict=True)


def test_booleans_are_zeros_and_ones():
    twice = scipy.sparse.coo_array((np.ones(2 * np.count_nonzero(X), bool), np.tile(np.nonzero(X), 2)), X.shape)
    for matrix in (X > 0, (FRAME > 0).astype({"age": float, "town": "boolean"}), twice, twice.tocsr()):
        np.testing.assert_array_equal(matrix_of(vr.linear_problem(matrix, Y)), X > 0)


def test_repeated_small_integers_add_up_without_wrapping():
    matrix = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), (1, 1))
    assert matrix_of(vr.linear_problem(matrix, [1])) == 200


VECTORS = {
    "list": Y.tolist(),
    "column": Y[:, None],
    "np.matrix": Y[:, None].view(np.matrix),
    "frame": pd.DataFrame({"label": Y.astype(bool)}),
    "shuffled index": pd.Series(Y, index=np.arange(N)[::-1]),
    "nothing masked": np.ma.masked_invalid(Y),
    **{str(dtype): Y.astype(dtype) for dtype in (np.uint8, object, Y.dtype.newbyteorder(), np.dtype(jnp.bfloat16))},
    **{dtype: pd.Series(Y).astype(dtype) for dtype in ("Int64", "boolean", "Float32", "category")},
}
LABELS = {
    "list of text": TEXT,
    "bytes": np.array(TEXT, "S"),
    "variable-width text": np.array(TEXT, "T"),
    "pandas text": pd.Series(TEXT, dtype="string"),
    "categorical text": pd.Categorical(TEXT, categories=["spam", "unused", "ham"]),
    "intervals": pd.cut(Y, 2),
    "beyond float64": 2**62 + Y.astype(np.int64),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_targets_and_weights_keep_their_values(kind, widest):
    problem = vr.linear_problem(X, VECTORS[kind], "squared", sample_weight=VECTORS[kind])
    np.testing.assert_array_equal(problem.targets, Y.astype(widest), strict=True)
    np.testing.assert_array_equal(problem.weights, (Y / Y.mean()).astype(widest), strict=True)


@pytest.mark.parametrize("kind", VECTORS | LABELS)
def test_labels_are_numbered_in_sorted_order(kind, widest):
    y = (VECTORS | LABELS)[kind]
    np.testing.assert_array_equal(vr.linear_problem(X, y).targets, (2 * Y - 1).astype(widest), strict=True)
    np.testing.assert_array_equal(vr.linear_problem(X, y, "multinomial").targets, Y)


@pytest.mark.parametrize("dtype", [int, bool, object])
def test_a_lone_label_of_zero_is_negative(dtype):
    np.testing.assert_array_equal(vr.linear_problem(X, np.zeros(N, dtype)).targets, -1)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.float32])
def test_narrow_weights_are_scaled_in_full_precision(dtype):
    weights = 1.0 + np.arange(3000) % 7
    problem = vr.linear_problem(np.ones((3000, 1)), np.ones(3000), sample_weight=weights.astype(dtype))
    np.testing.assert_allclose(problem.weights, weights / weights.mean(), rtol=1e-14)


def test_targets_are_not_shared_with_the_caller():
    buffer = np.ones(N + 8)
    y = buffer[-buffer.ctypes.data % 64 // 8 :][:N]  # JAX adopts an array that is aligned like this
    problem = vr.linear_problem(X, y, "squared")
    y[:] = np.nan
    np.testing.assert_array_equal(problem.targets, 1)


def test_finite_sum_reads_the_same_arrays():
    for kind in ("swapped", "nullable", "np.matrix"):
        np.testing.assert_array_equal(vr.finite_sum(jnp.dot, MATRICES[kind], np.zeros(D)).data, X)
    with pytest.raises(ValueError, match=r"data\[2, 0\] is masked"):
        vr.finite_sum(jnp.dot, np.ma.masked_equal(X, 4), np.zeros(D))


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"X": np.ma.masked_equal(X, 5)}, r"X\[4, 1\] is masked"),
        ({"X": FRAME.assign(town=pd.array(changed([1] * N, 4, None), "Int64"))}, r"X\[4, 1\] is NaN"),
        ({"X": FRAME.assign(town=pd.array(changed([True] * N, 4, None), "boolean"))}, r"X\[4, 1\] is NaN"),
        ({"X": FRAME.assign(town=TEXT)}, r"X\['town'\]\[0\] is 'spam'"),
        ({"X": FRAME.assign(town=pd.Categorical(["01234"] * N))}, r"X\['town'\]\[0\] is '01234'"),
        ({"X": FRAME.assign(town=pd.Timestamp("2020-01-01"))}, r"X\['town'\] must hold real numbers"),
        ({"X": FRAME.to_records(index=False)}, "X must hold real numbers"),
        ({"X": X.astype("T")}, "X must hold real numbers, but has text"),
        ({"X": None}, "X is None"),
        ({"X": {"age": Y}}, "X is {'age'"),
        ({"X": np.where(X == 5, np.nan, X).astype(jnp.bfloat16)}, r"X\[4, 1\] is NaN"),
        ({"y": scipy.sparse.csr_array(Y[:, None])}, "y must be a dense array"),
        ({"y": TEXT, "loss": "squared"}, "y must hold real numbers"),
        ({"y": np.eye(2)[Y.astype(int)], "loss": "multinomial"}, "y must be one-dimensional"),
        ({"sample_weight": np.ma.masked_equal(Y, 0)}, r"sample_weight\[1\] is masked"),
    ],
)
def test_bad_arrays_name_their_cause(arguments, phrase):
    with pytest.raises(ValueError, match=phrase):
        vr.linear_problem(**{"X": X, "y": Y, **arguments})


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize(
    ("y", "phrase"),
    [
        (changed(["spam"] * N, 2, np.nan), r"y\[2\] is missing"),
        (changed(TEXT, 2, None), r"y\[2\] is missing"),
        (np.array(changed(Y, 2, np.nan), object), r"y\[2\] is (missing|NaN)"),
        (pd.array(changed(TEXT, 2, None), "string"), r"y\[2\] is missing"),
        (pd.array(changed(Y > 0, 2, None), "boolean"), r"y\[2\] is missing"),
        (pd.Categorical(changed(TEXT, 2, None)), r"y\[2\] is missing"),
        (np.array(changed(Y, 2, np.nan)).astype(jnp.bfloat16), r"y\[2\] is NaN"),
        (np.ma.masked_equal(Y, 0), r"y\[1\] is masked"),
        (changed(TEXT, 2, 1), "int and str"),
        (Y + 1j, "real numbers"),
    ],
)
def test_a_bad_label_never_becomes_a_class(y, phrase, loss):
    with pytest.raises(ValueError, match=phrase):
        vr.linear_problem(X, y, loss)


def test_what_overflows_float32_is_refused_in_float32_mode():
    with jax.enable_x64(False):
        for matrix in (X * 1e39, scipy.sparse.csr_array(X * 1e39)):
            with pytest.raises(ValueError, match=r"X\[0, 0\] is infinite \(in float32\)"):
                vr.linear_problem(matrix, Y)
        with pytest.raises(ValueError, match=r"y\[0\] is infinite \(in float32\)"):
            vr.linear_problem(X, Y * 1e39, "squared")
        np.testing.assert_array_equal(vr.linear_problem(X, Y, sample_weight=Y * 1e300).weights, 2 * Y)


@pytest.mark.parametrize(("n", "d", "batch_size"), [(1, D, 1), (N, 1, 4 * N)], ids=["one row", "one column, big batch"])
def test_the_smallest_shapes_are_solved(n, d, batch_size):
    A, y = X[:n, :d], Y[:n]
    result = vr.solve(vr.linear_problem(A, y, "squared", l2=1), vr.saga(0.02, batch_size=batch_size), tol=1e-13)
    np.testing.assert_allclose(result.params.coef, np.linalg.solve(A.T @ A / n + np.eye(d), A.T @ y / n), atol=1e-6)


def test_float32_warns_only_of_a_missed_tol_that_it_may_not_reach():
    with jax.enable_x64(False):
        problem, method = vr.linear_problem(X, Y, l2=0.01), vr.saga(0.01)
        with pytest.warns(UserWarning, match="tol=1e-09 was not met.*float32") as caught:
            vr.solve(problem, method, tol=1e-9, max_passes=2)
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            for tol in (0, 1e-6, None):
                assert vr.solve(problem, method, tol=tol, max_passes=2).status is vr.Status.OUT_OF_BUDGET


def empty(n, d):
    return scipy.sparse.coo_array((n, d))


def job(method, matrix=X, loss="logistic", backend="jax", max_passes=1, trace=False):
    """All of `solve`'s checks, and nothing that a missing check would let it allocate."""
    problem = vr.linear_problem(matrix, np.arange(matrix.shape[0]) % 2, loss, l2=1)
    return make_job(problem, method, max_passes, None, trace, backend)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: vr.linear_problem(np.broadcast_to(1.0, (2**30, 2**20)), Y), "1,073,741,824 rows; the limit"),
        (lambda: vr.linear_problem(empty(N, 2**32), Y), "4,294,967,296 columns; the limit"),
        (lambda: vr.linear_problem(np.broadcast_to(True, (10**4, 10**4)), Y), "copy of X takes 0.8 GB"),
        (lambda: vr.linear_problem(empty(10**7, 1), Y), "copy of X takes 0.2 GB"),
        (lambda: vr.linear_problem(empty(N, 10**9), Y), "1,000,000,000 columns takes 8.0 GB"),
        (lambda: vr.linear_problem(empty(10**5, 1), np.arange(10**5), "multinomial"), "100,000 classes takes 80.0 GB"),
        (lambda: vr.linear_problem(empty(100, 10**6), np.arange(100), "multinomial"), "columns and 100 classes"),
        (lambda: job(vr.saga(batch_size=2**30)), "batch_size must be between 1 and 134217728"),
        (lambda: job(vr.catalyst(vr.saga(batch_size=2**30))), "batch_size must be between"),
        (lambda: job(vr.saga(batch_size=10**8), backend="auto"), "batch of 100,000,000 terms"),
        (lambda: job(vr.sgd(batch_size=10**5), np.ones((2, 10**4))), "batch of 100,000 terms takes 8.0 GB"),
        (lambda: job(vr.saga(), max_passes=1e9, trace=True), "trace=True max_passes must be at most 10,000,000"),
        (lambda: job(vr.saga(), max_passes=2**31), "max_passes must be at most"),
    ],
)
def test_what_cannot_fit_is_refused(call, phrase, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2e8)
    with pytest.raises(ValueError, match=phrase):
        call()


def test_too_many_stored_entries_are_refused(monkeypatch):
    monkeypatch.setattr(scipy.sparse.csr_array, "nnz", 2**31)
    with pytest.raises(ValueError, match="2,147,483,648 stored entries; the limit"):
        vr.linear_problem(MATRICES["csr"], Y)


def test_a_copy_needs_room_beside_the_original(monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 1e9)
    monkeypatch.setattr(memory, "occupied", lambda: 0.9e9)
    with pytest.raises(ValueError, match=r"takes 0\.2 GB, and 0\.1 GB of memory are left"):
        vr.linear_problem(np.broadcast_to(1.0, (5000, 5000)), Y)


def test_what_users_bring_is_accepted(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)
    large = job(vr.saga(batch_size=10**6), empty(N, 55 * 10**6), max_passes=1e6, trace=True)
    assert large.problem.rows.shape == (N, 55 * 10**6)
    assert large.trace_length > 1e6


@pytest.mark.parametrize("rows", [np.asarray, scipy.sparse.csr_array])
def test_a_large_matrix_is_copied_whole_by_several_threads(rows, monkeypatch):
    monkeypatch.setattr("vrjax.problems.copying._FEWEST_ENTRIES_A_THREAD", 2**18)
    X = np.random.default_rng(0).normal(size=(2**17 + 3, 9))
    problem = vr.linear_problem(rows(X), X[:, 0], "squared")
    np.testing.assert_array_equal(np.ravel(problem.rows.values)[: X.size], X.ravel())
    np.testing.assert_allclose(problem.squared_norms, np.sum(X**2, axis=1), rtol=1e-14)
