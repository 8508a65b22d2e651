"""Keeps the time to compile a loss in proportion to its length.

XLA's CPU compiler does not store a small array, but computes it again wherever it is used. With a term for each of 100
leaves, each leaf's derivative would get its own copy of the whole sum. It cannot do so across a branch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from vrjax.backends.runtime.jaxprs import JaxprEqn, count_uses

_MOST_USES = 16


def fenced(function: Callable[..., Array], point: Array, *others: Any) -> Array:
    """`function(point, *others)`, with each much-used value behind a branch that is taken unless the point is NaN."""
    traced = jax.make_jaxpr(function)(point, *others)
    jaxpr, is_nan = traced.jaxpr, jnp.isnan(jnp.sum(point[:1])).astype(jnp.int32)
    uses = count_uses(jaxpr)
    branch, equations = core.Var(jax.typeof(is_nan)), []
    for equation in jaxpr.eqns:
        shared = [x for x in equation.outvars if uses[x] > _MOST_USES and jnp.issubdtype(x.aval.dtype, jnp.floating)]
        before = {variable: core.Var(variable.aval) for variable in shared}
        equations.append(equation.replace(outvars=[before.get(x, x) for x in equation.outvars]) if before else equation)
        equations += [_branch(x.aval).replace(invars=[branch, before[x]], outvars=[x]) for x in shared]
    jaxpr = jaxpr.replace(constvars=[], invars=[branch, *jaxpr.constvars, *jaxpr.invars], eqns=equations)
    return jax.core.eval_jaxpr(jaxpr, [], is_nan, *traced.consts, *jax.tree.leaves((point, others)))[0]


def _branch(aval: Any) -> JaxprEqn:
    def choose(index: Array, value: Array) -> Array:
        return lax.switch(index, [lambda x: x, lambda x: jnp.full_like(x, jnp.nan)], value)

    like = jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
    return jax.make_jaxpr(choose)(jax.ShapeDtypeStruct((), jnp.int32), like).jaxpr.eqns[-1]
