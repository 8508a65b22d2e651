"""Any differentiable per-example loss, over any pytree."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import norms
from vrjax.backends.runtime import cache, meshes, modes
from vrjax.backends.runtime.devices import Devices
from vrjax.backends.runtime.gathers import rows_at
from vrjax.backends.runtime.randomness import shares_random_numbers
from vrjax.core import checks, models, notices, trees
from vrjax.core.checks import Scalar
from vrjax.core.frozen import Frozen
from vrjax.core.modules import recast, with_field
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.problems import examples, hessians, penalties, reader, streams
from vrjax.problems.base import Problem
from vrjax.problems.example_loss import ExampleLoss, TracedLoss
from vrjax.problems.penalties import Penalty, Shares
from vrjax.problems.reader import Reader
from vrjax.problems.terms import Terms

_LEAST_NORMS_AT_ONCE = 16


class ExampleTerms(Terms):
    loss: ExampleLoss | TracedLoss
    examples: PyTree

    def values(self, params: PyTree) -> Array:
        return jax.vmap(partial(self.loss, params))(self.examples)

    def derivatives(self, params: PyTree) -> PyTree:
        return jax.vmap(jax.grad(self.loss), (None, 0))(params, self.examples)

    def gradient_and_norms(self, params: PyTree, weights: Array) -> tuple[PyTree, Array]:
        found = norms.gradient_and_norms(lambda *inputs: (self.loss(*inputs), None), params, self.examples, weights)
        return found.gradient, found.norms

    def rough(self) -> "ExampleTerms":
        return replace(self, loss=self.loss.rough()) if isinstance(self.loss, TracedLoss) else self

    def hessian_product(self, params: PyTree, weights: Array, floor: Array | float = 0) -> Callable[[PyTree], PyTree]:
        return _hessian_product(self.loss, lambda params: self.gradient(params, weights), params)


def _hessian_product(
    loss: ExampleLoss | TracedLoss, gradient: Callable[[PyTree], PyTree], params: PyTree
) -> Callable[[PyTree], PyTree]:
    has_open_loop = isinstance(loss, TracedLoss) and loss.has_open_loop
    return (hessians.by_differences if has_open_loop else hessians.linearised)(gradient, params)


class FiniteSum(Problem):
    """Made by `finite_sum`."""

    loss: TracedLoss
    data: PyTree
    params: PyTree
    given_smoothness: Array | None
    l1: Scalar = eqx.field(converter=partial(checks.number, "l1"))
    l2: Scalar = eqx.field(converter=partial(checks.number, "l2"))
    penalty: Penalty | None
    tilt: PyTree | None = None
    leaf_shares: Shares | None = None

    def __getstate__(self) -> dict[str, PyTree]:
        """A trace cannot be pickled, so the function is traced again when it is opened."""
        return vars(self) | {"loss": self.loss.as_given, "constants": self.loss.program.constants}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        given, constants = state["loss"], state.pop("constants", None)
        loss = TracedLoss.of(given.function.thaw(), given.untrained, state["params"], examples.one(state["data"]))[0]
        if cache.layout(constants) == cache.layout(loss.program.constants):  # the globals may be others here
            loss = with_field(loss, ("program", "constants"), constants)
        vars(self).update({"leaf_shares": None} | state | {"loss": loss})

    def __deepcopy__(self, _: object) -> "FiniteSum":
        return jax.tree.map(copy.deepcopy, self)

    def require_unchanged(self) -> None:
        if self.loss.program.code.has_changed:
            raise ValueError(
                "A custom_vjp rule in the loss reads a value that has changed since the problem was built, so the "
                "gradient would not be the loss's. Build the problem again, or give the rule that value as a residual."
            )

    @property
    def shares(self) -> Shares:
        return self.leaf_shares or Shares()

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def params_like(self) -> list[Array]:
        return jax.tree.leaves(self.params)

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(dtype).eps) for dtype in {leaf.dtype for leaf in jax.tree.leaves(self.params)})

    @property
    def numbers_per_term(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    @property
    def calls_back(self) -> bool:
        return any("callback" in name for name in self.loss.program.code.primitives)

    @property
    def untrained(self) -> Frozen:
        return self.loss.untrained

    def with_untrained(self, untrained: Frozen | None) -> "FiniteSum":
        return with_field(self, ("loss", "untrained"), untrained)

    @property
    def smoothness(self) -> Array:
        """The L_i as given, or else each term's largest curvature at the starting point."""
        if self.given_smoothness is not None:
            return self.given_smoothness

        def estimate(example: PyTree) -> Array:
            return self._curvature(jax.grad(lambda params: self.loss(params, example)))

        return self._each(jax.vmap(estimate))

    def mean_smoothness(self) -> Array:
        if self.given_smoothness is None:
            return super().mean_smoothness()
        return jnp.mean(self.given_smoothness)  # an estimate would hold only near the start

    def initial_params(self, params: PyTree | None = None) -> PyTree:
        if params is None:
            return self.params
        trainable, untrained = models.split(params)
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (trainable, self.params))
        if jax.tree.flatten(found) != jax.tree.flatten(wanted):
            raise ValueError(f"params must have the structure and shapes of the problem's, {wanted}; got {found}.")
        given, own = (list(filter(eqx.is_inexact_array, jax.tree.leaves(x))) for x in (untrained, self.untrained))
        # A state's own params have zeros in those places.
        if (
            not checks.is_traced((given, own))
            and any(map(np.any, jax.device_get(given)))
            and not trees.are_equal(given, own)
        ):
            notices.warn(
                "params holds other running statistics than the problem's model, and only its parameters are taken. "
                "To keep the statistics, build the problem from this model, or resume from a state."
            )
        return jax.tree.map(lambda leaf, like: cache.asarray(leaf, like.dtype), trainable, self.params)

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: rows_at(leaf, indices), self.data))

    def hessian_product(self, params: PyTree, floor: Array | float = 0) -> Callable[[PyTree], PyTree]:
        return _hessian_product(self.loss, lambda params: self.mean_loss_and_gradient(params)[1], params)

    def anchored(self, weight: Array, centre: PyTree) -> "FiniteSum":
        anchored = super().anchored(weight, centre)
        if self.shares.l2 is None:
            return anchored
        shares = tuple((self.l2 * share + weight) / anchored.l2 for share in self.shares.l2)
        return replace(anchored, leaf_shares=self.shares._replace(l2=shares))

    def all_derivatives(self, params: PyTree) -> tuple[PyTree, PyTree]:
        derivatives = ExampleTerms(self.loss, jax.tree.map(lambda leaf: leaf[: self.n], self.data)).derivatives(params)
        return derivatives, jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), derivatives)

    def gradient_norms(self, params: PyTree) -> Array:
        def of_block(block: PyTree) -> Array:
            ones = jnp.ones(len(jax.tree.leaves(block)[0]), self.dtype)
            return ExampleTerms(self.loss, block).gradient_and_norms(params, ones)[1]

        return self._each(of_block, least=_LEAST_NORMS_AT_ONCE)

    def _part(self, start: Array | int, size: int) -> PyTree:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), self.data)

    def _block(self, start: Array | int, size: int) -> ExampleTerms:
        return ExampleTerms(self.loss, self._part(start, size))


class SplitFiniteSum(FiniteSum):
    """The data is filled up with copies of the first example."""

    over: Devices = eqx.field(static=True, kw_only=True)
    length: int = eqx.field(static=True, kw_only=True)

    @property
    def devices(self) -> Devices:
        return self.over

    @property
    def n(self) -> int:
        return self.length

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: self.over.spread(leaf[indices]), self.data))

    def _each(self, of_block: Callable[[PyTree], Array], least: int = 1) -> Array:
        found = self.over.each(lambda data: self._over(data)._each(of_block, least), self._stacked())
        return found.reshape(-1)[: self.n]

    def _mean(self, sum_over: Callable[[Terms], PyTree]) -> PyTree:
        stored = len(jax.tree.leaves(self.data)[0])
        means = self.over.sum(lambda data: self._over(data)._mean(sum_over), self._stacked())
        filling = sum_over(FiniteSum.terms(self, jnp.zeros(1, jnp.int32)))
        return trees.add_scaled(trees.scale(stored / self.over.count / self.n, means), 1 - stored / self.n, filling)

    def _over(self, data: PyTree) -> FiniteSum:
        return FiniteSum(self.loss, data, self.params, None, 0.0, 0.0, None)

    def _stacked(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(self.over.count, -1, *leaf.shape[1:]), self.data)


class StreamedSum(FiniteSum):
    """Its `data` is the first few examples, which give the shapes."""

    reader: Reader = eqx.field(static=True, kw_only=True)

    @property
    def n(self) -> int:
        return self.reader.n

    @property
    def is_streamed(self) -> bool:
        return True

    @property
    def terms_at_hand(self) -> int:
        return len(self.reader.sampled)

    def as_shapes(self) -> FiniteSum:
        return self._over(jax.tree.map(lambda x: jax.ShapeDtypeStruct((self.n, *x.shape[1:]), x.dtype), self.data))

    def _over(self, data: PyTree) -> FiniteSum:
        return recast(self, FiniteSum, data=data)

    def mean_loss(self, params: PyTree) -> Array:
        if checks.is_traced(params):
            self._mean()
        parts = (self._over(block) for _, block in self.reader.blocks())
        total = sum(part.n * float(cache.jit(FiniteSum.mean_loss)(part, params)) for part in parts)
        return jnp.asarray(total / self.n, self.dtype)

    def _mean(self, *_: object, **__: object) -> NoReturn:
        reader.refuse("A compiled program")

    terms = all_derivatives = _each = _mean


@modes.unguarded()
@meshes.unset()
def finite_sum(
    loss_fn: Callable[[PyTree, PyTree], Array],
    data: PyTree,
    params: PyTree,
    l1: Scalar | PyTree = 0.0,
    l2: Scalar | PyTree = 0.0,
    penalty: Penalty | None = None,
    smoothness: Data | None = None,
) -> FiniteSum:
    """`mean_i loss_fn(params, data[i]) + l2/2 ||params||^2 + l1 ||params||_1 + penalty(params)`.

    Args:
        loss_fn: The loss of one example, a scalar. It is traced now, so the problem keeps the values that its
            globals, attributes and arrays have now.
        data: An array, or a pytree of arrays, with the examples along the leading axis. If they are split
            over a mesh, even over several processes, they stay so, as in a problem from `shard_rows`. A row of a
            data frame may be read by its columns' names, as `example["age"]`, or as one vector. A `stream`, or a
            pytree with one in it, stays where it is.
        params: The starting point: any pytree, such as an Equinox model. Its floating-point arrays are trained,
            except those that Flax or Equinox holds as state.
            `result.params` is the whole pytree; for a state's params, `problem.model(params)` is.
        l1: The weight of the L1 penalty; or a prefix of the params' tree with a weight for each part, such as
            `{"weights": 1e-3, "bias": 0}`. Then `problem.l1` is the largest, and a sweep or a path scales them all.
        l2: The same for the L2 penalty.
        penalty: One of `vrjax.penalties`.
        smoothness: The L_i, or one bound for all. Otherwise a named method's default step size or Lipschitz sampling
            estimates them at the start, with 12 Hessian-vector products an example that `passes` leaves out.

    Examples:
        >>> def loss(params, x):
        ...     return (params["mean"] - x) ** 2
        >>> problem = vr.finite_sum(loss, jnp.array([1.0, 2.0, 6.0]), {"mean": 0.0})
        >>> print(f"{vr.solve(problem).params['mean']:.1f}")
        3.0
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of (params, example), got {type(loss_fn).__name__}.")
    trainable, untrained = models.split(params)
    if not jax.tree.leaves(trainable):
        raise ValueError("params has no floating-point array to train. Write 0.0 for 0.")
    for leaf in jax.tree.leaves(trainable):
        checks.real_array("params", np.empty(0, leaf.dtype))
        checks.require_finite("params", leaf)
    trainable = jax.tree.map(lambda leaf: cache.asarray(leaf, jnp.result_type(leaf)), trainable)  # not weakly typed
    source = examples.reader_of(data) if streams.is_streamed(data) else None
    data = data if source is None else source.first
    loss, changes, data = _traced_on_data(partial(_traced, loss_fn, untrained, trainable), data)
    _warn_of_what_is_not_trained(params, loss, trainable, data, changes)
    problem = FiniteSum(loss, data, trainable, None, *_penalties(l1, l2, penalty, trainable))
    if source is not None:
        source.scan(source.require_finite)
        problem = recast(problem, StreamedSum, reader=source)
    if devices := Devices.holding(*jax.tree.leaves(data)):
        data, problem = jax.tree.map(devices.split, data), meshes.with_automatic_axes(problem)
        problem = recast(problem, SplitFiniteSum, data=data, over=devices, length=problem.n)
    if smoothness is None:
        return problem
    if np.shape(smoothness) not in ((), (problem.n,)):
        raise ValueError(f"smoothness must be one number or {problem.n}, but has shape {np.shape(smoothness)}.")
    smoothness = checks.weight_vector("smoothness", checks.real_array("smoothness", smoothness).reshape(-1))
    numpy: ModuleType = jnp if checks.is_traced(smoothness) else np
    smoothness = cache.asarray(numpy.broadcast_to(smoothness, problem.n), problem.dtype)
    return replace(problem, given_smoothness=smoothness)


def _penalties(l1: PyTree, l2: PyTree, penalty: Penalty | None, params: PyTree) -> tuple[PyTree, ...]:
    """A problem's fields, from `l1` on."""
    (l1, l1_shares), (l2, l2_shares) = (penalties.weight_and_shares(*pair, params) for pair in (("l1", l1), ("l2", l2)))
    if l1_shares is None and l2_shares is None:
        return penalties.split(l1, l2, penalty)
    if not penalties.is_built_in(penalty) and isinstance(penalty, Penalty):
        raise ValueError(
            f"A weight for each leaf goes with a box or a group lasso, but not with {type(penalty).__name__}. "
            "Give one or the other."
        )
    return *penalties.split(l1, l2, penalty), None, Shares(l1_shares, l2_shares)


def _traced_on_data(trace: Callable[[PyTree], PyTree], data: PyTree) -> tuple[TracedLoss, list[int], PyTree]:
    """A data frame is one matrix if the loss can take it so, and otherwise a dict of columns."""
    has_frame = examples.has_frame(data)
    examples.warn_of_numbered_columns(data)
    with contextlib.suppress(*(TypeError, ValueError, IndexError, AttributeError) * has_frame):
        whole = examples.checked(data)
        return *trace(whole), whole
    columns, faults = examples.by_column(data)
    try:
        return *trace(columns), columns
    except Exception as error:
        if isinstance(error, KeyError) and error.args[0] in faults:
            raise faults[error.args[0]] from None
        error.add_note(" ".join(["The data frame was tried as a matrix first.", *map(str, faults.values())]))
        raise


def _traced(loss_fn: Callable, untrained: Frozen, params: PyTree, data: PyTree) -> tuple[TracedLoss, list[int]]:
    try:
        loss, changes = TracedLoss.of(loss_fn, untrained, params, examples.one(data))
    except Exception as error:
        shapes = jax.tree.map(jnp.shape, params), jax.tree.map(lambda leaf: leaf.shape[1:], data)
        error.add_note(
            "finite_sum(loss_fn, data, params) called loss_fn(params, example), "
            "with params of shape {} and one example of shape {}.".format(*shapes)
        )
        raise
    value = loss.program.shapes
    if isinstance(value, tuple):
        raise ValueError(
            "loss_fn must return one floating-point number for one example, but returns a tuple. "
            "Give finite_sum the loss alone, as in `lambda params, example: loss_fn(params, example)[0]`."
        )
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss_fn must return one floating-point number for one example, but returns {value}.")
    return loss, changes


def _warn_of_what_is_not_trained(
    model: PyTree, loss: TracedLoss, params: PyTree, data: PyTree, changes: list[int]
) -> None:
    """A finite sum is a fixed function of real params, so it can neither draw new masks nor keep statistics."""
    if names := models.integer_parameters(model):
        notices.warn(
            f"params{', params'.join(names)} holds integers, which are not trained. To train it, write 0.0 for 0, or "
            "give the array a floating-point dtype. If it is a constant, let the loss read it from outside params."
        )
    held = models.variables(params)
    if any(not models.is_nnx(held[place], "RngState") for place in changes):
        notices.warn(
            "loss_fn updates the model's state, as BatchNorm does in training, and finite_sum keeps no such update. "
            "Call model.eval() first. To train the statistics too, use vrjax.from_optax(..., train_loss=), or an "
            "optax loop with vrjax.optax.weighted_grad(..., batched=True)."
        )
    draws = "random_bits" in loss.program.code.primitives
    if draws and shares_random_numbers(partial(loss, params), examples.one(data)):
        notices.warn(
            "loss_fn draws the same random numbers for every example and step, so dropout would keep one mask. Turn "
            "dropout off, as with model.eval(); or put a key for each example in data; or, for a new mask at each "
            "step, use vrjax.from_optax(..., train_loss=), or an optax loop with vrjax.optax.weighted_grad."
        )
