"""Small networks in plain JAX, and the loops that train them with Adam."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import vrjax as vr


class Network(NamedTuple):
    shapes: Any  # of the params
    logits: Callable[[Any, Array], Array]  # of a batch
    is_quicker_in_a_scan: bool = True  # XLA's convolutions are far slower inside a loop on a CPU

    def start(self, seed: int) -> Any:
        rng = np.random.default_rng(seed)

        def drawn(shape: tuple[int, ...]) -> np.ndarray:
            return rng.normal(0, (len(shape) > 1) * (2 / np.prod(shape[:-1])) ** 0.5, shape).astype(np.float32)

        return jax.device_put(jax.tree.map(drawn, self.shapes, is_leaf=lambda node: isinstance(node, tuple)))

    def losses(self, params: Any, batch: Any) -> tuple[Array, Array]:
        """With the norm of each loss's gradient in the logits."""
        logits, size = self.logits(params, batch[0]), len(batch[0])
        errors = jax.nn.softmax(logits) - jax.nn.one_hot(batch[1], logits.shape[-1])
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return losses.reshape(size, -1).mean(axis=1), jnp.linalg.norm(errors.reshape(size, -1), axis=1)


def _dense(layer: Any, x: Array) -> Array:
    return x @ layer[0] + jnp.expand_dims(layer[1], range(x.ndim - 1))


def mlp(*widths: int) -> Network:
    def logits(params: Any, x: Array) -> Array:
        for layer in params[:-1]:
            x = jax.nn.relu(_dense(layer, x))
        return _dense(params[-1], x)

    return Network([[shape, shape[1:]] for shape in itertools.pairwise(widths)], logits)


def cnn(first: int, second: int, hidden: int, classes: int) -> Network:
    """Two 3 x 3 convolutions of stride 2 on 28 x 28 images, and two dense layers."""
    head = mlp(7 * 7 * second, hidden, classes)

    def logits(params: Any, x: Array) -> Array:
        x = x.reshape(-1, 28, 28, 1)
        for kernel, bias in params[0]:
            x = lax.conv_general_dilated(x, kernel, (2, 2), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))
            x = jax.nn.relu(x + bias[None, None, None])
        return head.logits(params[1], x.reshape(len(x), -1))

    return Network([[[(3, 3, 1, first), (first,)], [(3, 3, first, second), (second,)]], head.shapes], logits, False)


def transformer(words: int, length: int, width: int, depth: int) -> Network:
    """A causal language model with 4 heads, whose embeddings are tied to its output."""
    block = [[(a * width, b * width), (b * width,)] for a, b in ((1, 3), (1, 1), (1, 4), (4, 1))] + [(width,)] * 2

    def logits(params: Any, tokens: Array) -> Array:
        h = params["words"][tokens] + params["places"][None]
        for attend, mix, up, down, *scales in params["blocks"]:
            heads = _dense(attend, jax.nn.standardize(h) * (1 + scales[0][None, None])).reshape(*tokens.shape, 12, -1)
            h += _dense(mix, jax.nn.dot_product_attention(*jnp.split(heads, 3, 2), is_causal=True).reshape(h.shape))
            h += _dense(down, jax.nn.gelu(_dense(up, jax.nn.standardize(h) * (1 + scales[1][None, None]))))
        return jax.nn.standardize(h) @ params["words"].T

    return Network({"words": (words, width), "places": (length, width), "blocks": [block] * depth}, logits)


class Loop(NamedTuple):
    """With no sampler it is plain Adam on reshuffled data, and uses nothing of vrjax."""

    sampler: vr.samplers.Sampler | None = None
    has_exact_norms: bool = False

    def optimiser(self, n: int, batch_size: int, seed: int = 0) -> Any:
        if self.sampler is None:
            return optax.scale_by_adam()
        sampling = vr.optax.importance_sampling(self.sampler, n, batch_size, jax.random.key(seed))
        return optax.chain(sampling, optax.scale_by_adam())

    def step(self, network: Network, run: Any, examples: Any, indices: Array, rate: Array) -> Any:
        """`run` is the params and the optimiser's state. Only plain Adam reads `indices`."""
        (params, state), optimiser = run, self.optimiser(len(examples[0]), len(indices))
        if self.sampler is None:
            batch = [part[indices] for part in examples]
            grads = jax.grad(lambda params: network.losses(params, batch)[0].mean())(params)
            updates, state = optimiser.update(grads, state)
        else:
            draw, score = vr.optax.draw(state), None if self.has_exact_norms else lambda errors: errors
            batch, options = [part[draw.indices] for part in examples], {"batched": True, "has_aux": True}
            grads, feedback = vr.optax.weighted_grad(network.losses, params, batch, draw, score=score, **options)
            updates, state = optimiser.update(grads, state, feedback=feedback)
        return jax.tree.map(lambda param, update: param - rate * update, params, updates), state

    def trainer(self, network: Network) -> Callable[[Any, Any, Any, Any], Any]:
        """From a run, the examples, and some steps' batches and rates, to the run after them. It donates the run."""
        step = jax.jit(partial(self.step, network), donate_argnums=0)

        def one_by_one(run: Any, examples: Any, batches: Any, rates: Any) -> Any:
            for own in zip(batches, rates, strict=True):
                run = step(run, examples, *own)
            return run

        def scanned(run: Any, examples: Any, *each: Any) -> Any:
            return lax.scan(lambda run, own: (step(run, examples, *own), None), run, each)[0]

        return jax.jit(scanned, donate_argnums=0) if network.is_quicker_in_a_scan else one_by_one
