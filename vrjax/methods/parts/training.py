"""What an update rule needs to train on a loss of its own, while the problem's loss evaluates."""

from dataclasses import replace

import equinox as eqx
import jax
from jax import Array

from vrjax.core.clock import Clock
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.gradients.batch import Batch
from vrjax.methods.parts.base import Info, Traits
from vrjax.methods.parts.epochs import UpdateRule
from vrjax.methods.parts.stochastic import Estimate, StateT
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.training import TrainingTerms, TrainLoss, with_state
from vrjax.samplers import Draw, bits


class Training(UpdateRule[StateT]):
    """Its state has the field `model_state`."""

    train_loss: TrainLoss = eqx.field(static=True, kw_only=True)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(has_own_loss=True)

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, FiniteSum):
            raise ValueError(f"train_loss needs a problem from finite_sum, got {type(problem).__name__}.")
        if not self.is_plain:
            raise ValueError(
                f"The estimator {self.gradient.name} combines gradients from different steps, whose dropout masks and "
                "statistics would differ. With train_loss, leave gradient= out; or use vrjax.optax in a loop of your "
                "own."
            )
        if self.sampler.looks_ahead or self.sampler.sees_all:
            raise ValueError(
                f"{type(self.sampler).__name__} needs the gradients of terms outside the batch, so it cannot be used "
                "with train_loss."
            )
        super().check(problem)

    def evaluated(self, problem: Problem, state: PyTree) -> Problem:
        assert problem.untrained is not None
        return problem.with_untrained(with_state(problem.untrained, state.model_state))

    def estimated(self, problem: Problem, state: StateT) -> tuple[Estimate, StateT]:
        return super().estimated(self.evaluated(problem, state), state)

    def draw(self, problem: PyTree, sampler_state: PyTree, clock: Clock) -> tuple[Draw, Batch]:
        draw, batch = super().draw(problem, sampler_state, clock)
        key = jax.random.fold_in(clock.key, bits.TRAINING_STREAM)
        terms = TrainingTerms(self.train_loss, problem.untrained, batch.terms.examples, key)  # type: ignore[attr-defined]
        return draw, replace(batch, terms=terms)

    def stepped(self, state: StateT, found: Estimate, step_size: Array, **fields: PyTree) -> tuple[StateT, Info]:
        after = found.batch.terms.next_state(state.params)  # type: ignore[attr-defined]
        return super().stepped(changed(state, model_state=after), found, step_size, **fields)
