"""`solve`, `sweep` and `path`: the choice of method, the loop that runs it, and that loop's derivatives."""
