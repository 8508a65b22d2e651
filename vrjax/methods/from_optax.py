"""Any optax optimiser as a method."""

import contextlib
import dataclasses
import inspect
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from vrjax.core import checks, trees
from vrjax.core.schedule import Schedule, Setting, number_or_schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Estimator
from vrjax.gradients.plain import Plain
from vrjax.methods.parts import contrib
from vrjax.methods.parts.base import Info, Traits
from vrjax.methods.parts.epochs import UpdateRule
from vrjax.methods.parts.stochastic import ProblemSetup, StochasticState, as_sampler
from vrjax.methods.parts.training import Training
from vrjax.problems.base import Problem
from vrjax.problems.penalties import in_shares, is_box
from vrjax.problems.training import TrainLoss, state_of
from vrjax.samplers import Sampler


class Constants(dict[str, Any]):
    """Keywords that are part of the compiled program."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    def __eq__(self, other: PyTree) -> bool:
        return trees.are_equal(dict(self), dict(other))


def _traced_setting(name: str, value: object) -> dataclasses.Field:
    return dataclasses.field(metadata={"converter": partial(_as_number, name)})


def _constant_setting(name: str, value: object) -> dataclasses.Field:
    def convert(new: PyTree) -> PyTree:
        is_whole = not isinstance(value, float) and isinstance(new, float) and new.is_integer()
        return int(new) if is_whole else float(new) if isinstance(value, float) and type(new) is int else new

    return dataclasses.field(metadata={"converter": convert, "static": True})


class OptaxState(StochasticState):
    opt_state: PyTree


class EstimatorOptaxState(OptaxState):
    estimator: PyTree
    steps_left: Array | None


class TrainingState(OptaxState):
    model_state: list[Array]


class FromOptax(UpdateRule[OptaxState]):
    has_even_steps = True

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    numbers: dict[str, Setting] = eqx.field(metadata={"each": _traced_setting})
    constants: Constants = eqx.field(static=True, metadata={"each": _constant_setting})

    # Its updates are taken as they are.
    step_size: float = eqx.field(static=True, default=1.0, kw_only=True, metadata={"is_fixed": True})

    @property
    def name(self) -> str:
        name = getattr(getattr(self.optimiser, "func", self.optimiser), "__name__", "optax")
        return self.named(name if name.isidentifier() else "optax")

    @property
    def traits(self) -> Traits:
        return super().traits._replace(hides_settings=True)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.penalty is not None and not is_box(problem.penalty):
            raise ValueError(
                f"{self.name} has no step size for the prox of {type(problem.penalty).__name__}. Use sgd or svrg."
            )

    def with_fields_for(self, names: Iterable[str]) -> "FromOptax":
        given, wanted = {**self.numbers, **self.constants}, {str(name).rpartition(".")[2] for name in names}
        defaults = {} if isinstance(self.optimiser, optax.GradientTransformation) else _defaults(self.optimiser)
        added = {name: defaults[name] for name in (wanted & defaults.keys()) - {*given, "batch_size"}}
        if not (added := {name: value for name, value in added.items() if isinstance(value, int | float | str | None)}):
            return self
        numbers, constants = _by_kind(self.optimiser, self.batch_size, given | added)
        return replace(self, numbers=numbers, constants=constants)

    def solution(self, problem: Problem, state: OptaxState) -> PyTree:
        """A schedule-free optimiser takes its gradients at one point, and is evaluated at another."""

        if not (found := trees.find(state.opt_state, optax.contrib.ScheduleFreeState)):
            return state.params
        if len(found) > 1 or not trees.have_same_shapes(found[0].z, state.params):
            raise ValueError(
                "A schedule-free optimiser must cover all the params, so that its evaluation point can be found."
            )
        point = trees.cast_like(optax.contrib.schedule_free_eval_params(found[0], state.params), state.params)
        return problem.inside(problem.without_fixed(point))

    def transformation(self, dtype: DTypeLike) -> optax.GradientTransformationExtraArgs:
        if isinstance(self.optimiser, optax.GradientTransformation):
            return optax.with_extra_args_support(self.optimiser)
        numbers = {
            name: value.function if isinstance(value, Schedule) else jnp.asarray(value, dtype)
            for name, value in self.numbers.items()
        }
        size = {"batch_size": self.batch_size} if "batch_size" in _defaults(self.optimiser) else {}
        built = self.optimiser(**numbers, **self.constants, **size)
        built = built.gradient_transformation() if isinstance(built, optax.MultiSteps) else built
        if not isinstance(built, optax.GradientTransformation):
            raise TypeError(f"{self.name}(...) must return an optax optimiser, but returns {type(built).__name__}.")
        return optax.with_extra_args_support(built)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> OptaxState:
        setup = self.start(problem, key, params)
        opt_state = self.transformation(problem.dtype).init(setup.start.params)
        contrib.check(opt_state)
        state = self.around(setup, opt_state)
        # Some optimisers change their state's dtypes in the first update, which a compiled loop does not allow.
        after = jax.eval_shape(lambda state: self.step_within_epoch(problem, state)[0].opt_state, state)
        return replace(
            state, opt_state=jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state.opt_state, after)
        )

    def around(self, setup: ProblemSetup, opt_state: PyTree) -> OptaxState:
        return self.first_state(setup, OptaxState, EstimatorOptaxState, opt_state=opt_state)

    def step_within_epoch(self, problem: Problem, state: OptaxState) -> tuple[OptaxState, Info]:
        found, state = self.estimated(problem, state)
        gradient, batch = found.gradient, found.batch
        signs = in_shares(problem.shares.l1, jax.tree.map(jnp.sign, problem.penalised(state.params)))
        slope = trees.add_scaled(problem.smooth_slope(state.params, gradient), problem.penalty_weights[0], signs)
        gradient = problem.with_penalised(gradient, slope)

        def value_fn(params: PyTree) -> Array:
            return jnp.sum(batch.weights * batch.terms.values(params)) + problem.penalty_value(params)

        extras = contrib.extra_arguments(state.opt_state, value_fn, value_fn(state.params), gradient)
        updates, opt_state = self.transformation(problem.dtype).update(
            gradient, state.opt_state, state.params, **extras
        )
        params = problem.without_fixed(optax.apply_updates(state.params, updates))
        if problem.penalty is not None:
            inside = problem.penalty.prox(problem.penalised(params), jnp.ones((), problem.dtype))
            params = jax.tree.map(lambda x, like: x.astype(like.dtype), problem.with_penalised(params, inside), params)
        rate = value_at(self.numbers.get("learning_rate", 1), state.clock.count, problem.dtype)
        return self.stepped(state, found, rate, params=params, opt_state=opt_state)


class TrainingByOptax(FromOptax, Training[OptaxState]):
    def around(self, setup: ProblemSetup, opt_state: PyTree) -> OptaxState:
        assert setup.problem.untrained is not None
        return setup.state(TrainingState, opt_state=opt_state, model_state=state_of(setup.problem.untrained))


def from_optax(
    optimiser: Callable[..., optax.GradientTransformation] | optax.GradientTransformation,
    *,
    sampler: Sampler | None = None,
    batch_size: int = 32,
    gradient: Estimator | None = None,
    train_loss: Callable[[PyTree, PyTree, Array], tuple[Array, PyTree]] | None = None,
    **keywords: PyTree,
) -> FromOptax:
    """An optax optimiser as a method, so that you can compare Adam with SVRG in `solve`, `sweep` and the plots:

        x <- x + optimiser.update(mean over the batch of grad f_i(x) / (n p_i) + l2 x + l1 sign(x))

    A box is kept by projection. A line search gets the batch's objective, and its trials are not counted in `passes`.
    For a schedule-free optimiser, the result is at the point that optax says to evaluate.

    Args:
        optimiser: A function that builds an optimiser, such as `optax.adam`. An optimiser that is already built works
            too, but its settings cannot be swept.
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        gradient: One of `vrjax.gradients`, whose estimate takes the batch gradient's place.
        train_loss: For a model with dropout or running statistics. `train_loss(model, batch, key)` returns one loss
            for each example, and the model with its new state. The steps use it, with a new key each. The problem's
            own loss, the metric and `result.params` see that state, which starts as that of the problem's model.
        keywords: The arguments of `optimiser`. Any numeric argument can be swept, even if it is not given here. If it
            needs a `learning_rate` and none is given, it gets 1e-3. If it takes a `batch_size`, it gets this one.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> adam = vr.from_optax(optax.adam, learning_rate=0.1, batch_size=2)
        >>> print(vr.solve(problem, adam).params.coef.round(1))
        [3.]
    """
    if not (train_loss is None or callable(train_loss)):
        raise TypeError(f"train_loss must be a function of (model, batch, key), got {type(train_loss).__name__}.")
    kind: PyTree = FromOptax if train_loss is None else partial(TrainingByOptax, train_loss=TrainLoss(train_loss))
    make = partial(kind, as_sampler(sampler), batch_size, gradient=Plain() if gradient is None else gradient)
    if isinstance(optimiser, optax.MultiSteps):
        optimiser = optimiser.gradient_transformation()
    if isinstance(optimiser, optax.GradientTransformation):
        if keywords:
            raise TypeError(
                f"This optimiser is already built, so it cannot take {', '.join(keywords)}. Pass the function, as in "
                "from_optax(optax.adam, learning_rate=1e-3)."
            )
        return make(optimiser, {}, Constants())
    if not callable(optimiser):
        raise TypeError(f"optimiser must be an optax optimiser, such as optax.adam; got {optimiser!r}.")
    signature, defaults = inspect.signature(optimiser), _defaults(optimiser)
    if defaults.get("learning_rate") is inspect.Parameter.empty:
        keywords.setdefault("learning_rate", 1e-3)
    try:
        signature.bind(**keywords, **{"batch_size": batch_size} if "batch_size" in defaults else {})
    except TypeError as error:
        raise TypeError(f"from_optax calls the optimiser with its keywords ({', '.join(defaults)}): {error}.") from None
    return make(optimiser, *_by_kind(optimiser, batch_size, keywords))


def _defaults(optimiser: Callable[..., object]) -> dict[str, object]:
    """Of its keywords. A batch size that `partial` has fixed is the user's own."""
    fixed = {"batch_size"} & getattr(optimiser, "keywords", {}).keys()
    return {name: x.default for name, x in inspect.signature(optimiser).parameters.items() if name not in fixed}


def _by_kind(
    optimiser: Callable[..., object], batch_size: int, keywords: dict[str, PyTree]
) -> tuple[dict[str, Setting], Constants]:
    """The keywords that can be traced, and the others."""
    defaults = _defaults(optimiser)
    every = keywords | ({"batch_size": batch_size} if "batch_size" in defaults else {})
    every = {name: value.function if isinstance(value, Schedule) else value for name, value in every.items()}
    traced = {
        name: _as_number(name, every[name])
        for name in keywords
        if _is_continuous(name, every[name], defaults.get(name)) and _may_be_traced(optimiser, every, name)
    }
    return traced, Constants({name: value for name, value in keywords.items() if name not in traced})


def _as_number(name: str, value: PyTree) -> Setting:
    if name == "learning_rate":
        return number_or_schedule(name, value)
    return value if checks.is_traced(value) else float(value)


def _is_continuous(name: str, value: PyTree, default: object) -> bool:
    if isinstance(value, numbers.Integral):
        return not isinstance(value, bool) and (name == "learning_rate" or isinstance(default, float))
    is_number = isinstance(value, numbers.Real) or (eqx.is_inexact_array(value) and value.ndim == 0)
    return is_number or (name == "learning_rate" and callable(value))


def _may_be_traced(
    optimiser: Callable[..., optax.GradientTransformation], keywords: dict[str, object], name: str
) -> bool:
    """Some optimisers branch on a setting in Python. Each of its values then compiles anew."""
    if callable(keywords[name]) or checks.is_traced(keywords):
        return True

    def use(value: Array) -> None:
        built, params = optimiser(**keywords | {name: value}), jnp.ones((2, 2))
        built.update(params, built.init(params), params)

    with contextlib.suppress(Exception):  # any other fault will show on the real params
        try:
            jax.eval_shape(use, 0.5)
        except jax.errors.ConcretizationTypeError:
            return False
    return True
