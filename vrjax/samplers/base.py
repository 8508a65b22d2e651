"""What a method may ask of a sampler."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from vrjax.core import checks
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.core.types import Data


class Draw(NamedTuple):
    """A batch. The mean over it of `weights * term` estimates the mean of all terms.

    Attributes:
        indices: The terms that were drawn.
        weights: Their importance weights, 1 / (n p).
        memo: Whatever `sample` wants to tell `update`.
        probes: The terms whose norms `update` wants, if they are not the drawn ones.
    """

    indices: Int[Array, " batch"]
    weights: Float[Array, " batch"]
    memo: PyTree = None
    probes: Int[Array, " watched"] | None = None

    @property
    def watched(self) -> Int[Array, " watched"]:
        """The terms whose gradient norms `update` takes: the drawn ones, unless the sampler probes others."""
        return self.indices if self.probes is None else self.probes


StateT = TypeVar("StateT")


class Sampler(eqx.Module, Generic[StateT]):
    """Chooses the terms for each step. A subclass needs `init`, `sample` and `probabilities`.

    One that learns also defines `update` and `lowest_probabilities`. For a type checker, name its state:
    `class Mine(Sampler[MyState])`. The flags are class attributes, whose defaults suit most samplers.

    Attributes:
        uses_smoothness: Whether `init` reads the L_i. Set it to False to spare a `finite_sum` their costly estimate.
        unbiased: Whether each draw follows `probabilities` whatever came before. An ordering of the terms does not,
            and then SAG takes a shorter default step.
        random_batches: Whether a batch's terms are a random set. If they are not, the default step size does not grow
            with the batch size.
        is_order: Whether it just follows an ordering of the terms, so that one draw of k * b terms equals k draws of b.
            A block of steps then makes its draws at once, as it does for a sampler with no `update`.
        sees_all: Whether `update` takes the norms of all n terms, which its draws name as their `probes`.
        looks_ahead: Whether it must see all those before each draw, through `update(state, None, norms)`.
    """

    uses_smoothness: ClassVar[bool] = True
    unbiased: ClassVar[bool] = True
    random_batches: ClassVar[bool] = True
    is_order: ClassVar[bool] = False
    sees_all: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = False

    @property
    def is_fixed(self) -> bool:
        return type(self).update is Sampler.update

    @property
    def adaptive(self) -> bool:
        """Whether `update` reads the norms: by default, if the class defines one and is not an order."""
        return not (self.is_fixed or self.is_order)

    @abc.abstractmethod
    def init(self, n: int, smoothness: Float[Array, " n"] | None = None) -> StateT:
        """The state for `n` terms, whose smoothness constants may be known."""

    @abc.abstractmethod
    def sample(self, state: StateT, key: PRNGKeyArray, batch_size: int = 1) -> Draw:
        """Draw a batch, with a fresh key each time."""

    def update(self, state: StateT, draw: Draw, norms: Float[Array, " watched"] | None = None) -> StateT:
        """The state after `draw`, given the unweighted gradient norms of the terms in `draw.watched`."""
        return state

    def grown(self, state: StateT, n: int, smoothness: Float[Array, " n"] | None = None) -> StateT:
        """The state once terms have been appended, up to `n` in all. One that learns keeps what it knows of the old."""
        if self.adaptive:
            raise TypeError(
                f"{type(self).__name__} is adaptive, so it must define grown(state, n) to keep its scores when "
                "examples are added."
            )
        return self.init(n, smoothness)

    def extra_evaluations(self, draw: Draw) -> Int[Array, ""] | int:
        """The gradients that `update` needs beyond those of the drawn terms."""
        if draw.probes is None:
            return 0
        return len(draw.probes) if self.sees_all else jnp.sum(draw.probes != draw.indices, dtype=jnp.int32)

    @abc.abstractmethod
    def probabilities(self, state: StateT) -> Float[Array, " n"]:
        """The distribution of the next index."""

    def lowest_probabilities(self, state: StateT) -> Float[Array, " n"]:
        """How low each probability may fall. Default step sizes are set from it."""
        if self.adaptive:
            raise TypeError(
                f"{type(self).__name__} is adaptive, so the default step size needs its lowest_probabilities. Define "
                "that method, or give the method a step_size."
            )
        return self.probabilities(state)


class EvenSampler(Sampler):
    """A sampler that gives all terms the same share. Its state has a static `n`."""

    uses_smoothness = False

    def probabilities(self, state: PyTree) -> Array:
        return xp.full(state.n, 1 / state.n, float)


def unweighted(indices: Array, memo: PyTree = None) -> Draw:
    return Draw(indices, jnp.ones(indices.shape, float), memo)


def term_count(n: int) -> int:
    return checks.whole_number("n", n)


def batch_slots(batch_size: int) -> Array:
    """0, 1, ..., batch_size - 1."""
    return jnp.arange(checks.whole_number("batch_size", batch_size), dtype=jnp.int32)


def checked_smoothness(sampler: str, n: int, smoothness: Data | None) -> Array:
    if smoothness is None:
        raise ValueError(f"The {sampler} sampler needs the smoothness constants: call init(n, smoothness).")
    smoothness = checks.real_array("smoothness", smoothness)
    if smoothness.shape != (term_count(n),):
        raise ValueError(f"smoothness must have shape ({n},), but has shape {smoothness.shape}.")
    if not checks.is_traced(smoothness) and smoothness.any():
        checks.weight_vector("smoothness", smoothness)
    return xp.asarray(smoothness, xp.float32 if smoothness.dtype == "float32" else float)
