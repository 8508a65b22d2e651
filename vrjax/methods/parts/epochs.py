"""Methods that take a full gradient whenever their state's `steps_left` has run out."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import control
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Estimator, Smoothness, as_estimator, begun
from vrjax.gradients.plain import Plain
from vrjax.gradients.snapshot import Snapshot
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import Estimate, ProblemSetup, StateT, StochasticMethod, StochasticState
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms


class EpochMethod(StochasticMethod[Problem, StateT]):
    @abc.abstractmethod
    def next_epoch_length(self, problem: Problem, state: StateT) -> Array: ...

    @abc.abstractmethod
    def renewed(self, problem: Problem, state: StateT, due: Array) -> dict[str, PyTree]:
        """The fields that an epoch's full gradient changes, if that is due."""

    @abc.abstractmethod
    def step_within_epoch(self, problem: Problem, state: StateT) -> tuple[StateT, Info]: ...

    def begin_epoch(self, problem: Problem, state: StateT, due: Array) -> StateT:
        steps_left = jnp.where(due, self.next_epoch_length(problem, state), _steps_left(state))
        clock = state.clock.tick(jnp.where(due, problem.n, 0), steps=0)
        return changed(state, **self.renewed(problem, state, due), steps_left=steps_left, clock=clock)

    def step(self, problem: Problem, state: StateT) -> tuple[StateT, Info]:
        if _steps_left(state) is None:
            return self.step_within_epoch(problem, state)
        due = _steps_left(state) == 0
        state, info = self.step_within_epoch(problem, self.begin_epoch(problem, state, due))
        return state, info._replace(evaluations=jnp.where(due, problem.n, 0).astype(jnp.int32) + info.evaluations)

    def stepped(self, state: StateT, found: Estimate, step_size: Array, **fields: PyTree) -> tuple[StateT, Info]:
        if _steps_left(state) is not None:
            fields.setdefault("steps_left", _steps_left(state) - 1)
        return super().stepped(state, found, step_size, **fields)


class UpdateRule(EpochMethod[StateT]):
    """A method that takes any estimator. With one that is not plain, its state has `estimator` and `steps_left`."""

    gradient: Estimator = eqx.field(default=Plain(), kw_only=True, converter=as_estimator)

    @property
    def is_plain(self) -> bool:
        return type(self.gradient) is Plain

    def terms_of(self, problem: Problem, indices: Array) -> Terms:
        return problem.terms(indices).rough() if self.is_plain else problem.terms(indices)

    def named(self, rule: str) -> str:
        return rule if self.is_plain else f"{rule}({self.gradient.name})"

    def check(self, problem: Problem) -> None:
        self.gradient.check(problem, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return self.gradient.default_step_size(smoothness)

    def first_state(self, setup: ProblemSetup, plain: type[StateT], other: type[StateT], **fields: PyTree) -> StateT:
        if self.is_plain:
            return setup.state(plain, **fields)
        memory = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), self.gradient.init(setup.start.params, setup)
        )
        steps_left = jnp.zeros((), jnp.int32) if self.gradient.has_epochs else None
        return setup.state(other, **fields, estimator=memory, steps_left=steps_left)

    def next_epoch_length(self, problem: Problem, state: StateT) -> Array:
        return self.gradient.steps_from(state.clock, self.batch_size)

    def renewed(self, problem: Problem, state: StateT, due: Array) -> dict[str, PyTree]:
        def begin() -> PyTree:
            return begun(self.gradient, _memory(state), Snapshot.at(problem, state.params))

        return {"estimator": control.when(due, begin, _memory(state))}

    def estimated(self, problem: Problem, state: StateT) -> tuple[Estimate, StateT]:
        """With the estimator's next state put in."""
        found = self.estimate(problem, state, self.gradient, _memory(state), state.params)
        return found, state if self.is_plain else changed(state, estimator=found.estimator)


def _steps_left(state: StochasticState) -> PyTree:
    """None if there are no epochs."""
    return getattr(state, "steps_left", None)


def _memory(state: StochasticState) -> PyTree:
    return getattr(state, "estimator", None)
