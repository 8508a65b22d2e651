"""What the driver may ask of a method, and what the stochastic methods share."""

import abc
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from vrjax.core import checks, control
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.schedule import Schedule, number_or_schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.methods.clock import Clock
from vrjax.problems.base import Assessment, Problem, Terms, Yardsticks
from vrjax.samplers import Draw, Sampler, uniform

_NORMS_AT_ONCE = 2**12  # a sampler may want all n, whose rows would be a second copy of the data


class State(eqx.Module):
    """What every method's state holds. A method adds what its next step needs.

    Attributes:
        params: The iterate.
        clock: The run's `Clock`.
    """

    params: PyTree
    clock: Clock

    @property
    def passes(self) -> Float[Array, ""]:
        """The evaluations of single terms so far, over n."""
        return self.clock.passes


class Info(NamedTuple):
    """What one step did: its `step_size`, its `evaluations` of single terms, and its `draw`, if it made one."""

    step_size: Float[Array, ""]
    evaluations: Int[Array, ""]
    draw: Draw | None = None


class Traits(NamedTuple):
    """What the driver needs to know of a method. One that wraps another passes on that one's."""

    descends: bool = False  # it keeps a move only if the objective falls, and holds its curvature fixed in a derivative
    runs_on_host: bool = False  # it is written over `core.arrays`, and for a finite sum its state can be `converted`
    can_stream: bool = False  # there it needs only full passes, and a sample for the curvature
    tunes_itself: bool = False  # so its state is a good start under another penalty
    forms_hessian: bool = False
    factorises: bool = False  # a matrix at each step
    hides_settings: bool = False  # in a closure, so that they show only in what it does
    has_even_steps: bool = False  # each costs the same, so that they can be taken in blocks
    can_unroll: bool = True  # its steps can be differentiated
    may_creep: bool = (
        False  # it may only seem to stand still: a given step may be too short, or the gain be in the dual
    )


ProblemT = TypeVar("ProblemT", bound=Problem)
StateT = TypeVar("StateT", bound=State)


class Method(eqx.Module, Generic[ProblemT, StateT]):
    """A pure `(init, step)` pair. A subclass needs only those two, over a subclass of `State`.

    Methods, states and samplers are Equinox modules: declare their settings as fields, as in a frozen dataclass.
    For a type checker, name the problem and the state: `class Mine(Method[Problem, MyState])`.
    """

    @abc.abstractmethod
    def init(self, problem: ProblemT, key: PRNGKeyArray, params: PyTree | None = None) -> StateT:
        """The state before the first step, at `params` or the problem's own starting point."""

    @abc.abstractmethod
    def step(self, problem: ProblemT, state: StateT) -> tuple[StateT, Info]:
        """One iteration. It must tick the state's clock by the evaluations it makes, at least one."""

    def __hash__(self) -> int:
        # `jit(method.step)` hashes the method, and arrays, such as a sampler's weights, have no hash.
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *(id(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)))

    @property
    def name(self) -> str:
        """The class's name, in snake case."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def traits(self) -> Traits:
        return Traits(may_creep=getattr(self, "step_size", None) is not None)

    def terms_a_step(self, problem: Problem) -> int | None:
        """The size of its batches, if it draws any."""
        return batch_size_of(self)

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if this method cannot solve the problem."""

    def solution(self, problem: ProblemT, state: StateT) -> PyTree:
        """The point that `solve` tests and returns."""
        return state.params

    def least_evaluations(self, problem: Problem) -> int:
        """No step makes fewer."""
        return 1

    def duals(self, state: StateT) -> Float[Array, " n"] | None:
        """Dual variables for the duality gap, if the method has better ones than the derivatives at its solution."""
        return None

    def assess(self, problem: ProblemT, state: StateT, solution: PyTree, yardsticks: Yardsticks) -> Assessment:
        """The stopping test, with whatever the state has to spare it work."""
        return problem.assess(solution, yardsticks, self.duals(state))

    def resumed(self, problem: ProblemT, state: StateT) -> StateT:
        """A saved state, ready to go on with a problem or a step size that may have changed since."""
        return state


StepSize = Scalar | Schedule | Callable[[Array], Any] | None


def refuse_optax(name: str, value: Any) -> None:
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
    sampler: Any
    default_step_size: Array  # set by `init`, and used while the method has no step size of its own


StochasticStateT = TypeVar("StochasticStateT", bound=StochasticState)


class StochasticMethod(Method[ProblemT, StochasticStateT]):
    """A method that draws `batch_size` terms a step from a sampler."""

    step_size: StepSize = eqx.field(converter=as_step_size)
    sampler: Any = eqx.field(converter=as_sampler)
    batch_size: int = eqx.field(static=True, converter=partial(checks.whole_number, "batch_size"))

    @property
    def traits(self) -> Traits:
        """Only a class that says so itself has even steps, since a subclass may have changed them."""
        return super().traits._replace(has_even_steps=vars(type(self)).get("has_even_steps", False))

    @abc.abstractmethod
    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array: ...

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

    def start(self, problem: Problem, key: Array, params: PyTree | None) -> StochasticState:
        """The part of `init` that all such methods share."""
        self.check(problem)
        sampler_state = self.start_sampler(problem)
        # A default may be costly to find. Until it is needed it is infinite, which no step can quietly use.
        default = self.theory_step_size(problem, sampler_state) if self.step_size is None else xp.inf
        clock = Clock.start(problem.n, key)
        return StochasticState(problem.initial_params(params), clock, sampler_state, xp.asarray(default, problem.dtype))

    def resumed(self, problem: ProblemT, state: StochasticStateT) -> StochasticStateT:
        if self.step_size is not None:
            return state

        def default() -> Array:
            return self.theory_step_size(problem, state.sampler).astype(problem.dtype)

        kept = state.default_step_size
        return replace(state, default_step_size=control.only_if(~xp.isfinite(kept), default, kept))

    def start_sampler(self, problem: Problem) -> Any:
        return self.sampler.init(problem.n, problem.smoothness if self.sampler.uses_smoothness else None)

    def step_size_at(self, state: StochasticState, clock: Clock) -> Array:
        if self.step_size is None:
            return state.default_step_size
        return value_at(self.step_size, clock.count, state.default_step_size.dtype)

    def draw(self, problem: Problem, state: StochasticState) -> tuple[Draw, Terms, Float[Array, " batch"]]:
        """The step's draw, its terms, and the weights that make a sum over them estimate the mean over all."""
        sampler_state = state.sampler
        if self.sampler.looks_ahead:
            sampler_state = self.sampler.update(sampler_state, None, self._norms(problem, state, jnp.arange(problem.n)))
        draw = self.sampler.sample(sampler_state, state.clock.key, self.batch_size)
        if not isinstance(draw, Draw) or {jnp.shape(draw.indices), jnp.shape(draw.weights)} != {(self.batch_size,)}:
            raise ValueError(
                f"{type(self.sampler).__name__}.sample must return a Draw whose indices and weights have the shape "
                f"({self.batch_size},); got {jax.tree.map(jnp.shape, draw)}."
            )
        return draw, problem.terms(draw.indices), draw.weights.astype(problem.dtype) / self.batch_size

    def noise(self, state: Any, terms: Terms, indices: Int[Array, " batch"]) -> PyTree:
        """The derivatives that the importance weights multiply. Their norms are what a sampler learns from."""
        return terms.derivatives(state.params)

    def learn(self, problem: Problem, state: StochasticState, draw: Draw, terms: Terms, noise: PyTree) -> Any:
        """The sampler's next state, given the drawn terms' `noise`."""
        return self._learnt(problem, state, draw, lambda: terms.norms(noise))

    def sampled_gradient(self, problem: Problem, state: StochasticState) -> tuple[Draw, Terms, Array, PyTree, Any]:
        """What `draw` gives, then the weighted gradient, and the sampler's state once it has learnt from that."""
        draw, terms, weights = self.draw(problem, state)
        if self.sampler.adaptive:
            gradient, norms = terms.gradient_and_norms(state.params, weights)
        else:
            gradient, norms = terms.gradient(state.params, weights), None
        return draw, terms, weights, gradient, self._learnt(problem, state, draw, lambda: norms)

    def _learnt(self, problem: Problem, state: StochasticState, draw: Draw, drawn_norms: Callable[[], Any]) -> Any:
        if self.sampler.looks_ahead:
            return state.sampler
        if not self.sampler.adaptive:
            return self.sampler.update(state.sampler, draw, None)
        probe = partial(self._norms, problem, state, draw.watched)
        if self.sampler.sees_all:
            return self.sampler.update(state.sampler, draw, probe())
        norms = drawn_norms()
        if draw.probes is not None:
            norms = control.only_if(jnp.any(draw.probes != draw.indices), probe, norms)
        return self.sampler.update(state.sampler, draw, norms)

    def least_evaluations(self, problem: Problem) -> int:
        return self.batch_size

    def cost(self, draw: Draw) -> Array:
        """The terms that a step has looked at."""
        return jnp.asarray(self.batch_size + self.sampler.extra_evaluations(draw), jnp.int32)

    def _norms(self, problem: Problem, state: StochasticState, indices: Array) -> Array:
        def of_block(indices: Array) -> Array:
            terms = problem.terms(indices)
            return terms.norms(self.noise(state, terms, indices))

        if len(indices) <= _NORMS_AT_ONCE:
            return of_block(indices)
        blocks = jnp.pad(indices, (0, -len(indices) % _NORMS_AT_ONCE)).reshape(-1, _NORMS_AT_ONCE)
        return lax.map(of_block, blocks).ravel()[: len(indices)]

    def batch_smoothness(self, problem: Problem, sampler_state: Any) -> Array:
        """The expected smoothness of the weighted batch mean, which takes L_max's place in the papers' steps.

        For one draw it is `max_i L_i / (n p_i)`. As the batch grows it falls to the smoothness of the mean.
        """
        smoothness = problem.smoothness
        shares = problem.n * self.sampler.lowest_probabilities(sampler_state).astype(problem.dtype)
        result = xp.max(xp.where(smoothness > 0, smoothness / xp.where(smoothness > 0, shares, 1), 0))
        if self.batch_size > 1 and self.sampler.random_batches:
            result = result / self.batch_size + (1 - 1 / self.batch_size) * problem.mean_smoothness()
        return xp.where(result > 0, result, 1)


def innermost(method: Method) -> Method:
    """The method that a wrapper, such as Catalyst, takes its steps with."""
    return getattr(method, "inner", method)


def batch_size_of(method: Method) -> int | None:
    """That of the stochastic method in it, if there is one."""
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, StochasticMethod))
    return max((part.batch_size for part in parts if isinstance(part, StochasticMethod)), default=None)


def is_positive(weight: Scalar) -> bool:
    """Whether a penalty's weight is known to be positive. A traced one is not."""
    return not checks.is_traced(weight) and bool(weight > 0)


def remedy(problem: Problem) -> str:
    """The name of a method that can solve the problem."""
    if problem.is_smooth:
        return "saga"
    if problem.penalty is None and not is_positive(problem.l1):
        return "point_saga"
    if problem.penalty is None and not getattr(problem, "intercept", False):
        return "sdca" if is_positive(problem.l2) else "catalyst(sdca())"
    return "sgd"


def require_smooth(method: Method, problem: Problem) -> None:
    if not problem.is_smooth:
        raise ValueError(
            f"{method.name} needs a smooth loss, and this one is not (as hinge is not). Use {remedy(problem)}."
        )


def require_fixed_sampler(method: StochasticMethod) -> None:
    if method.sampler.adaptive:
        raise ValueError(
            f"{method.name}'s theory does not allow a sampler that learns. Use a fixed one, or sgd, svrg or saga."
        )


def require_l2_only(method: Method, problem: Problem) -> None:
    if is_positive(problem.l1) or problem.penalty is not None:
        what = "an L1 penalty" if problem.penalty is None else f"the penalty {type(problem.penalty).__name__}"
        raise ValueError(f"{method.name} cannot handle {what}, only L2. Use {remedy(problem)}.")


def require_l2(method: Method, problem: Problem, without: str) -> None:
    """For methods that divide by the strong convexity, which an unpenalised intercept does not share."""
    if getattr(problem, "intercept", False):
        raise ValueError(
            f"{method.name} cannot fit an unpenalised intercept. Use {remedy(problem)}, or add a column of ones."
        )
    weights = problem.l2, *(problem.shares.l2 or ())
    if not checks.is_traced(weights) and min(weights) == 0:
        raise ValueError(f"{method.name} needs l2 > 0. Without it, use {without}.")


def fields_of(state: StochasticState) -> tuple[PyTree, Clock, Any, Array]:
    return state.params, state.clock, state.sampler, state.default_step_size
