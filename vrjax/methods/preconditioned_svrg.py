"""SVRG in the metric of a sketched Hessian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks
from vrjax.core.schedule import value_at
from vrjax.core.trees import PyTree
from vrjax.methods import descent
from vrjax.methods.base import Info, StepSize, as_sampler, as_step_size
from vrjax.methods.clock import Clock
from vrjax.methods.descent import DescentMethod, DescentState
from vrjax.methods.snapshot import Snapshot, SnapshotState, as_epoch_length
from vrjax.methods.svrg import Svrg
from vrjax.problems import sketch
from vrjax.problems.base import Problem, Terms
from vrjax.problems.flat import Flat
from vrjax.problems.scaled_steps import ScaledStep, first_step
from vrjax.samplers import Sampler, bits

_LOW_RANK = 64
_POWER_STEPS = 6
# What an epoch's steps add up to at full rank. With more, a parameter that few terms touch would overshoot unseen.
_NEWTON_STEPS = 4


def _size(name: str) -> Callable[[Any], int | None]:
    return lambda value: None if value is None else checks.whole_number(name, value)


class PreconditionedSvrgState(DescentState):
    sampler: Any
    trust: Array  # the safeguard's factor on the steps


class PreconditionedSvrg(DescentMethod):
    step_size: StepSize = eqx.field(converter=as_step_size)
    sampler: Any = eqx.field(converter=as_sampler)
    batch_size: int | None = eqx.field(static=True, converter=_size("batch_size"))
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)
    rank: int | None = eqx.field(static=True, converter=_size("rank"))

    def drawer(self, problem: Problem) -> Svrg:
        """Plain SVRG, which makes this method's draws and teaches its sampler."""
        default = min(max(problem.n // 128, 256), 4096, problem.n)
        return Svrg(None, self.sampler, self.batch_size or default, None, False)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.drawer(problem).check(problem)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> PreconditionedSvrgState:
        self.check(problem)
        (params, loss, gradient), clock = descent.measured(problem, params), Clock.start(problem.n, key)
        sampler_state, trust = self.drawer(problem).start_sampler(problem), jnp.ones((), problem.dtype)
        return PreconditionedSvrgState(params, clock.tick(problem.n, 0), loss, gradient, sampler_state, trust)

    def step(self, problem: Problem, state: PreconditionedSvrgState) -> tuple[PreconditionedSvrgState, Info]:
        flat, drawer, key = Flat(problem, state.params), self.drawer(problem), bits.key_words(state.clock.key)
        rank = min(self.rank or sketch.default_rank(flat.size, _LOW_RANK), flat.size)
        sample = sketch.sample_size(problem.n, rank)
        preconditioner = sketch.sketch(flat, key, rank, sample)
        batch, weights = sketch.stratified_terms(problem, key, min(drawer.batch_size, problem.n))

        start, slope = flat.ravel(state.params), flat.slope(state.params, state.gradient)
        trust = state.trust
        if self.step_size is not None:
            trust = jnp.minimum(trust, 1) * value_at(self.step_size, state.clock.count, problem.dtype)
        point = first_step(flat, preconditioner, start, slope, trust, self.expects_kinks)
        share = _share_that_holds(*lax.stop_gradient((flat, batch, weights, slope, point - start)))
        point = jnp.where(share == 1, point, start + share * (point - start))

        scaled = ScaledStep.around(flat, preconditioner, point, self.expects_kinks)
        largest, noise = _batch_curvature(*lax.stop_gradient((flat, batch, weights, scaled.inverse, key)))
        step_size = trust * share * (1 / jnp.maximum(largest, 1) if self.step_size is None else 1)
        length, momentum = self._length(problem, drawer.batch_size, preconditioner.is_whole), jnp.zeros_like(noise)
        if not preconditioner.is_whole:  # as much as the batches' noise allows
            momentum = 1 - jnp.clip(4 * noise / jnp.maximum(largest, 1), 0.1, 1)
        elif self.step_size is None:
            step_size = jnp.minimum(step_size, trust * share * _NEWTON_STEPS / length)
        point, sampler_state, clock = _epoch(flat, drawer, state, scaled, point, step_size, momentum, length)

        trial = descent.attempt(flat, state, point, preconditioner.diagonal)
        longer = jnp.where(trial.falls_short, 4 * state.trust, jnp.minimum(2 * state.trust, 1))
        trust = jnp.clip(jnp.where(trial.descends, longer, state.trust / 4), 1e-18, 1e18)
        clock = clock.tick(sample, 0).tick(problem.n)
        spent = jnp.minimum((clock.passes - state.clock.passes) * problem.n, 2**30)
        taken = replace(descent.after(state, trial), clock=clock, sampler=sampler_state, trust=trust)
        return taken, Info(step_size, jnp.round(spent).astype(jnp.int32))

    def _length(self, problem: Problem, batch_size: int, is_whole: bool) -> Any:
        batches = problem.n // batch_size
        default = min(max(batches // 4, 16) if is_whole else max(batches, 128), 2**16)
        return default if self.epoch_length is None else self.epoch_length


def _epoch(
    flat: Flat,
    drawer: Svrg,
    state: PreconditionedSvrgState,
    scaled: ScaledStep,
    first: Array,
    step_size: Array,
    momentum: Array,
    length: Any,
) -> tuple[Array, Any, Clock]:
    """The steps after the first. Their weighted mean has far less noise than the last of them."""
    problem, snapshot = flat.problem, Snapshot(state.params, state.gradient, None)

    def step(count: Array, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        point, ahead, mean, sampler_state, clock = loop
        params, unused = flat.unravel(ahead), jnp.zeros(())
        plain = SnapshotState(params, clock, sampler_state, unused, snapshot, None, None, unused, unused)
        draw, terms, weights = drawer.draw(problem, plain)
        changes = drawer.noise(plain, terms, draw.indices) if drawer.sampler.adaptive else None
        slope = flat.slope(params, snapshot.estimate(terms, draw.indices, params, weights))
        moved = scaled.step(flat, ahead, slope, step_size)
        mean += (moved - mean) * jnp.asarray(2 / (count + 1), mean.dtype)
        sampler_state = drawer.learn(problem, plain, draw, terms, changes)
        return (
            moved,
            scaled.beyond(moved, momentum * (moved - point)),
            mean,
            sampler_state,
            clock.tick(2 * drawer.cost(draw)),
        )

    return lax.fori_loop(1, length, step, (first, first, first, state.sampler, state.clock))[2:]


def _share_that_holds(flat: Flat, batch: Terms, weights: Array, slope: Array, move: Array) -> Array:
    """Of the first step, halved while a batch says that it ends far up the other side, as an exponential would."""
    start, before = flat.ravel(flat.params), flat.ravel(batch.gradient(flat.params, weights))
    bend = jnp.sum(move * flat.ravel(batch.hessian_product(flat.params, weights)(flat.unravel(move))))
    noise = 8 * flat.eps * jnp.sum(jnp.abs(move * before))

    def overshoots(share: Array) -> Array:
        turn = jnp.sum(move * (flat.ravel(batch.gradient(flat.unravel(start + share * move), weights)) - before))
        return ~(turn <= 2 * jnp.maximum(jnp.abs(jnp.sum(slope * move)), share * bend) + noise) & (share > 1e-18)

    return lax.while_loop(overshoots, lambda share: share / 2, jnp.ones((), move.dtype))


def _batch_curvature(flat: Flat, batch: Terms, weights: Array, inverse: Any, key: Array) -> tuple[Array, Array]:
    """Of a batch's preconditioned Hessian: the largest eigenvalue, and the trace over the batch's size."""
    hessian = batch.hessian_product(flat.params, weights)

    def power(count: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unit = inverse.from_white(loop[0])
        pushed = inverse.to_white(flat.ravel(hessian(flat.unravel(unit))))
        length = jnp.linalg.norm(pushed)
        trace = jnp.where(count == 0, jnp.abs(jnp.sum(loop[0] * pushed)) * flat.size, loop[2])
        return pushed / jnp.where(length > 0, length, 1), length, trace

    zero = jnp.zeros((), weights.dtype)
    first = sketch.signs(key, jnp.arange(flat.size), 0, weights.dtype) * flat.size**-0.5
    _, largest, trace = lax.fori_loop(0, _POWER_STEPS, power, (first, zero, zero))
    return largest, trace / len(weights)


def preconditioned_svrg(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int | None = None,
    *,
    epoch_length: int | None = None,
    rank: int | None = None,
) -> PreconditionedSvrg:
    """SVRG on large batches, preconditioned by a sketch P of the Hessian (see Frangella et al., 2024).

    It needs no tuning and no smoothness constants, and does not care about the units or origins of a model's inputs.
    Take it when there are many more terms than parameters. One `step` is a whole epoch. From the snapshot w:

        v = (grad f_B(x) - grad f_B(w)) + grad f(w);   x <- argmin_z <v, z> + ||z - x||_P^2 / (2 step) + penalty(z)

    P comes from Hessian-vector products on a sample, anew each epoch. The first step has no noise, and is Newton's
    where P is exact; the later ones keep the signs and bounds that it found. The next snapshot is the mean of the
    later iterates, the k-th with weight k. If the objective is not lower there, the epoch is undone and the steps cut.

    `passes` counts one evaluation for each term of the Hessian's sample. With a `Penalty` of your own the inner minimum
    is found only roughly, so badly scaled parameters slow it down.

    Args:
        step_size: A number or an optax schedule, where 1 is Newton's step. By default it comes from the power method
            on one preconditioned batch.
        sampler: Uniform by default.
        batch_size: By default n / 128, from 256 to 4096, and at most n.
        epoch_length: The steps between snapshots. By default those of n / 4 draws, and at least 16; below full rank,
            where the steps take momentum, those of n draws, and at least 128.
        rank: Of P, beyond its diagonal. By default it is full for up to 256 parameters, and otherwise 64.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.preconditioned_svrg())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return PreconditionedSvrg(step_size, sampler, batch_size, epoch_length, rank)
