"""STORM."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from vrjax import gradients
from vrjax.core.clock import Clock
from vrjax.core.schedule import Setting
from vrjax.gradients import recursive
from vrjax.gradients.base import Smoothness
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.methods.sgd import Sgd
from vrjax.samplers import Sampler


class Storm(Sgd):
    @property
    def name(self) -> str:
        return "storm"

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (smoothness.of_batch() + smoothness.of_term() / self.batch_size**0.5)

    def step_size_at(self, state: StochasticState, clock: Clock) -> Array:
        given = super().step_size_at(state, clock)
        momentum = cast(recursive.Storm, self.gradient).momentum_at(clock.count)
        return given * jnp.sqrt(momentum).astype(given.dtype) if self.step_size is None else given


def storm(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, momentum: Setting | None = None
) -> Storm:
    """STORM (Cutkosky and Orabona, 2019), with schedules that are fixed beforehand. At step t = 1, 2, ...:

        v <- grad f_i(x) / (n p_i) + (1 - a_t) (v - grad f_i(x_last) / (n p_i));   x <- prox(x - step_size * v)

    It takes no full gradient, and the loss need not be convex. With the defaults, the mean of `||grad f||^2` over T
    steps falls as log(T) / T^(2/3), where SGD's falls as 1 / T^(1/2). It does not converge linearly.

    Paper: <https://arxiv.org/abs/1905.10018>

    Args:
        step_size: A number or an optax schedule. The default is sqrt(a_t) / (L + L_1 / sqrt(b)), where L is the
            smoothness of a batch of b terms, and L_1 that of one.
        sampler: Uniform by default.
        batch_size: The number of terms in a step, b.
        momentum: a_t, the weight of the new gradient: a number or an optax schedule. The default is t^(-2/3).

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> print(vr.solve(problem, vr.storm()).params.coef.round(1))
        [3.]
    """
    return Storm(step_size, as_sampler(sampler), batch_size, False, gradient=gradients.storm(momentum))
