"""What a method may ask of a gradient estimator, and what it hands to one."""

import abc
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from vrjax.core import trees
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.modules import snake_name
from vrjax.core.trees import PyTree
from vrjax.gradients.batch import Batch
from vrjax.gradients.snapshot import Snapshot, as_epoch_length, steps_in_epoch
from vrjax.gradients.table import Table
from vrjax.problems.base import Problem
from vrjax.problems.terms import Params
from vrjax.samplers import Sampler, bits


class Setup(abc.ABC):
    """What an estimator can know before the first step.

    Attributes:
        n: The number of terms.
        batch_size: The number that a step draws.
    """

    n: int
    batch_size: int

    @property
    def spare_entries(self) -> int:
        """Of a table, for the terms of one batch."""
        return self.batch_size

    @abc.abstractmethod
    def table(self) -> Table:
        """A `Table` of zeros; or, if `solve` was given `params`, of the gradients there, which costs a pass."""

    @abc.abstractmethod
    def snapshot(self) -> Snapshot:
        """A placeholder `Snapshot` for the first state, with the shapes of those that `begin_epoch` will get."""

    @abc.abstractmethod
    def known_entries(self) -> Array:
        """For each term, whether its entry in that table is right already."""


@dataclass
class Smoothness:
    """What default step sizes are made of: the terms' smoothness, as this sampler weights them."""

    problem: Problem
    sampler: Sampler
    sampler_state: PyTree
    batch_size: int

    def of_term(self) -> Array:
        """`max_i L_i / (n p_i)`, which takes L_max's place in the papers' steps."""
        smoothness = self.problem.smoothness
        shares = self.problem.n * self.sampler.lowest_probabilities(self.sampler_state).astype(self.problem.dtype)
        return xp.max(xp.where(smoothness > 0, smoothness / xp.where(smoothness > 0, shares, 1), 0))

    def of_batch(self) -> Array:
        """The expected smoothness of the batch's mean. As the batch grows, it falls to that of the whole mean."""
        result = self.of_term()
        if self.batch_size > 1 and self.sampler.random_batches:
            result = result / self.batch_size + (1 - 1 / self.batch_size) * self.problem.mean_smoothness()
        return xp.where(result > 0, result, 1)


StateT = TypeVar("StateT")


class Estimator(eqx.Module, Generic[StateT]):
    """A rule that turns batches into gradients. A subclass needs `init` and `estimate`.

    One that takes a full gradient now and then also defines `begin_epoch`. Like a method, it is an Equinox module:
    declare its settings as fields, and a sweep can name them.
    """

    @abc.abstractmethod
    def init(self, params: Params, setup: Setup) -> StateT:
        """The state before the first step: any pytree of arrays."""

    @abc.abstractmethod
    def estimate(self, state: StateT, params: Params, batch: Batch) -> tuple[Params, StateT]:
        """The estimate of the mean loss's gradient at `params`, and the next state."""

    def begin_epoch(self, state: StateT, snapshot: Snapshot) -> StateT:
        """The state after a new snapshot, which holds the full gradient. It is called at the start of each epoch."""
        return state

    def next_epoch_length(self, n: int, batch_size: int, key: PRNGKeyArray) -> Int[Array, ""] | int:
        """The number of steps in the epoch that now begins, at least 1. The default is n / batch_size."""
        return steps_in_epoch(None, n, batch_size)

    def norms(self, state: StateT, params: Params, batch: Batch) -> Float[Array, " batch"]:
        """The number for each term that an adaptive sampler learns from.

        The best choice is the norm of whatever `estimate` multiplies by the term's weight. The default is the norm of
        the term's gradient. An optax loop does not call this, since its sampler learns from the feedback.
        """
        return batch.terms.gradient_and_norms(params, batch.weights)[1]

    def check(self, problem: Problem, sampler: Sampler) -> None:
        """Raise a ValueError if the estimator cannot be used with these. An optax loop does not call it."""

    @property
    def name(self) -> str:
        return snake_name(self)

    @property
    def has_epochs(self) -> bool:
        return type(self).begin_epoch is not Estimator.begin_epoch

    def steps_from(self, clock: Clock, batch_size: int) -> Array:
        """`next_epoch_length`, checked."""
        length = self.next_epoch_length(clock.n, batch_size, jax.random.fold_in(clock.key, bits.EPOCH_STREAM))
        return xp.maximum(xp.asarray(as_epoch_length(length)).astype(xp.int32), 1)

    def estimate_and_norms(self, state: StateT, params: Params, batch: Batch) -> tuple[Params, StateT, Array]:
        """For an estimator that can share work between the two."""
        return *checked(self, self.estimate(state, params, batch), params, state), self.norms(
            state, params, replace(batch)
        )

    def default_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (2 * smoothness.of_batch())


def as_estimator(estimator: object) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise TypeError(f"The gradient must be an Estimator, such as vrjax.gradients.svrg(); got {estimator!r}.")
    return estimator


def checked(estimator: Estimator, found: object, params: Params, state: PyTree) -> tuple[Params, PyTree]:
    """What `estimate` has returned, with the state in the dtypes that it had before."""
    if type(found) is not tuple or len(found) != 2 or not trees.have_same_shapes(found, (params, state)):
        raise TypeError(
            f"{type(estimator).__name__}.estimate must return the pair (gradient, state), shaped like the params and "
            f"like the state that it was given: {trees.shapes((params, state))}. Got {trees.shapes(found)}."
        )
    return found[0], trees.cast_like(found[1], state)


def begun(estimator: Estimator, state: PyTree, snapshot: Snapshot) -> PyTree:
    """The same for `begin_epoch`."""
    found = estimator.begin_epoch(state, snapshot)
    if not trees.have_same_shapes(found, state):
        raise TypeError(
            f"{type(estimator).__name__}.begin_epoch must return a state with the shapes of the one that it was "
            f"given, {trees.shapes(state)}. Got {trees.shapes(found)}. In init, setup.snapshot() gives a placeholder "
            "with the right shapes."
        )
    return trees.cast_like(found, state)
