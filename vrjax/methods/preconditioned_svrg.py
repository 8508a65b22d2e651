"""SVRG in the metric of a sketched Hessian."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np
from jax import Array

from vrjax.core import checks, control
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.schedule import Schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling, sketch
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.curvature.scaled_steps import ScaledStep, first_step
from vrjax.gradients.batch import Batch
from vrjax.gradients.snapshot import Snapshot, as_epoch_length
from vrjax.methods.parts import descent
from vrjax.methods.parts.base import Info, Traits
from vrjax.methods.parts.descent import DescentMethod, DescentState, Trial
from vrjax.methods.parts.snapshot import SVRG
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler, as_step_size
from vrjax.methods.svrg import Svrg
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms
from vrjax.samplers import Sampler
from vrjax.samplers.uniform import Uniform

_LOW_RANK = 64
_POWER_STEPS = 4
# What an epoch's steps add up to at full rank. With more, a parameter that few terms touch would overshoot unseen.
_NEWTON_STEPS = 4


def _size(name: str) -> Callable[[int | None], int | None]:
    return lambda value: None if value is None else checks.whole_number(name, value)


class PreconditionedSvrgState(DescentState):
    sampler: PyTree
    trust: Array  # the safeguard's factor on the steps


class PreconditionedSvrg(DescentMethod):
    step_size: StepSize = eqx.field(converter=as_step_size)
    sampler: PyTree = eqx.field(converter=as_sampler)
    batch_size: int | None = eqx.field(static=True, converter=_size("batch_size"))
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)
    rank: int | None = eqx.field(static=True, converter=_size("rank"))

    def drawer(self, problem: Problem) -> Svrg:
        """Plain SVRG, which makes this method's draws and teaches its sampler."""
        default = min(max(problem.n // 128, 256), 4096, problem.n)
        return Svrg(None, self.sampler, self.batch_size or default, None, False)

    @property
    def traits(self) -> Traits:
        is_plain = self._draws_evenly and self.batch_size is None and not isinstance(self.step_size, Schedule)
        return super().traits._replace(
            runs_on_host=is_plain, can_stream=is_plain, factorises=True, may_creep=self.step_size is not None
        )

    @property
    def _draws_evenly(self) -> bool:
        return type(self.sampler) is Uniform and self.sampler.replace

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.drawer(problem).check(problem)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> PreconditionedSvrgState:
        self.check(problem)
        (params, loss, gradient), clock = descent.measured(problem, params), Clock.start(problem.n, key)
        sampler_state, trust = self.drawer(problem).start_sampler(problem), xp.ones((), problem.dtype)
        return PreconditionedSvrgState(params, clock.tick(problem.n, 0), loss, gradient, sampler_state, trust)

    def step(self, problem: Problem, state: PreconditionedSvrgState) -> tuple[PreconditionedSvrgState, Info]:
        flat = Flat(problem, state.params)
        rank = min(self.rank or sketch.default_rank(flat.size, _LOW_RANK), flat.size)
        sample = sampling.sample_size(problem, rank)
        preconditioner, trust = sketch.sketch(flat, state.clock.words, rank, sample, state.gradient), state.trust
        if self.step_size is not None:
            trust = xp.minimum(trust, 1) * value_at(self.step_size, state.clock.count, problem.dtype)
        point, clock, sampler, step_size = self.epoch(
            flat, preconditioner, state.gradient, state.sampler, state.clock, trust
        )
        trial, clock = (
            descent.attempt(flat, state, point, preconditioner.diagonal),
            clock.tick(sample, 0).tick(problem.n),
        )
        trust = next_trust(state.trust, trial)
        taken = replace(state, **descent.after(state, trial, trial.descends), clock=clock, sampler=sampler, trust=trust)
        return taken, Info(step_size, clock.since(state.clock))

    def epoch(
        self, flat: Flat, preconditioner: Preconditioner, gradient: PyTree, sampler: PyTree, clock: Clock, trust: Array
    ) -> tuple[Array, Clock, PyTree, Array]:
        """From the snapshot `flat.params`: the next one, the clock, the sampler's state, and the step size."""
        problem, drawer, trust = flat.problem, self.drawer(flat.problem), xp.asarray(trust, flat.problem.dtype)
        start, slope, size = (
            flat.ravel(flat.params),
            flat.slope(flat.params, gradient),
            min(drawer.batch_size, problem.n),
        )
        first = first_step(flat, preconditioner, start, slope, trust)
        batch = sampling.stratified(problem, clock.words + np.uint32(1), size)  # not the preconditioner's own terms
        share = _share_that_holds(*control.stop_gradient((flat, *batch, slope, first - start)))
        first, trust = xp.where(share == 1, first, start + share * (first - start)), share * trust
        scaled = ScaledStep.around(flat, preconditioner, first)
        largest, noise = _batch_curvature(*control.stop_gradient((flat, *batch, scaled.inverse, clock.words)))
        step_size = trust / xp.maximum(largest, 1) if self.step_size is None else trust
        length, momentum = self._length(problem, drawer.batch_size, preconditioner.is_whole), xp.zeros_like(noise)
        if not preconditioner.is_whole:  # as much as the batches' noise allows
            momentum = 1 - xp.clip(4 * noise / xp.maximum(largest, 1), 0.1, 1)
        elif self.step_size is None:
            step_size = xp.minimum(step_size, trust * _NEWTON_STEPS / length)
        snapshot = Snapshot(flat.params, gradient, None)

        def batch_at(count: Array | int) -> tuple[Terms, Array] | None:
            stream = clock.words + xp.asarray(1 + count).astype(xp.uint32)
            return sampling.stratified(problem, stream, size) if self._draws_evenly else None

        def step(count: Array, loop: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            point, ahead, batch, mean, clock, sampler = loop
            params, following = flat.unravel(ahead), batch_at(count + 1)  # on the host, it is copied meanwhile
            if batch is None:
                plain = StochasticState(params, clock, sampler, step_size)
                estimate, _, sampler, _, _, cost = drawer.estimate(problem, plain, SVRG, snapshot, params)
            else:
                estimate, cost = (
                    SVRG.estimate(snapshot, params, Batch(batch[0], xp.arange(size), batch[1], clock))[0],
                    2 * size,
                )
            moved = scaled.step(flat, ahead, flat.slope(params, estimate), step_size)
            mean = mean + (moved - mean) * xp.asarray(2 / (count + 1), mean.dtype)  # far less noisy than the last
            return (
                moved,
                scaled.beyond(moved, momentum * (moved - point)),
                following,
                mean,
                clock.tick(cost),
                sampler,
            )

        return *control.fori_loop(1, length, step, (first, first, batch_at(1), first, clock, sampler))[3:], step_size

    def _length(self, problem: Problem, batch_size: int, is_whole: bool) -> int | Array:
        batches = problem.n // batch_size
        default = min(max(batches // 4, 16 if batch_size < 4096 else 10) if is_whole else max(batches, 128), 2**16)
        return default if self.epoch_length is None else self.epoch_length


def next_trust(trust: Array, trial: Trial) -> Array:
    """The factor on an epoch's steps, after one that led to this trial."""
    longer = xp.where(trial.falls_short, 4 * trust, xp.minimum(2 * trust, 1))
    return xp.clip(xp.where(trial.descends, longer, trust / 4), 1e-18, 1e18).astype(trust.dtype)


def _share_that_holds(flat: Flat, batch: Terms, weights: Array, slope: Array, move: Array) -> Array:
    """Of the first step, halved while a batch says that it ends far up the other side, as an exponential would."""
    start = flat.ravel(flat.params)

    def halve(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, before, _ = loop  # the first turn, at a share of 0, finds the slope before the step
        along = xp.sum(move * flat.ravel(batch.gradient(flat.unravel(start + share * move), weights)))
        holds = (share > 0) & ((along - before <= 2 * xp.abs(xp.sum(slope * move))) | (share < 1e-18))
        following = xp.where(share > 0, xp.where(holds, share, share / 2), 1)
        return following, xp.where(share > 0, before, along), holds

    zero = xp.zeros((), move.dtype)
    return control.while_loop(lambda loop: ~loop[2], halve, (zero, zero, xp.bool(False)))[0]


def _batch_curvature(flat: Flat, batch: Terms, weights: Array, inverse: Inverse, key: Array) -> tuple[Array, Array]:
    """Of a batch's preconditioned Hessian: the largest eigenvalue, and the trace over the batch's size."""
    hessian = batch.hessian_product(flat.params, weights)

    def power(count: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pushed = inverse.to_white(flat.ravel(hessian(flat.unravel(inverse.from_white(loop[0])))))
        length = xp.linalg.norm(pushed)
        trace = xp.where(count == 0, xp.abs(xp.sum(loop[0] * pushed)) * flat.size, loop[2])
        return pushed / xp.where(length > 0, length, 1), length, trace

    zero = xp.zeros((), weights.dtype)
    first = sampling.signs(key, xp.arange(flat.size), 0, weights.dtype) * flat.size**-0.5
    _, largest, trace = control.fori_loop(0, _POWER_STEPS, power, (first, zero, zero))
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

    It needs no tuning and no smoothness constants, and the features need no centring or scaling. Use it when there are
    many more terms than parameters. One `step` is a whole epoch. From the snapshot w:

        v = (grad f_B(x) - grad f_B(w)) + grad f(w);   x <- argmin_z <v, z> + ||z - x||_P^2 / (2 step) + penalty(z)

    P comes from Hessian-vector products on a sample, anew each epoch. The first step has no noise, and is Newton's
    where P is exact; the later ones keep the signs and bounds that it found. The next snapshot is the mean of the
    later iterates, the k-th with weight k. If the objective is not lower there, the epoch is undone and the steps cut.

    `passes` counts one evaluation for each term of the Hessian's sample. With a `Penalty` of your own the inner minimum
    is found only roughly, so badly scaled parameters slow it down.

    Paper: <https://arxiv.org/abs/2309.02014>

    Args:
        step_size: A number or an optax schedule, where 1 is Newton's step. By default it comes from the power method
            on one preconditioned batch.
        sampler: By default the data is cut into `batch_size` equal strata, and a batch has one term from each.
        batch_size: By default n / 128, from 256 to 4096, and at most n.
        epoch_length: The steps between snapshots. The default is n / (4 batch_size), and at least 16. If P has less
            than full rank, the steps use momentum, and the default is n / batch_size, and at least 128.
        rank: The rank of P's low-rank part. By default it is full for up to 256 parameters, and otherwise 64.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.preconditioned_svrg())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return PreconditionedSvrg(step_size, sampler, batch_size, epoch_length, rank)
