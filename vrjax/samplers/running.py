"""Running totals."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime.cpu_programs import by_platform


def running(join: Callable[[Array, Array], Array], values: Array, neutral: int) -> Array:
    """A cumulative sum or minimum of integers. The TPU compiler takes many seconds over one long `cumsum`."""

    def doubling() -> Array:
        def widen(level: Array, totals: Array) -> Array:
            earlier = jnp.concatenate([jnp.full_like(totals, neutral), totals])
            return join(totals, lax.dynamic_slice_in_dim(earlier, len(totals) - (1 << level), len(totals)))

        return lax.fori_loop(jnp.int32(0), (len(values) - 1).bit_length(), widen, values)

    return by_platform(tpu=doubling, default=lambda: (lax.cumsum if join is lax.add else lax.cummin)(values))
