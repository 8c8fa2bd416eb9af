"""Dividing a batch among the devices of a mesh.

Each device runs its own loops on its own rows, with no communication.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from lmjax.core.named_types import Numbers, PyTree
from lmjax.tracing.jax_modes import is_traced


def mesh_of(arrays: Iterable[Numbers]) -> Mesh | AbstractMesh | None:
    """Return the mesh of the first array that lies on several devices, if any does.

    A mesh does not count if a `shard_map` has already divided the array over it.
    """
    for array in arrays:
        if isinstance(array, jax.Array):
            sharding = jax.typeof(array).sharding if is_traced(array) else array.sharding
            mesh = getattr(sharding, "mesh", None)
            if mesh is not None and mesh.size > 1 and AxisType.Manual not in mesh.axis_types:
                return mesh
    return None


def across_devices(
    solver: Callable[[PyTree], PyTree], mesh: Mesh | AbstractMesh, per_fit: PyTree, count: int
) -> jax.stages.Wrapped:
    """Return a jitted function that gives each device of a mesh an equal share of a batch.

    If the devices do not divide the batch, its last row is repeated until they do.

    Args:
        solver: a function of one device's inputs, whose results have a row for each fit.
        mesh: the devices. The rows are divided over all of its axes.
        per_fit: a pytree like the inputs, which is true at the leaves that have a row for each fit.
        count: the number of fits.
    """
    padding = -count % mesh.size
    divided = PartitionSpec(mesh.axis_names)
    replicated = PartitionSpec()

    def spec_for(has_rows: bool) -> PartitionSpec:
        return divided if has_rows else replicated

    def place(leaf: Array, spec: PartitionSpec) -> Array:
        if AxisType.Explicit in mesh.axis_types:
            return jax.reshard(leaf, NamedSharding(mesh, spec))
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, spec))

    def pad_and_place(leaf: Array, has_rows: bool) -> Array:
        if has_rows and padding:
            leaf = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return place(leaf, spec_for(has_rows))

    solve_shards = jax.shard_map(
        solver,
        mesh=mesh,
        in_specs=(jax.tree.map(spec_for, per_fit),),
        out_specs=divided,
        check_vma=False,  # JAX is not to track which values vary from device to device
    )

    def solve(inputs: PyTree) -> PyTree:
        results = solve_shards(jax.tree.map(pad_and_place, inputs, per_fit))
        if not padding:
            return results
        # Without the padding the devices do not divide the rows, so each gets all the results.
        return jax.tree.map(lambda leaf: place(leaf, replicated)[:count], results)

    return jax.jit(solve)
