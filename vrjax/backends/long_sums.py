"""Computes the like terms of a long sum together, as `vmap` would.

A loss such as `sum(params[name] * row[name] for name in columns)` is traced term by term, and XLA would compile a
kernel for each term's derivative. Terms are alike if the same operations make them, from any entries of the params or
the data. Only neighbours are taken together, so that brackets and the order of the additions are kept.
"""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime.fingerprint import operations
from vrjax.backends.runtime.jaxprs import Atom, Jaxpr, JaxprEqn, Var, count_uses, evaluate, jaxprs_in_params
from vrjax.core.trees import PyTree

Operand = Var | np.ndarray
Value = Callable[[], PyTree]  # to be called once the variables that it reads are known
Join = Callable[[Array, Array], Array]  # adds or subtracts

_FEWEST_TERMS = 16
_MOST_ENTRIES = 256  # of a value that may differ between terms, since such values are copied into one array
_MOST_STEPS, _MOST_USES = 256, 4  # of a value that is computed again for each term that uses it
# Branches and loops are left out, since under `vmap` each term would take all the others' paths as well.
_MAPPED = frozenset(
    """abs add and atan2 broadcast_in_dim clamp concatenate convert_element_type cos custom_jvp_call div dot_general
    dynamic_slice eq erf exp expm1 gather ge gt integer_pow is_finite jit le lgamma log log1p logistic lt max min mul ne
    neg not or pow reduce_max reduce_min reduce_sum reshape rsqrt select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh transpose""".split()  # noqa: SIM905
)


def has_any(jaxpr: Jaxpr) -> bool:
    return bool(_long_sums(jaxpr))


def vectorised(function: Callable[..., Array], point: Array, *others: PyTree) -> Array:
    """`function(point, *others)`, to be differentiated with respect to the point alone."""
    traced, inputs = jax.make_jaxpr(function)(point, *others), (point, others)
    jaxpr, sums = traced.jaxpr, _long_sums(traced.jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *jax.tree.leaves(inputs)], strict=True))
    plan, schedule = _Plan(jaxpr, sums, known), []
    output = plan.one(_operand(jaxpr.outvars[0]))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not plan.needed.isdisjoint(equation.outvars):
            terms = sums.get(equation.outvars[0]) if equation.outvars else None
            schedule.append((equation.outvars, plan.total(terms) if terms else plan.as_written(equation)))
    for variables, values in reversed(schedule):
        known.update(zip(variables, values(), strict=True))
    return output()


class _Term(NamedTuple):
    is_added: bool
    operand: Operand


def _long_sums(jaxpr: Jaxpr) -> dict[Var, list[_Term]]:
    """The terms of each running total whose earlier values have no other use, in the order that they are added."""
    uses, totals = count_uses(jaxpr), dict[Var, list[_Term]]()

    def so_far(operand: Operand) -> list[_Term]:
        alone = [_Term(True, operand)]
        return totals.get(operand, alone) if isinstance(operand, Var) and uses[operand] == 1 else alone

    for equation in jaxpr.eqns:
        name, outputs = equation.primitive.name, equation.outvars
        if name in ("add", "sub") and jnp.issubdtype(_like(outputs[0]).dtype, jnp.floating):
            total, term = map(_operand, equation.invars)
            if name == "add" and len(so_far(term)) > len(so_far(total)):
                total, term = term, total
            if len(terms := so_far(total)) > 1:
                assert isinstance(total, Var)
                del totals[total]
            terms.append(_Term(name == "add", term))
            totals[outputs[0]] = terms
    return {variable: terms for variable, terms in totals.items() if len(terms) >= _FEWEST_TERMS}


class _Step(NamedTuple):
    """How a value is made."""

    function: Callable[..., Sequence[Array]]
    operands: list[Operand]
    name: str
    options: Hashable  # with the name, they tell functions apart


def _steps(equation: JaxprEqn) -> Iterator[tuple[Var, _Step]]:
    """A slice's start becomes an operand, so that slices from different places are alike."""
    name, options, outputs = equation.primitive.name, equation.params, equation.outvars
    operands, inner = list(map(_operand, equation.invars)), jaxprs_in_params(options)
    if {name, *(own.primitive.name for jaxpr in inner for own in operations(jaxpr))} - _MAPPED:
        return
    if name == "split":
        ends = np.cumsum([0, *options["sizes"][:-1]])
        starts = np.outer(ends, np.arange(_like(outputs[0]).ndim) == options["axis"])
    elif name == "slice" and options["strides"] is None:
        starts = np.array([options["start_indices"]])
    else:
        if len(outputs) == 1:
            yield outputs[0], _Step(partial(evaluate, equation), operands, name, tuple(options.items()))
        return
    for output, start in zip(outputs, starts.astype(np.int32), strict=True):
        shape = _like(output).shape
        yield output, _Step(partial(_window, shape), [operands[0], start], "window", shape)


class _Plan:
    """Says how each value will be computed, and notes the variables that are `needed` for that."""

    def __init__(self, jaxpr: Jaxpr, sums: dict[Var, list[_Term]], known: dict[Var, Array]) -> None:
        self.known, self.needed = known, set[Var]()
        self.steps: dict[Var, _Step] = {}
        self.forms: dict[Var, int] = {}
        # The point is kept apart from them, or they would get a zero tangent, which `sqrt` at 0 turns into NaN.
        self.constants = {*jaxpr.constvars, *jaxpr.invars[1:]}
        numbers, lengths, uses = dict[Hashable, int](), Counter[Var](), count_uses(jaxpr)
        for variable, step in itertools.chain(*map(_steps, jaxpr.eqns)):
            length = 1 + sum(lengths[x] for x in step.operands if isinstance(x, Var))
            if _is_small(variable) and length <= _MOST_STEPS and uses[variable] <= _MOST_USES and variable not in sums:
                form = step.name, step.options, *map(self.form, step.operands)
                self.steps[variable], lengths[variable] = step, length
                self.forms[variable] = numbers.setdefault(form, len(numbers))

    def form(self, operand: Operand) -> Hashable:
        """Equal for values that can be computed together. Some must be the very same for all the terms."""
        if isinstance(operand, Var) and operand not in self.constants:
            return self.forms.get(operand, operand)
        return (_like(operand).shape, _like(operand).dtype) if _is_small(operand) else ("shared", id(operand))

    def one(self, operand: Operand) -> Value:
        if not isinstance(operand, Var):
            return lambda: operand
        self.needed.add(operand)
        return lambda: self.known[operand]

    def as_written(self, equation: JaxprEqn) -> Value:
        operands = [self.one(_operand(atom)) for atom in equation.invars]
        return lambda: evaluate(equation, *(operand() for operand in operands))

    def total(self, terms: list[_Term]) -> Value:
        parts = list[Callable[[Array], Array]]()
        for (is_added, _), run in itertools.groupby(terms, lambda term: (term.is_added, self.form(term.operand))):
            group, join = [term.operand for term in run], operator.add if is_added else operator.sub
            if len(steps := self.steps_of(group)) >= _FEWEST_TERMS:
                parts.append(partial(_with_run, join, self.factors(group, steps)))
            else:
                parts += [partial(_with_term, join, self.one(operand)) for operand in group]
        zero = np.zeros((), _like(terms[0].operand).dtype)
        return lambda: [reduce(lambda total, add_to: add_to(total), parts, jnp.asarray(zero))]

    def steps_of(self, group: Sequence[Operand]) -> list[_Step]:
        """Of values of one form, all have one or none has."""
        return [self.steps[x] for x in group if isinstance(x, Var) and x in self.steps]

    def factors(self, group: Sequence[Operand], steps: list[_Step]) -> list[Value]:
        """The stacked terms; or if each is a product of two numbers, its two factors."""
        scalar = (), _like(group[0]).dtype
        if steps[0].name != "mul" or any((x.shape, x.dtype) != scalar for x in map(_like, steps[0].operands)):
            return [self.stacked(group)]
        return list(map(self.stacked, zip(*(step.operands for step in steps), strict=True)))

    def stacked(self, group: Sequence[Operand]) -> Value:
        """Values of one form, along a new first axis."""
        if len(numbers := [x for x in group if isinstance(x, np.ndarray)]) == len(group):
            return partial(np.stack, numbers)
        if not (steps := self.steps_of(group)):
            values = list(map(self.one, group))
            return lambda: jnp.stack([value() for value in values])
        columns = list(zip(*(step.operands for step in steps), strict=True))
        axes = [None if _are_same(column) else 0 for column in columns]
        operands = [self.one(x[0]) if axis is None else self.stacked(x) for x, axis in zip(columns, axes, strict=True)]
        mapped = jax.vmap(steps[0].function, axes, axis_size=len(group))
        return lambda: mapped(*(operand() for operand in operands))[0]


def _with_term(join: Join, term: Value, total: Array) -> Array:
    return join(total, term())


def _with_run(join: Join, factors: list[Value], total: Array) -> Array:
    """The value is added up term by term, as written: in another order, large terms that cancel would swallow the rest.

    The derivatives are those of one sum or inner product, which for many rows is a matrix's, and far quicker.
    """
    own = [factor() for factor in factors]
    quick = join(total, jnp.dot(*own, precision=lax.Precision.HIGHEST) if len(own) == 2 else jnp.sum(own[0], axis=0))
    start, own = lax.stop_gradient((jnp.broadcast_to(total, quick.shape), own))
    value = lax.scan(lambda total, term: (join(total, reduce(lax.mul, term)), None), start, own)[0]
    return _with_derivatives_of(quick, value)


@jax.custom_jvp
def _with_derivatives_of(other: Array, value: Array) -> Array:
    return value


_with_derivatives_of.defjvp(lambda primals, tangents: (_with_derivatives_of(*primals), tangents[0]))


def _window(shape: tuple[int, ...], array: Array, start: Array) -> list[Array]:
    return [lax.dynamic_slice(array, start, shape, allow_negative_indices=False)]


def _operand(atom: Atom) -> Operand:
    return atom if isinstance(atom, Var) else np.asarray(atom.val, _like(atom).dtype)


def _like(operand: Operand | Atom) -> Any:
    return getattr(operand, "aval", operand)


def _is_small(operand: Operand) -> bool:
    return isinstance(_like(operand).dtype, np.dtype) and _like(operand).size <= _MOST_ENTRIES


def _are_same(column: Sequence[Operand]) -> bool:
    return len({x if isinstance(x, Var) else x.tobytes() for x in column}) == 1
