"""The papers' experiments, each with a `--quick` mode. docs/reproductions.md has their verdicts."""
