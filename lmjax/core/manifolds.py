"""Parameters that move on a curved space, such as poses."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Manifold:
    """How a variable with a shape of its own is moved.

    Attributes:
        size: how many numbers a step has.
        retract: `retract(value, step)` moves one variable. A zero step leaves it as it is.
    """

    size: int
    retract: Callable[[Any, jax.Array], Any]


def is_group(value: Any) -> bool:
    jaxlie = sys.modules.get("jaxlie")  # whoever has a pose has imported it
    return jaxlie is not None and isinstance(value, jaxlie.MatrixLieGroup)


def manifold_of(value: Any) -> Manifold | None:
    return Manifold(value.tangent_dim, _retract_group) if is_group(value) else None


def _retract_group(value: Any, step: Array) -> Any:
    return (value @ type(value).exp(step)).normalize()


def mover(manifold: Manifold | None, tree: Any) -> Callable[[Array, Array], Array]:
    """Steps one variable as a bare array, which is the only leaf of `tree`."""
    if manifold is None:
        return lambda value, step: value + step.reshape(value.shape)
    return lambda value, step: jax.tree.leaves(
        manifold.retract(jax.tree.unflatten(tree, [value]), step)
    )[0].astype(value.dtype)


@dataclass(frozen=True)
class Chart:
    """Steps for a flat vector that holds some poses.

    A step is as long as the vector. Each pose has the first of its places, and the rest are idle.
    """

    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[Manifold, Any] | None, ...]  # for each leaf, with its pytree

    @classmethod
    def of(cls, params: Any, shapes: tuple[tuple[int, ...], ...]) -> "Chart | None":
        nodes = jax.tree.leaves(params, is_leaf=is_group) if "jaxlie" in sys.modules else ()
        groups = tuple((m, jax.tree.structure(n)) if (m := manifold_of(n)) else None for n in nodes)
        return cls(shapes, groups) if any(groups) else None

    @property
    def is_flat(self) -> np.ndarray:
        return np.repeat([not group for group in self.groups], list(map(math.prod, self.shapes)))

    @property
    def is_used(self) -> np.ndarray:
        used = [
            np.broadcast_to(np.arange(shape[-1]) < group[0].size if group else True, shape).ravel()
            for shape, group in zip(self.shapes, self.groups, strict=True)
        ]
        return np.concatenate(used)

    def coordinates(self, x: Array) -> Array:
        """Those of x in its own chart: each pose is at the origin."""
        return jnp.where(self.is_flat, x, 0)

    def magnitude(self, x: Array) -> Array:
        def size(rows: Array, *_: Any) -> Array:
            return jnp.broadcast_to(jnp.max(jnp.abs(rows), axis=1, keepdims=True), rows.shape)

        return self._with_poses(jnp.abs(x), x, size)

    def point(self, x: Array, coordinates: Array) -> Array:
        """The point with these coordinates in the chart around x."""

        def move(rows: Array, steps: Array, manifold: Manifold, tree: Any) -> Array:
            return jax.vmap(mover(manifold, tree))(rows, steps[:, : manifold.size])

        return self._with_poses(coordinates, x, move)

    def retract(self, x: Array, step: Array) -> Array:
        return self.point(x, self.coordinates(x) + step)

    def _with_poses(self, flat: Array, x: Array, pose: Callable[..., Array]) -> Array:
        ends: Sequence[int] = np.cumsum(list(map(math.prod, self.shapes)))[:-1].tolist()
        parts = zip(
            jnp.split(flat, ends), jnp.split(x, ends), self.shapes, self.groups, strict=True
        )
        return jnp.concatenate(
            [
                pose(base.reshape(-1, shape[-1]), own.reshape(-1, shape[-1]), *group).ravel()
                if group
                else own
                for own, base, shape, group in parts
            ]
        )
