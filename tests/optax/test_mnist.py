"""A CNN with dropout and BatchNorm moves to VRB, behind a Grain loader, in six lines."""

import difflib

import jax
import pytest

pytestmark = pytest.mark.slow

PLAIN = """
import grain, numpy as np, optax, vrjax as vr
from flax import nnx

with np.load(path) as file:
    X, y = (file["X"] / 255).reshape(-1, 28, 28, 1).astype("float32"), file["y"].astype("int32")
n, steps, rngs = 8000, 300, nnx.Rngs(seed)
model = nnx.Sequential(
    nnx.Conv(1, 8, (5, 5), 2, rngs=rngs), nnx.BatchNorm(8, momentum=0.9, rngs=rngs), nnx.relu,
    nnx.Conv(8, 16, (3, 3), 2, rngs=rngs), nnx.BatchNorm(16, momentum=0.9, rngs=rngs), nnx.relu,
    lambda x: x.reshape(len(x), -1), nnx.Dropout(0.25, rngs=rngs), nnx.Linear(784, 10, rngs=rngs),
)
adam = optax.adam(optax.cosine_decay_schedule(0.01, steps))
optimiser = nnx.Optimizer(model, adam, wrt=nnx.Param)

def load(indices):
    return X[indices], y[indices]

def losses(model, batch):
    return optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1])

@nnx.jit
def step(model, optimiser, batch):
    grads = nnx.grad(lambda model: losses(model, batch).mean())(model)
    optimiser.update(model, grads)

source = grain.MapDataset.range(n).shuffle(seed).repeat(9).batch(64)[:steps]
loader = source.map(load)
for batch in loader.to_iter_dataset(grain.ReadOptions(2, 16)):
    step(model, optimiser, batch)
    pass
model.eval()
accuracy = np.mean(model(X[n:]).argmax(axis=1) == y[n:])
"""
CHANGES = {
    "(model, adam,": "(model, optax.chain(vr.optax.importance_sampling(vr.samplers.vrb(), n, 64), adam),",
    "grads = nnx.grad(lambda model: losses(model, batch).mean())(model)": (
        "grads, feedback = vr.optax.weighted_grad(losses, model, *batch, batched=True, proxy=losses)"
    ),
    "update(model, grads)": "update(model, grads, feedback=feedback)",
    "grain.MapDataset.range(n).shuffle(seed).repeat(9).batch(64)[:steps]": (
        "vr.optax.Batches(load, optimiser.opt_state, steps)"
    ),
    "source.map(load)": "grain.MapDataset.source(source)",
    "pass": "source.follow(optimiser.opt_state)",
}


def accuracy(code, folder, seed=0):
    names = {"path": folder / "mnist_test_10k.npz", "seed": seed}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(code, names)
    return float(names["accuracy"])


def test_it_reaches_the_plain_loops_held_out_accuracy(data_folder):
    pytest.importorskip("flax"), pytest.importorskip("grain")
    changed = PLAIN
    for old, new in CHANGES.items():
        changed = changed.replace(old, new)
    assert sum(line[0] == "+" for line in difflib.ndiff(PLAIN.splitlines(), changed.splitlines())) == 6
    plain, ours = accuracy(PLAIN, data_folder), accuracy(changed, data_folder)
    print(f"plain {plain:.4f}, VRB {ours:.4f}")
    assert plain > 0.95
    assert ours > plain - 0.005
