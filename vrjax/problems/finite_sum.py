"""Any differentiable per-example loss, over any pytree."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import norms
from vrjax.core import checks, kept, memory, meshes, models, trees
from vrjax.core.checks import Scalar
from vrjax.core.devices import Devices
from vrjax.core.frozen import Frozen
from vrjax.core.gathers import rows_at
from vrjax.core.modules import recast
from vrjax.core.randomness import shares_random_numbers
from vrjax.core.trees import PyTree
from vrjax.problems import inputs, penalties
from vrjax.problems.base import Problem, Terms
from vrjax.problems.curvature import largest_eigenvalue
from vrjax.problems.penalties import Penalty

_EXAMPLES_AT_ONCE = 2**14  # bounds the activations of a full pass
_GRADIENT_BYTES_AT_ONCE, _LEAST_NORMS_AT_ONCE = 2**22, 16


class ExampleLoss(eqx.Module):
    """The user's loss, as a function of the trainable arrays."""

    function: Frozen
    untrained: Frozen

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return self.function.thaw()(self.untrained.thaw(params), example)


class ExampleTerms(Terms):
    loss: ExampleLoss
    examples: PyTree

    def values(self, params: PyTree) -> Array:
        return jax.vmap(partial(self.loss, params))(self.examples)

    def derivatives(self, params: PyTree) -> PyTree:
        return jax.vmap(jax.grad(self.loss), (None, 0))(params, self.examples)

    def gradient(self, params: PyTree, weights: Array) -> PyTree:
        return jax.grad(lambda params: jnp.sum(weights * self.values(params)))(params)

    def gradient_and_norms(self, params: PyTree, weights: Array) -> tuple[PyTree, Array]:
        found = norms.gradient_and_norms(lambda *inputs: (self.loss(*inputs), None), params, self.examples, weights)
        return found.gradient, found.norms

    def combine(self, derivatives: PyTree, weights: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.sum(trees.scale_rows(weights, leaf), axis=0), derivatives)

    def norms(self, derivatives: PyTree) -> Array:
        return jax.vmap(trees.norm)(derivatives)


class FiniteSum(Problem):
    """Made by `finite_sum`."""

    loss: ExampleLoss
    data: PyTree
    params: PyTree
    given_smoothness: Array | None
    l1: Scalar = eqx.field(converter=partial(checks.number, "l1"))
    l2: Scalar = eqx.field(converter=partial(checks.number, "l2"))
    penalty: Penalty | None
    tilt: PyTree | None = None

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def dtype(self) -> Any:
        is_wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(self.params))
        return np.dtype(np.float64 if is_wide else np.float32)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    @property
    def untrained(self) -> Frozen:
        return self.loss.untrained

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
            return self._curvature(lambda params: self.mean_loss_and_gradient(params)[1])
        return jnp.mean(self.given_smoothness)  # an estimate would hold only near the start

    def initial_params(self, params: PyTree | None = None) -> PyTree:
        if params is None:
            return self.params
        trainable = models.split(params)[0]
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (trainable, self.params))
        if jax.tree.flatten(found) != jax.tree.flatten(wanted):
            raise ValueError(f"params must have the structure and shapes of the problem's, {wanted}; got {found}.")
        return jax.tree.map(lambda leaf, like: kept.asarray(leaf, like.dtype), trainable, self.params)

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: rows_at(leaf, indices), self.data))

    def mean_loss(self, params: PyTree) -> Array:
        return self._mean(lambda terms: jnp.sum(terms.values(params).astype(self.dtype)))

    def mean_loss_and_gradient(self, params: PyTree) -> tuple[Array, PyTree]:
        def of_block(terms: ExampleTerms) -> tuple[Array, PyTree]:
            return jax.value_and_grad(lambda params: jnp.sum(terms.values(params).astype(self.dtype)))(params)

        return self._mean(of_block)

    def all_derivatives(self, params: PyTree) -> tuple[PyTree, PyTree]:
        derivatives = ExampleTerms(self.loss, jax.tree.map(lambda leaf: leaf[: self.n], self.data)).derivatives(params)
        return derivatives, jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), derivatives)

    def gradient_norms(self, params: PyTree) -> Array:
        def of_block(examples: PyTree) -> Array:
            ones = jnp.ones(len(jax.tree.leaves(examples)[0]), self.dtype)
            return ExampleTerms(self.loss, examples).gradient_and_norms(params, ones)[1]

        return self._each(of_block, least=_LEAST_NORMS_AT_ONCE)

    def _each(self, of_block: Callable[[PyTree], Array], least: int = 1) -> Array:
        """A number for each example, which may need a gradient's worth of memory."""
        size = min(max(_GRADIENT_BYTES_AT_ONCE // memory.size_in_bytes(self.params), least), self.n)
        starts = np.minimum(np.arange(0, self.n, size), self.n - size)  # the last block overlaps the one before

        def at(start: Array) -> Array:
            return of_block(jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), self.data))

        found = lax.map(at, starts)
        return jnp.concatenate([found[:-1].ravel()[: self.n - size], found[-1]])

    def _curvature(self, gradient: Callable[[PyTree], PyTree]) -> Array:
        return largest_eigenvalue(jax.linearize(gradient, self.params)[1], self.params).astype(self.dtype)

    def _mean(self, sum_over: Callable[[ExampleTerms], PyTree]) -> PyTree:
        def of_block(start: Array | int, size: int) -> PyTree:
            block = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), self.data)
            return sum_over(ExampleTerms(self.loss, block))

        blocks, size = (self.n - 1) // _EXAMPLES_AT_ONCE, _EXAMPLES_AT_ONCE
        total = of_block(blocks * size, self.n - blocks * size)
        if blocks:
            total = lax.fori_loop(0, blocks, lambda k, total: trees.add(total, of_block(k * size, size)), total)
        return trees.scale(1 / self.n, total)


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
        found = self.over.each(lambda data: self._part(data)._each(of_block, least), self._stacked())
        return found.reshape(-1)[: self.n]

    def _mean(self, sum_over: Callable[[ExampleTerms], PyTree]) -> PyTree:
        stored = len(jax.tree.leaves(self.data)[0])
        means = self.over.sum(lambda data: self._part(data)._mean(sum_over), self._stacked())
        filling = sum_over(FiniteSum.terms(self, jnp.zeros(1, jnp.int32)))
        return trees.add_scaled(trees.scale(stored / self.over.count / self.n, means), 1 - stored / self.n, filling)

    def _part(self, data: PyTree) -> FiniteSum:
        return FiniteSum(self.loss, data, self.params, None, 0.0, 0.0, None)

    def _stacked(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(self.over.count, -1, *leaf.shape[1:]), self.data)


@meshes.unset()
def finite_sum(
    loss_fn: Callable[[PyTree, PyTree], Array],
    data: PyTree,
    params: PyTree,
    l1: Scalar = 0.0,
    l2: Scalar = 0.0,
    penalty: Penalty | None = None,
    smoothness: Any = None,
) -> FiniteSum:
    """`mean_i loss_fn(params, data[i]) + l2/2 ||params||^2 + l1 ||params||_1 + penalty(params)`.

    Args:
        loss_fn: The loss of one example, a scalar. A new function compiles anew, so define it once.
        data: An array, or a pytree of arrays, with the examples along the leading axis. If they are split
            over a mesh, even over several processes, they stay so, as in a problem from `shard_rows`.
        params: The starting point: any pytree, such as an Equinox model. Its floating-point arrays are trained,
            except those that Flax or Equinox holds as state.
            `result.params` is the whole pytree; for a state's params, `problem.model(params)` is.
        l1: The weight of the L1 penalty.
        l2: The weight of the L2 penalty.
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
    data = _checked_data(data)
    trainable, untrained = models.split(params)
    if not jax.tree.leaves(trainable):
        raise ValueError("params has no floating-point array to train.")
    for leaf in jax.tree.leaves(trainable):
        checks.real_array("params", np.empty(0, leaf.dtype))
        checks.require_finite("params", leaf)
    trainable = jax.tree.map(lambda leaf: kept.asarray(leaf, jnp.result_type(leaf)), trainable)  # not weakly typed
    loss = ExampleLoss(Frozen.of(loss_fn), untrained)
    try:
        value, changes = jax.eval_shape(lambda one: models.call(loss_fn, untrained.thaw(trainable), one), _one(data))
    except Exception as error:
        shapes = jax.tree.map(jnp.shape, trainable), jax.tree.map(lambda leaf: leaf.shape[1:], data)
        error.add_note(
            "finite_sum(loss_fn, data, params) called loss_fn(params, example), "
            "with params of shape {} and one example of shape {}.".format(*shapes)
        )
        raise
    if isinstance(value, tuple):
        raise ValueError(
            "loss_fn must return one floating-point number for one example, but returns a tuple. "
            "Give finite_sum the loss alone, as in `lambda params, example: loss_fn(params, example)[0]`."
        )
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss_fn must return one floating-point number for one example, but returns {value}.")
    _warn_if_not_pure(loss, trainable, data, changes)
    loss = replace(loss, function=Frozen.of(_opened(loss_fn, untrained.thaw(trainable), data)))
    problem = FiniteSum(loss, data, trainable, None, *penalties.split(l1, l2, penalty))
    if devices := Devices.holding(*jax.tree.leaves(data)):
        data, problem = jax.tree.map(devices.split, data), meshes.with_automatic_axes(problem)
        problem = recast(problem, SplitFiniteSum, data=data, over=devices, length=problem.n)
    if smoothness is None:
        return problem
    if np.shape(smoothness) not in ((), (problem.n,)):
        raise ValueError(f"smoothness must be one number or {problem.n}, but has shape {np.shape(smoothness)}.")
    smoothness = checks.weight_vector("smoothness", checks.real_array("smoothness", smoothness).reshape(-1))
    numpy: Any = jnp if checks.is_traced(smoothness) else np
    smoothness = kept.asarray(numpy.broadcast_to(smoothness, problem.n), problem.dtype)
    return replace(problem, given_smoothness=smoothness)


def _one(data: PyTree) -> PyTree:
    """The shapes of an example."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type), data
    )


def _opened(loss_fn: Callable[..., Array], model: PyTree, data: PyTree) -> Callable[..., Array]:
    """With any traced values in its closure as its leaves, so that derivatives and `vmap` can follow them."""
    example = _one(data)
    arrays, others = eqx.partition((loss_fn, model), eqx.is_array)

    def call(arrays: PyTree, example: PyTree) -> Array:
        function, model = eqx.combine(arrays, others)
        return function(model, example)

    if not checks.is_traced(jax.make_jaxpr(call)(arrays, example).consts):
        return loss_fn
    return eqx.filter_closure_convert(lambda *inputs: loss_fn(*inputs), model, example)


def _warn_if_not_pure(loss: ExampleLoss, params: PyTree, data: PyTree, changes: dict[int, Any]) -> None:
    """A finite sum is a fixed function of the params, so it can neither draw new masks nor keep statistics."""
    held = models.variables(params)
    if any(not models.is_nnx(held[place], "RngState") for place in changes):
        warnings.warn(
            "loss_fn updates the model's state, as BatchNorm does in training, and finite_sum keeps no such update. "
            "Call model.eval() first, or train in an optax loop with vrjax.optax.weighted_grad(..., batched=True).",
            stacklevel=4,
        )
    if shares_random_numbers(partial(loss, params), _one(data)):
        warnings.warn(
            "loss_fn draws the same random numbers for every example and step, so dropout would keep one mask. Turn "
            "dropout off, as with model.eval(); or put a key for each example in data; or, for a new mask at each "
            "step, train in an optax loop with vrjax.optax.weighted_grad.",
            stacklevel=4,
        )


def _checked_data(data: PyTree) -> PyTree:
    lengths = {}

    def checked(path: Any, leaf: Any) -> Array:
        name = "data" + jax.tree_util.keystr(path)
        if hasattr(leaf, "nnz"):
            raise TypeError(f"{name} is sparse. finite_sum takes dense arrays; linear_problem takes sparse rows.")
        if np.ndim(leaf) == 0:
            raise ValueError(f"{name} must be an array with one entry an example, got {leaf!r}.")
        if not isinstance(leaf, jax.Array):
            given = checks.real_array(name, leaf)
            leaf = kept.asarray(given)
            if given.dtype.kind in "iu" and not np.array_equal(given.astype(jnp.result_type(given)), given):
                raise ValueError(
                    f"{name} has integers too large for {leaf.dtype}. Make them floats, or set jax_enable_x64."
                )
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            checks.require_finite(name, leaf)
        lengths[name] = len(leaf)
        return leaf

    data = jax.tree.map_with_path(checked, data)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arrays in data must have one length, but these have {lengths}.")
    n = next(iter(lengths.values()), 0)
    if not 0 < n <= inputs.MAX_ROWS:
        raise ValueError(f"data has {n or 'no'} examples; there must be between 1 and {inputs.MAX_ROWS}.")
    return data
