"""Runs the library's code with automatic mesh axes, whatever the caller's are.

With explicit axes, every gather, scatter and contraction would have to name its sharding. So each entry point
retypes its arrays, which moves no data, and gives its results the caller's types again.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import jax
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)

from vrjax.core import checks, models
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax

Function = TypeVar("Function", bound=Callable[..., Any])


def automatic(*names: str, like: tuple[str, ...] | None = None) -> Callable[[Function], Function]:
    """`run` as a decorator, for these arguments. `like` names those whose shardings the outputs take."""

    def decorate(function: Any) -> Any:
        order = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def wrapped(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            given = dict(zip(order, arguments, strict=False)) | keywords
            inputs = {name: given[name] for name in names if name in given}
            scope = Scope(*inputs.values())
            if scope.is_idle:
                return function(*arguments, **keywords)
            with scope.entered():
                new = {name: scope.inward(value) for name, value in inputs.items()}
                outputs = function(
                    *(new.get(name, value) for name, value in zip(order, arguments, strict=False)),
                    *arguments[len(order) :],
                    **{name: new.get(name, value) for name, value in keywords.items()},
                )
            return scope.outward(outputs, like and tuple(given[name] for name in like))

        return wrapped

    return decorate


class Scope:
    """The way from the caller's mesh, which is the context's or else these arrays', to automatic axes and back."""

    def __init__(self, *inputs: PyTree) -> None:
        self.context = get_abstract_mesh()
        self.found = [mesh for leaf in jax.tree.leaves(inputs) if (mesh := mesh_of(leaf)) is not None]
        self.found += [mesh for tree in inputs if isinstance(mesh := getattr(tree, "given_mesh", None), Mesh)]
        meshes = self.found if self.context.empty else [self.context, *self.found]
        self.caller = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        self.is_idle = self.caller is None and self.context.empty
        self.is_on_host = not self.is_idle and is_on_host()
        if self.is_on_host and self.context.explicit_axes:
            self.caller = jax.sharding.get_mesh()

    def entered(self) -> AbstractContextManager:
        if self.is_on_host:  # arrays that are on no mesh stay on their one device
            mesh = None if self.context.empty else twin(jax.sharding.get_mesh())
            return jax.set_mesh(mesh if any(twin(other) == mesh for other in self.found) else None)
        return nullcontext() if self.caller is None else use_abstract_mesh(twin(self.caller.abstract_mesh))

    def inward(self, tree: PyTree) -> PyTree:
        return tree if self.caller is None else with_automatic_axes(tree)

    def outward(self, tree: PyTree, like: PyTree = None) -> PyTree:
        """Arrays are sharded as those in `like`. Without it a traced one is whole, and any other stays as it lies."""
        if self.caller is None:
            return tree
        leaves = jax.tree.leaves(tree)
        patterns = jax.tree.leaves(like) if like is not None else []
        remaining = iter(patterns if len(patterns) == len(leaves) else [None] * len(leaves))
        with nullcontext() if self.is_on_host else use_abstract_mesh(self.caller.abstract_mesh):
            return jax.tree.map(lambda leaf: self._returned(leaf, next(remaining)), tree)

    def outside(self, function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        """A function of the caller's, which may close over arrays of their mesh, for use in a traced program here."""
        if self.caller is None:
            return function
        mesh = self.caller.abstract_mesh

        def call(tree: PyTree) -> PyTree:
            with use_abstract_mesh(mesh):
                outputs = function(_mapped(lambda leaf: _typed(leaf, mesh, PartitionSpec()), tree))
            return with_automatic_axes(outputs)

        return call

    def _returned(self, leaf: PyTree, pattern: PyTree) -> PyTree:
        caller: Any = self.caller
        mesh = mesh_of(leaf)
        if mesh is None or mesh.shape_tuple != caller.shape_tuple:
            return leaf
        has_spec = (other := mesh_of(pattern)) is not None and other.shape_tuple == mesh.shape_tuple
        spec = jax.typeof(pattern).sharding.spec if has_spec and pattern.shape == leaf.shape else None
        if checks.is_traced(leaf):
            return _typed(leaf, caller.abstract_mesh, spec or PartitionSpec())
        leaf = _relabelled(leaf, Mesh(mesh.devices, mesh.axis_names, caller.axis_types))
        return leaf if spec is None else jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, spec))


def run(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)` with automatic axes."""
    scope = Scope(*inputs)
    with scope.entered():
        outputs = function(*map(scope.inward, inputs))
    return scope.outward(outputs)


def mesh_of(leaf: PyTree) -> Any:
    """An array's mesh, which is abstract if the array is traced; or None."""
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return sharding.mesh if isinstance(sharding, NamedSharding) and sharding.mesh.axis_names else None


def twin(mesh: Any) -> Any:
    """The same mesh, with its explicit axes automatic."""
    if not mesh.explicit_axes:
        return mesh
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def with_automatic_axes(tree: PyTree) -> PyTree:
    def is_explicit(leaf: PyTree) -> bool:
        return (mesh := mesh_of(leaf)) is not None and bool(mesh.explicit_axes)

    def retyped(leaf: PyTree) -> PyTree:
        if not is_explicit(leaf):
            return leaf
        mesh = twin(mesh_of(leaf))
        return _typed(leaf, mesh, PartitionSpec()) if checks.is_traced(leaf) else _relabelled(leaf, mesh)

    return _mapped(retyped, tree) if any(map(is_explicit, jax.tree.leaves(tree))) else tree


def is_on_host() -> bool:
    """Whether no transformation is under way, which is when JAX lets a mesh be set."""
    try:
        with jax.set_mesh(None):
            return True
    except ValueError:
        return False


@contextmanager
def unset() -> Iterator[None]:
    """With no mesh, so that new arrays are on one device. Under a transformation it does nothing."""
    with jax.set_mesh(None) if not get_abstract_mesh().empty and is_on_host() else nullcontext():
        yield


@contextmanager
def untyped() -> Iterator[None]:
    """For a trace that is replayed with automatic axes, so its types must name no explicit ones."""
    with use_abstract_mesh(AbstractMesh((), ())) if get_abstract_mesh().explicit_axes else nullcontext():
        yield


def _typed(leaf: PyTree, mesh: Any, spec: PartitionSpec) -> PyTree:
    return jax.sharding.reshard(leaf, NamedSharding(mesh, spec)) if isinstance(leaf, jax.Array) else leaf


def _relabelled(array: NumpyOrJax, mesh: Mesh) -> PyTree:
    """The same buffers. Unlike `device_put`, this leaves a closed-over array concrete inside `jit`."""
    sharding = NamedSharding(mesh, array.sharding.spec, memory_kind=array.sharding.memory_kind)
    return jax.make_array_from_single_device_arrays(array.shape, sharding, [s.data for s in array.addressable_shards])


def _mapped(change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`jax.tree.map`, but an NNX variable that is in several places is still one variable."""
    changed: dict[int, PyTree] = {}

    def of_node(node: PyTree) -> PyTree:
        if id(node) not in changed:
            changed[id(node)] = jax.tree.map(change, node)
        return changed[id(node)]

    return jax.tree.map(of_node, tree, is_leaf=lambda node: models.is_nnx(node, "Variable"))
