"""What it takes to read and replay a traced program, so that a change in JAX is met here."""

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params, primitives

Atom = Var | Literal

__all__ = [
    "Atom",
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Var",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "primitives",
]
