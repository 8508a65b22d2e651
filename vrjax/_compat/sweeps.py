"""Sweeps as the first two releases pickled them: one method, over a grid of numbers."""

from vrjax.core.trees import PyTree


def former_parts(state: dict[str, PyTree]) -> tuple[PyTree, ...] | None:
    """The method, the axes, the seeds, the outcome and the rest of the model; or None for today's layout."""
    if (job := state.get("_job")) is None:
        return None
    return job.method, state["_axes"], state["axes"]["seed"], state["_outcome"], job.problem.untrained
