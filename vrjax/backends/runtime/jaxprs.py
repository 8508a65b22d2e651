"""What `norms` needs to read and replay a traced program, so that a change in JAX is met here."""

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params, primitives

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Var", "jaxpr_as_fun", "jaxprs_in_params", "primitives"]
