"""Every method in the zoo and every sampler, as cases for the tests that compile or lower each of them."""

from dataclasses import replace

import numpy as np
import optax

import vrjax as vr
from tests.helpers import zoo
from vrjax import samplers

# Each sampler, the method that it is tried in, and a setting of its own to sweep.
SAMPLERS = {
    "uniform": (samplers.uniform(replace=False), "sgd_averaged_batches", {}),
    "shuffled": (samplers.shuffled(), "sdca", {}),
    "cyclic": (samplers.cyclic(), "point_saga", {}),
    "fixed": (samplers.fixed(np.arange(1.0, zoo.N + 1)), "sarah", {}),
    "lipschitz": (samplers.lipschitz(), "svrg_plus_plus", {"mix": [0.2, 0.7]}),
    "oracle": (samplers.oracle(), "sgd", {}),
    "srg": (samplers.srg(), "srg", {"theta": [0.3, 0.8]}),
    "srg_plus": (samplers.srg_plus(), "srg_plus", {"theta": [0.3, 0.8]}),
    "vrb": (samplers.vrb(), "saga", {"theta": [0.3, 0.8]}),
    "mabs": (samplers.mabs(bound=4.0, horizon=50), "svrg", {"theta": [0.3, 0.8]}),
    "systematic": (samplers.systematic(least_gain=0), "sgd", {"theta": [0.3, 0.8]}),
    "aw_sgd": (samplers.aw_sgd(), "loopless_svrg", {"learning_rate": [0.01, 0.1]}),
    "namkoong": (samplers.namkoong(bound=2.0), "sgd", {"floor": [0.1, 0.5]}),
}

METHODS: dict[str, vr.Method] = {name: entry() for name, entry in zoo.METHODS.items()}
METHODS["adam"] = vr.from_optax(optax.adam, learning_rate=0.01, batch_size=3)
PAIRS = {f"{host}+{name}": replace(METHODS[host], sampler=sampler) for name, (sampler, host, _) in SAMPLERS.items()}
ALL = METHODS | PAIRS
# The fewest cases that still have every method and every sampler.
COVER = [name for name in ALL if name not in {host for _, host, _ in SAMPLERS.values()}]
