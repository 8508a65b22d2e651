"""Many runs at once: grids, paths, their checkpoints and their results."""
