"""`solve`: the choice of method, the loop that runs it, and that loop's derivatives."""
