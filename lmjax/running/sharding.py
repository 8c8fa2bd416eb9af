"""Dividing a batch among devices. Each runs its own loops, with no communication."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from lmjax.core.named_types import PyTree
from lmjax.tracing.jax_modes import is_traced


def mesh_of(arrays: Iterable[Any]) -> Mesh | AbstractMesh | None:
    """The mesh of the first array that lies on several devices, unless a `shard_map` has it."""
    for array in arrays:
        if isinstance(array, jax.Array):
            sharding = (jax.typeof(array) if is_traced(array) else array).sharding
            mesh = getattr(sharding, "mesh", None)
            if mesh is not None and mesh.size > 1 and AxisType.Manual not in mesh.axis_types:
                return mesh
    return None


def across_devices(
    solver: Callable[[PyTree], Any], mesh: Mesh | AbstractMesh, per_fit: PyTree, count: int
) -> Callable[[PyTree], Any]:
    """`solver` takes one device's rows."""
    padding = -count % mesh.size
    divided, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def place(leaf: Array, spec: PartitionSpec) -> Array:
        if AxisType.Explicit in mesh.axis_types:
            return jax.reshard(leaf, NamedSharding(mesh, spec))
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, spec))

    def prepare(leaf: Array, has_rows: bool) -> Array:
        if has_rows and padding:
            leaf = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return place(leaf, divided if has_rows else whole)

    solve_shards = jax.shard_map(
        solver,
        mesh=mesh,
        in_specs=(jax.tree.map(lambda has_rows: divided if has_rows else whole, per_fit),),
        out_specs=divided,
        check_vma=False,
    )

    def solve(inputs: PyTree) -> Any:
        results = solve_shards(jax.tree.map(prepare, inputs, per_fit))
        return jax.tree.map(lambda a: place(a, whole)[:count], results) if padding else results

    return jax.jit(solve)
