"""Gradient estimators, which turn a drawn batch into an estimate of the gradient over all the terms.

Give one to `vrjax.sgd` or `vrjax.from_optax` as `gradient=`, or to `vrjax.optax.variance_reduction`.
"""

from vrjax.gradients.base import Estimator, Setup
from vrjax.gradients.batch import Batch
from vrjax.gradients.plain import plain
from vrjax.gradients.recursive import page, storm
from vrjax.gradients.sag import sag
from vrjax.gradients.saga import saga
from vrjax.gradients.snapshot import Snapshot
from vrjax.gradients.svrg import svrg
from vrjax.gradients.table import Table

__all__ = ["Batch", "Estimator", "Setup", "Snapshot", "Table", "page", "plain", "sag", "saga", "storm", "svrg"]


def __dir__() -> list[str]:
    return __all__  # so that completion offers no private module
