"""The estimators beneath `sgd`, beneath `from_optax` and in an optax loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers import optax_loop, own_parts, zoo
from tests.helpers.stepping import KEY, SHARES, STEP_SIZE, STEPS, TOLERANCES, D, N, build, scan
from tests.references import naive, naive_methods
from vrjax import gradients, samplers

FALLING = optax.linear_schedule(0.75, 0, 64)
ESTIMATORS = {
    "plain": gradients.plain(),
    "saga": gradients.saga(),
    "sag": gradients.sag(),
    "svrg": gradients.svrg(FALLING, epoch_length=13),
    "page": gradients.page(0.1),
    "storm": gradients.storm(0.25),
}


def expected(name, model, info):
    draws = list(zip(np.asarray(info.draw.indices), np.asarray(info.draw.weights, float), strict=True))
    reference, options = {
        "plain": (naive_methods.storm, {"momentum": lambda t: 1}),
        "saga": (naive_methods.saga, {}),
        "sag": (naive_methods.sag, {}),
        "svrg": (naive_methods.alpha_svrg, {"epoch_length": 13, "coefficient": lambda t: 0.75 * max(1 - t / 64, 0)}),
        "page": (naive_methods.page, {"coins": np.asarray(info.evaluations) > N}),
        "storm": (naive_methods.storm, {"momentum": lambda t: 0.25}),
    }[name]
    return np.array(list(reference(model, np.zeros(model.d), STEP_SIZE, draws, **options)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_beneath_sgd_it_makes_the_iterates_of_the_pseudocode(name, dtype):
    problem, model = build("logistic", "csr", dtype, True, l1=0.02 * (name != "sag"), l2=0.3, intercept=True)
    method = vr.sgd(STEP_SIZE, samplers.fixed(SHARES), 3, gradient=ESTIMATORS[name])
    state, iterates, info = scan(problem, method, KEY)
    assert iterates.coef.dtype == dtype
    assert_allclose(naive.flat(iterates, True), expected(name, model, info), rtol=0, atol=TOLERANCES[dtype])
    cost = {"svrg": 3 * STEPS + 9 * N, "storm": 6 * STEPS}.get(name, 3 * STEPS)
    assert name == "page" or float(state.passes) * N == pytest.approx(cost)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_beneath_from_optax_on_a_finite_sum_it_does_too(name):
    model = build("squared")[1]
    problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, (model.A, model.y), np.zeros(D))
    sampler = samplers.fixed(SHARES) if name == "sag" else samplers.srg()
    method = vr.from_optax(optax.sgd, learning_rate=STEP_SIZE, sampler=sampler, batch_size=3, gradient=ESTIMATORS[name])
    _, iterates, info = scan(problem, method, KEY)
    assert_allclose(iterates, expected(name, model, info), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["saga", "sag", "svrg"])
def test_with_its_defaults_from_a_warm_start_it_is_the_method_of_that_name(name):
    problem, sampler = build("logistic", l2=0.1)[0], samplers.shuffled() if name == "sag" else samplers.srg_plus()
    methods = vr.sgd(None, sampler, 2, gradient=getattr(gradients, name)()), getattr(vr, name)(None, sampler, 2)
    (state, iterates, _), (other, others, _) = (scan(problem, method, KEY, np.ones(D)) for method in methods)
    assert (methods[0].name, state.passes) == (f"sgd({name})", other.passes)
    assert_allclose(iterates.coef, others.coef, rtol=0, atol=1e-13)


@pytest.mark.parametrize("estimator", [*list(ESTIMATORS.values())[1:], own_parts.Hybrid(0.2)], ids=lambda x: x.name)
def test_it_keeps_the_protocol(estimator):
    vr.testing.check_estimator(estimator)


def test_its_settings_are_axes_of_a_sweep_whose_runs_equal_single_ones():
    def method(coefficient=1.0, epoch_length=5):
        return vr.sgd(0.1, gradient=gradients.svrg(coefficient, epoch_length=epoch_length))

    runs = vr.sweep(
        zoo.problem(), method(), {"coefficient": [0.5, 1.0], "epoch_length": [5, 9]}, 2, max_passes=9, tol=0
    )
    single = vr.solve(zoo.problem(), method(0.5, 9), key=jax.random.key(1), max_passes=9, tol=0)
    assert single.backend == "jax"
    assert_allclose(runs[0, 1, 1].params.coef, single.params.coef, atol=1e-13)


def test_inside_masked_an_estimator_that_looks_back_needs_the_whole_model():
    def run(**options):
        part = vr.optax.variance_reduction(gradients.storm(1.0), optax_loop.N, optax_loop.BATCH, **options)
        chain = optax_loop.skewed(), optax.masked(part, {"w": True, "b": False}), optax.sgd(optax_loop.RATE)
        return optax_loop.run(optax.chain(*chain), optax_loop.start())

    with pytest.raises(ValueError, match="whole_params"):
        run()
    (params, _), draws = run(whole_params=optax_loop.start())
    assert_allclose(optax_loop.flat(params), optax_loop.naive("sgd", draws), atol=1e-12)


def test_a_state_in_bfloat16_keeps_its_dtypes_and_can_be_donated():
    part = vr.optax.variance_reduction(own_parts.Hybrid(0.5), optax_loop.N, optax_loop.BATCH)
    optimiser, params = optax.chain(optax_loop.skewed(), part, optax.sgd(0.05)), optax_loop.start(jnp.bfloat16)
    step = jax.jit(lambda *run: optax_loop.step(optimiser, *run, dtype=jnp.bfloat16)[0], donate_argnums=(0, 1))
    first = optax_loop.flat(params)
    params, state = step(params, optimiser.init(params))
    assert (params["w"].dtype, state[1].estimator[2]["w"].dtype) == (jnp.bfloat16, jnp.float32)
    assert_allclose(optax_loop.flat(params), first - 0.05 * optax_loop.gradients(first).mean(axis=0), atol=0.01)


class OnlyGradient(vr.gradients.Estimator):
    def init(self, params, setup):
        return params

    def estimate(self, state, params, batch):
        return batch.gradient(params)


class LateSnapshot(own_parts.Hybrid):
    def init(self, params, setup):
        return vr.gradients.Snapshot(params, params, None), params, params


MISTAKES = {
    "must be an Estimator": lambda: vr.sgd(gradient=gradients.svrg),
    r"OnlyGradient.estimate must return the pair": lambda: vr.sgd(gradient=OnlyGradient()),
    r"LateSnapshot.begin_epoch .*setup.snapshot": lambda: vr.sgd(gradient=LateSnapshot(0.1)),
    "does not allow an adaptive sampler": lambda: vr.sgd(sampler=samplers.vrb(), gradient=gradients.sag()),
    "give a step_size": lambda: vr.sgd(gradient=gradients.storm(FALLING)),
    "momentum must be at most 1": lambda: gradients.storm(1.5),
    "probability must be positive": lambda: gradients.page(0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        vr.solve(zoo.problem(), MISTAKES[message]())


def test_the_kernel_never_runs_plain_steps_in_an_estimators_place():
    with pytest.raises(ValueError, match=r"no loop for sgd\(saga\)"):
        vr.solve(zoo.problem(), eqx.tree_at(lambda x: x.gradient, vr.sgd(), gradients.saga()), backend="native")


def test_a_function_in_a_field_that_is_not_static_is_named():
    class Annealed(type(vr.gradients.plain())):
        share: object

    problem, method = vr.linear_problem([[1.0]], [1.0], "squared"), vr.sgd(gradient=Annealed(lambda count: 1.0))
    for run in vr.solve, vr.sweep:
        with pytest.raises(TypeError, match=r"share is a function.*static=True"):
            run(problem, method)
