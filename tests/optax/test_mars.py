"""MARS against its paper's Algorithm 2, and the variance that it removes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers import optax_loop
from tests.helpers.optax_loop import flat, gradients, run, skewed, start

B1, B2, RATE, DECAY, GAMMA = 0.9, 0.99, 0.02, 0.1, 0.2


def naive(draws, exact, corrected):
    x = last = flat(start())
    first, second, old = 0, 0, None
    for t, (batch, weights) in enumerate(zip(np.asarray(draws.indices), np.asarray(draws.weights), strict=True), 1):
        now = weights @ gradients(x)[batch] / len(batch)
        old = weights @ gradients(last)[batch] / len(batch) if exact or old is None else old
        c = now.copy()
        for part in corrected:
            c[part] += GAMMA * B1 / (1 - B1) * (now - old)[part]
            c[part] /= max(np.linalg.norm(c[part]), 1)
        first, second = B1 * first + (1 - B1) * c, B2 * second + (1 - B2) * c**2
        last, old, x = x, now, x - RATE * (first / (1 - B1**t) / (np.sqrt(second / (1 - B2**t)) + 1e-8) + DECAY * x)
    return x


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize("exact", [False, True])
def test_it_equals_the_pseudocode(exact, dtype, tolerance):
    for mask, corrected in ({"w": True, "b": False}, [slice(3)]), (True, [slice(3), slice(3, 4)]), (None, []):
        optimiser = vr.optax.mars(RATE, B1, B2, weight_decay=DECAY, gamma=GAMMA, exact=exact, mask=mask)
        (params, _), draws = run(optax.chain(skewed(), optimiser), start(dtype), dtype=dtype)
        assert params["w"].dtype == dtype
        assert_allclose(flat(params), naive(draws, exact, corrected), atol=tolerance)


def test_with_the_whole_correction_its_moment_follows_the_gradient_where_adams_lags():
    """With a quadratic and the whole data, STORM's error shrinks by b1 at each step, however the params move."""
    data, draw = (optax_loop.X / 10, optax_loop.Y / 10), vr.samplers.Draw(jnp.arange(12), jnp.ones(12))

    def error_after(optimiser, steps=40):
        def step(run, _):
            gradient, feedback = vr.optax.weighted_grad(
                lambda w, row: (row[0] @ w[0] - row[1]) ** 2, run[0], data, draw
            )
            updates, state = optimiser.update(gradient, run[1], run[0], feedback=feedback)
            return (run[0] + updates, state), optax.tree.get(state, "mu") - gradient

        errors = jax.lax.scan(step, (jnp.ones((1, 3)), optimiser.init(jnp.ones((1, 3)))), length=steps)[1]
        return np.linalg.norm(errors[-1]) / np.linalg.norm(errors[0])

    assert error_after(vr.optax.mars(RATE, B1, gamma=1, exact=True)) == pytest.approx(B1**39, rel=1e-6)
    assert error_after(vr.optax.mars(RATE, B1, gamma=0)) > 3 * B1**39


def test_it_is_a_method_through_from_optax_and_names_a_missing_feedback():
    problem = vr.finite_sum(lambda w, x: jnp.sum((w - x) ** 2), np.ones((4, 2, 2)), np.zeros((2, 2)))
    runs = vr.sweep(
        problem, vr.from_optax(vr.optax.mars, gamma=0.1, batch_size=1), {"gamma": [0, 0.5]}, max_passes=300, tol=0
    )
    assert_allclose(runs.params, 1, atol=1e-3)
    with pytest.raises(TypeError, match=r"mars needs .*feedback="):
        vr.solve(problem, vr.from_optax(vr.optax.mars, exact=True))


def test_the_exact_form_refuses_part_of_a_model():
    with pytest.raises(ValueError, match="cannot go inside partition or masked"):
        optax.masked(vr.optax.mars(exact=True), (True, False)).init((jnp.ones(2), jnp.ones(2)))
