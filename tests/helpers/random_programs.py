"""Small random losses, built from layers that use their weights in many ways."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T, D = 4, 6
# Each layer takes weights of these shapes and activations (..., T, D), and keeps the examples apart.
LAYERS = {
    "dense": ([(D, D), (D,)], lambda h, w, b: h @ w + jnp.broadcast_to(b, h.shape)),
    "transposed": ([(D, D)], lambda h, w: jnp.einsum("oi,...ti->...to", w, h)),
    "tokens": ([(T, T)], lambda h, w: jnp.einsum("st,...td->...sd", w.T, h)),
    "heads": (
        [(2, 3, 3)],
        lambda h, w: jnp.einsum("...hi,hio->...ho", h.reshape(*h.shape[:-1], 2, 3), w).reshape(h.shape),
    ),
    "flat": ([(T * D * T * D,)], lambda h, w: (h.reshape(-1, T * D) @ w.reshape(T * D, -1)).reshape(h.shape) / 3),
    "wide": ([(D, 40), (40, D)], lambda h, a, b: (jax.nn.gelu(h.reshape(-1, D) @ a) @ b).reshape(h.shape) / 4),
    "twice": ([(D, D)], lambda h, w: jnp.tanh(h @ w) @ w.T),
    "halves": ([(2, D, D)], lambda h, w: jax.nn.relu(h @ w[0]) + h @ w[1]),
    "overlap": ([(D + 1, D)], lambda h, w: h @ w[1:] * (h @ w[:-1])),
    "split": ([(D, 2 * D)], lambda h, w: sum(jnp.sin(k * h @ part) for k, part in enumerate(jnp.split(w, 2, 1), 1))),
    "scale": ([(D,)], lambda h, s: jax.nn.standardize(h) * jnp.broadcast_to(s, (1,) * (h.ndim - 1) + (D,))),
    "normed": ([(D, D), ()], lambda h, w, g: h @ (jnp.exp(g) * w / jnp.linalg.norm(w))),
    "product": ([(D, 2), (2, D)], lambda h, a, b: h + h @ (a @ b)),
    "frozen": ([(D, D)], lambda h, w: h @ lax.stop_gradient(w) @ w),
    "attention": ([(D, D)], lambda h, w: jax.nn.softmax(h @ w @ h.mT) @ h),
    "token": ([(D,)], lambda h, c: jnp.concatenate([jnp.broadcast_to(c, h[..., :1, :].shape), h[..., 1:, :]], -2)),
    "conv": ([(3, D, D)], lambda h, w: conv(h, w, padding="SAME")),
    "dilated": ([(2, 2, D)], lambda h, w: conv(h, w, padding=[(2, 0)], rhs_dilation=[2], feature_group_count=3)),
    "upsampled": ([(3, D, D)], lambda h, w: conv(h, w, 2, padding=[(1, 1)], lhs_dilation=[2])),
    "lookup": ([(5, D)], lambda h, w: h + w[jnp.argmax(h, -1) % 5]),
    "filled": ([(3, D)], lambda h, w: h + jnp.take(w, jnp.argmax(h, -1), axis=0, fill_value=0.5)),
    "clipped": ([(D, 3)], lambda h, w: h * jnp.take(w.T, jnp.argmax(h, -1), axis=0, mode="clip")),
    "stack": ([(3, D, D), (3,)], lambda h, *w: lax.scan(lambda h, w: (jnp.tanh(h @ w[0] + w[1]), None), h, w)[0]),
    "recurrent": ([(D, D), (D,)], lambda h, w, first: recurrent(h, w, first)),
    "drifting": ([(D, D)], lambda h, w: lax.fori_loop(0, 2, lambda _, c: (jnp.sin(c[0] @ c[1]), c[1] @ w), (h, w))[0]),
    "branch": ([(D, D), ()], lambda h, w, s: lax.cond(s > 0, lambda: h @ w, lambda: h * s)),
    "fourier": ([(D,)], lambda h, s: jnp.fft.fft(h).real / 3 * jnp.broadcast_to(s, h.shape)),
    "clip_backward": ([(D, D)], lambda h, w: clip_backward(h @ w)),
}
WRAPPERS = [lambda layer: layer, lambda layer: layer, jax.jit, jax.checkpoint]


def conv(h, w, stride=1, **options):
    numbers = "NWC", "WIO", "NWC"
    return lax.conv_general_dilated(h.reshape(-1, T, D), w, [stride], dimension_numbers=numbers, **options).reshape(
        h.shape
    )


def recurrent(h, w, first):
    def step(state, x):
        return (jnp.tanh(state @ w + x),) * 2

    return jnp.moveaxis(lax.scan(step, jnp.broadcast_to(first, h[..., 0, :].shape), jnp.moveaxis(h, -2, 0))[1], 0, -2)


@jax.custom_vjp
def clip_backward(x):
    return x


clip_backward.defvjp(lambda x: (x, None), lambda _, cotangent: (jnp.clip(cotangent, -0.1, 0.1),))


def program(names, rng):
    """A loss of one example or of a batch, and its params. A layer that is named twice may share its weights."""
    params, layers = {"unused": np.ones(2)}, []
    for name in names:
        shapes, layer = LAYERS[name]
        own = name if rng.random() < 0.5 else f"{name}{len(layers)}"
        params[own] = [rng.normal(size=shape) / 2 for shape in shapes]
        layers.append((own, WRAPPERS[rng.integers(len(WRAPPERS))](layer)))

    def loss(params, h):
        for own, layer in layers:
            h = layer(h, *params[own])
        return jnp.sum(jnp.sin(h), axis=(-2, -1))

    return loss, params
