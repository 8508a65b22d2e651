"""Penalties, for a problem's `penalty=`. Subclass `Penalty` for your own."""

from vrjax.problems.penalties import L1, L2, Box, ElasticNet, GroupLasso, NonNegative, Penalty

__all__ = ["L1", "L2", "Box", "ElasticNet", "GroupLasso", "NonNegative", "Penalty"]
