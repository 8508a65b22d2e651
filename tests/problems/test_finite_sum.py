"""Any per-example loss over any pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.zoo import METHODS
from vrjax.core import memory

pytestmark = pytest.mark.quick

N, L2 = 70, 0.3  # more examples than growing_batch takes at once
RNG = np.random.default_rng(0)
DATA = {"x": RNG.normal(size=(N, 3)), "y": RNG.normal(size=(N, 2)) + 3}
START = {"layer": (np.zeros((3, 2)), np.zeros(2)), "name": "affine", "repeats": np.int32(1)}
KEY = jax.random.key(0)

# The same ridge regression in NumPy, with the bias as a last row.
A = np.column_stack([DATA["x"], np.ones(N)])
BEST = np.linalg.solve(A.T @ A / N + L2 * np.eye(4), A.T @ DATA["y"] / N)


def residual(params, example):
    weights, bias = params["layer"]
    return example["x"] @ weights + bias - example["y"]


def loss_fn(params, example):
    assert params["name"] == "affine"
    return params["repeats"] * jnp.sum(residual(params, example) ** 2) / 2


def stacked(params):
    return np.vstack(params["layer"])


def ridge(**options):
    return vr.finite_sum(**{"loss_fn": loss_fn, "data": DATA, "params": START, "l2": L2, **options})


def ridge_in_float32(**options):
    data, layer = jax.tree.map(np.float32, (DATA, START["layer"]))
    return ridge(data=data, params={**START, "layer": layer}, **options)


@pytest.mark.parametrize("name", [name for name, entry in METHODS.items() if "finite_sum" not in entry.refuses])
def test_every_gradient_method_solves_a_pytree_problem(name):
    method, problem = METHODS[name](), ridge_in_float32(smoothness=np.sum(A**2, axis=1))

    @jax.jit
    def solution(problem):
        state = method.init(problem, KEY)
        state = jax.lax.while_loop(lambda s: s.passes < 300, lambda s: method.step(problem, s)[0], state)
        return method.solution(problem, state), state.params, method.step(problem, state)[1].step_size

    found, last, step_size = solution(problem)
    if METHODS[name].noisy:
        gradients = A[:, :, None] * (A @ BEST - DATA["y"])[:, None, :]
        variance = np.var(gradients, axis=0).sum() / method.batch_size
        radius = 2 * step_size * variance / np.linalg.eigvalsh(A.T @ A / N + L2 * np.eye(4))[0]
        assert np.sum((stacked(last) - BEST) ** 2) < radius < np.sum(BEST**2)
    else:
        np.testing.assert_allclose(stacked(found), BEST, atol=2e-5)


def test_solve_returns_the_whole_pytree_in_its_dtype():
    result = vr.solve(ridge_in_float32(), tol=1e-5)
    assert result.converged
    assert (result.params["name"], result.params["repeats"]) == ("affine", 1)
    assert stacked(result.params).dtype == result.objective.dtype == np.float32
    np.testing.assert_allclose(stacked(result.params), BEST, atol=1e-4)


def test_estimated_smoothness_is_just_above_the_truth():
    each, of_mean = jax.jit(lambda problem: (problem.smoothness, problem.mean_smoothness()))(ridge())
    np.testing.assert_allclose(each, 1.1 * np.sum(A**2, axis=1), rtol=1e-9)
    assert 1 <= of_mean / np.linalg.eigvalsh(A.T @ A / N)[-1] <= 1.1


def test_a_full_pass_in_blocks_counts_each_example_once():
    data = np.random.default_rng(1).normal(size=2 * 2**14 + 5)
    problem = vr.finite_sum(lambda x, a: (x - a) ** 2 / 2, data, 2.0)
    value, gradient = jax.jit(lambda problem: problem.mean_loss_and_gradient(problem.params))(problem)
    assert (value, gradient) == pytest.approx((np.mean((2 - data) ** 2) / 2, 2 - data.mean()), rel=1e-12)


def test_svrg_pays_two_gradients_a_draw_without_a_table():
    method, problem = vr.svrg(0.01, batch_size=5), ridge()
    step = jax.jit(method.step)
    state = step(problem, step(problem, method.init(problem, KEY))[0])[0]
    assert float(state.passes) == pytest.approx(1 + 2 * 2 * 5 / N)
    assert all(N not in leaf.shape for leaf in jax.tree.leaves(state))


@pytest.mark.slow
def test_point_saga_takes_a_users_prox():
    def prox(params, example, step):
        move = step * residual(params, example) / (1 + step * (example["x"] @ example["x"] + 1))
        weights, bias = params["layer"]
        return {**params, "layer": (weights - jnp.outer(example["x"], move), bias - move)}

    method = vr.point_saga(sampler=vr.samplers.lipschitz(mix=0.5), prox=prox)
    result = vr.solve(ridge(smoothness=np.sum(A**2, axis=1)), method, tol=1e-10, max_passes=60)
    assert result.converged
    np.testing.assert_allclose(stacked(result.params), BEST, atol=1e-8)
    with pytest.raises(ValueError, match="only for a finite_sum"):
        vr.solve(vr.linear_problem(A, DATA["y"][:, 0], "squared"), method)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"loss_fn": "squared"}, TypeError, "loss_fn must be a function"),
        ({"loss_fn": residual}, ValueError, "one floating-point number"),
        ({"loss_fn": lambda params, example: 1}, ValueError, "one floating-point number"),
        ({"loss_fn": lambda params, example: (1.0, 2.0)}, ValueError, "one floating-point number"),
        ({"data": {**DATA, "y": DATA["y"][1:]}}, ValueError, "one length.*70.*69"),
        ({"data": {**DATA, "y": 1.0}}, ValueError, r"data\['y'\] must be an array"),
        ({"data": {**DATA, "y": DATA["y"] * np.nan}}, ValueError, r"data\['y'\]\[0, 0\] is NaN"),
        ({"data": {**DATA, "y": np.array(["a"] * N)}}, ValueError, "real numbers"),
        ({"data": {**DATA, "x": scipy.sparse.csr_array(A)}}, TypeError, "sparse.*linear_problem"),
        ({"data": np.zeros((0, 3))}, ValueError, "no examples"),
        ({"data": {}}, ValueError, "no examples"),
        ({"params": np.zeros(3, int)}, ValueError, "no floating-point array"),
        ({"params": np.array([0, np.inf])}, ValueError, r"params\[1\] is infinite"),
        ({"params": np.zeros(3, complex)}, ValueError, "real numbers"),
        ({"l2": -1}, ValueError, "l2 must be non-negative"),
        ({"smoothness": np.ones(3)}, ValueError, "one number or 70"),
        ({"smoothness": -1.0}, ValueError, "smoothness must be non-negative"),
        ({"smoothness": 0.0}, ValueError, "all zero"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        ridge(**options)


def test_an_error_in_the_loss_says_what_it_was_given():
    with pytest.raises(IndexError, match=r"params of shape \(70, 4\) and one example of shape \(\)"):
        vr.finite_sum(lambda params, row: row[0] @ params, np.zeros(4), A)


def test_a_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="structure and shapes"):
        vr.solve(ridge(), params={**START, "layer": (np.zeros((2, 3)), np.zeros(2))})


@pytest.mark.parametrize("method", [vr.saga(0.1), vr.sag(0.1), vr.catalyst(vr.saga(0.1), 1.0)], ids=lambda m: m.name)
def test_an_oversized_table_is_refused_with_its_size(method, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)
    problem = vr.finite_sum(lambda x, a: a * jnp.sum(x**2), np.ones(10**5), np.ones(10**5))
    with pytest.raises(ValueError, match=r"100000 gradients takes 80\.0 GB.*16\.0 GB.*svrg"):
        jax.eval_shape(method.init, problem, KEY)
    assert memory.size_in_bytes(jax.eval_shape(vr.svrg(0.1).init, problem, KEY).snapshot) == 2 * 8 * 10**5


def cross_entropy(model, example):
    image, label = example
    return -jax.nn.log_softmax(model(image))[label]


def test_svrg_trains_an_equinox_mlp_on_mnist(data_folder):
    with np.load(data_folder / "mnist_5k.npz") as file:
        order = np.random.default_rng(0).permutation(5000)
        images, labels = file["X"][order].astype(np.float32) / 255, file["y"][order].astype(np.int32)
    mlp = eqx.nn.MLP(784, 10, 32, 1, key=KEY, dtype=jnp.float32)
    problem = vr.finite_sum(cross_entropy, (images[:4000], labels[:4000]), mlp, l2=1e-4)
    result = vr.solve(problem, vr.svrg(0.1, batch_size=32), max_passes=25, tol=0)
    assert isinstance(result.params, eqx.nn.MLP)
    assert result.objective < 0.3  # from log(10)
    assert np.mean(np.argmax(jax.vmap(result.params)(images[4000:]), axis=1) == labels[4000:]) > 0.88


def test_integers_that_32_bits_cannot_hold_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="too large for int32"):
        vr.finite_sum(lambda params, example: params * example, np.array([2**40 + 1, 3]), 1.0)
