"""`solve(finite_sum(...))` against SciPy, optax and Optimistix: the time to relative suboptimality 1e-6.

Each solver gets the least budget that suffices. A first call begins with JAX's caches and the library's empty. The
peers minimise the plain mean of a `vmap`. One is dropped once it has taken longer than another's first call, or than
the limit.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax.flatten_util import ravel_pytree

import vrjax as vr
from experiments.benchmarks import models, timing
from experiments.benchmarks.models import Model, objective
from vrjax.backends.runtime import cache

# These have many minima, so it is their last objectives that are compared.
NOT_CONVEX: dict[str, Callable[[], Model]] = {
    "ijcnn1, MLP 22-16-1": partial(models.network, "ijcnn1", (16,), 1e-4, 5000),
    "ijcnn1, MLP 22-32-32-1": partial(models.network, "ijcnn1", (32, 32), 1e-4, 5000),
    "100,000 ratings, rank 8": models.factorisation,
}
MOST_SECONDS, MOST_ITERATIONS = 30.0, 1000


class Peer(NamedTuple):
    name: str
    start: Any  # (params, state)
    step: Callable[[Any], Any]


def optax_lbfgs(model: Model) -> Peer:
    optimiser = optax.lbfgs()

    @jax.jit
    def step(carry: Any, examples: Any) -> Any:
        (params, state), function = carry, partial(objective, model, examples=examples)
        value, gradient = optax.value_and_grad_from_state(function)(params, state=state)
        updates, state = optimiser.update(gradient, state, params, value=value, grad=gradient, value_fn=function)
        return optax.apply_updates(params, updates), state

    return Peer("optax.lbfgs", (model.start, optimiser.init(model.start)), partial(step, examples=model.data))


def optimistix_peer(model: Model, kind: type) -> Peer:
    solver, tags, value = kind(rtol=0, atol=0), frozenset(), jax.ShapeDtypeStruct((), float)

    def function(params: Any, examples: Any) -> Any:
        return objective(model, params, examples), None

    @eqx.filter_jit
    def step(carry: Any, examples: Any) -> Any:
        return solver.step(function, carry[0], examples, {}, carry[1], tags)[:2]

    state = solver.init(function, model.start, model.data, {}, value, None, tags)
    return Peer(f"Optimistix {kind.__name__}", (model.start, state), partial(step, examples=model.data))


def peers(model: Model, size: int) -> Iterator[tuple[str, Callable[[Callable, float], float]]]:
    """Each one's name, and its seconds to a solution, given the test of that and a limit."""
    makers = [partial(optimistix_peer, kind=optimistix.BFGS)] * (size <= 1000)  # it keeps a dense matrix
    for make in (*makers, optax_lbfgs, partial(optimistix_peer, kind=optimistix.LBFGS)):
        peer = make(model)
        yield peer.name, partial(time_to, peer)
    start, unravel = ravel_pytree(model.start)
    both = jax.jit(jax.value_and_grad(lambda x, examples: objective(model, unravel(x), examples)))
    yield "SciPy L-BFGS-B", partial(scipy_time_to, lambda x: jax.device_get(both(x, model.data)), start, unravel)


def time_to(peer: Peer, is_solved: Callable[[Any], bool], limit: float) -> float:
    """Infinite if it takes longer than the limit. The test is off the clock."""
    carry, seconds = peer.start, 0.0
    while not is_solved(carry[0]):
        if seconds > limit:
            return np.inf
        began = time.perf_counter()
        carry = jax.block_until_ready(peer.step(carry))
        seconds += time.perf_counter() - began
    return seconds


def scipy_time_to(both: Callable, start: Any, unravel: Callable, is_solved: Callable, limit: float) -> float:
    seconds, began, found = 0.0, time.perf_counter(), np.inf

    def check(x: np.ndarray) -> None:
        nonlocal seconds, began, found
        seconds += time.perf_counter() - began
        found = seconds if is_solved(unravel(x)) else np.inf
        if found < np.inf or seconds > limit:
            raise StopIteration
        began = time.perf_counter()

    scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B", callback=check, options={"ftol": 0, "gtol": 0})
    return found


def race(name: str, model: Model) -> tuple[float, float]:
    """The ratios of a first call and of a repeated one."""
    value, problem = partial(jax.jit(partial(objective, model)), examples=model.data), model.problem()
    traced = vr.solve(problem, trace=True)
    goal, budget = models.goal(model, traced), models.least_budget(model, traced)
    assert value(vr.solve(problem, max_passes=budget, tol=0).params) <= goal

    calls = {
        "budget": lambda: vr.solve(model.problem(), max_passes=budget, tol=0),
        "tol": lambda: vr.solve(model.problem()),
    }
    jax.clear_caches(), cache.program.cache_clear()
    ours = {"first": timing.seconds(calls["budget"])} | timing.best_of(calls, repeats=3)
    first, repeated, winner = MOST_SECONDS, MOST_SECONDS, "none"
    for peer, seconds_to in peers(model, problem.size):
        if (seconds := seconds_to(lambda params: value(params) <= goal, first)) < np.inf:
            first, winner = min((first, winner), (seconds, peer))
            repeated = min(repeated, seconds, seconds_to(lambda params: value(params) <= goal, repeated))
    over, ratios = "over " * (winner == "none"), (first / ours["first"], repeated / ours["budget"])
    cells = [name, f"{problem.n}, {problem.size}", f"{ours['first']:.2f}", f"{over}{first:.2f} {winner}"]
    cells += [f"{over}{ratios[0]:.1f}", f"{ours['budget']:.2f}", f"{over}{repeated:.2f}", f"{over}{ratios[1]:.1f}"]
    print(f"| {' | '.join(cells)} | {ours['tol']:.2f}{f' ({traced.status})' * (not traced.converged)} |", flush=True)
    return ratios


def compare_ends(name: str, model: Model) -> None:
    peer, result = optax_lbfgs(model), vr.solve(model.problem())
    jax.block_until_ready(peer.step(peer.step(peer.start)))
    carry, began = peer.start, time.perf_counter()
    for _ in range(MOST_ITERATIONS):
        carry = jax.block_until_ready(peer.step(carry))
        if optax.tree.norm(optax.tree.get(carry[1], "grad")) < 1e-8:
            break
    seconds, own_seconds = time.perf_counter() - began, timing.seconds(lambda: vr.solve(model.problem()))
    ours, theirs = (float(objective(model, params, model.data)) for params in (result.params, carry[0]))
    cells = [name, f"{result.method.name}, {result.status}", f"{ours:.5f}", f"{own_seconds:.1f}", f"{theirs:.5f}"]
    print(f"| {' | '.join(cells)} | {seconds:.1f} | {ours / theirs:.3f} |", flush=True)


def scratch_bytes(rows: int) -> int:
    """What the compiled default holds beyond its data."""
    problem = models.poisson(rows).problem()
    memory = jax.jit(vr.solve).lower(problem).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems whose names start so")
    starts = tuple(parser.parse_args().names) or ""
    jax.config.update("jax_enable_x64", True)
    print("| problem | n, parameters | first call | fastest peer | ratio | repeated | peer | ratio | to `tol` |")
    print("|---|---|--:|---|--:|--:|--:|--:|--:|")
    ratios = [race(name, make()) for name, make in models.LARGE.items() if name.startswith(starts)]
    for call, own in zip(("first", "repeated"), zip(*ratios, strict=True), strict=False):
        print(f"The least {call} ratio is {min(own):.1f}, and the geometric mean {np.exp(np.log(own).mean()):.1f}.")
    print("\n| problem | run | objective | seconds | `optax.lbfgs` | seconds | ratio of objectives |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, make in NOT_CONVEX.items():
        if name.startswith(starts):
            compare_ends(name, make())
    if not starts:
        sizes = (f"{scratch_bytes(rows) / 1e6:.0f} MB at n = {rows:,}" for rows in (200_000, 2_000_000))
        print(f"\nMemory beyond Poisson's data, of 800 bytes a row: {', and '.join(sizes)}.")


if __name__ == "__main__":
    main()
