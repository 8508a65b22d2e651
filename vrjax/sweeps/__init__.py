"""Many runs at once: the grid, its blocks, their checkpoints and their results."""
