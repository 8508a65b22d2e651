"""The driver: stopping, statuses, resuming, transformations and costs."""

import logging
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.references import naive

pytestmark = pytest.mark.quick

X, Y, WEIGHTS = naive.make_data("squared")
N, D = X.shape
PROBLEM = vr.linear_problem(X, Y, "squared", l2=0.1)
MODEL = naive.Model(X, Y, "squared", l2=0.1)
SAGA = vr.saga(0.03)
KEY = jax.random.key(1)


def solve(problem=PROBLEM, method=SAGA, **options):
    """Always with a trace, so that the tests share their compiled programs."""
    return vr.solve(problem, method, **{"backend": "jax", "trace": True, "max_passes": 60, **options})


def true_error(model, x):
    best = model.objective(naive.minimiser(model))
    return (model.objective(x) - best) / (model.objective(np.zeros(model.d)) - best)


@pytest.mark.parametrize(("l1", "l2"), [(0.0, 0.1), (0.05, 0.0), (0.05, 0.1)])
def test_converged_means_within_tol(l1, l2):
    problem, model = vr.linear_problem(X, Y, "squared", l1, l2), naive.Model(X, Y, "squared", l1, l2)
    passes = []
    for tol in (1e-1, 1e-4, 1e-9):
        result = solve(problem, tol=tol, max_passes=1000)
        x = naive.flat(result.params)
        assert result.converged
        assert result.status is vr.Status.CONVERGED
        assert true_error(model, x) <= float(result.error) + 1e-13 <= tol
        assert float(result.objective) == pytest.approx(model.objective(x), rel=1e-12)
        passes.append(float(result.passes))
    assert passes[0] < passes[1] < passes[2] < 1000


def test_without_a_penalty_tol_is_on_the_gradient():
    result = solve(vr.linear_problem(X, Y, "squared"), tol=1e-6, max_passes=1000)
    assert result.converged
    assert np.isnan(result.gap)
    assert np.linalg.norm(X.T @ (X @ naive.flat(result.params) - Y)) <= 1e-6 * np.linalg.norm(X.T @ Y)


@pytest.mark.parametrize(("loss", "dtype", "tol"), [("logistic", np.float32, 1e-4), ("hinge", np.float64, 1e-8)])
def test_the_defaults_solve_a_weighted_sparse_problem_with_an_intercept(loss, dtype, tol):
    X, y, weights = naive.make_data(loss)
    options = {"l2": 0.1, "intercept": True, "sample_weight": weights}
    result = vr.solve(vr.linear_problem(scipy.sparse.csr_array(X.astype(dtype)), y, loss, **options), backend="jax")
    assert result.converged
    assert result.backend == "jax"
    assert result.params.coef.dtype == dtype
    assert true_error(naive.Model(X, y, loss, **options), naive.flat(result.params, True)) <= tol


def test_a_start_that_is_optimal_has_converged():
    result = solve(vr.linear_problem(X, Y, "squared", l1=100.0))
    assert result.converged
    assert result.passes == 0


@pytest.mark.parametrize("tol", [None, 0])
@pytest.mark.parametrize("step_size", [3.0, 1e30])
def test_too_large_a_step_diverges(step_size, tol):
    result = solve(method=vr.saga(step_size), tol=tol)
    assert result.status is vr.Status.DIVERGED
    assert not result.converged


def test_too_large_a_step_diverges_on_a_loss_that_cannot_overflow():
    assert solve(vr.linear_problem(X, np.sign(Y), l2=1e-4), vr.saga(1e3)).status is vr.Status.DIVERGED


@pytest.mark.parametrize("l2", [0.0, 0.1])
@pytest.mark.parametrize("step_size", [1e-7, 1e-300])
def test_too_small_a_step_never_converges(step_size, l2):
    result = solve(vr.linear_problem(X, Y, "squared", l2=l2), vr.saga(step_size), tol=1e-2)
    assert result.status is vr.Status.OUT_OF_BUDGET
    assert result.passes == 60


@pytest.mark.parametrize("budget", [0, 0.5, 7.25])
def test_the_budget_is_spent_exactly(budget):
    result = solve(tol=0, max_passes=budget)
    is_worse = result.objective > 1.001 * MODEL.objective(np.zeros(D))
    assert result.status is (vr.Status.WORSENED if is_worse else vr.Status.OUT_OF_BUDGET)
    assert float(result.passes) == pytest.approx(budget)


def test_the_trace_holds_the_start_and_every_pass():
    trace = solve(tol=0, max_passes=4).trace
    np.testing.assert_array_equal(trace.passes, np.arange(5))
    shorter = [solve(tol=0, max_passes=passes) for passes in range(5)]
    np.testing.assert_allclose(trace.objective, [MODEL.objective(naive.flat(run.params)) for run in shorter])
    np.testing.assert_allclose(trace.gap, [run.gap for run in shorter])


def test_the_key_decides_the_run():
    def coef(key):
        return np.asarray(solve(key=key, max_passes=2).params.coef)

    np.testing.assert_array_equal(coef(None), coef(jax.random.key(0)))
    np.testing.assert_array_equal(coef(KEY), coef(jax.random.PRNGKey(1)))
    assert np.abs(coef(KEY) - coef(None)).max() > 1e-3


def test_a_warm_start_keeps_its_head_start():
    near = naive.minimiser(MODEL) + 1e-3
    warm, cold = solve(params=near, max_passes=1000), solve(max_passes=1000)
    assert warm.converged
    assert warm.passes < cold.passes
    objectives = np.asarray(warm.trace.objective)
    assert objectives[0] == objectives.max() == pytest.approx(MODEL.objective(near), rel=1e-12)


@pytest.mark.parametrize(
    "method", [SAGA, vr.svrg_plus_plus(0.03, vr.samplers.shuffled(), batch_size=5)], ids=lambda method: method.name
)
def test_resuming_equals_an_unbroken_run(method):
    whole = solve(method=method, key=KEY, tol=0, max_passes=12)
    part = solve(method=method, key=KEY, tol=0, max_passes=0.5)
    for budget in (0.25, 3.75, 7.5):
        part = solve(method=method, state=part.state, tol=0, max_passes=budget)
    for found, expected in zip(jax.tree.leaves(part.state), jax.tree.leaves(whole.state), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "method", [None, SAGA, vr.nesterov(), vr.svrg_plus_plus()], ids=lambda x: getattr(x, "name", x)
)
def test_a_state_with_an_intercept_loses_it_on_a_problem_that_has_none(method):
    state = vr.solve(vr.linear_problem(X, Y + 5, "squared", l2=0.1, intercept=True), method).state
    result = vr.solve(vr.linear_problem(X, Y + 5, "squared", l2=0.1), method, state=state)
    assert result.params.intercept == 0
    assert result.objective == pytest.approx(naive.Model(X, Y + 5, "squared", l2=0.1).objective(result.params.coef))
    assert method or result.converged


@pytest.mark.parametrize("method", [vr.sdca(), vr.point_saga()], ids=lambda method: method.name)
def test_the_gap_holds_for_a_state_that_was_made_with_other_weights(method):
    y = np.sign(Y)
    first = solve(vr.linear_problem(X, y, "hinge", l2=0.1, sample_weight=np.ones(N)), method)
    for outliers in (0.2, 0.0):
        weights = np.where(y * (X @ first.params.coef) < 0.5, outliers, 1)
        model = naive.Model(X, y, "hinge", l2=0.1, sample_weight=weights)
        problem = vr.linear_problem(X, y, "hinge", l2=0.1, sample_weight=weights)
        resumed = solve(problem, method, state=first.state, max_passes=0)
        assert not resumed.converged
        assert resumed.gap >= resumed.objective - model.objective(naive.minimiser(model)) > 1e-3


@pytest.mark.parametrize(
    "make",
    [vr.saga, lambda *step: vr.catalyst(vr.svrg(*step)), vr.gradient_descent],
    ids=["saga", "catalyst", "search"],
)
def test_a_run_with_a_schedule_can_go_on_at_the_default_step(make):
    first = solve(method=make(lambda count: 0.01), max_passes=2)
    assert solve(method=make(), state=first.state, max_passes=1000).converged


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_shift_of_the_targets_moves_only_the_intercept(loss):
    problems = (vr.linear_problem(X, Y + shift, loss, 0, 0.1, True, WEIGHTS) for shift in (0, 1000))
    near, far = (solve(problem, vr.saga(), tol=1e-3, max_passes=1000) for problem in problems)
    assert far.converged
    assert far.passes == near.passes > 0
    np.testing.assert_allclose(far.params.flat(), near.params.flat() + 1000 * np.eye(D + 1)[D], atol=1e-9)


def test_under_jit_and_vmap_each_run_is_as_it_is_alone():
    def run(step_size, l2, key):
        return solve(vr.linear_problem(X, Y, "squared", l2=l2), vr.saga(step_size), key=key, tol=1e-4)

    settings = np.array([0.03, 0.02, 1e-7, 5.0]), np.array([1.0, 0.1, 0.1, 0.1]), jax.random.split(KEY, 4)
    together = jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(*settings))
    assert list(together.status) == [vr.Status.CONVERGED] * 2 + [vr.Status.OUT_OF_BUDGET, vr.Status.DIVERGED]
    for index, setting in enumerate(zip(*settings, strict=True)):
        alone = run(*setting)
        assert together.passes[index] == alone.passes
        np.testing.assert_allclose(together.params.coef[index], alone.params.coef, rtol=1e-8)
        np.testing.assert_allclose(together.state.params.coef[index], alone.state.params.coef, rtol=1e-8)
        used, unused = np.split(together.trace.objective[index], [len(alone.trace.objective)])
        np.testing.assert_allclose(used, alone.trace.objective, rtol=1e-8)
        assert np.isnan(unused).all()


def test_under_jit_with_nothing_traced():
    found = jax.jit(lambda: solve(max_passes=3).params.coef)()
    np.testing.assert_allclose(found, solve(max_passes=3).params.coef, rtol=1e-12)


def test_the_progress_bar_is_shown_only_on_request(capsys):
    quiet = solve(tol=0, max_passes=7)
    assert capsys.readouterr() == ("", "")
    shown = solve(tol=0, max_passes=7, progress=True)
    assert re.search(r"saga.*7/7", capsys.readouterr().err)
    np.testing.assert_array_equal(shown.params.coef, quiet.params.coef)


INTERRUPTED = """
import os, signal, threading
import jax, numpy as np, vrjax as vr

jax.config.update("jax_disable_most_optimizations", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = vr.linear_problem(np.eye(5), np.arange(5), "squared", l2=0.1)
vr.solve(problem, vr.saga(0.1), tol=0, max_passes=1, backend="jax")
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    vr.solve(problem, vr.saga(0.1), tol=0, max_passes=1e9, backend="jax")
except KeyboardInterrupt as interrupt:
    print(interrupt.result.status.name, 0 < interrupt.result.passes < 1e9, np.isfinite(interrupt.result.objective))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_call_and_keeps_the_run():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["RUNNING", "True", "True"], done.stderr


def test_new_numbers_do_not_recompile(caplog):
    def compiled_by(call):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            call()
        return [message for message in caplog.messages if message.startswith("Compiling")]

    solve(key=KEY)
    solve(vr.linear_problem(X, Y, "squared"))  # with no gap it needs the verdict, which is compiled at its first use
    other_key = jax.random.key(9)
    assert compiled_by(lambda: jax.jit(lambda x: x + 1)(1.0))
    assert not compiled_by(lambda: solve(method=vr.saga(np.float32(0.01))))
    assert not compiled_by(lambda: solve(vr.linear_problem(X, Y, "squared", l1=1e-3, l2=2)))
    assert not compiled_by(lambda: solve(vr.linear_problem(X[::-1] / 2, -Y, "squared")))
    assert not compiled_by(lambda: solve(key=other_key, tol=0, max_passes=5))


def large_problem(rows):
    n, d = 20011, 200
    matrix = np.ones((n, d))
    return vr.linear_problem(matrix if rows == "dense" else scipy.sparse.csr_array(matrix), np.ones(n), "squared", 0, 1)


def optimised(function, *arguments):
    return jax.jit(function).lower(*arguments).compile()


@pytest.mark.parametrize(("rows", "method"), [("dense", vr.svrg_plus_plus()), ("csr", vr.saga())])
def test_memory_beyond_the_data_is_linear_in_n_plus_d(rows, method):
    problem = large_problem(rows)
    memory = optimised(lambda problem: vr.solve(problem, method, backend="jax"), problem).memory_analysis()
    assert memory.argument_size_in_bytes > 200 * 8 * problem.n
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 25 * 8 * (problem.n + 200)


def copies_in_loops(program, n):
    """The copies of arrays of about n entries, in the computations that are not the entry."""
    loops = re.sub(r"(?ms)^ENTRY .*?^}", "", program.as_text())
    return [int(size) for size in re.findall(r"= \w+\[(\d+)[\],]\S* copy\(", loops) if int(size) >= n]


def test_the_search_for_copies_finds_one():
    def swap(table, index):
        return (table[0].at[index].add(1) + table[1][index], table[0]), None

    program = optimised(lambda table: jax.lax.scan(swap, (table, 2 * table), np.arange(9))[0], np.ones(999))
    assert copies_in_loops(program, 999)


@pytest.mark.parametrize(
    "method",
    [vr.saga(0.1), vr.saga(0.1, batch_size=4), vr.point_saga(0.1), vr.svrg(0.1)],
    ids=["saga", "batched saga", "point_saga", "svrg"],
)
def test_a_scanned_step_does_not_copy_the_table(method):
    def run(problem, state):
        return jax.lax.scan(lambda state, _: (method.step(problem, state)[0], None), state, length=100)[0]

    problem = vr.linear_problem(np.ones((20011, D)), np.ones(20011), "squared", l2=0.1)
    assert not copies_in_loops(optimised(run, problem, jax.eval_shape(method.init, problem, KEY)), problem.n)


HINGE = vr.linear_problem(X, np.sign(Y), "hinge", l2=0.1)


@pytest.mark.parametrize(
    ("call", "error", "phrase"),
    [
        (lambda: vr.saga(-0.1), ValueError, "step_size must be positive"),
        (lambda: vr.point_saga(0), ValueError, "step_size must be positive"),
        (lambda: vr.svrg(np.nan), ValueError, "step_size must be finite"),
        (lambda: vr.svrg_plus_plus(epoch_length=0), ValueError, "epoch_length"),
        (lambda: vr.saga(batch_size=0), ValueError, "batch_size"),
        (lambda: vr.saga(sampler="uniform"), TypeError, "sampler"),
        (lambda: vr.point_saga(initial_table="ones"), ValueError, "initial_table"),
        (lambda: solve(HINGE, vr.saga()), ValueError, "smooth"),
        (lambda: solve(HINGE, vr.svrg()), ValueError, "smooth"),
        (lambda: solve(HINGE, vr.svrg_plus_plus()), ValueError, "smooth"),
        (lambda: solve(vr.linear_problem(X, Y, "squared", l1=0.1), vr.point_saga()), ValueError, "L1"),
        (lambda: solve(method=vr.saga(sampler=vr.samplers.fixed(WEIGHTS))), ValueError, "never draws"),
        (lambda: solve(method=vr.saga(sampler=vr.samplers.fixed([1, 2]))), ValueError, "2 weights"),
        (lambda: solve(X), TypeError, "problem"),
        (lambda: solve(method=vr.saga), TypeError, "method"),
        (lambda: solve(key=0), TypeError, "key"),
        (lambda: solve(tol=-1), ValueError, "tol"),
        (lambda: solve(max_passes=-1), ValueError, "max_passes"),
        (lambda: solve(backend="fast"), ValueError, "backend"),
        (lambda: solve(params=np.zeros(D + 1)), ValueError, "shape"),
        (lambda: solve(params=np.full(D, np.nan)), ValueError, "NaN"),
        (lambda: solve(params=solve()), TypeError, "params=result.params"),
        (lambda: solve(state=solve().state, key=KEY), ValueError, "state"),
        (lambda: solve(method=vr.svrg(), state=solve().state), ValueError, "does not fit"),
    ],
)
def test_bad_input_names_its_cause(call, error, phrase):
    with pytest.raises(error, match=phrase):
        call()
