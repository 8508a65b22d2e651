"""The losses of linear problems. Subclass `Loss` for your own."""

from vrjax.problems.losses import Hinge, Logistic, Loss, Squared

__all__ = ["Hinge", "Logistic", "Loss", "Squared"]
