"""Each example's gradient norm, from the one backward pass that gives a batch's gradient.

`flow` reads the traced loss, with `axes` to follow the examples through a loss of a whole batch. `coverage` finds the
parameters that one of `rules` serves. `taps` replays the loss so that its backward pass yields the norms.
"""

from vrjax.norms.measure import Measured, gradient_and_norms

__all__ = ["Measured", "gradient_and_norms"]
