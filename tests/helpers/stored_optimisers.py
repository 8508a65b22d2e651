"""The optimisers whose states are in `tests/fixtures/optimisers`. Run with a release, this file writes its fixture."""

import gzip
import pickle
import sys

import jax
import optax
from flax import serialization

import vrjax as vr
from tests.helpers.optax_loop import BATCH, EPOCH, RATE, N, start, step

PARTS = {
    "srg, svrg": lambda: (vr.samplers.srg(0.2), vr.optax.svrg(EPOCH)),
    "vrb, saga": lambda: (vr.samplers.vrb(), vr.optax.saga(N, BATCH)),
    "subsets, sag": lambda: (vr.samplers.uniform(replace=False), vr.optax.sag(N, BATCH)),
}


def optimiser(name):
    sampler, estimator = PARTS[name]()
    return optax.chain(vr.optax.importance_sampling(sampler, N, BATCH), estimator, optax.sgd(RATE))


def stepped(name, run):
    return jax.lax.scan(lambda run, _: step(optimiser(name), *run), run, length=7)[0]


def record(name, has_loaders):
    run = stepped(name, (start(), optimiser(name).init(start())))
    found = {"run": run, "params later": stepped(name, run)[0]}
    if has_loaders:
        found |= {"flax": serialization.to_bytes(run), "drawn": vr.optax.draw(run[1], key=jax.random.key(5))[:2]}
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with gzip.open(sys.argv[1], "xb") as file:
        pickle.dump({name: record(name, hasattr(vr.optax, "Batches")) for name in PARTS}, file)
