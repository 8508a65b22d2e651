"""A mesh as one row of devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vrjax.backends.runtime import meshes
from vrjax.core import shards
from vrjax.core.trees import PyTree

_WHOLE = PartitionSpec()


@dataclass(frozen=True)
class Devices:
    mesh: Mesh  # with automatic axes
    axes: tuple[str, ...]  # those that make the row; along any other there are copies
    given: Mesh | None = None  # the mesh of the user's arrays, if they came split

    @staticmethod
    def of(mesh: object) -> "Devices":
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('x',)); got {mesh!r}.")
        processes = {device.process_index for device in mesh.devices.flat}
        if len(processes) != jax.process_count():
            raise ValueError(f"The mesh {dict(mesh.shape)} must have devices of all {jax.process_count()} processes.")
        return Devices(meshes.twin(mesh), mesh.axis_names)

    @staticmethod
    def holding(*arrays: PyTree) -> "Devices | None":
        """Those that the first of these with split rows is split over. Under a transformation, None."""
        for array in arrays:
            if shards.is_spread(array) and (mesh := meshes.mesh_of(array)) and (axes := array.sharding.spec[0]):
                row = Devices(Devices.of(mesh).mesh, axes if isinstance(axes, tuple) else (axes,), mesh)
                if row.count > 1 and meshes.is_on_host():
                    return row
        return None

    @property
    def count(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def _split(self) -> PartitionSpec:
        return PartitionSpec(self.axes)

    def own_number(self) -> Array:
        return lax.axis_index(self.axes)

    def place(self, tree: PyTree) -> PyTree:
        """Host arrays, split along their first axis."""
        return self._put(tree, self._split)

    def split(self, array: PyTree) -> Array:
        """Any array, split along its first axis. One that lies so already is not copied."""
        array, sharding = meshes.with_automatic_axes(array), NamedSharding(self.mesh, self._split)
        if not isinstance(array, jax.Array) or (array.is_fully_addressable and not sharding.is_fully_addressable):
            return self.place(array)
        return jax.device_put(array, sharding)

    def copy_to_all(self, tree: PyTree) -> PyTree:
        return self._put(tree, _WHOLE)

    def padded(self, array: Array) -> Array:
        """With zeros after it, so that it splits evenly; and split."""
        return self.spread(jnp.pad(array, [(0, -len(array) % self.count)] + [(0, 0)] * (array.ndim - 1)))

    def spread(self, array: Array) -> Array:
        """Split along its first axis, if that divides evenly."""
        spec = _WHOLE if len(array) % self.count else self._split
        return lax.with_sharding_constraint(array, NamedSharding(self.mesh, spec))

    def each(self, function: Callable[..., PyTree], stacked: PyTree, *shared: PyTree) -> PyTree:
        """`function(stacked[k], *shared)` on each device k, stacked."""
        return self._run(function, lambda leaf: jnp.asarray(leaf)[None], self._split, stacked, shared)

    def sum(self, function: Callable[..., PyTree], stacked: PyTree, *shared: PyTree) -> PyTree:
        """The sum of the same."""
        return self._run(function, lambda leaf: lax.psum(leaf, self.axes), _WHOLE, stacked, shared)

    def _run(self, function: Callable, join: Callable, spec: PartitionSpec, stacked: PyTree, shared: PyTree) -> PyTree:
        def on_device(stacked: PyTree, shared: PyTree) -> PyTree:
            return jax.tree.map(join, function(jax.tree.map(lambda leaf: leaf[0], stacked), *shared))

        mapped = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(self._split, _WHOLE), out_specs=spec, check_vma=False
        )
        return mapped(stacked, shared)

    def _put(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        def put(leaf: PyTree) -> PyTree:
            if not eqx.is_array(leaf):
                return leaf
            return jax.make_array_from_callback(
                leaf.shape, NamedSharding(self.mesh, spec), np.asarray(leaf).__getitem__
            )

        return jax.tree.map(put, tree)


def to_host(array: PyTree) -> np.ndarray:
    if isinstance(array, jax.Array) and not array.is_fully_addressable and not array.is_fully_replicated:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
