"""Samplers and variance reduction inside an ordinary optax training loop.

Every transformation here but `proximal` takes the extra argument `feedback=`, which `weighted_grad` returns.
"""

from vrjax.optax.estimates import sag, saga, svrg
from vrjax.optax.feedback import weighted_grad
from vrjax.optax.proximal import proximal
from vrjax.optax.sampling import draw, importance_sampling

__all__ = ["draw", "importance_sampling", "proximal", "sag", "saga", "svrg", "weighted_grad"]
