"""What a GPU or a TPU would be given. Lowering needs neither of them."""

import math
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.marks import sampled
from tests.helpers.pairings import ALL, COVER, METHODS, SAMPLERS
from vrjax.backends.native import library

ACCELERATORS = ("cuda", "tpu")
# Random keys and matrix factorisations are lowered to these on an accelerator.
DEVICE_CALLS = {"cu_threefry2x32_ffi", "Sharding", "Eigh", "Qr", "ProductOfElementaryHouseholderReflectors"}
DEVICE_CALLS |= {f"cusolver_{routine}_ffi" for routine in ("potrf", "geqrf", "orgqr", "syevd")}
ROWS, COLUMNS = 509, 7  # so that anything with an entry for each row stands out
X = np.random.default_rng(0).normal(size=(ROWS, COLUMNS)).astype(np.float32)
Y = np.sign(X[:, 0])
DENSE = vr.linear_problem(X, Y, l2=0.1)


def lowered(function, *arguments, platforms=ACCELERATORS):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=platforms).as_text()


def host_calls(text):
    calls = set(re.findall(r"custom_call @([\w.$]+)", text)) - DEVICE_CALLS
    return calls | set(re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", text))


def data_constants(text):
    """The shapes of the constants with as many values as there are rows. From jax 0.12.2 they are hidden arguments."""
    shapes = re.findall(r'stablehlo\.constant dense<["\[].*> : tensor<((?:\d+x)+)', text)
    shapes += re.findall(r"tensor<((?:\d+x)+)\w+> \{[^}]*jax\.const = true", text)
    return [shape for shape in shapes if math.prod(map(int, shape[:-1].split("x"))) >= ROWS]


def assert_runs_on_the_device(text):
    assert "stablehlo.while" in text
    assert not host_calls(text)
    assert not data_constants(text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)


def test_every_sampler_has_a_case():
    assert set(SAMPLERS) == {name for name in vr.samplers.__all__ if name.islower()}


def test_the_searches_find_the_kernel_callbacks_and_data():
    def leaky(x):
        return jax.pure_callback(np.sin, x, x) + DENSE.rows.values.sum()

    text = lowered(leaky, np.float32(1), platforms=("cpu",))
    assert host_calls(text)
    assert data_constants(text)
    if library.load_failure() is None:
        assert host_calls(lowered(lambda problem: vr.solve(problem, vr.saga(0.1)), DENSE, platforms=("cpu",)))


@pytest.mark.parametrize("name", sampled(ALL, COVER))
def test_solve_lowers(name):
    method = ALL[name]
    if name.endswith("+fixed"):
        method = replace(method, sampler=vr.samplers.fixed(1 + X[:, 1] ** 2))
    assert_runs_on_the_device(lowered(lambda problem, method: vr.solve(problem, method), DENSE, method))


def test_a_grid_on_sparse_rows_lowers():
    problem = vr.linear_problem(scipy.sparse.csr_array(X * (X > 0)), Y, l1=0.01, intercept=True)
    assert_runs_on_the_device(lowered(grid, problem, np.float32([0.1, 0.2])))


def grid(problem, steps):
    return jax.vmap(lambda step: vr.solve(problem, vr.loopless_svrg(step, batch_size=8), max_passes=9, trace=True))(
        steps
    )


def test_a_finite_sum_lowers():
    problem = vr.finite_sum(lambda params, row: jax.nn.softplus((row * params).sum()), X, np.zeros(COLUMNS, np.float32))
    assert_runs_on_the_device(lowered(lambda problem: vr.solve(problem, vr.saga(batch_size=8)), problem))


@pytest.mark.slow_cases(r"srg_plus")
@pytest.mark.parametrize("name", sampled(METHODS, ["preconditioned_svrg", "srg_plus"]))
def test_no_run_of_a_grid_gets_its_own_copy_of_the_data(name):
    def run(problem, l2):
        return vr.solve(replace(problem, l2=l2), METHODS[name], backend="jax")

    text = str(jax.make_jaxpr(jax.vmap(run, (None, 0)))(DENSE, np.ones(13, np.float32)))
    assert f"[{ROWS},{COLUMNS}]" in text
    assert not re.search(rf"\[13,{ROWS},{COLUMNS}\] = (stop_gradient|select_n)", text)  # as a batched cond leaves
