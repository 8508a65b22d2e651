"""Samplers and variance reduction inside an ordinary optax training loop.

Every transformation here but `proximal` takes the extra argument `feedback=`, which `weighted_grad` returns.
"""

from vrjax.optax.batches import Batches
from vrjax.optax.estimates import sag, saga, svrg
from vrjax.optax.feedback import feedback
from vrjax.optax.gradients import weighted_grad
from vrjax.optax.proximal import proximal
from vrjax.optax.sampling import draw, importance_sampling

__all__ = ["Batches", "draw", "feedback", "importance_sampling", "proximal", "sag", "saga", "svrg", "weighted_grad"]
