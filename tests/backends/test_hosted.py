"""A run on the host is the run that `jit` would make, with all that a run offers."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from threadpoolctl import threadpool_info, threadpool_limits

import vrjax as vr
from experiments.benchmarks import families
from tests.helpers import stored
from vrjax.backends import hosted
from vrjax.backends.blocks import BlockedSum
from vrjax.core import platform
from vrjax.curvature import sampling
from vrjax.curvature.flat import Flat
from vrjax.methods.lbfgs import Lbfgs

X, Y = stored.rows(300, 4)
KEY = jax.random.key(5)


def log_cosh(params, row):
    return jnp.log(jnp.cosh(row[0] @ params["w"] + params["b"] - row[1]))


def problem(**options):
    return vr.finite_sum(log_cosh, (X, Y), {"w": np.zeros(4), "b": 0.0}, l2=0.01, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (None, {}),
        (None, {"l1": 0.02, "penalty": vr.penalties.GroupLasso(0.01)}),
        (Lbfgs(vr.preconditioned_svrg(batch_size=64)), {}),
        (vr.preconditioned_svrg(rank=3), {}),
    ],
    ids=["default", "penalised", "epochs", "low rank"],
)
def test_it_takes_the_steps_of_the_compiled_run(method, options):
    def run(problem):
        return vr.solve(problem, method, key=KEY, max_passes=6, tol=0)

    hosted, traced = run(problem(**options)), jax.jit(run)(problem(**options))
    assert jax.tree.map(jax.typeof, hosted) == jax.tree.map(lambda x: jax.typeof(x).update(weak_type=False), traced)
    assert hosted.passes == traced.passes
    np.testing.assert_array_equal(hosted.state.clock.stream, traced.state.clock.stream)
    np.testing.assert_allclose(hosted.params["w"], traced.params["w"], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
def test_resuming_equals_an_unbroken_run(x64):
    with jax.enable_x64(x64):
        whole, part = (vr.solve(problem(), key=KEY, tol=0, max_passes=passes) for passes in (9, 2))
        for passes in (3, 4):
            part = vr.solve(problem(), state=part.state, tol=0, max_passes=passes)
    jax.tree.map(np.testing.assert_array_equal, part.state, whole.state)


def test_the_trace_the_metric_and_the_bar(capsys):
    result = vr.solve(problem(), metric=lambda params: {"bias": params["b"]}, progress=True)
    assert re.search(r"lbfgs.*\d+/1000", capsys.readouterr().err)
    shorter = vr.solve(problem(), max_passes=float(result.trace.passes[2]), tol=0)
    assert (result.trace.objective[2], result.trace.metric["bias"][2]) == (shorter.objective, shorter.params["b"])
    assert result.trace.passes[-1] == result.passes


def test_ctrl_c_keeps_the_run(monkeypatch):
    calls, sound = iter(range(100)), BlockedSum.loss_and_gradient

    def interrupted(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return sound(*arguments)

    monkeypatch.setattr(BlockedSum, "loss_and_gradient", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        vr.solve(problem())
    part = caught.value.result
    assert (part.status, part.passes > 1) == (vr.Status.RUNNING, True)
    assert vr.solve(problem(), state=part.state).objective == pytest.approx(
        float(vr.solve(problem()).objective), rel=1e-14
    )


@pytest.mark.parametrize("n", [1, 4095, 4096, 4097, 17 * 4096 + 3])
@pytest.mark.parametrize("is_on_chip", [False, True])
def test_each_row_counts_once(n, is_on_chip, monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda _: is_on_chip)
    data = np.random.default_rng(0).uniform(1, 2, n)
    result = vr.solve(vr.finite_sum(lambda w, x: (w - jnp.log(x)) ** 2, data, 5.0))
    assert (result.params, result.objective) == pytest.approx((np.log(data).mean(), np.log(data).var()), abs=1e-12)


@pytest.mark.parametrize("n", [3, 300, 3 * 4096 + 5, 17 * 4096 + 3])
def test_each_row_is_in_one_of_the_sums_for_fishers_information(n):
    data = np.random.default_rng(0).uniform(1, 2, n)
    own = vr.finite_sum(lambda w, x: w[0] * x + w[1], data, np.zeros(2))

    def sums(problem):
        return sampling.gradients_of_parts(problem, Flat(problem, problem.initial_params()), lambda i: i % 5 + 1.0, 8)

    found, traced, weights = hosted.evaluated(sums, own), jax.jit(sums)(own), np.arange(n) % 5 + 1
    for rows in found, traced:
        np.testing.assert_allclose(np.sum(rows, axis=0), [weights @ data, weights.sum()], rtol=1e-12)
        assert np.count_nonzero(rows[:, 1]) == min(n, 8)
    if n <= 300:
        np.testing.assert_allclose(found, traced, rtol=1e-12)


def test_fishers_information_sees_each_rare_group_of_equal_neighbours():
    group = np.zeros(40_000, int)
    group[100:160] = np.repeat(np.arange(1, 31), 2)
    own = vr.finite_sum(lambda w, k: jnp.abs(w[k] - 1), group, np.zeros(31))

    def root(problem):
        return sampling.fisher_root(Flat(problem, problem.initial_params()), np.zeros(2, np.uint32), 8)

    for found in hosted.evaluated(root, own), jax.jit(root)(own):
        shares = np.sum(np.square(found), axis=0)[1:] / (2 / len(group))
        assert 0.25 <= shares.min() <= shares.max() <= 2.25


def test_random_keys_as_data_and_leaves_of_several_dtypes():
    keys = jax.random.split(KEY, 50)

    def loss(params, key):
        return (params[0] - jax.random.normal(key)) ** 2 + (params[1] - 1 / 3) ** 2

    result = vr.solve(vr.finite_sum(loss, keys, (np.float64(0), np.float32(0))), tol=1e-5)
    assert (result.converged, result.params[1].dtype) == (True, np.float32)
    np.testing.assert_allclose(result.params, [jax.vmap(jax.random.normal)(keys).mean(), 1 / 3], rtol=1e-6)


def test_a_path_compiles_no_more_than_one_fit(compiled):
    vr.solve(stored.own(300, 4))
    compiled.clear()
    runs = vr.path(stored.own(300, 4), "l2", [0.1, 1.0, 0.01])
    assert not [name for name in compiled if re.search("walk|begin|gradient|hessian", name)]
    A = np.c_[X, np.ones(300)]
    for run in runs:
        best = np.linalg.solve(A.T @ A / 300 + run.settings["l2"] * np.eye(5), A.T @ Y / 300)
        np.testing.assert_allclose(np.append(run.params["w"], run.params["b"]), best, atol=1e-8)


def test_overlapping_runs_leave_the_blas_as_it_was():
    own = problem()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        before = [pool["num_threads"] for pool in threadpool_info()]
        others = [threads.submit(vr.solve, own) for _ in range(6)]
        objectives = {float(result.objective) for result in [vr.solve(own), *(other.result() for other in others)]}
        assert [pool["num_threads"] for pool in threadpool_info()] == before
    assert len(objectives) == 1


def test_the_compiled_program_grows_no_faster_than_the_leaves():
    def length(leaves):
        sums = BlockedSum(families.many_leaves(np.random.default_rng(0), 50, leaves).problem())
        inputs = np.zeros(leaves), np.zeros((8, leaves)), sums.constants, sums.everything(64)[0]
        return len(jax.jit(sums.sum.hessian_products).lower(*inputs).compile().as_text())

    assert length(60) < 3.5 * length(20)


def test_an_ode_needs_no_second_derivative(compiled):
    from jax.experimental.ode import odeint

    times = np.linspace(0.2, 3, 12)
    amounts = 2 * np.exp(-0.7 * times) + 0.02 * np.sin(9 * times)

    def loss(params, row):
        return (odeint(lambda y, _: -params[1] * y, params[0], jnp.stack([0, row[0]]))[1] - row[1]) ** 2

    result = vr.solve(vr.finite_sum(loss, (times, amounts), np.ones(2)))
    assert (result.converged, "jit(hessian_products)" in compiled) == (True, False)
    best = scipy.optimize.curve_fit(lambda t, first, rate: first * np.exp(-rate * t), times, amounts)[0]
    np.testing.assert_allclose(result.params, best, rtol=1e-5)
