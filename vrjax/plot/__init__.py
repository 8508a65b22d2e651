"""Plots of results. They need no display, and leave matplotlib's global settings alone."""

from vrjax.plot.curves import convergence
from vrjax.plot.grids import heatmap
from vrjax.plot.profiles import profile
from vrjax.plot.styles import style

__all__ = ["convergence", "heatmap", "profile", "style"]
