"""PAGE."""

from vrjax import gradients
from vrjax.core.checks import Scalar
from vrjax.methods.parts.stochastic import StepSize, as_sampler
from vrjax.methods.sgd import Sgd
from vrjax.samplers import Sampler


class Page(Sgd):
    @property
    def name(self) -> str:
        return "page"


def page(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    probability: Scalar | None = None,
) -> Page:
    """PAGE (Li, Bao, Zhang and Richtárik, 2021): `sgd(gradient=gradients.page())`.

        v <- grad f(x) with probability p, and else v + (grad f_i(x) - grad f_i(x_last)) / (n p_i)
        x <- prox(x - step_size * v)

    The loss need not be convex. With the default step, the mean of `||grad f||^2` over T steps is at most
    `2 (f(x_0) - min f) / (step_size T)` in expectation. For batches of up to sqrt(n) terms, that is
    O(n + sqrt(n) / eps^2) evaluations for a gradient of norm eps, which no method can improve.

    Paper: <https://arxiv.org/abs/2008.10898>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (L + L_1 sqrt((1 - p) / (p b))), where L is the
            smoothness of a batch of b terms, and L_1 that of one.
        sampler: Uniform by default.
        batch_size: The number of terms in a step, b. About sqrt(n) takes the fewest steps for the same evaluations.
        probability: The chance of a full gradient, p; `b / (n + b)` by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.page())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Page(step_size, as_sampler(sampler), batch_size, False, gradient=gradients.page(probability))
