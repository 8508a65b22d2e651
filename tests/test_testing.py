"""The battery passes what is sound, and names the rule that a broken part breaks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import vrjax as vr
from tests.helpers import own_parts, pairings, zoo
from tests.helpers.own_parts import ByPlace, Momentum


@pytest.mark.parametrize("name", pairings.SAMPLERS)
def test_every_sampler_passes(name):
    vr.testing.check_sampler(pairings.SAMPLERS[name][0], zoo.N)


def test_a_users_method_and_sampler_pass():
    vr.testing.check_sampler(ByPlace())
    vr.testing.check_method(Momentum(0.1, ByPlace(), 2))


class Unweighted(ByPlace):
    def sample(self, state, key, batch_size=1):
        return super().sample(state, key, batch_size)._replace(weights=jnp.ones(batch_size))


class Skewed(ByPlace):
    def sample(self, state, key, batch_size=1):
        return (
            super()
            .sample(state[::-1], key, batch_size)
            ._replace(indices=jnp.zeros(batch_size, int), weights=jnp.full(batch_size, 2.0))
        )


class Miscounted(Momentum):
    def step(self, problem, state):
        state, info = super().step(problem, state)
        return state, info._replace(evaluations=1)


class Uneven(Momentum):
    has_even_steps = True

    def step_within_epoch(self, problem, state):
        return eqx.tree_at(lambda method: method.step_size, self, 0.5).step(problem, state)


class Halved(own_parts.Hybrid):
    def estimate(self, state, params, batch):
        gradient, state = super().estimate(state, params, batch)
        return jax.tree.map(lambda leaf: leaf / 2, gradient), state


BROKEN = {
    r"weight must be 1 / \(n p\)": lambda: vr.testing.check_sampler(Unweighted()),
    "follow the probabilities": lambda: vr.testing.check_sampler(Skewed()),
    "given to clock.tick": lambda: vr.testing.check_method(Miscounted(0.1, ByPlace(), 2)),
    "a block must equal single steps": lambda: vr.testing.check_method(Uneven(0.1, ByPlace(), 2)),
    "must tend to the gradient": lambda: vr.testing.check_estimator(Halved(0.1)),
}


@pytest.mark.parametrize("rule", BROKEN)
def test_a_broken_rule_is_named(rule):
    with pytest.raises(AssertionError, match=rule):
        BROKEN[rule]()
