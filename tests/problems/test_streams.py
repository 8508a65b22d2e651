"""Rows that stay where they are, against the same rows in memory."""

import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import vrjax as vr
from experiments.benchmarks.peers import logistic_regression
from vrjax.problems import reader

pytestmark = pytest.mark.quick

N, D = 6000, 8
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D)) @ np.triu(np.ones((D, D))) / 2 + 1
SCORES = (X - 1) @ RNG.normal(size=D) / 2 + RNG.logistic(size=N)
X, SCORES = X[np.argsort(SCORES)], np.sort(SCORES)  # so every kind of label is sorted
Y, WEIGHTS = np.sign(SCORES), RNG.integers(0, 4, N)


@pytest.fixture(autouse=True)
def _many_blocks(monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(reader, "SAMPLE_BYTES", 2**16)


class Source:
    """It records its reads, and from the `after`th on passes the block with row 5000 through `fault`."""

    def __init__(self, rows, fault=None, after=0):
        self.rows, self.fault, self.after, self.reads = rows, fault, after, []

    def __len__(self):
        return self.rows.shape[0]

    def __getitem__(self, where):
        self.reads.append((where.start, where.stop))
        is_faulty = self.fault and len(self.reads) > self.after and where.start <= 5000 < where.stop
        return self.fault(self.rows[where], 5000 - where.start) if is_faulty else self.rows[where]


class Records:
    def __len__(self):
        return N

    def __getitem__(self, row):
        return {"x": X[row % N], "y": Y[row % N]}  # a slice has no remainder


def loss(w, row):
    return jax.nn.softplus(-row["y"] * (row["x"] @ w))


def linear(rows):
    return vr.linear_problem(rows, Y, l2=1e-3)


def own(rows):
    return vr.finite_sum(loss, {"x": rows, "y": Y}, np.zeros(D), l2=1e-3)


def flat(params):
    return params.coef if hasattr(params, "coef") else params


@pytest.fixture(scope="module")
def optimum():
    return logistic_regression(1e-3 * N, solver="newton-cholesky", tol=1e-12, fit_intercept=False).fit(X, Y).coef_[0]


@pytest.mark.parametrize("build", [linear, own])
def test_a_sorted_file_is_fitted_in_a_few_contiguous_passes(build, optimum, tmp_path):
    np.save(tmp_path / "X.npy", X)
    source = Source(np.load(tmp_path / "X.npy", mmap_mode="r"))
    problem = build(vr.stream(source))
    source.reads.clear()
    result = vr.solve(problem)
    assert result.converged
    assert result.passes <= 20
    assert_allclose(flat(result.params), optimum, atol=2e-4)
    assert all(stop - start >= 512 or stop == N for start, stop in source.reads)
    assert_allclose(problem.objective(result.params), build(X).objective(result.params), rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("name", "y", "options"),
    [
        ("logistic", Y, {"l1": 1e-2, "sample_weight": WEIGHTS}),
        ("logistic", Y, {}),
        ("squared", SCORES, {"penalty": vr.penalties.NonNegative()}),
        ("poisson", np.round(np.exp(SCORES / 4)), {"penalty": vr.penalties.GroupLasso(0.01)}),
        ("multinomial", np.digitize(SCORES, [-1, 1]), {"l2": 1e-3}),
        ("hinge", Y, {"l2": 1e-2}),
    ],
)
def test_a_linear_problem_has_the_minimum_that_it_has_in_memory(name, y, options, is_sparse, dtype):
    rows = scipy.sparse.csc_array(X * (X > 0), dtype=dtype) if is_sparse else X.astype(dtype)
    streamed, whole = (
        vr.linear_problem(given, y, name, intercept=True, **options) for given in (vr.stream(rows), rows)
    )
    result, expected = vr.solve(streamed, backend="jax" if name == "squared" else "auto"), vr.solve(whole)
    assert (result.converged, result.params.coef.dtype) == (True, dtype)
    assert_allclose(whole.objective(result.params), expected.objective, rtol=1e-7 if dtype == np.float64 else 2e-4)


def test_wide_sparse_rows_are_streamed():
    rows = scipy.sparse.random_array((N, 3000), density=0.002, random_state=0).tocsr()
    y = rows @ RNG.normal(size=3000) > 0
    streamed, whole = (vr.linear_problem(given, y, l2=1e-4, intercept=True) for given in (vr.stream(rows), rows))
    result = vr.solve(streamed)
    assert result.converged
    assert_allclose(result.objective, vr.solve(whole).objective, rtol=1e-7)
    assert_allclose(streamed.duality_gap(result.params), whole.duality_gap(result.params), atol=1e-12)


@pytest.mark.parametrize("kind", ["tree", "records", "grain"])
def test_each_kind_of_source_gives_the_same_fit(kind, optimum):
    source = {"x": Source(X), "y": Y} if kind == "tree" else Records()
    source = pytest.importorskip("grain").MapDataset.source(source) if kind == "grain" else source
    result = vr.solve(vr.finite_sum(loss, vr.stream(source), np.zeros(D), l2=1e-3), tol=1e-4)
    assert_allclose(result.params, optimum, atol=2e-3)


@pytest.mark.parametrize("build", [linear, own])
@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_a_compressed_file_in_chunks_gives_the_same_fit(library, build, optimum, tmp_path):
    module, chunks = pytest.importorskip(library), (700, 3)  # which cut across the blocks
    if library == "h5py":
        with module.File(tmp_path / "X.h5", "w") as file:
            file.create_dataset("X", data=X.astype(">f8"), chunks=chunks, compression="gzip")
        source = module.File(tmp_path / "X.h5")["X"]
    else:
        module.open_array(tmp_path, mode="w", shape=X.shape, chunks=chunks, dtype=X.dtype)[:] = X
        source = module.open_array(tmp_path, mode="r")
    result = vr.solve(build(vr.stream(source)))
    assert result.converged
    assert_allclose(flat(result.params), optimum, atol=2e-4)


def test_a_parameter_that_the_sample_misses_is_still_fitted():
    rare = np.zeros(N)
    rare[np.setdiff1d(np.arange(N), linear(vr.stream(X)).rows.reader.sampled)[[3, 4, -3]]] = 1e-3
    rows = np.column_stack([X[:, 1:], rare])
    expected = vr.solve(vr.linear_problem(rows, Y))
    for problem in (
        vr.linear_problem(vr.stream(rows), Y),
        vr.finite_sum(loss, {"x": vr.stream(rows), "y": Y}, np.zeros(D)),
    ):
        result = vr.solve(problem)
        assert result.converged
        assert_allclose(flat(result.params), expected.params.coef, rtol=1e-3)


@pytest.mark.parametrize("build", [linear, own])
@pytest.mark.parametrize("weight", ["l1", "l2"])
def test_a_path_is_the_one_in_memory(build, weight):
    streamed = vr.path(build(vr.stream(X)), weight, 4)
    assert streamed.converged.all()
    assert_allclose(streamed.axes[weight], vr.path(build(X), weight, 4, max_passes=0).axes[weight], rtol=0.3)
    assert_allclose(streamed.objective, vr.path(build(X), weight, streamed.axes[weight]).objective, rtol=1e-7)


@pytest.mark.parametrize("build", [linear, own])
def test_a_saved_run_goes_on(build, optimum, tmp_path):
    problem = build(vr.stream(X))
    vr.save(tmp_path / "run.npz", vr.solve(problem, max_passes=3))
    result = vr.solve(problem, state=vr.load(tmp_path / "run.npz", problem).state)
    assert result.converged
    assert_allclose(flat(result.params), optimum, atol=2e-4)


def with_nan(rows, row):
    return np.where((np.arange(len(rows)) == row)[:, None] & (np.arange(D) == 2)[None, :], np.nan, rows)


def unreadable(rows, row):
    raise OSError("bad sector")


FAULTS = [
    (with_nan, ValueError, r"\[5000, 2\] is NaN"),
    (lambda rows, row: rows[:row], OSError, r"rows 4\d+:[56]\d+ of the stream gave \d+ rows"),
    (unreadable, OSError, r"Rows 4\d+:[56]\d+ of the stream could not be read.*bad sector"),
    (lambda rows, row: rows[:, 1:], ValueError, r"Rows 4\d+:[56]\d+ of the stream are .*\[7\]"),
]


@pytest.mark.parametrize("build", [linear, own])
@pytest.mark.parametrize(("fault", "kind", "message"), FAULTS)
def test_a_fault_names_its_rows_and_the_run_is_kept(build, fault, kind, message, optimum):
    with pytest.raises(kind, match=message):
        build(vr.stream(Source(X, fault)))

    source = Source(X)
    problem = build(vr.stream(source))
    source.reads.clear()
    vr.solve(problem, max_passes=5, tol=0)
    source.fault, source.after = fault, 2 * len(source.reads)
    with pytest.raises(kind, match=message) as caught:
        vr.solve(problem)
    so_far, source.fault = caught.value.result, None
    assert (so_far.status, so_far.passes >= 4, so_far.objective < 0.95 * np.log(2)) == (vr.Status.RUNNING, True, True)
    assert_allclose(flat(vr.solve(problem, state=so_far.state).params), optimum, atol=2e-4)


@pytest.mark.parametrize("build", [linear, own])
def test_a_fault_in_a_path_keeps_the_values_that_were_done(build):
    source, values = Source(X), [1e-3, 1.0, 1e-4, 0.1]
    problem = build(vr.stream(source))
    source.reads.clear()
    expected = vr.path(problem, "l2", [1.0, 0.1])
    source.fault, source.after = unreadable, 2 * len(source.reads) + 3
    with pytest.raises(OSError, match="bad sector") as caught:
        vr.path(problem, "l2", values)
    done = pickle.loads(pickle.dumps(caught.value.path))
    assert_allclose([done.axes["l2"], done.objective[:, 0]], [[1.0, 0.1], expected.objective[:, 0]])


def test_a_hinge_that_is_too_wide_to_stream_is_told_so():
    with pytest.raises(ValueError, match="smooth_hinge"):
        vr.solve(vr.linear_problem(vr.stream(scipy.sparse.eye_array(N, 2000, format="csr")), Y, "hinge", l2=0.1))


def test_a_nan_in_sparse_rows_is_named():
    with pytest.raises(ValueError, match=r"X\[5000, 2\] is NaN"):
        linear(vr.stream(scipy.sparse.csr_array(with_nan(X, 5000))))


def test_a_mapped_file_that_is_cut_short_is_an_error_and_not_a_crash(tmp_path):
    np.save(tmp_path / "X.npy", X)
    problem = linear(vr.stream(np.load(tmp_path / "X.npy", mmap_mode="r")))
    os.truncate(tmp_path / "X.npy", 1000)
    with pytest.raises(OSError, match="cut to 1,000 bytes"):
        vr.solve(problem)


@pytest.mark.parametrize("build", [linear, own])
@pytest.mark.parametrize(
    "call",
    [
        lambda problem: vr.solve(problem, vr.saga()),
        lambda problem: vr.path(problem, "l2", [1.0], method=vr.svrg()),
        lambda problem: vr.sweep(problem, None, {"l2": [1.0]}),
        lambda problem: jax.jit(lambda: vr.solve(problem).objective)(),
        lambda problem: vr.saga(0.1).init(problem, jax.random.key(0)),
        lambda problem: jax.grad(problem.objective)(jnp.zeros(D)),
        lambda problem: vr.shard_rows(problem, jax.make_mesh((1,), ("rows",))),
    ],
)
def test_what_cannot_stream_names_what_can(build, call):
    with pytest.raises(ValueError, match=r"are a stream.*preconditioned_svrg"):
        call(build(vr.stream(X)))


@pytest.mark.parametrize("build", [linear, own])
def test_the_method_that_is_named_in_that_error_does_stream(build, optimum):
    result = vr.solve(build(vr.stream(X)), vr.preconditioned_svrg())
    assert result.converged
    assert_allclose(flat(result.params), optimum, atol=2e-4)


@pytest.mark.parametrize(
    ("source", "kind", "message"),
    [
        ("X.npy", TypeError, "mmap_mode"),
        (iter([1.0]), TypeError, "needs a length"),
        ((X, Y[1:]), ValueError, "one length"),
        (X[:0], ValueError, "no rows"),
        ((X, X), TypeError, "one matrix"),
        (Y, ValueError, "two-dimensional"),
        (X.astype(str), ValueError, "real numbers"),
    ],
)
def test_a_bad_source_is_refused(source, kind, message):
    with pytest.raises(kind, match=message):
        linear(vr.stream(source))
