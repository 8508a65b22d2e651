"""Sweeps of a user's own method, and of what an optax optimiser was not told."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.own_parts import ByPlace, Hybrid, Momentum
from vrjax.driver.arguments import make_job
from vrjax.sweeps import blocks

SHORT = {"max_passes": 5, "tol": 0}
TAKEN = []


class Branching(vr.Method):
    step_size: float
    period: int = eqx.field(static=True)

    def init(self, problem, key, params=None):
        return vr.State(problem.initial_params(params), vr.Clock.start(problem.n, key))

    def step(self, problem, state):
        def rare():
            jax.debug.callback(lambda: TAKEN.append(1))
            return problem.prox_step(state.params, problem.mean_loss_and_gradient(state.params)[1], self.step_size)

        params = jax.lax.cond(jax.random.bernoulli(state.clock.key, 1 / self.period), rare, lambda: state.params)
        return vr.State(params, state.clock.tick(1)), vr.Info(self.step_size, 1)


def test_a_static_field_is_an_axis_and_a_rare_branch_stays_rare():
    TAKEN.clear()
    runs = vr.sweep(zoo.problem(), Branching(0.1, 5), {"period": [5, 10], "step_size": [0.1, 0.5]}, 2, **SHORT)
    jax.effects_barrier()
    assert 40 < len(TAKEN) < 110  # of 480 steps, 72 are expected
    single = vr.solve(zoo.problem(), Branching(0.5, 10), key=jax.random.key(1), **SHORT)
    assert_allclose(runs[1, 1, 1].params.coef, single.params.coef, atol=1e-14)


@pytest.mark.parametrize("method", [Momentum(0.1, ByPlace(), 2), vr.sgd(0.1, gradient=Hybrid(0.5))], ids=["no", "when"])
def test_other_methods_of_ones_own_still_run_side_by_side(method):
    job = make_job(zoo.problem(), method, 1, 0, False, "jax")
    assert not blocks.loses_branches(job, jax.eval_shape(method.init, job.problem, jax.random.key(0)))


def test_a_keyword_left_at_its_default_is_an_axis_and_the_factory_gets_the_batch_size():
    def optimiser(learning_rate, batch_size, decay=0.0):
        return optax.adamw(learning_rate * batch_size, weight_decay=decay)

    grid = {"batch_size": [2, 4], "decay": [0.0, 1.0]}
    runs = vr.sweep(zoo.problem(), vr.from_optax(optimiser, learning_rate=0.01), grid, **SHORT)
    single = vr.solve(zoo.problem(), vr.from_optax(optax.adamw(0.04, weight_decay=1.0), batch_size=4), **SHORT)
    assert_allclose(runs[1, 1, 0].params.coef, single.params.coef, atol=1e-14)


def test_a_schedule_free_optimiser_gives_the_mean_of_its_iterates():
    """With a constant gradient, z falls by the step each time, and the point to evaluate is the mean of the z's."""
    problem = vr.finite_sum(lambda w, x: w * x, np.ones(10), jnp.zeros(()))
    result = vr.solve(problem, vr.from_optax(optax.contrib.schedule_free_sgd(0.1), batch_size=1), max_passes=1, tol=0)
    assert_allclose((result.params, result.objective), -0.55, rtol=1e-6)


def test_the_best_can_go_by_a_metrics_name():
    runs = vr.sweep(zoo.problem(), vr.saga(), {"l2": [0.01, 1.0]}, metric=lambda x: {"size": x.coef @ x.coef}, **SHORT)
    assert (runs.best("size").settings["l2"], runs.best("size", highest=True).settings["l2"]) == (1, 0.01)
    with pytest.raises(ValueError, match=r"no metric named 'loss'.*has 'objective', 'size'"):
        runs.best("loss")


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda: optax.contrib.dpsgd(0.1, 1.0, 1.0, 0), "each example's gradient"),
        (lambda: optax.chain(optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))), "perturbed point"),
    ],
)
def test_optimisers_that_need_other_gradients_are_refused(make, phrase):
    with pytest.raises(ValueError, match=phrase):
        vr.sweep(zoo.problem(), vr.from_optax(make(), batch_size=4))


def test_sophia_gets_the_objective_for_its_hessian():
    sophia = vr.from_optax(optax.contrib.sophia, learning_rate=0.01, batch_size=12, sampler=vr.samplers.cyclic())
    found = vr.solve(zoo.problem(), sophia, max_passes=300, tol=0)
    np.testing.assert_allclose(found.objective, vr.solve(zoo.problem()).objective, rtol=1e-2)
