"""The kernel makes the iterates of `lax.scan(step)`."""

import itertools
import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.kernel import assert_kernel_equals_steps, needs_kernel
from tests.helpers.marks import sampled
from vrjax.backends import native
from vrjax.backends.native import library

pytestmark = needs_kernel

N = 700  # more than one block of draws
PENALTIES = [(0.0, 0.0), (0.0, 0.05), (2e-3, 0.0), (1e-3, 0.05), (1e-4, 30.0)]
# "narrow" sparse rows are thresholded eagerly and "wide" ones lazily.
FORMATS = {"dense": (37, 0.7), "narrow": (11, 0.4), "wide": (400, 0.01)}


def in_float64(schedule):
    """From an integer count optax computes in float32, whose last bit depends on how XLA has compiled it."""
    return lambda count: schedule(count.astype("float64"))


def make_data(rows, dtype):
    d, density = FORMATS[rows]
    rng = np.random.default_rng(d)
    X = rng.normal(size=(N, d)) * (rng.random((N, d)) < density) * rng.uniform(0.2, 1.5, (N, 1))
    X[5], X[:, 3] = 0, 0
    y = np.sign(X @ rng.normal(size=d) + 0.5 * rng.normal(size=N) + 0.3)
    X = X.astype(dtype)
    return (X if rows == "dense" else scipy.sparse.csr_array(X)), y, rng.integers(0, 4, N)


SMOOTH = ["squared", "logistic"]
METHODS = {
    "saga": (vr.saga, SMOOTH),
    "svrg": (vr.svrg, SMOOTH),
    "svrg_plus_plus": (vr.svrg_plus_plus, SMOOTH),
    "point_saga": (vr.point_saga, [*SMOOTH, "hinge"]),
    "sgd": (lambda *step: vr.sgd(*step, average=True), ["logistic", "huber", "hinge"]),
    "pegasos": (vr.pegasos, ["logistic", "hinge", "smooth_hinge"]),
    "sag": (vr.sag, ["logistic", "squared_hinge"]),
    "sag with line search": (lambda: vr.sag(line_search=True), ["huber", "logistic"]),
    "sdca": (vr.sdca, ["hinge", "logistic", "huber"]),
    "loopless_svrg": (vr.loopless_svrg, ["smooth_hinge", "logistic"]),
    "catalyst(sdca)": (lambda: vr.catalyst(vr.sdca()), ["logistic", "squared_hinge"]),
    "catalyst(saga)": (lambda: vr.catalyst(vr.saga()), SMOOTH),
    "catalyst(svrg)": (lambda: vr.catalyst(vr.svrg()), SMOOTH),
}


def combinations(every):
    """Each costs two compilations. So in the usual ones, each method meets each loss, format and dtype once."""
    for shift, (name, (_, losses)) in enumerate(METHODS.items()):
        axes = losses, list(FORMATS), ["float64", "float32", "float64"]
        if every:
            yield from itertools.product([name], *map(dict.fromkeys, axes))
        else:
            yield from ((name, losses[k % len(losses)], axes[1][k], axes[2][(k + shift) % 3]) for k in range(3))


@pytest.mark.parametrize(
    ("method", "classes", "rows", "dtype"),
    [
        (vr.saga(), 19, "wide", "float64"),
        (
            vr.saga(in_float64(optax.linear_schedule(0.05, 0.01, 500)), vr.samplers.lipschitz(), 3),
            2,
            "dense",
            "float64",
        ),
        (vr.catalyst(vr.saga(sampler=vr.samplers.shuffled())), 8, "narrow", "float32"),
        (vr.svrg_plus_plus(), 11, "wide", "float64"),
    ],
    ids=["saga", "batches", "catalyst", "svrg_plus_plus"],
)
def test_many_classes(method, classes, rows, dtype):
    X, y, weights = make_data(rows, dtype)
    labels = (np.arange(N) % 5 * 4 + np.arange(N) % 3 + (y > 0)) % classes
    labels[:classes] = np.arange(classes)
    for l1, l2 in PENALTIES[1:4]:
        assert_kernel_equals_steps(vr.linear_problem(X, labels, "multinomial", l1, l2, True, weights), method)


@pytest.mark.parametrize(("name", "rows"), [("saga", "wide"), ("point_saga", "dense")])
def test_counts(name, rows):
    X, y, weights = make_data(rows, "float64")
    problem = vr.linear_problem(X, (y + 1) * (np.arange(N) % 40), "poisson", 0, 1e-3, True, weights)
    assert_kernel_equals_steps(problem, METHODS[name][0]())


@pytest.mark.parametrize(("name", "loss", "rows", "dtype"), sampled(combinations(True), combinations(False)))
def test_every_method_loss_penalty_format_and_dtype(name, loss, rows, dtype):
    X, y, weights = make_data(rows, dtype)
    divides_by_l2 = name in ("pegasos", "sdca")
    takes_l1 = name.split()[0] not in ("point_saga", "sag")
    intercept = not divides_by_l2 and name != "catalyst(sdca)"
    for l1, l2 in PENALTIES:
        if (l1 == 0 or takes_l1) and (l2 > 0 or not divides_by_l2):
            problem = vr.linear_problem(X, y, loss, l1=l1, l2=l2, intercept=intercept, sample_weight=weights)
            assert_kernel_equals_steps(problem, METHODS[name][0](), max_passes=7.3 if "svrg)" in name else 4.3)


WARM_UP = in_float64(optax.warmup_cosine_decay_schedule(0.0, 0.1, 200, 3000, 0.01))
VARIANTS = {
    "shuffled": lambda: vr.saga(sampler=vr.samplers.shuffled()),
    "shuffled batches": lambda: vr.svrg(sampler=vr.samplers.shuffled(), batch_size=9, average=True, epoch_length=50),
    "cyclic": lambda: vr.svrg_plus_plus(sampler=vr.samplers.cyclic()),
    "subsets": lambda: vr.saga(sampler=vr.samplers.uniform(replace=False), batch_size=16),
    "repeats in a batch": lambda: vr.saga(sampler=vr.samplers.lipschitz(), batch_size=100),
    "batch larger than n": lambda: vr.saga(batch_size=N + 50),
    "fixed": lambda: vr.point_saga(sampler=vr.samplers.fixed(np.arange(N) + 100), average=True),
    "schedule": lambda: vr.svrg_plus_plus(WARM_UP, vr.samplers.lipschitz(0.5)),
    "iag in batches": lambda: vr.sag(sampler=vr.samplers.cyclic(), batch_size=3),
    "lipschitz sag": lambda: vr.sag(sampler=vr.samplers.lipschitz(), batch_size=40),
    "shuffled sdca": lambda: vr.sdca(vr.samplers.shuffled()),
    "srg": lambda: vr.srg(theta=optax.linear_schedule(0.9, 0.2, 2000)),
    "srg+": lambda: vr.svrg_plus_plus(sampler=vr.samplers.srg_plus(always_refresh=True), batch_size=3),
    "vrb": lambda: vr.saga(sampler=vr.samplers.vrb(), batch_size=30),
    "vrb with bounds": lambda: vr.sgd(sampler=vr.samplers.vrb(bound=np.linspace(0, 1e-3, N), theta=0.3)),
    "mabs": lambda: vr.saga(sampler=vr.samplers.mabs(bound=1.0, horizon=5 * N)),
    "huge prox step": lambda: vr.point_saga(1e4, initial_table="gradient"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_samplers_batches_and_schedules(name):
    X, y, _ = make_data("wide", np.float64)
    method = VARIANTS[name]()
    l1 = 0.0 if method.name in ("point_saga", "sag") else 1e-3
    assert_kernel_equals_steps(vr.linear_problem(X, y, l1=l1, l2=1e-3), method)


def test_a_run_longer_than_the_lazy_history():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((5000, 300), density=0.01, rng=rng, format="csr")
    for l1 in (0.0, 1e-4):
        problem = vr.linear_problem(X, rng.normal(size=5000), "squared", l1=l1, l2=1e-4)
        assert_kernel_equals_steps(problem, vr.svrg_plus_plus(), max_passes=7)


@pytest.mark.parametrize(
    ("name", "rows"),
    [("saga", "narrow"), ("saga", "wide"), ("svrg_plus_plus", "wide"), ("sgd", "dense"), ("point_saga", "wide")],
)
def test_runs_in_lanes_equal_single_runs(name, rows):
    X, y, _ = make_data(rows, np.float64)
    steps = np.append(np.geomspace(1e-3, 0.1, 10), 1e200)
    l1s = np.zeros(11) if name == "point_saga" else np.linspace(0, 2e-3, 11)

    def run(step_size, l1, key):
        problem = vr.linear_problem(X, y, l1=l1, l2=1e-3, intercept=True)
        return vr.solve(problem, METHODS[name][0](step_size), key=key, max_passes=4, tol=0, backend="native").params

    keys = jax.random.split(jax.random.key(0), 2)
    together = jax.vmap(jax.vmap(run, (0, 0, None)), (None, None, 0))(steps, l1s, keys)
    for seed, cell in np.ndindex(2, 10):
        np.testing.assert_allclose(together.coef[seed, cell], run(steps[cell], l1s[cell], keys[seed]).coef, atol=1e-11)


@pytest.mark.quick
@pytest.mark.parametrize(("loss", "rows"), [("logistic", "dense"), ("huber", "wide"), ("hinge", "narrow")])
def test_the_kernel_measures_what_jax_measures(loss, rows):
    X, y, weights = make_data(rows, np.float64)
    rng = np.random.default_rng(0)
    params = jax.device_put(vr.LinearParams(rng.normal(size=X.shape[1]), np.float64(0.3)))
    assess = jax.jit(lambda problem: problem.assess(params, problem.baseline()))
    for l1, l2 in PENALTIES:
        problem = vr.linear_problem(X, y, loss, l1=l1, l2=l2, intercept=True, sample_weight=weights)
        assert native.obstacle(problem, vr.sgd()) is None
        np.testing.assert_allclose(assess(native.accelerate(problem)), assess(problem), rtol=1e-11)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("d", "dtype"), [(1, "float64"), (7, "float64"), (8, "float64"), (3, "float32"), (21, "float32")]
)
def test_full_passes_over_dense_rows_of_any_width_are_numpys(d, dtype):
    rng = np.random.default_rng(d)
    X, y, weights = rng.normal(size=(1003, d)).astype(dtype), rng.choice([-1, 1], 1003), rng.random(1003)
    problem = vr.linear_problem(X, y, intercept=True, sample_weight=weights)
    assert native.obstacle(problem, vr.newton()) is None
    flat, A, weights = rng.normal(size=d + 1).astype(dtype) / d, np.c_[X, np.ones(1003)], weights / weights.sum()

    @jax.jit
    def passes(problem, params):
        survey = problem.survey(params)
        halfway = problem.loss_at(survey.scores, 3 * survey.scores, 0.5)
        return survey.gradient.flat(), problem.hessian(survey.scores, jax.numpy.zeros((), dtype)), halfway

    share = 1 / (1 + np.exp(y * (A @ flat)))
    expected = -A.T @ (weights * y * share), A.T * (weights * share * (1 - share)) @ A
    expected += (weights @ np.logaddexp(0, -2 * y * (A @ flat)),)
    for found, wanted in zip(
        passes(native.accelerate(problem), vr.LinearParams(flat[:-1], flat[-1])), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("build", library.BUILDS[:-1])
def test_narrower_builds(build):
    tests = "huge or vrb or any_width or (lanes and plus)"
    command = [sys.executable, "-m", "pytest", "-n0", "-q", "-p", "no:cacheprovider", __file__, "-k", tests]
    finished = subprocess.run(command, env=os.environ | {"VRJAX_KERNEL": build}, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout


@pytest.mark.quick
def test_the_native_backend_says_why_it_cannot_run(monkeypatch):
    class Quartic(vr.losses.Loss):
        curvature = 12.0

        def value(self, z, y):
            return (z - y) ** 4

    X, y, _ = make_data("dense", np.float64)
    with pytest.raises(ValueError, match="does not know the loss Quartic"):
        vr.solve(vr.linear_problem(X, y, Quartic()), vr.saga(), backend="native")

    monkeypatch.setattr(library, "_path", lambda build: None)
    monkeypatch.setattr(library, "_loaded", library._loaded.__wrapped__)
    problem = vr.linear_problem(X, y, l2=0.1)
    with pytest.raises(ValueError, match="not built"):
        vr.solve(problem, vr.saga(), backend="native")
    result = vr.solve(problem, vr.saga())
    assert result.converged
    assert result.backend == "jax"
