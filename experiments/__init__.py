"""Benchmarks and reproductions. Run each from the repository's root: `python -m experiments.NAME`."""
