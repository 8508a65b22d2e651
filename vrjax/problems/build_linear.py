"""`linear_problem`: from the user's arrays to a problem in memory, on a mesh or on a stream."""

from contextlib import nullcontext
from typing import Any

import jax

from vrjax.backends.runtime import meshes, modes, transfers
from vrjax.backends.runtime.devices import Devices
from vrjax.core import platform
from vrjax.core.checks import Scalar
from vrjax.core.types import Data, NumpyOrJax
from vrjax.problems import inputs, penalties, placed, stream_rows
from vrjax.problems.linear import LinearProblem, SplitLinearProblem
from vrjax.problems.losses import Loss, as_loss
from vrjax.problems.penalties import Penalty
from vrjax.problems.rows import Rows
from vrjax.problems.streamed import StreamedLinearProblem
from vrjax.problems.streams import Stream


@modes.lenient()
def linear_problem(
    X: Data,
    y: Data,
    loss: str | Loss = "logistic",
    l1: Scalar = 0.0,
    l2: Scalar = 0.0,
    intercept: bool = False,
    sample_weight: Data | None = None,
    *,
    penalty: Penalty | None = None,
) -> LinearProblem:
    """`sum_i s_i loss(<a_i, coef> + intercept, y_i) / sum_i s_i + l2/2 ||coef||^2 + l1 ||coef||_1`.

    Args:
        X: The rows a_i: a NumPy, JAX, SciPy-sparse or JAX-sparse matrix. It is copied once, and sets the dtype.
            One that is committed to a device stays there. A JAX array whose rows are split over a mesh, even over
            several processes, is neither gathered nor copied, and gives a problem like those of `shard_rows`.
            A `stream` is read in blocks and never loaded whole.
        y: One target a row. A binary loss takes the larger of two labels as +1.
        loss: The name of a loss in `vrjax.losses`, or a `Loss`.
        l1: The weight of the L1 penalty.
        l2: The weight of the L2 penalty.
        intercept: Whether to fit an intercept. It is never penalised. It starts at the mean of y for the squared loss,
            near the median for Huber's, at the log of the mean for Poisson's, and otherwise at 0.
        sample_weight: The non-negative s_i; all 1 by default.
        penalty: One of `vrjax.penalties`, on `coef`, added to the other two.

    Examples:
        >>> problem = vr.linear_problem([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], "squared", intercept=True)
        >>> coef, intercept = vr.solve(problem).params
        >>> print(f"y = {coef[0]:.1f} x + {intercept:.1f}")
        y = 2.0 x + 1.0
    """
    loss, (l1, l2, penalty) = as_loss(loss), penalties.split(l1, l2, penalty)
    others = loss, l1, l2, penalty, bool(intercept)
    with meshes.unset():
        if devices := Devices.holding(X):
            return _on_mesh(X, y, sample_weight, devices, *meshes.with_automatic_axes(others))
        with nullcontext() if (device := placed.home(X)) is None else jax.default_device(device):
            y, sample_weight = (x.read(0, x.n) if isinstance(x, Stream) else x for x in (y, sample_weight))
            rows, squared_norms = _as_rows(X)
            n, dtype = rows.shape[0], squared_norms.dtype
            targets, classes = inputs.as_targets(y, loss, n, dtype)
            inputs.require_room_for_model(rows.shape, classes, dtype)
            weights = None if sample_weight is None else inputs.as_weights(sample_weight, n, dtype)
            own = transfers.beside((rows, targets, weights, squared_norms))
        kind: Any = StreamedLinearProblem if isinstance(X, Stream) else LinearProblem
        return placed.committed(kind(*own, *others, classes), device)


def _as_rows(X: NumpyOrJax) -> tuple[Rows, NumpyOrJax]:
    if isinstance(X, Stream):
        return stream_rows.as_rows(X)
    return placed.copied_on_chip(X) if platform.is_large_on_a_chip(X) else inputs.as_rows(X)


def _on_mesh(
    X: NumpyOrJax, y: Data, sample_weight: Data | None, devices: Devices, loss: Loss, *others: Any
) -> LinearProblem:
    rows, squared_norms = placed.as_rows(X, devices)
    n, dtype = rows.n, squared_norms.dtype
    targets, classes = placed.as_targets(y, loss, n, dtype, devices)
    inputs.require_room_for_model(rows.shape, classes, dtype)
    weights = None if sample_weight is None else placed.as_weights(sample_weight, n, dtype, devices)
    fields: Any = rows, targets, weights, squared_norms, loss, *others, classes
    return SplitLinearProblem(*fields)
