"""What learning costs: a jitted draw and update at n = 1e4 and 1e7, and a kernel step against plain SGD's."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import vrjax as vr
from experiments import data
from experiments.benchmarks import timing
from experiments.benchmarks.pass_speed import ours

BATCH = 128
SAMPLERS = {
    "srg": vr.samplers.srg(),
    "vrb": vr.samplers.vrb(),
    "vrb, given a bound": vr.samplers.vrb(bound=1.0, theta=0.3),
}


@jax.jit
def rounds(sampler: Any, state: Any, count: int) -> Any:
    def one(step: jax.Array, state: Any) -> Any:
        draw = sampler.sample(state, jax.random.key(step), BATCH)
        return sampler.update(state, draw, jnp.abs(jnp.sin(draw.indices.astype(float))) / draw.weights)

    return lax.fori_loop(0, count, one, state)


def in_jax() -> None:
    print(f"| float32, jax {jax.__version__} | µs a round of {BATCH}, n=1e4 | n=1e7 | ratio | scratch over tree |")
    print("|---|--:|--:|--:|--:|")
    for name, sampler in SAMPLERS.items():
        states = {n: sampler.init(n) for n in (10**4, 10**7)}
        runs = {n: partial(rounds, sampler, state) for n, state in states.items()}
        small, large = timing.per_unit(runs, 500, 4500, repeats=3).values()
        scratch = rounds.lower(sampler, states[10**7], 1).compile().memory_analysis().temp_size_in_bytes
        share = scratch / states[10**7].tree.nodes.nbytes
        print(f"| {name} | {1e6 * small:.0f} | {1e6 * large:.0f} | {large / small:.1f} | {share:.2f} |", flush=True)


def in_kernel() -> None:
    problem = vr.linear_problem(*data.binary_task("w8a"), l2=1e-4)
    samplers = {"uniform": vr.samplers.uniform(), **SAMPLERS, "srg_plus": vr.samplers.srg_plus()}
    runs = {name: partial(ours, vr.sgd(sampler=sampler), problem) for name, sampler in samplers.items()}
    times = timing.per_unit(runs, 2, 22, repeats=7)
    print("\n| sgd on w8a, with the sampler | ns a gradient | ratio |\n|---|--:|--:|")
    for name, seconds in times.items():
        print(f"| {name} | {1e9 * seconds / problem.n:.0f} | {seconds / times['uniform']:.1f} |")


if __name__ == "__main__":
    in_jax()
    with jax.enable_x64(True):
        in_kernel()
