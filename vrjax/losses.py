"""The losses of linear problems. Subclass `Loss` for your own."""

from vrjax.problems.losses import Hinge, Huber, Logistic, Loss, Multinomial, Poisson, SmoothHinge, Squared, SquaredHinge

__all__ = ["Hinge", "Huber", "Logistic", "Loss", "Multinomial", "Poisson", "SmoothHinge", "Squared", "SquaredHinge"]
