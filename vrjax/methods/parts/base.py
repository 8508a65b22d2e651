"""What the driver may ask of a method."""

import abc
from collections.abc import Iterable, Mapping
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray

from vrjax.core.clock import Clock
from vrjax.core.modules import snake_name
from vrjax.core.trees import PyTree
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.samplers import Draw, Sampler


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
        """The number of evaluations of single terms so far, divided by n."""
        return self.clock.passes


class Info(NamedTuple):
    """What one step did: its `step_size`, its `evaluations` of single terms, and its `draw`, if it made one."""

    step_size: Float[Array, ""]
    evaluations: Int[ArrayLike, ""]
    draw: Draw | None = None


class Traits(NamedTuple):
    """What the driver needs to know of the library's own methods. One that wraps another passes on that one's."""

    descends: bool = False  # it keeps a move only if the objective falls, and holds its curvature fixed in a derivative
    runs_on_host: bool = False  # it is written over `core.arrays`, and for a finite sum its state can be `converted`
    can_stream: bool = False  # there it needs only full passes, and a sample for the curvature
    tunes_itself: bool = False  # so its state is a good start under another penalty
    forms_hessian: bool = False
    reads_columns: bool = False  # so it needs the matrix itself, and not a view of its rows
    factorises: bool = False  # a matrix at each step
    hides_settings: bool = False  # in a closure, so that they show only in what it does
    has_own_loss: bool = False  # it trains on that, so it does not end at the problem's minimum
    has_even_steps: bool = False
    ends_epochs_early: bool = False  # any step may set `steps_left` to 0
    can_unroll: bool = True  # its steps can be differentiated
    may_creep: bool = False  # it may only seem to stand still: its step may be too short, or its gain be in the dual


ProblemT = TypeVar("ProblemT", bound=Problem)
StateT = TypeVar("StateT", bound=State)


class Method(eqx.Module, Generic[ProblemT, StateT]):
    """A pure `(init, step)` pair. A subclass needs only those two, over a subclass of `State`.

    Methods, states and samplers are Equinox modules: declare their settings as fields, as in a frozen dataclass. For a
    type checker, name the problem and the state: `class Mine(Method[Problem, MyState])`.

    Attributes:
        has_even_steps: Set it to True in your class if `step_within_epoch` always makes the same number of
            evaluations, and gives that in its `Info` as a plain integer. `solve` and `sweep` then take the steps in
            blocks of known length, which is faster, above all on a GPU. The draws of a block are made at once if the
            method has the fields `sampler` and `batch_size`, and its state the field `sampler`. If the state has a
            field `steps_left`, each step must lower it by one, and no block goes on past 0.
    """

    has_even_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: ProblemT, key: PRNGKeyArray, params: PyTree | None = None) -> StateT:
        """The state before the first step, at `params` or the problem's own starting point."""

    @abc.abstractmethod
    def step(self, problem: ProblemT, state: StateT) -> tuple[StateT, Info]:
        """One iteration. It must advance the clock by its number of evaluations, which is at least one."""

    def step_within_epoch(self, problem: ProblemT, state: StateT) -> tuple[StateT, Info]:
        """`step`, for a state whose `steps_left` is above 0. It can leave out the branch that begins an epoch."""
        return self.step(problem, state)

    def __hash__(self) -> int:
        # `jit(method.step)` hashes the method, and arrays, such as a sampler's weights, have no hash.
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *(id(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)))

    @property
    def name(self) -> str:
        """The class's name, in snake case."""
        return snake_name(self)

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if this method cannot solve the problem."""

    def solution(self, problem: ProblemT, state: StateT) -> PyTree:
        """The point that `solve` tests and returns."""
        return state.params

    def evaluated(self, problem: ProblemT, state: StateT) -> ProblemT:
        """The problem by which the solution is judged, if training has changed the state of its model."""
        return problem

    def trace_values(self, problem: ProblemT, state: StateT) -> Mapping[str, ArrayLike]:
        """Numbers of the method's own, such as a step size that it adapts. They fill `trace.recorded`."""
        return {}

    def resumed(self, problem: ProblemT, state: StateT) -> StateT:
        """A saved state, refreshed for a problem or a step size that may have changed since it was saved."""
        return state

    @property
    def traits(self) -> Traits:
        # A subclass with a `step` of its own must say again that its steps are even.
        latest = next(vars(kind) for kind in type(self).__mro__ if {"step", "has_even_steps"} & vars(kind).keys())
        is_even = latest.get("has_even_steps", False)
        return Traits(has_even_steps=is_even, may_creep=getattr(self, "step_size", None) is not None)

    def with_fields_for(self, names: Iterable[str]) -> "Method":
        """The same method, with a field for each of these settings that it had left to another library's default."""
        return self

    def least_evaluations(self, problem: Problem) -> int:
        """No step makes fewer."""
        return 1

    def assess(self, problem: ProblemT, state: StateT, baseline: Baseline) -> Assessment:
        """The stopping test of its solution. A method may hand the problem a gradient or dual variables that it has."""
        return problem.assess(self.solution(problem, state), baseline)


def innermost(method: Method) -> Method:
    """The method that a wrapper, such as Catalyst, takes its steps with."""
    return getattr(method, "inner", method)


def has_own_code(part: object) -> bool:
    """Whether a method, or a module in it, is of a class that the library does not have."""
    if not isinstance(part, eqx.Module):
        return False
    return not type(part).__module__.startswith("vrjax.") or any(map(has_own_code, vars(part).values()))


def sampler_of(method: Method) -> Sampler | None:
    return sampler if isinstance(sampler := getattr(innermost(method), "sampler", None), Sampler) else None


def batch_size_of(method: Method) -> int | None:
    return size if type(size := getattr(innermost(method), "batch_size", None)) is int and size > 0 else None
