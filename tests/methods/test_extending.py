"""A user's own method, sampler, loss or penalty, and what is said when it is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from tests.helpers import zoo
from tests.references import naive

pytestmark = pytest.mark.quick


class Descent(vr.Method):
    def init(self, problem, key, params=None):
        return vr.State(problem.initial_params(params), vr.Clock.start(problem.n, key))

    def step(self, problem, state):
        params = problem.prox_step(state.params, problem.mean_loss_and_gradient(state.params)[1], 0.5)
        return vr.State(params, state.clock.tick(problem.n)), vr.Info(0.5, problem.n)


class NoTick(Descent):
    def step(self, problem, state):
        return state, None


class NoInfo(Descent):
    def step(self, problem, state):
        return super().step(problem, state)[0]


class NoState(Descent):
    def init(self, problem, key, params=None):
        return problem.initial_params(params)


class OneIndex(vr.samplers.Sampler):
    def init(self, n, smoothness=None):
        return jnp.full(n, 1 / n)

    def sample(self, state, key, batch_size=1):
        return vr.samplers.Draw(jnp.zeros(1, int), jnp.ones(1))

    def probabilities(self, state):
        return state


class NoFloor(OneIndex):
    def update(self, state, draw, norms=None):
        return state.at[draw.indices].set(norms)


def test_a_method_of_two_functions_is_solved():
    np.testing.assert_allclose(
        vr.solve(zoo.problem(), Descent(), tol=1e-14).params.coef, naive.minimiser(zoo.model()), atol=1e-6
    )


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (NoTick(), "clock.tick"),
        (NoInfo(), r"pair \(state, info\)"),
        (NoState(), "subclass of vrjax.State"),
        (vr.sag(sampler=OneIndex(), batch_size=4), r"OneIndex.sample .* shape \(4,\)"),
        (vr.sgd(sampler=NoFloor()), "NoFloor is adaptive.*lowest_probabilities"),
    ],
)
def test_a_mistake_is_named(method, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        vr.solve(zoo.problem(), method)


@pytest.mark.parametrize(("parent", "formula"), [(vr.losses.Logistic, "derivative"), (vr.penalties.Box, "prox")])
def test_a_new_value_cannot_keep_the_formulas_of_the_old(parent, formula):
    class Doubled(parent):
        def value(self, *arguments):
            return 2 * super().value(*arguments)

    with pytest.raises(TypeError, match=f"Doubled .* inherits the {formula}"):
        Doubled()


def test_when_works_only_for_the_runs_that_are_due_and_has_a_derivative():
    served = []

    def doubled_if_large(x, factor):
        def costly():
            jax.debug.callback(served.append, x)
            return factor * x

        return vr.when(x > 2, costly, otherwise=x)

    np.testing.assert_array_equal(jax.jit(jax.vmap(doubled_if_large, (0, None)))(jnp.arange(5.0), 2), [0, 1, 2, 6, 8])
    jax.effects_barrier()
    assert sorted(map(float, served)) == [3, 4]
    assert jax.grad(lambda factor: jax.vmap(doubled_if_large, (0, None))(jnp.arange(5.0), factor).sum())(2.0) == 7
    roots = jax.vmap(lambda x: vr.when(x > 0, lambda: jnp.sqrt(x), x))
    np.testing.assert_allclose(jax.grad(lambda x: roots(x).sum())(jnp.array([-1.0, 4.0])), [1, 0.25])
    with pytest.raises(ValueError, match="one truth value"):
        doubled_if_large(jnp.ones(2), 2)
