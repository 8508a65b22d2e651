"""The functions that the built-in losses are made of. On the host (see `arrays`) they take all the rows at once."""

from collections.abc import Callable

import jax
import numpy as np
from jax.scipy import special

from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree


def _either(in_jax: Callable[..., PyTree], in_numpy: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda *inputs, **options: (in_numpy if is_on_host() else in_jax)(*inputs, **options)


def _softmax(z: np.ndarray) -> np.ndarray:
    shares = np.exp(z - z.max(axis=-1, keepdims=True))
    return shares / shares.sum(axis=-1, keepdims=True)


def _logsumexp(z: np.ndarray) -> np.ndarray:
    largest = z.max(axis=-1)
    return largest + np.log(np.exp(z - largest[..., None]).sum(axis=-1))


sigmoid = _either(jax.nn.sigmoid, lambda z: 1 / (1 + np.exp(-z)))
softplus = _either(jax.nn.softplus, lambda z: np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z))))
softmax = _either(jax.nn.softmax, _softmax)
logsumexp = _either(jax.nn.logsumexp, _logsumexp)
xlogy = _either(special.xlogy, lambda x, y: x * np.log(np.where(x == 0, 1, y)))
xlog1py = _either(special.xlog1py, lambda x, y: x * np.log1p(np.where(x == 0, 0, y)))
one_hot = _either(jax.nn.one_hot, lambda y, count, dtype: (y[..., None] == np.arange(count)).astype(dtype))
entry = _either(lambda z, y: z[y], lambda z, y: np.take_along_axis(z, y[..., None], axis=-1)[..., 0])
