"""What an optimiser's state shows of the transformations around the library's own."""

import itertools

import optax

from vrjax._compat.optimiser_states import SvrgState, TableState
from vrjax.core.trees import PyTree, find
from vrjax.optax.estimates import VarianceReductionState
from vrjax.optax.layout import is_part
from vrjax.optax.sampling_state import SamplingState

ESTIMATOR_STATES = SvrgState, TableState, VarianceReductionState
_HOLDING = {
    optax.MultiStepsState: "optax.MultiSteps",
    optax.ApplyIfFiniteState: "optax.apply_if_finite",
    optax.ConditionallyMaskState: "optax.conditionally_mask",
    optax.ConditionallyTransformState: "optax.conditionally_transform",
}


def check(opt_state: PyTree) -> None:
    for kind, name in _HOLDING.items():
        if find(find(opt_state, kind), SamplingState):
            raise ValueError(
                f"importance_sampling is inside {name}, which skips its update on some steps, so the same batch would "
                f"be drawn again. Chain it first: optax.chain(importance_sampling(...), {name}(...))."
            )
    if find(find(opt_state, optax.MultiStepsState), ESTIMATOR_STATES):
        raise ValueError(
            "Variance reduction is inside optax.MultiSteps, where it would correct only the last of the accumulated "
            "batches. Chain it first: optax.chain(svrg(...), optax.MultiSteps(...))."
        )


def may_freeze(state: PyTree) -> bool:
    """Whether `optax.partition`, `masked` or `freeze` seems to leave some params untrained."""
    if isinstance(state, optax.PartitionState):
        return any(map(_masks_no_state, state.inner_states.values()))
    if isinstance(state, optax.MaskedState):
        return _masks_no_state(state) or is_part(state.inner_state)
    if not isinstance(state, tuple):
        return False
    # AdamW and its kin mask their weight decay, which comes after their scaling and before their learning rate.
    return any(
        may_freeze(own)
        for before, own, after in zip((None, *state), state, itertools.chain(state[1:], [None]), strict=False)
        if not (_masks_no_state(own) and type(before).__name__.startswith("ScaleBy") and after is not None)
    )


def _masks_no_state(state: PyTree) -> bool:
    """As that of `optax.set_to_zero` does."""
    return isinstance(state, optax.MaskedState) and isinstance(state.inner_state, optax.EmptyState)
