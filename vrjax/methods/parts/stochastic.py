"""What the stochastic methods share: a step size, a sampler's draws, and an estimator's gradient from them."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from vrjax.core import checks, control, trees
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.modules import changed, recast
from vrjax.core.schedule import Setting, number_or_schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Estimator, Setup, Smoothness, checked
from vrjax.gradients.batch import Batch
from vrjax.gradients.snapshot import Snapshot
from vrjax.gradients.table import Table
from vrjax.methods.parts.base import Info, Method, ProblemT, State
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms
from vrjax.samplers import Draw, Sampler, uniform

_NORMS_AT_ONCE = 2**12  # a sampler may want all n, whose rows would be a second copy of the data
_SELDOM = 1e-2  # of a term's due share of the draws

StepSize = Setting | None


def refuse_optax(name: str, value: object) -> None:
    """An optimiser, or the function that makes one, where something else belongs."""
    is_made = isinstance(value, tuple) and hasattr(value, "init") and hasattr(value, "update")
    if is_made or str(getattr(value, "__module__", "")).startswith("optax._src.alias"):
        raise TypeError(
            f"{name} is an optax optimiser. To run one, make it a method: "
            "vrjax.from_optax(optax.adam, learning_rate=1e-3)."
        )


def as_step_size(step_size: StepSize) -> StepSize:
    refuse_optax("step_size", step_size)
    return None if step_size is None else number_or_schedule("step_size", step_size, positive=True)


def as_sampler(sampler: Sampler | None) -> Sampler:
    if sampler is None:
        return uniform()
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a Sampler, such as vrjax.samplers.lipschitz(); got {sampler!r}.")
    return sampler


class StochasticState(State):
    sampler: PyTree
    default_step_size: Array  # set by `init`, and used while the method has no step size of its own


StateT = TypeVar("StateT", bound=StochasticState)


class Estimate(NamedTuple):
    """What a step has learnt from its batch."""

    gradient: PyTree
    estimator: PyTree  # its next state
    sampler: PyTree  # likewise
    draw: Draw
    batch: Batch
    evaluations: ArrayLike


@dataclass
class ProblemSetup(Setup):
    problem: Problem
    start: StochasticState
    sampler: Sampler
    batch_size: int
    is_warm: bool
    passes: int = 0  # that were spent

    def __post_init__(self) -> None:
        self.n = self.problem.n

    def table(self) -> Table:
        self.passes += self.is_warm
        return Table.start(self.problem, self.start.params, self.batch_size, self.is_warm)

    def snapshot(self) -> Snapshot:
        return Snapshot.blank(self.problem, self.start.params)

    def known_entries(self) -> Array:
        # A term that is never drawn has a zero gradient.
        return (self.sampler.probabilities(self.start.sampler) == 0) | self.is_warm

    def state(self, kind: type[StateT], **fields: PyTree) -> StateT:
        """The first one, once the passes are paid for."""
        clock = self.start.clock.tick(self.passes * self.n, 0) if self.passes else self.start.clock
        return recast(self.start, kind, clock=clock, **fields)


class StochasticMethod(Method[ProblemT, StateT]):
    """A method that draws `batch_size` terms a step from a sampler."""

    step_size: StepSize = eqx.field(converter=as_step_size)
    sampler: Sampler = eqx.field(converter=as_sampler)
    batch_size: int = eqx.field(static=True, converter=partial(checks.whole_number, "batch_size"))

    @abc.abstractmethod
    def theory_step_size(self, smoothness: Smoothness) -> Array: ...

    def check(self, problem: Problem) -> None:
        if self.sampler.uses_smoothness or self.sampler.adaptive or checks.is_traced((self.sampler, problem)):
            return
        weights = getattr(self.sampler, "weights", None)
        if weights is not None and len(weights) == problem.n and not np.all(weights):
            ignored = (np.asarray(weights) == 0) & (np.asarray(problem.smoothness) > 0)
            if ignored.any():
                raise ValueError(
                    f"The sampler never draws term {np.argmax(ignored)}, so the gradient estimate would be biased. "
                    "Give it a positive weight, or take it out of the problem."
                )

    def start(self, problem: Problem, key: Array, params: PyTree | None) -> ProblemSetup:
        """The part of `init` that all such methods share."""
        self.check(problem)
        sampler_state = self.start_sampler(problem)
        # A default may be costly to find. Until it is needed it is infinite, which no step can quietly use.
        default = self.theory_step_size(self.smoothness(problem, sampler_state)) if self.step_size is None else xp.inf
        clock = Clock.start(problem.n, key)
        state = StochasticState(
            problem.initial_params(params), clock, sampler_state, xp.asarray(default, problem.dtype)
        )
        return ProblemSetup(problem, state, self.sampler, self.batch_size, params is not None)

    def resumed(self, problem: ProblemT, state: StateT) -> StateT:
        if self.sampler.uses_smoothness and self.sampler.is_fixed:
            state = self._reaching_all(problem, state)
        if self.step_size is not None:
            return state

        def default() -> Array:
            return self.theory_step_size(self.smoothness(problem, state.sampler)).astype(problem.dtype)

        saved = state.default_step_size
        return replace(state, default_step_size=control.only_if(~xp.isfinite(saved), default, saved))

    def _reaching_all(self, problem: ProblemT, state: StateT) -> StateT:
        """With a new sampler and default step, if the old one all but never draws a term that has come to count."""
        old = self.sampler.probabilities(state.sampler)
        new = control.only_if(xp.min(old) < _SELDOM / problem.n, lambda: self.start_sampler(problem), state.sampler)
        is_stale = xp.any(old < _SELDOM * self.sampler.probabilities(new))
        unknown = xp.full_like(state.default_step_size, xp.inf)
        sampler, default = trees.select(is_stale, (new, unknown), (state.sampler, state.default_step_size))
        return replace(state, sampler=sampler, default_step_size=default)

    def start_sampler(self, problem: Problem) -> PyTree:
        return self.sampler.init(problem.n, problem.smoothness if self.sampler.uses_smoothness else None)

    def smoothness(self, problem: Problem, sampler_state: PyTree) -> Smoothness:
        return Smoothness(problem, self.sampler, sampler_state, self.batch_size)

    def least_evaluations(self, problem: Problem) -> int:
        return self.batch_size

    def step_size_at(self, state: StochasticState, clock: Clock) -> Array:
        if self.step_size is None:
            return state.default_step_size
        return value_at(self.step_size, clock.count, state.default_step_size.dtype)

    def draw(self, problem: Problem, sampler_state: PyTree, clock: Clock) -> tuple[Draw, Batch]:
        draw = self.sampler.sample(sampler_state, clock.key, self.batch_size)
        if not isinstance(draw, Draw) or {jnp.shape(draw.indices), jnp.shape(draw.weights)} != {(self.batch_size,)}:
            raise ValueError(
                f"{type(self.sampler).__name__}.sample must return a Draw whose indices and weights have the shape "
                f"({self.batch_size},); got {jax.tree.map(jnp.shape, draw)}."
            )
        weights = draw.weights.astype(problem.dtype) / self.batch_size
        return draw, Batch(self.terms_of(problem, draw.indices), draw.indices, weights, clock, draw.memo)

    def terms_of(self, problem: Problem, indices: Array) -> Terms:
        return problem.terms(indices)

    def drawn(self, problem: Problem, state: StochasticState) -> Estimate:
        """A batch alone, for a method that makes its own use of it. Its sampler does not learn."""
        draw, batch = self.draw(problem, state.sampler, state.clock)
        return Estimate(None, None, self.sampler.update(state.sampler, draw, None), draw, batch, self.batch_size)

    def estimate(
        self, problem: Problem, state: StochasticState, estimator: Estimator, memory: PyTree, params: PyTree
    ) -> Estimate:
        """Draw a batch, estimate the gradient at `params` from it, and teach the sampler."""
        sampler, learnt = self.sampler, state.sampler
        probe = partial(_norms, problem, state.clock, partial(estimator.norms, memory, params))
        seen = sampler.update(learnt, None, probe(jnp.arange(problem.n))) if sampler.looks_ahead else learnt  # type: ignore[arg-type]
        draw, batch = self.draw(problem, seen, state.clock)
        if sampler.adaptive:
            gradient, after, norms = estimator.estimate_and_norms(memory, params, batch)
            found = gradient, after
        else:
            found, norms = estimator.estimate(memory, params, batch), None
        if not sampler.looks_ahead:
            if sampler.adaptive and sampler.sees_all:
                norms = probe(draw.watched)
            elif sampler.adaptive and draw.probes is not None:
                norms = control.only_if(jnp.any(draw.probes != draw.indices), partial(probe, draw.probes), norms)
            learnt = sampler.update(learnt, draw, norms)
        evaluations = (self.batch_size + sampler.extra_evaluations(draw)) * batch.evaluations
        return Estimate(*checked(estimator, found, params, memory), learnt, draw, batch, evaluations)

    def stepped(self, state: StateT, found: Estimate, step_size: Array, **fields: PyTree) -> tuple[StateT, Info]:
        """What `step` returns, with these new fields in the state."""
        evaluations = np.int32(found.evaluations) if isinstance(found.evaluations, int) else found.evaluations
        state = changed(state, sampler=found.sampler, clock=state.clock.tick(evaluations), **fields)
        return state, Info(step_size, evaluations, found.draw)


def _norms(problem: Problem, clock: Clock, of_batch: Callable[[Batch], Array], indices: Array) -> Array:
    def of_block(indices: Array) -> Array:
        return of_batch(Batch(problem.terms(indices), indices, jnp.ones(len(indices), problem.dtype), clock))

    if len(indices) <= _NORMS_AT_ONCE:
        return of_block(indices)
    blocks = jnp.pad(indices, (0, -len(indices) % _NORMS_AT_ONCE)).reshape(-1, _NORMS_AT_ONCE)
    return lax.map(of_block, blocks).ravel()[: len(indices)]
