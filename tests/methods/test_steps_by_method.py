"""`step` makes the iterates of the papers' pseudocode, for the methods that need a test each."""

import itertools

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.helpers.stepping import KEY, PENALTIES, SHARES, STEP_SIZE, STEPS, TOLERANCES, WARM, D, N, build, scan
from tests.references import naive, naive_methods

pytestmark = pytest.mark.quick

UNEVEN = vr.samplers.fixed(SHARES)
RICH = {"weighted": True, "intercept": True}
WITH_L2 = [(0.0, 0.3), (0.03, 0.3), (0.03, 0.02)]


class Run:
    def __init__(self, problem, model, method, warm=False):
        self.problem, self.method = problem, method
        self.start = WARM[: model.d] if warm else model.start
        self.state, iterates, info = scan(problem, method, KEY, (WARM[:D], WARM[D]) if warm else None)
        assert iterates.coef.dtype == problem.dtype
        self.iterates, self.info = naive.flat(iterates, problem.intercept), jax.tree.map(np.asarray, info)
        if info.draw is not None:
            self.draws = list(zip(self.info.draw.indices, self.info.draw.weights.astype(float), strict=True))

    def equals(self, reference, steps=STEPS):
        expected = np.array(list(itertools.islice(reference, steps)))
        assert np.abs(expected[-1] - self.start).max() > 0.05
        atol = TOLERANCES[self.problem.dtype.type] * max(np.abs(expected).max(), 1)
        np.testing.assert_allclose(self.iterates[:steps], expected, rtol=0, atol=atol)

    def returns_the_mean(self):
        solution = naive.flat(self.method.solution(self.problem, self.state), self.problem.intercept)
        np.testing.assert_allclose(solution, self.iterates.mean(axis=0), atol=TOLERANCES[self.problem.dtype.type])


def decaying(count):
    return 0.2 / (1 + count * np.float64(0.125))


def test_sgd_with_batches_a_schedule_and_averaging():
    for l1, l2 in PENALTIES:
        problem, model = build("logistic", l1=l1, l2=l2, **RICH)
        run = Run(problem, model, vr.sgd(decaying, UNEVEN, 5, average=True), warm=True)
        run.equals(naive_methods.sgd(model, run.start, decaying, run.draws))
        run.returns_the_mean()


@pytest.mark.parametrize(
    ("loss", "dtype", "method"),
    [("hinge", np.float64, vr.pegasos()), ("logistic", np.float32, vr.pegasos(0.7, UNEVEN, 3, average=True))],
    ids=["default", "batches"],
)
def test_pegasos(loss, dtype, method):
    for l1, l2 in WITH_L2:
        problem, model = build(loss, dtype=dtype, l1=l1, l2=l2)
        run = Run(problem, model, method)
        run.equals(naive_methods.pegasos(model, run.start, method.step_size or 1 / l2, run.draws))
    if method.average:
        run.returns_the_mean()


@pytest.mark.parametrize(
    ("loss", "options", "method", "warm"),
    [
        ("logistic", {"rows": "csr", "dtype": np.float32}, vr.sag(STEP_SIZE), False),
        ("squared", RICH, vr.sag(line_search=True), False),
        ("logistic", {}, vr.sag(batch_size=5, line_search=True), True),
    ],
    ids=["plain", "search", "search_on_batches"],
)
def test_sag(loss, options, method, warm):
    for l2 in (0.0, 0.3):
        problem, model = build(loss, l2=l2, **options)
        run = Run(problem, model, method, warm)
        run.equals(naive_methods.sag(model, run.start, method.step_size, run.draws, fill_table=warm))
    if method.line_search:
        assert np.any(np.diff(run.info.step_size) < 0)
        assert np.any(np.diff(run.info.step_size) > 0)


def test_cyclic_sag_is_iag():
    problem, model = build("squared", l2=0.1)
    run = Run(problem, model, vr.sag(sampler=vr.samplers.cyclic()))
    in_order = [([k % N], None) for k in range(STEPS)]
    run.equals(naive_methods.sag(model, run.start, 1 / (N * np.sum(model.A**2, axis=1).max()), in_order))


@pytest.mark.parametrize(
    ("loss", "options", "sampler"),
    [("hinge", {"rows": "csr", "weighted": True}, UNEVEN), ("logistic", {"dtype": np.float32}, None)],
    ids=["hinge", "logistic"],
)
def test_sdca(loss, options, sampler):
    for l1, l2 in WITH_L2:
        problem, model = build(loss, l1=l1, l2=l2, **options)
        run, dual = Run(problem, model, vr.sdca(sampler)), naive_methods.Dual(model)
        run.equals(dual.run(None, 0.0, run.draws))
        np.testing.assert_allclose(run.state.table.entries, -dual.alpha, atol=10 * TOLERANCES[problem.dtype.type])


def catalyst_model(loss, **options):
    problem, model = build(loss, **options)
    model.penalised = np.arange(model.d) < D
    return problem, model


def test_catalyst_around_sdca_with_its_default_kappa():
    for l1, l2 in [*PENALTIES, (0.0, 5.0)]:
        problem, model = catalyst_model("squared", l1=l1, l2=l2)
        balanced = np.sum(model.A**2, axis=1).max() / (N + 1)
        dual = naive_methods.Dual(model, balanced - l2 if balanced > l2 else balanced)
        run = Run(problem, model, vr.catalyst(vr.sdca(), restart=False))
        run.equals(naive_methods.catalyst(model, run.start, dual, run.draws, N, restart=False))


@pytest.mark.parametrize(
    ("inner", "length"), [(vr.saga(0.5, UNEVEN, 5), 5), (vr.svrg(0.5, epoch_length=7), 7)], ids=["saga", "svrg"]
)
def test_catalyst_around_a_primal_method(inner, length):
    restarts_matter = False
    for l1, l2 in PENALTIES:
        problem, model = catalyst_model("logistic", l1=l1, l2=l2, **RICH)
        run = Run(problem, model, vr.catalyst(inner, 0.4))

        def reference(restart, model=model, run=run):
            primal = naive_methods.Primal(model, 0.4, 0.5, has_table=inner.name == "saga")
            return list(naive_methods.catalyst(model, run.start, primal, run.draws, length, restart))

        run.equals(reference(True))
        restarts_matter |= not np.allclose(reference(True), reference(False))
    assert restarts_matter


def test_loopless_svrg():
    for (l1, l2), chance in zip(PENALTIES, [0.1, 0.3, 0.7, 1.0], strict=True):
        problem, model = build("squared", "csr", l1=l1, l2=l2, **RICH)
        run = Run(problem, model, vr.loopless_svrg(STEP_SIZE, UNEVEN, 3, probability=chance), warm=True)
        coins = run.info.evaluations[1:] > N  # a step pays for the snapshot that the one before it chose
        run.equals(naive_methods.loopless_svrg(model, run.start, STEP_SIZE, run.draws, [*coins, False]))
        assert abs(coins.mean() - chance) <= 3 * np.sqrt(chance * (1 - chance) / len(coins))


def test_katyusha_with_its_defaults():
    for l1, l2 in [*PENALTIES, (0.0, 0.005)]:  # the last is small enough for tau < 1/2
        problem, model = build("logistic", dtype=np.float32, l1=l1, l2=l2)
        run = Run(problem, model, vr.katyusha())
        run.equals(naive_methods.katyusha(model, run.start, np.sum(model.A**2, axis=1).max() / 4, run.draws, 2 * N))


def test_katyusha_with_batches():
    for l1, l2 in PENALTIES:
        problem, model = build("squared", l1=l1, l2=l2, **RICH)
        run = Run(problem, model, vr.katyusha(STEP_SIZE, UNEVEN, 4, epoch_length=9), warm=True)
        run.equals(naive_methods.katyusha(model, run.start, 1 / (3 * STEP_SIZE), run.draws, 9))


@pytest.mark.parametrize("ratio", [0.0, 1 / 8])
def test_sarah(ratio):
    for l1, l2 in PENALTIES:
        problem, model = build("squared", l1=l1, l2=l2, **RICH)
        run = Run(problem, model, vr.sarah(STEP_SIZE, UNEVEN, 3, epoch_length=30, restart_ratio=ratio), warm=True)
        run.equals(naive_methods.sarah(model, run.start, STEP_SIZE, run.draws, 30, ratio))
    assert (np.sum(run.info.evaluations > N) > 4) == (ratio > 0)


@pytest.mark.parametrize(("name", "search"), [("gradient_descent", True), ("nesterov", True), ("nesterov", False)])
def test_full_gradient_methods(name, search):
    options = {"restart": search} if name == "nesterov" else {}
    step, dtype, steps = (7.0, np.float64, 14) if search else (0.2, np.float32, STEPS)  # later trials meet rounding
    for l1, l2 in PENALTIES:
        problem, model = build("squared", dtype=dtype, l1=l1, l2=l2, **RICH)
        run = Run(problem, model, getattr(vr, name)(step, line_search=search, **options), warm=True)
        run.equals(getattr(naive_methods, name)(model, run.start, step, search, **options), steps)
    assert np.any(np.diff(run.info.step_size[:steps]) > 0) == search


@pytest.mark.parametrize(
    ("first", "growth", "increment", "switch_after"), [(1, 1.3, 0.0, 99.0), (3, 1.0, 7.0, 99.0), (2, 1.2, 0.5, 1.5)]
)
def test_growing_batch(first, growth, increment, switch_after):
    n, steps, rng = 80, 22, np.random.default_rng(0)  # more rows than one of the method's chunks
    sizes, wanted = [], first * np.ones(steps + 1)
    for k in range(steps):
        wanted[k + 1] = growth * wanted[k] + increment
        sizes.append(n if sum(sizes) >= switch_after * n else min(int(np.ceil(wanted[k])), n))
    stretches = np.where((wanted[:-1] >= n) | (np.cumsum([0, *sizes[:-1]]) >= switch_after * n), 1.25, 0)
    stretches = np.maximum(stretches, np.minimum(wanted[1:] / wanted[:-1], 1.25))

    def run(X, y, step, **penalty):
        model = naive.Model(X, y, "squared", **penalty)
        options = {"growth": growth, "increment": increment, "switch_after": switch_after, "line_search": True}
        return model, Run(
            vr.linear_problem(X, y, "squared", **penalty), model, vr.growing_batch(step, first, **options)
        )

    # On the identity matrix, a step moves just the coordinates of its batch.
    _, probe = run(np.eye(n), np.ones(n), 0.1, l1=0.0, l2=0.0)
    batches = [np.flatnonzero(move) for move in np.diff(probe.iterates[:steps], axis=0, prepend=0)]
    assert [len(batch) for batch in batches] == sizes == probe.info.evaluations[:steps].tolist()
    assert sizes[-1] == n
    assert not set(batches[4]) <= set(batches[5])
    model, found = run(rng.normal(size=(n, n)), 10 * rng.normal(size=n), 1.0, l1=0.01, l2=0.1)
    found.equals(naive_methods.growing_batch(model, found.start, 1.0, batches, stretches), steps)
