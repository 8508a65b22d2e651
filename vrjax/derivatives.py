"""What `jax.grad` sees of a solve. Give one to `vrjax.solve` as `derivative=`."""

from vrjax.driver.derivatives import of_minimum, of_steps

__all__ = ["of_minimum", "of_steps"]
