"""Real networks' norms, through the library's doors, against `vmap(grad)`."""

import itertools
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from experiments.benchmarks import networks
from tests.helpers.children import on_devices
from tests.helpers.marks import sampled
from tests.helpers.network_zoo import B, case
from vrjax.core import models
from vrjax.norms import coverage, flow
from vrjax.norms.graph import Kind

CASES = list(itertools.product(["plain", "equinox", "linen", "nnx"], ["mlp", "cnn", "transformer"]))
SOME = [("plain", "mlp"), ("equinox", "cnn"), ("linen", "transformer")]


def alone(losses):
    return lambda model, example: losses(model, jax.tree.map(lambda leaf: leaf[None], example))[0]


def by_vmap(model, losses, batch):
    grads = eqx.filter_jit(lambda *x: jax.vmap(partial(eqx.filter_grad(alone(losses)), x[0]))(x[1]))(model, batch)
    return np.sqrt(sum(np.sum(np.reshape(leaf, (B, -1)) ** 2, axis=1) for leaf in jax.tree.leaves(grads)))


def drawn():
    state = vr.optax.importance_sampling(vr.samplers.fixed(np.arange(1.0, 21)), 20, B).init(0.0)
    return vr.optax.draw(state)


@eqx.filter_jit
def by_taps(model, losses, batch, draw, batched):
    feedback = vr.optax.weighted_grad(losses if batched else alone(losses), model, batch, draw, batched=batched)[1]
    assert feedback.mixer is None
    return feedback.norms


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("library", "kind"), sampled(CASES, SOME))
def test_a_networks_norms_are_exact_for_a_loss_of_one_example_or_of_a_batch(library, kind):
    pytest.importorskip("flax") if library in ("linen", "nnx") else None
    for dtype in ("float32", "float64") if kind == "mlp" or (library, kind) not in SOME else ("float32",):
        with jax.enable_x64(dtype == "float64"):
            given = case(library, kind, dtype)
            wanted, loose = (
                by_vmap(*given),
                dtype == "float32" or (kind == "transformer" and library in ("plain", "nnx")),
            )
            for batched in (False, True):  # JAX's own attention has a float32 softmax
                assert_allclose(by_taps(*given, drawn(), batched), wanted, rtol=2e-4 if loose else 1e-9)


@pytest.mark.slow_cases(r"(plain|equinox)")
@pytest.mark.parametrize(("library", "kind"), sampled(CASES, SOME))
def test_no_large_weight_but_a_tied_one_has_its_gradient_formed_for_each_example(library, kind):
    pytest.importorskip("flax") if library in ("linen", "nnx") else None
    model, losses, batch = case(library, kind, "float64")
    params, rest = models.split(model)
    traced, leaves = (
        jax.make_jaxpr(lambda params, batch: losses(rest.thaw(params), batch))(params, batch),
        jax.tree.leaves(params),
    )
    graph = flow.read(traced, [Kind(True)] * len(leaves) + [Kind(axis=0)] * 2, B)
    coverage.mark(graph)
    formed = [node.aval.shape for node in graph.inputs if node.has_shadow and node.aval.size > 60]
    assert formed == [(11, 12)] * (kind == "transformer")


def on_a_mesh(library, kind):
    model, losses, batch = case(library, kind, "float64")
    wanted, draw = by_vmap(model, losses, batch), drawn()
    for axis_type, batched in itertools.product(jax.sharding.AxisType.__members__.values(), (False, True)):
        is_manual = axis_type.name == "Manual"
        mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto if is_manual else axis_type,))
        rows = jax.device_put((batch, draw), jax.NamedSharding(mesh, jax.P("rows")))
        arrays, others = eqx.partition(model, eqx.is_array)

        def run(arrays, rows, losses=losses, others=others, batched=batched):
            return by_taps(eqx.combine(arrays, others), losses, *rows, batched)

        mapped = jax.shard_map(run, mesh=mesh, in_specs=(jax.P(), jax.P("rows")), out_specs=jax.P("rows"))
        with jax.set_mesh(mesh):
            assert_allclose(jax.jit(mapped if is_manual else run)(arrays, rows), wanted, rtol=1e-6)


@pytest.mark.parametrize(("library", "kind"), sampled(CASES, SOME[:1]))
def test_so_they_are_on_a_mesh_of_any_type(library, kind):
    pytest.importorskip("flax") if library in ("linen", "nnx") else None
    on_devices(4, on_a_mesh, library, kind)


def test_a_finite_sums_samplers_and_diagnostics_get_them_with_no_gradient_for_each_example():
    network, rng = networks.mlp(300, 300, 3), np.random.default_rng(0)
    batch, params = (rng.normal(size=(37, 300)).astype("float32"), rng.integers(3, size=37)), network.start(0)
    loss = alone(lambda *inputs: network.losses(*inputs)[0])
    problem, method = vr.finite_sum(loss, batch, params), vr.sgd(0.01, vr.samplers.srg(always_refresh=True), 64)
    wanted = jax.jit(jax.vmap(lambda one: optax.tree.norm(jax.grad(loss)(params, one))))(batch)
    assert_allclose(vr.diagnostics.variance_ratio(problem), np.mean(wanted**2) / np.mean(wanted) ** 2, rtol=1e-5)
    assert_allclose(jax.jit(problem.gradient_norms.__func__)(problem, params), wanted, rtol=1e-4)
    state = jax.jit(lambda problem: method.init(problem, jax.random.key(0)))(problem)
    step = jax.jit(lambda *inputs: method.step(*inputs)).lower(problem, state).compile()
    state, info = step(problem, state)
    assert_allclose(state.sampler.tree.at(info.draw.indices), wanted[info.draw.indices], rtol=1e-4)
    assert step.memory_analysis().temp_size_in_bytes < 8 * 4 * problem.size


def test_a_sampler_that_would_wait_for_a_backward_pass_an_example_says_so():
    def losses(w, x):
        return jnp.sum(jax.nn.standardize(x @ w, axis=0) ** 3, axis=1)

    @partial(jax.eval_shape, x=np.ones((32, 2)))
    def _(x):
        optimiser = vr.optax.importance_sampling(vr.samplers.systematic(), 100, 32)
        state = optimiser.init(0.0)
        grads, feedback = vr.optax.weighted_grad(losses, np.eye(2), x, vr.optax.draw(state), batched=True)
        with pytest.warns(UserWarning, match="reduce_sum.*mix the examples.*score="):
            optimiser.update(grads, state, feedback=feedback)
