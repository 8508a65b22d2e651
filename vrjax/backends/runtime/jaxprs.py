"""What it takes to read and replay a traced program, so that a change in JAX is met here."""

import itertools
from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params, primitives
from jax.interpreters.partial_eval import dce_jaxpr

Atom = Var | Literal

_ARITHMETIC = {x for space in (jax.lax, jax.lax.linalg) for name, x in vars(space).items() if name.endswith("_p")}
_KNOWN = _ARITHMETIC | {primitives.jit_p, primitives.remat_p, primitives.custom_jvp_call_p}
_OTHERS = {"add_any", "copy", "name", "one_minus_square", "pvary", "reshard", "sharding_constraint", "stop_gradient"}


def evaluate(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    """Its outputs for these operands, under the settings that it was traced with."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return outputs if equation.primitive.multiple_results else [outputs]


def count_uses(jaxpr: Jaxpr) -> Counter[Var]:
    """Of each variable, as an operand or as an output."""
    atoms = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    return Counter(atom for atom in atoms if isinstance(atom, Var))


def needs_inputs(jaxpr: Jaxpr) -> list[bool]:
    """Whether each input has a part in the outputs. One that is only handed to a jitted function has none."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def has_linear_pullback(equation: JaxprEqn) -> bool:
    """Whether its own backward pass is known to be linear, as a rule that clips a cotangent is not.

    JAX changes the operation that holds such a rule, so only those that are known to hold none pass.
    """

    def has_floats(atoms: list) -> bool:
        return any(jnp.issubdtype(getattr(atom.aval, "dtype", float), jnp.inexact) for atom in atoms)

    is_known = equation.primitive in _KNOWN or equation.primitive.name in _OTHERS
    return is_known or not (has_floats(equation.invars) and has_floats(equation.outvars))


__all__ = [
    "Atom",
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Var",
    "count_uses",
    "evaluate",
    "has_linear_pullback",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "needs_inputs",
    "primitives",
]
