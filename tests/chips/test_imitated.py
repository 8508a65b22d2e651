"""What would go wrong on a chip, shown on a CPU that imitates one."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from experiments.benchmarks import families
from tests.helpers.chips import counted_turns, rounded_products
from tests.references import going_on
from vrjax.backends import blocks
from vrjax.backends.runtime import gpu_programs
from vrjax.core import platform
from vrjax.samplers import duplicates

SAMPLE = "softmax_regression", "huber_on_raw_columns", "weibull_survival", "ordinal", "polynomial"


def regression(n, d):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, d)) + 0.5 * rng.normal(size=(n, 1))) * np.geomspace(0.1, 10, d)
    scores = X @ (rng.normal(size=d) * (np.arange(d) % 3 == 0) / np.geomspace(0.1, 10, d))
    return X.astype("f4"), np.sign(scores + rng.logistic(size=n)).astype("f4")


def test_the_imitation_rounds_only_products_that_ask_for_no_more():
    x = np.float32([1 + 2**-9])
    with rounded_products(7):
        assert [float(jnp.dot(x, x, precision=own)) for own in (None, "highest")] == [1, x @ x]


@pytest.mark.parametrize("bits", [7, 10])
def test_own_models_converge_as_in_exact_float32(bits):
    models = [families.drawn(name, 0) for name in SAMPLE]
    with jax.numpy_rank_promotion("allow"):
        with jax.enable_x64(False), rounded_products(bits):
            results = [vr.solve(model.problem()) for model in models]
        for model, result in zip(models, results, strict=True):
            assert result.converged
            assert going_on.is_right(model, result.params, "float32")


def test_a_chosen_precision_holds_and_plain_steps_keep_the_chips_speed(monkeypatch):
    X, y = regression(64, 3)

    def precisions(method):
        problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, y), np.zeros(3, "f4"))
        state = jax.eval_shape(method.init, problem, jax.random.key(0))
        text = jax.jit(method.step).lower(problem, state).as_text()
        return {"HIGHEST" in line for line in text.splitlines() if "dot_general" in line}

    monkeypatch.setattr(platform, "has_accelerator", lambda: True)
    assert precisions(vr.from_optax(optax.adam)) == precisions(vr.sgd(0.1, batch_size=8)) == {False}
    assert precisions(vr.svrg(0.1, batch_size=8)) == precisions(vr.saga(0.1, batch_size=8)) == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(vr.svrg(0.1, batch_size=8)) == {False}


def test_the_count_is_of_the_loops_of_unknown_length():
    def loops(count):
        return jax.lax.fori_loop(0, count, lambda _, x: jax.lax.fori_loop(0, 5, jnp.add, x), 0)

    with counted_turns() as turns:
        assert jax.jit(loops)(3) == 30
        jax.effects_barrier()
    assert turns.total() == 3


@pytest.mark.parametrize("inside_jit", [False, True])
@pytest.mark.parametrize(("loss", "n"), [("logistic", 20_000), ("hinge", 5000)])
def test_the_default_for_l1_makes_few_turns_of_loops_of_unknown_length(loss, n, inside_jit):
    X, y = regression(n, 100)
    best = vr.solve(vr.linear_problem(X.astype(float), y, loss, l1=1e-3))
    with jax.enable_x64(False), counted_turns() as turns:
        solve = lambda problem: vr.solve(problem, backend="jax")  # noqa: E731
        result = (jax.jit(solve) if inside_jit else solve)(vr.linear_problem(X, y, loss, l1=1e-3))
        assert_allclose(result.objective, best.objective, rtol=1e-4)
        jax.effects_barrier()
    assert result.converged
    assert 0 < turns.total() < 2000, turns


@pytest.fixture
def scatters_in_any_order(monkeypatch):
    monkeypatch.setattr(duplicates, "by_platform", lambda *inputs, cpu, default: default(*inputs))


@pytest.mark.parametrize("size", [12, 2000])
def test_repeated_indices_agree_on_the_last_value(size, scatters_in_any_order):
    indices, values = np.random.default_rng(0).integers(size // 2, size=size), np.arange(size)
    last = dict(zip(indices, values, strict=True))
    assert_array_equal(duplicates.agreeing(jnp.asarray(indices), jnp.asarray(values)), [last[i] for i in indices])


def scatter_backwards(monkeypatch):
    """The first of a repeated index's values then wins, as it may on a GPU."""
    kind = type(jnp.zeros(1).at[0])
    scatter = kind.set

    def backwards(at, values, **options):
        if not all(isinstance(index, jax.Array) and index.ndim for index in jax.tree.leaves(at.index)):
            return scatter(at, values, **options)
        return scatter(at.array.at[jax.tree.map(lambda index: index[::-1], at.index)], values[::-1], **options)

    monkeypatch.setattr(kind, "set", backwards)


def test_sagas_table_takes_one_gradient_for_a_repeated_index(scatters_in_any_order, monkeypatch):
    """With dropout, the two gradients of one example differ."""
    data, w, saga = jnp.arange(3.0), jnp.ones(2), vr.optax.saga(3, 3)
    draw = vr.samplers.Draw(jnp.array([2, 1, 2]), jnp.ones(3))

    def noisy(w, x, key):
        return x * w @ jax.random.normal(key, (2,))

    def state():
        grads, feedback = vr.optax.weighted_grad(noisy, w, data[draw.indices], draw, key=jax.random.key(0))
        return saga.update(grads, saga.init(w), w, feedback=feedback)[1]

    forwards = state()
    scatter_backwards(monkeypatch)
    jax.tree.map(assert_array_equal, state(), forwards)


@pytest.mark.parametrize("sampler", [vr.samplers.srg(), vr.samplers.srg(always_refresh=True), vr.samplers.systematic()])
def test_a_sampler_writes_one_value_for_a_repeated_index(sampler, scatters_in_any_order, monkeypatch):
    state, indices, norms = sampler.init(4), jnp.array([2, 1, 2, 2, 1]), jnp.array([1.0, 2, 3, 4, np.nan])
    draw = sampler.sample(state, jax.random.key(0), 5)._replace(indices=indices)
    draw = draw._replace(memo=jnp.array([True, True, True, False, True])) if draw.memo.dtype == bool else draw
    forwards = sampler.update(state, draw, norms)
    scatter_backwards(monkeypatch)
    jax.tree.map(assert_array_equal, sampler.update(state, draw, norms), forwards)
    scores = forwards.scores if hasattr(forwards, "scores") else forwards.tree.leaves
    assert scores[1:3].tolist() == [2, 4 if getattr(sampler, "always_refresh", True) else 3]


ELSEWHERE = """
import jax, numpy as np, vrjax as vr
jax.config.update("jax_num_cpu_devices", 2)
default, other = jax.devices()
X = np.random.default_rng(0).normal(size=(30, 2)).astype("f4")
with jax.default_device(other):
    problems = vr.linear_problem(X, X[:, 0] > 0, l2=0.1), vr.finite_sum(lambda w, x: (w - x[0]) ** 2, X, 0.0)
for problem in problems:
    assert vr.solve(problem, vr.saga()).objective.devices() == vr.solve(problem).objective.devices() == {other}
    with jax.default_device(default):
        assert vr.solve(problem, vr.saga()).objective.devices() == {default}
    assert jax.jit(lambda: vr.solve(problem, vr.saga()).objective)().devices() == {default}
"""


def test_a_problem_is_solved_on_the_device_that_it_was_built_for():
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True)


DETOUR = """
import jax, numpy as np, vrjax as vr
from vrjax.backends import detour
from vrjax.core import platform
from vrjax.driver import arguments
jax.config.update("jax_num_cpu_devices", 2)
chip = jax.devices()[1]
platform.is_accelerator = lambda tree: platform.device_of(tree) == chip
X = np.random.default_rng(0).normal(size=(300, 2)).astype("f4")
on_cpu = vr.linear_problem(X, X[:, 0] > 0, l2=0.1)
problem, key = jax.device_put((on_cpu, jax.random.key(3)), chip)
for method, options in (None, {}), (vr.saga(), {"key": key, "metric": lambda params: params.coef[0]}):
    first = vr.solve(problem, method, max_passes=2, **options)
    result = vr.solve(problem, method, state=first.state)
    assert {device for leaf in jax.tree.leaves(result.state) for device in leaf.devices()} == {chip}
    assert result.converged and (method or result.method.name == "lazy_newton")
    np.testing.assert_allclose(result.params.coef, vr.solve(on_cpu).params.coef, atol=0.02)
held_out = jax.device_put(X[0], chip)
job = arguments.make_job(on_cpu, vr.saga(), 1, 0, False, "auto", lambda params: held_out @ params.coef)
assert [leaf.devices() for leaf in jax.tree.leaves(job.metric)] == [{jax.devices()[0]}]
assert vr.path(problem, "l2", [0.1]).best().method.name == "lazy_newton"
assert vr.solve(problem, backend="jax").method.name == "newton"
closing_over = lambda scale: vr.solve(problem, metric=lambda params: scale * params.coef[0]).trace.metric[1]
np.testing.assert_allclose(np.diff(np.log(jax.vmap(closing_over)(np.float32([1, np.e])))), 1, rtol=1e-5)
detour.MOST_ENTRIES = X.size - 1
assert vr.solve(problem).method.name == "newton"
"""


def test_a_small_linear_problem_leaves_its_chip_and_its_result_comes_back():
    subprocess.run([sys.executable, "-W", "error", "-c", DETOUR], check=True)


@pytest.mark.parametrize("n", [5, 64, 700])
def test_blocks_that_are_made_on_a_chip_give_numpys_sums_and_are_not_kept(n, monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda tree: True)
    monkeypatch.setattr(blocks, "block_sizes", lambda problem: (64, 32))
    rng = np.random.default_rng(0)
    X, w, directions = rng.normal(size=(n, 3)), rng.normal(size=3), rng.normal(size=(9, 3))
    sums = blocks.BlockedSum(vr.finite_sum(lambda w, x: (x @ w) ** 2 / 2, X, w))
    indices, weights, held = rng.integers(n, size=300), rng.random(300), len(jax.live_arrays())
    for rows, own in (X, sums.everything), (weights[:, None] ** 0.5 * X[indices], sums.chosen(indices)(weights)):
        assert_allclose(np.append(*sums.loss_and_gradient(w, own)), [w @ rows.T @ rows @ w / 2, *(rows.T @ rows @ w)])
        assert_allclose(sums.hessian_products(w, directions, own), directions @ rows.T @ rows)
    assert len(jax.live_arrays()) <= held


@pytest.mark.parametrize(("n", "rows"), [(10, 4096), (4096, 4096), (4097, 2**15), (2**15 + 1, 2**18), (10**6, 2**18)])
def test_a_chips_blocks_have_three_sizes(n, rows, monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda tree: True)
    assert blocks.block_sizes(vr.finite_sum(lambda w, x: (w - x) ** 2, np.ones(n), 0.0))[0] == rows


def test_xla_knows_the_options_for_a_gpu_and_the_users_choice_holds(monkeypatch):
    assert not gpu_programs.options(np.ones(1))
    monkeypatch.setattr(platform, "device_of", lambda tree: SimpleNamespace(platform="gpu"))
    assert [len(gpu_programs.options(None, size)) for size in (1000, 2**60)] == [1, 2]
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=true")
    assert gpu_programs.options(None, 2**60) == (("xla_gpu_autotune_level", 0),)
    assert not gpu_programs.is_known("xla_gpu_since_dropped", True)
