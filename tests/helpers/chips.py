"""A CPU that acts as an accelerator would: it rounds products, and counts the turns for which a GPU would wait."""

import contextlib
from collections import Counter
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax._src.interpreters import mlir

from vrjax.backends.runtime import cache
from vrjax.core import platform


def _forget_programs():
    cache.program.cache_clear()
    jax.clear_caches()


@contextlib.contextmanager
def _lowered(primitive, function):
    """The operation is compiled as `function(original, *inputs, **params)`, whose `original` is the real one."""
    twin = jax.extend.core.Primitive(primitive.name)
    twin.multiple_results, twin.abstract_eval = primitive.multiple_results, primitive.abstract_eval
    tables = mlir._platform_specific_lowerings["cpu"]
    real = tables.get(primitive) or mlir._lowerings[primitive]
    with mock.patch.dict(tables, {twin: real}):
        rule = mlir.lower_fun(lambda *x, **params: function(twin.bind, *x, **params), primitive.multiple_results)
        mlir.register_lowering(primitive, rule, platform="cpu")
        _forget_programs()
        try:
            yield
        finally:
            _forget_programs()


def rounded_products(bits):
    """As a GPU (10 bits) or a TPU (7) rounds the operands of a float32 product that asks for no more."""

    def product(original, *operands, **params):
        if params["precision"] is None:
            operands = [lax.reduce_precision(x, 8, bits) if x.dtype == np.float32 else x for x in operands]
        return original(*operands, **params)

    return _lowered(lax.dot_general_p, product)


@contextlib.contextmanager
def counted_turns():
    """Of loops whose length is not known when they are traced. The defaults are those of an accelerator."""
    turns = Counter()

    def loop(original, *inputs, body_jaxpr, **params):
        def body(*own):
            if not (name := body_jaxpr.jaxpr.debug_info.func_src_info).startswith("body_fun"):  # as `scan` is lowered
                jax.debug.callback(lambda: turns.update([name]))
            return jax.core.eval_jaxpr(body_jaxpr.jaxpr, body_jaxpr.consts, *own)

        return original(*inputs, body_jaxpr=jax.make_jaxpr(body)(*body_jaxpr.in_avals), **params)

    with mock.patch.object(platform, "is_accelerator", return_value=True), _lowered(lax.while_p, loop):
        yield turns
