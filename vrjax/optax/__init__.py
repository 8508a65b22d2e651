"""Samplers and variance reduction inside an ordinary optax training loop.

Every transformation here but `proximal` and `mars` takes the extra argument `feedback=`, which `weighted_grad` returns.
"""

from vrjax.optax.batches import Batches
from vrjax.optax.estimates import sag, saga, svrg, variance_reduction
from vrjax.optax.feedback import feedback
from vrjax.optax.gradients import weighted_grad
from vrjax.optax.growth import grow
from vrjax.optax.importance import draw, importance_sampling
from vrjax.optax.mars import mars
from vrjax.optax.proximal import proximal

__all__ = [
    "Batches",
    "draw",
    "feedback",
    "grow",
    "importance_sampling",
    "mars",
    "proximal",
    "sag",
    "saga",
    "svrg",
    "variance_reduction",
    "weighted_grad",
]
