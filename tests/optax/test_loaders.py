"""Batches for loaders that run ahead, and SVRG on data that stays on the host."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.helpers.marks import sampled

N, BATCH = 50, 8
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, 3)) * np.geomspace(0.1, 5, N)[:, None], rng.normal(size=N)
W = np.ones(3)
SAMPLERS = {
    "vrb": vr.samplers.vrb(theta=0.2),
    "srg": vr.samplers.srg(0.2),
    "srg_plus": vr.samplers.srg_plus(),
    "aw_sgd": vr.samplers.aw_sgd(),
    "lipschitz": vr.samplers.lipschitz(),
    "shuffled": vr.samplers.shuffled(),
    "cyclic": vr.samplers.cyclic(),
}


def loss(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


def load(indices):
    return X[indices], Y[indices]


def learner(sampler, batch_size=BATCH):
    optimiser = vr.optax.importance_sampling(sampler, N, batch_size, smoothness=np.sum(X**2, axis=1))

    def learn(state, batch, draw):
        grads, feedback = vr.optax.weighted_grad(loss, W, batch, draw)
        return optimiser.update(grads, state, feedback=feedback)

    return optimiser.init(W), jax.jit(learn, donate_argnums=0)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_draw_with_a_key_is_fresh_and_follows_the_present_distribution(name):
    state, learn = learner(SAMPLERS[name])
    for key in jax.random.split(jax.random.key(0), 30):
        draw = vr.optax.draw(state, key=key)
        state = learn(state, load(np.asarray(draw.indices)), draw)[1]
    draws = jax.jit(jax.vmap(lambda key: vr.optax.draw(state, key=key)))(jax.random.split(jax.random.key(1), 40000))
    expected = np.asarray(SAMPLERS[name].probabilities(state.sampler))
    counts = np.bincount(np.ravel(draws.indices[:, :BATCH]), minlength=N)
    assert np.all(np.abs(counts - counts.sum() * expected) < 5 * np.sqrt(counts.sum() * expected))
    shares = draws.weights[:, :BATCH] / draws.weights.shape[1]
    assert_allclose(shares, 1 / (BATCH * N * expected[draws.indices[:, :BATCH]]), rtol=1e-5)


def test_behind_grain_every_batch_is_new_and_the_gradient_is_unbiased():
    grain = pytest.importorskip("grain")
    state, learn = learner(SAMPLERS["vrb"], 32)
    batches = vr.optax.Batches(load, state, 300)
    seen, gradients = [], []
    for batch, draw in grain.MapDataset.source(batches).to_iter_dataset(grain.ReadOptions(4, 16)):
        gradient, state = learn(state, batch, draw)
        batches.follow(state)
        seen.append(draw.indices), gradients.append(gradient)
    assert len(np.unique(seen, axis=0)) == 300
    assert np.mean(np.array(seen[100:]) >= N // 2) > 0.75  # it has learnt that these are the large rows
    errors = np.std(gradients, axis=0) / 300**0.5
    assert np.all(np.abs(np.mean(gradients, axis=0) - X.T @ (X @ W - Y) / N) < 4 * errors)


def test_states_with_different_thetas_stack_and_share_a_compiled_draw_but_keep_their_own():
    norms, key = np.arange(N) == 7, jax.random.key(0)
    states = [learner(vr.samplers.srg(theta, initial_norms=1.0 * norms), 400)[0] for theta in (1.0, 0.1)]
    compiled = jax.jit(lambda state: vr.optax.draw(state, key=key).indices)
    stacked = jax.vmap(compiled)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
    fed = [vr.optax.Batches(load, state)[0][1].indices for state in states]
    for indices in stacked, [compiled(state) for state in states], fed:
        assert_allclose(np.mean(np.array(indices) == 7, axis=1), [0.02, 0.9], atol=0.05)
    for replace in True, False:
        assert (len(set(compiled(learner(vr.samplers.uniform(replace), N)[0]).tolist())) == N) != replace


def test_batches_are_a_sequence_that_can_be_pickled():
    batches = vr.optax.Batches(load, learner(SAMPLERS["srg"])[0], 5)
    assert len(list(batches)) == len(batches) == 5
    assert_array_equal(batches[4][0][0], X[batches[-1][1].indices])
    assert_array_equal(pickle.loads(pickle.dumps(batches))[2][1].indices, batches[2][1].indices)


def first_estimate(data, batched=False, n=N):
    optimiser = optax.chain(vr.optax.importance_sampling(vr.samplers.uniform(), n, BATCH), vr.optax.svrg(3))

    @jax.jit
    def step(state):
        draw = vr.optax.draw(state)
        batch = jnp.asarray(X)[draw.indices], jnp.asarray(Y)[draw.indices]
        grads, feedback = vr.optax.weighted_grad(loss, W, batch, draw, batched=batched)
        return optimiser.update(grads, state, feedback=feedback, data=data)[0]

    return np.asarray(step(optimiser.init(W)))


class Loader:
    def __init__(self, *ends):
        self.ends = ends

    def __iter__(self):
        return (load(part) for part in np.split(np.arange(self.ends[-1]) % N, self.ends[:-1]))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", ["memory map", "function", "loader", "list", "grain"])
def test_svrg_takes_its_full_gradient_from_the_host(kind, batched, tmp_path):
    np.save(tmp_path / "X.npy", X)
    data = {
        "memory map": (np.load(tmp_path / "X.npy", mmap_mode="r"), Y),
        "function": load,
        "list": list(Loader(20, 40, N)),
        "loader": Loader(3, 30, 31, N),
    }
    if kind == "grain":
        data[kind] = pytest.importorskip("grain").MapDataset.range(N).shuffle(0).batch(7).map(load)
    assert_allclose(first_estimate(data[kind], batched), X.T @ (X @ W - Y) / N)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Loader(10, N - 1), "each of the 50 examples once, but gave 49"),
        (Loader(10, N, N + 5), "but gave more"),
        (iter(Loader(N)), "not an iterator"),
        (lambda indices: X[indices], "like the batch's"),
        ((X, Y[1:]), "one length"),
    ],
    ids=["short", "long", "iterator", "no targets", "uneven"],
)
def test_host_data_that_is_not_the_data_is_refused(data, message):
    with pytest.raises((TypeError, ValueError, jax.errors.JaxRuntimeError), match=message):
        first_estimate(data)


LARGE_FILE = """
import re, sys, threading, time
import jax, numpy as np, optax, vrjax as vr

def private():
    return int(re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000

def watch():
    while True:
        peak[0] = max(peak[0], private())
        time.sleep(0.002)

jax.numpy.ones(1).block_until_ready()
peak = [before := private()]
threading.Thread(target=watch, daemon=True).start()
table = np.load(sys.argv[1], mmap_mode="r")
X, y = table[:, 1:], table[:, 0]
opt = optax.chain(vr.optax.importance_sampling(vr.samplers.uniform(), len(X), 512), vr.optax.svrg(100), optax.sgd(0.2))

@jax.jit
def step(w, state, batch, draw):
    grads, feedback = vr.optax.weighted_grad(lambda w, e: (e[0] @ w - e[1]) ** 2 / 2, w, batch, draw)
    updates, state = opt.update(grads, state, feedback=feedback, data=(X, y))
    return w + updates, state

w = np.zeros(X.shape[1], "float32")
state = opt.init(w)
for batch, draw in vr.optax.Batches(lambda rows: (X[rows], y[rows]), state, 600):
    w, state = step(w, state, batch, draw)
print(abs(w - 1).max(), peak[0] - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("blocks", sampled([250], [25]))
def test_svrg_trains_from_a_large_file_in_little_memory(tmp_path, blocks):
    """The larger file has 2 GB."""
    path = tmp_path / "table.npy"
    table, rng = np.lib.format.open_memmap(path, "w+", "float32", (blocks * 8192, 256)), np.random.default_rng(0)
    for block in np.split(table, blocks):
        block[:] = rng.standard_normal(block.shape, "float32")
        block[:, 0] = block[:, 1:].sum(axis=1)
    table.flush()
    output = subprocess.check_output([sys.executable, "-c", LARGE_FILE, path], text=True)
    path.unlink()
    error, megabytes = map(float, output.split())
    print(f"{table.nbytes / 1e6:.0f} MB of data: error {error:.1e}, private memory {megabytes:.0f} MB")
    assert error < 1e-2
    assert megabytes < min(500, table.nbytes / 1e6)
