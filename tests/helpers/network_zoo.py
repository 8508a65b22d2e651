"""An MLP, a CNN and a transformer with tied embeddings, each in plain JAX, Equinox, Linen and NNX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

B, WORDS, LENGTH, WIDTH = 8, 11, 5, 12
rng = np.random.default_rng(0)
INPUTS = {
    "mlp": rng.normal(size=(B, 7)),
    "cnn": rng.normal(size=(B, 6, 6, 2)),
    "transformer": rng.integers(WORDS, size=(B, LENGTH)),
}
LABELS = rng.integers(3, size=B)
KEYS = jax.random.split(jax.random.key(0), 4)


def plain(kind):
    """Like the others, it gives the params, and the logits of a batch."""
    from experiments.benchmarks import networks

    if kind == "transformer":
        network = networks.transformer(WORDS, LENGTH, WIDTH, 1)
        return network.start(0), network.logits
    if kind == "mlp":
        return networks.mlp(7, 9, 3).start(0), networks.mlp(7, 9, 3).logits
    network = networks.cnn(2, 3, 4, 3)
    return network.start(0), lambda params, x: network.logits(params, jnp.tile(x[..., 0], (1, 5, 5))[:, :28, :28])


def equinox(kind):
    if kind == "mlp":
        return eqx.nn.MLP(7, 3, 9, 2, key=KEYS[0]), lambda model, x: jax.vmap(model)(x)
    if kind == "cnn":
        layers = (
            eqx.nn.Conv2d(2, 4, 3, padding=1, key=KEYS[0]),
            eqx.nn.GroupNorm(2, 4),
            eqx.nn.Linear(36, 3, key=KEYS[1]),
        )

        def of_image(layers, x):
            return layers[2](eqx.nn.MaxPool2d(2, 2)(jax.nn.relu(layers[1](layers[0](x.T)))).ravel())

        return layers, lambda layers, x: jax.vmap(of_image, (None, 0))(layers, x)
    blocks = eqx.filter_vmap(lambda key: (eqx.nn.MultiheadAttention(2, WIDTH, key=key), eqx.nn.LayerNorm(WIDTH)))(
        KEYS[:2]
    )

    def of_text(model, tokens):
        arrays, others = eqx.partition(model[1], eqx.is_array)

        @eqx.filter_checkpoint
        def block(h, arrays):
            attention, norm = eqx.combine(arrays, others)
            return h + attention(*[jax.vmap(norm)(h)] * 3), None

        return lax.scan(block, jax.vmap(model[0])(tokens), arrays)[0] @ model[0].weight.T

    model = eqx.nn.Embedding(WORDS, WIDTH, key=KEYS[2]), blocks
    return model, lambda model, x: jax.vmap(of_text, (None, 0))(model, x)


def linen(kind):
    from flax import linen as nn

    class Block(nn.Module):
        @nn.compact
        def __call__(self, h, _):
            h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h), mask=nn.make_causal_mask(h[..., 0]))
            return h + nn.Dense(WIDTH)(nn.gelu(nn.Dense(30)(nn.RMSNorm()(h)))), None

    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            if kind == "transformer":
                embed, stacked = (
                    nn.Embed(WORDS, WIDTH),
                    {"variable_axes": {"params": 0}, "split_rngs": {"params": True}},
                )
                return embed.attend(nn.scan(nn.remat(Block), length=2, **stacked)()(embed(x), None)[0])
            if kind == "cnn":
                x = nn.avg_pool(nn.GroupNorm(2)(nn.relu(nn.Conv(4, (3, 3))(x))), (2, 2), (2, 2))
                x = nn.ConvTranspose(3, (2, 2), (2, 2))(x).reshape(len(x), -1)
            return nn.Dense(3)(nn.relu(nn.Dense(9)(x)))

    return jax.jit(Model().init)(KEYS[0], INPUTS[kind]), Model().apply


def nnx(kind):
    from flax import nnx

    rngs = nnx.Rngs(0)
    if kind == "mlp":
        return nnx.Sequential(
            nnx.Linear(7, 9, rngs=rngs), nnx.relu, nnx.Linear(9, 3, rngs=rngs)
        ), lambda model, x: model(x)
    if kind == "cnn":
        layers = nnx.List([nnx.Conv(2, 4, (3, 3), 2, rngs=rngs), nnx.Linear(4, 3, rngs=rngs)])
        return layers, lambda layers, x: layers[1](nnx.silu(layers[0](x)).mean(axis=(1, 2)))

    def logits(model, tokens):
        block = nnx.remat(lambda h, attention: h + attention(h))
        return model[0].attend(nnx.scan(block, in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)(model[0](tokens), model[1]))

    blocks = nnx.vmap(lambda key: nnx.MultiHeadAttention(2, WIDTH, decode=False, rngs=nnx.Rngs(key), keep_rngs=False))
    return nnx.List([nnx.Embed(WORDS, WIDTH, dtype=float, rngs=rngs), blocks(KEYS[:2])]), logits


def case(library, kind, dtype):
    """The params, the loss of a batch, and the batch."""
    model, logits = globals()[library](kind)
    model, x = jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, (model, INPUTS[kind]))

    def losses(model, batch):
        found = optax.softmax_cross_entropy_with_integer_labels(logits(model, batch[0]), batch[1])
        return found.reshape(len(found), -1).mean(axis=1)

    return model, losses, (x, np.roll(x, 1, axis=1) if kind == "transformer" else LABELS)
