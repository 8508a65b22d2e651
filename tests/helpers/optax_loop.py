"""A least-squares training loop on vrjax.optax, and the same in NumPy."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from vrjax import optax as vro
from vrjax import samplers

N, BATCH, RATE, EPOCH, STEPS = 12, 4, 0.05, 5, 24
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3)) * np.linspace(0.3, 1.5, N)[:, None]
Y = rng.normal(size=N)
A = np.column_stack([X, np.ones(N)])
SHARES = np.linspace(1, 3, N) / 2  # n p


def loss(params, example):
    return (example[0] @ params["w"] + params["b"] - example[1]) ** 2 / 2


def start(dtype=float):
    return {"w": jnp.full(3, 0.5, dtype), "b": jnp.full((), 0.5, dtype)}


def flat(params):
    return np.concatenate([params["w"], np.asarray(params["b"])[..., None]], axis=-1).astype(float)


def gradients(x):
    return (A @ x - Y)[:, None] * A


def skewed():
    return vro.importance_sampling(samplers.fixed(SHARES), N, BATCH)


def step(optimiser, params, state, *, loss=loss, proxy=None, dtype=float, **extra):
    data = jnp.asarray(X, dtype), jnp.asarray(Y, dtype)
    drawn = vro.draw(state)
    grads, feedback = vro.weighted_grad(loss, params, [part[drawn.indices] for part in data], drawn, proxy=proxy)
    extra = extra or {"data": data}
    updates, state = optimiser.update(
        grads, state, params, feedback=feedback, value=feedback.loss, unrelated=3, **extra
    )
    return (eqx.apply_updates(params, updates), state), drawn


def scan(optimiser, params, steps=STEPS, **options):
    """The last params and state, and every draw."""
    return lax.scan(lambda carry, _: step(optimiser, *carry, **options), (params, optimiser.init(params)), length=steps)


def run(optimiser, params, steps=STEPS, **options):
    return jax.jit(partial(scan, optimiser, steps=steps, **options))(params)


def naive(name, draws, rate=RATE, every=1, corrected=slice(None), prox=lambda x, t: x):
    """The iterate after these draws, from the papers' update rules."""
    x, table, seen, pending = flat(start()), np.zeros((N, 4)), set(), []
    for t, (batch, weights) in enumerate(zip(np.asarray(draws.indices), np.asarray(draws.weights), strict=True)):
        now = gradients(x)
        if name == "svrg" and t % EPOCH == 0:
            table = now
        estimate = weights @ (now - table)[batch] / len(batch) + table.mean(axis=0)
        if name in ("saga", "sag"):
            table[batch] = now[batch]
            seen.update(batch)
        if name == "sag":
            estimate = table.sum(axis=0) / len(seen)
        pending.append(weights @ now[batch] / len(batch))
        pending[-1][corrected] = estimate[corrected]
        if len(pending) == every:
            x, pending = prox(x - rate * np.mean(pending, axis=0), t), []
    return x


ESTIMATES = {"sgd": optax.identity(), "svrg": vro.svrg(EPOCH), "saga": vro.saga(N, BATCH), "sag": vro.sag(N, BATCH)}
