"""SRG and SRG+: SGD with their samplers."""

from vrjax import samplers
from vrjax.core.schedule import Setting
from vrjax.methods.parts.stochastic import StepSize
from vrjax.methods.sgd import Sgd, sgd


def srg(step_size: StepSize = None, theta: Setting = 0.5, batch_size: int = 1, *, always_refresh: bool = False) -> Sgd:
    """Stochastic reweighted gradient (El Hanchi, Stephens and Maddison, 2022): `sgd(sampler=samplers.srg())`.

    With a constant step of at most theta / (12 L_max), its limiting error is set by the least variance that any
    sampling has at the optimum. `diagnostics.variance_ratio` says how much lower that is than uniform sampling's.

    Paper: <https://proceedings.mlr.press/v162/hanchi22a.html>

    Args:
        step_size: A number or an optax schedule. The default is theta / (2 L_max), as in the paper's experiments.
        theta: The share of uniform draws; a number or an optax schedule.
        batch_size: The number of terms in a step.
        always_refresh: Record every drawn norm, not only those of uniform draws.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> result = vr.solve(problem, vr.srg())
        >>> print(result.status, result.params.coef.round(1))
        converged [3.]
    """
    return sgd(step_size, samplers.srg(theta, always_refresh=always_refresh), batch_size)


def srg_plus(
    step_size: StepSize = None, theta: Setting = 0.5, batch_size: int = 1, *, always_refresh: bool = False
) -> Sgd:
    """SRG+, from the same paper: `sgd(sampler=samplers.srg_plus())`.

    It is `srg` with the mean of the L_i in place of their maximum, in the guarantee and in the default step. Its
    second gradients are counted in `passes`. The arguments are those of `srg`.

    Paper: <https://proceedings.mlr.press/v162/hanchi22a.html>

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> result = vr.solve(problem, vr.srg_plus())
        >>> print(result.status, result.params.coef.round(1))
        converged [3.]
    """
    return sgd(step_size, samplers.srg_plus(theta, always_refresh=always_refresh), batch_size)
