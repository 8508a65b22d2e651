"""An estimator, a method, a sampler and a problem, as a user would write them."""

import equinox as eqx
import jax
import jax.numpy as jnp

import vrjax as vr


class Hybrid(vr.gradients.Estimator):
    """Between SARAH's estimate and SVRG's."""

    share: float

    def init(self, params, setup):
        return self.begin_epoch(None, setup.snapshot())

    def begin_epoch(self, state, snapshot):
        return snapshot, snapshot.params, snapshot.gradient

    def estimate(self, state, params, batch):
        def mixed(now, at_snapshot, full, at_last, old):
            return now + self.share * (full - at_snapshot) + (1 - self.share) * (old - at_last)

        snapshot, last, old = state
        parts = batch.gradient(params), batch.gradient(snapshot.params), snapshot.gradient, batch.gradient(last), old
        gradient = jax.tree.map(mixed, *parts)
        return gradient, (snapshot, params, gradient)


class MomentumState(vr.State):
    velocity: object
    sampler: object


class Momentum(vr.Method):
    has_even_steps = True

    step_size: float
    sampler: vr.samplers.Sampler
    batch_size: int = eqx.field(static=True)

    def init(self, problem, key, params=None):
        params, clock = problem.initial_params(params), vr.Clock.start(problem.n, key)
        return MomentumState(params, clock, jax.tree.map(jnp.zeros_like, params), self.sampler.init(problem.n))

    def step(self, problem, state):
        draw = self.sampler.sample(state.sampler, state.clock.key, self.batch_size)
        gradient = problem.terms(draw.indices).gradient(state.params, draw.weights / self.batch_size)
        velocity = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, state.velocity, gradient)
        params, clock = problem.prox_step(state.params, velocity, self.step_size), state.clock.tick(self.batch_size)
        sampler = self.sampler.update(state.sampler, draw)
        return MomentumState(params, clock, velocity, sampler), vr.Info(self.step_size, self.batch_size, draw)


class ByPlace(vr.samplers.Sampler):
    def init(self, n, smoothness=None):
        return jnp.linspace(1, 3, n) / (2 * n)

    def sample(self, state, key, batch_size=1):
        indices = jax.random.choice(key, len(state), (batch_size,), p=state)
        return vr.samplers.Draw(indices, 1 / (len(state) * state[indices]))

    def probabilities(self, state):
        return state


class Differences(vr.Terms):
    rows: jax.Array

    def values(self, params):
        return (self.rows @ params - 1) ** 2 / 2


class Pairs(vr.Problem):
    """A term for each pair of a row of `high` and a row of `low`, which are never all held."""

    high: jax.Array
    low: jax.Array

    @property
    def n(self):
        return len(self.high) * len(self.low)

    def initial_params(self, params=None):
        return jnp.zeros_like(self.high[0]) if params is None else jnp.asarray(params)

    def terms(self, indices):
        return Differences(self.high[indices // len(self.low)] - self.low[indices % len(self.low)])
