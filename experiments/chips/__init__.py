"""What XLA's own TPU and GPU compilers make of the library. They run with no chip, so nothing here is timed on one."""
