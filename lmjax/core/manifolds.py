"""Parameters that move on a curved space, such as poses.

A pose is one of jaxlie's rotations or rigid motions. It is stored as more numbers than it has
degrees of freedom, so a step cannot simply be added to it. A `Manifold` says how a step moves one
such variable, and a `Chart` does so for a flat vector in which poses lie among plain numbers.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import PyTree, Shape


@dataclass(frozen=True)
class Manifold:
    """How a step moves a variable that is not a plain vector, such as a rotation.

    Attributes:
        size: how many numbers a step has.
        retract: `retract(value, step)` moves one variable. A zero step must leave it as it is.
    """

    size: int
    retract: Callable[[PyTree, Array], PyTree]


# What kind of pose a leaf holds: its manifold, and the pytree that makes a pose of a bare array.
PoseKind = tuple[Manifold, PyTreeDef]


def is_group(value: object) -> bool:
    """Return whether the value is a pose, which is an element of one of jaxlie's groups."""
    jaxlie = sys.modules.get("jaxlie")  # whoever has a pose has imported it
    return jaxlie is not None and isinstance(value, jaxlie.MatrixLieGroup)


def manifold_of(value: PyTree) -> Manifold | None:
    """Return the manifold of a pose, or None for any other value."""
    return Manifold(value.tangent_dim, _retract_group) if is_group(value) else None


def mover(manifold: Manifold | None, tree: PyTreeDef) -> Callable[[Array, Array], Array]:
    """Return a function that steps one variable as a bare array, the only leaf of `tree`."""
    if manifold is None:
        return lambda value, step: value + step.reshape(value.shape)

    def move(value: Array, step: Array) -> Array:
        moved = manifold.retract(jax.tree.unflatten(tree, [value]), step)
        return jax.tree.leaves(moved)[0].astype(value.dtype)

    return move


@dataclass(frozen=True)
class Chart:
    """Coordinates around any point of a flat vector that holds some poses.

    A plain number is its own coordinate. The coordinates of a pose are a step from where it is, so
    they are zero at the centre of the chart. There are as many coordinates as numbers in the
    vector: a pose's step takes the first of its places, and the rest are idle.

    Attributes:
        shapes: of each leaf of the parameters. The last axis of a leaf of poses is one pose.
        groups: for each leaf, its kind of pose, or None if it holds plain numbers.
    """

    shapes: tuple[Shape, ...]
    groups: tuple[PoseKind | None, ...]

    @classmethod
    def of(cls, params: PyTree, shapes: tuple[Shape, ...]) -> "Chart | None":
        """Return the chart for these parameters, or None if they hold no pose."""
        if "jaxlie" not in sys.modules:
            return None
        groups = tuple(map(_pose_kind, jax.tree.leaves(params, is_leaf=is_group)))
        return cls(shapes, groups) if any(groups) else None

    @property
    def is_flat(self) -> np.ndarray:
        """The mask of the places that hold plain numbers."""
        return np.repeat([not group for group in self.groups], self._sizes)

    @property
    def is_used(self) -> np.ndarray:
        """The mask of the places that are not idle."""
        masks = []
        for shape, group in zip(self.shapes, self.groups, strict=True):
            is_used = np.ones(shape, bool)
            if group:
                manifold, _ = group
                is_used[..., manifold.size :] = False
            masks.append(is_used.ravel())
        return np.concatenate(masks)

    def coordinates(self, x: Array) -> Array:
        """Return the coordinates of x in the chart around itself, where each pose is at zero."""
        return jnp.where(self.is_flat, x, 0)

    def magnitude(self, x: Array) -> Array:
        """Return |x|, with the largest number of each pose in all of that pose's places."""

        def largest_number(poses: Array, *_: object) -> Array:
            return jnp.broadcast_to(jnp.max(jnp.abs(poses), axis=1, keepdims=True), poses.shape)

        return self._replace_poses(jnp.abs(x), x, largest_number)

    def point(self, x: Array, coordinates: Array) -> Array:
        """Return the point with these coordinates in the chart around x."""

        def move(poses: Array, steps: Array, manifold: Manifold, tree: PyTreeDef) -> Array:
            return jax.vmap(mover(manifold, tree))(poses, steps[:, : manifold.size])

        return self._replace_poses(coordinates, x, move)

    def retract(self, x: Array, step: Array) -> Array:
        """Return the point that a step from x leads to."""
        return self.point(x, self.coordinates(x) + step)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def _replace_poses(
        self, vector: Array, x: Array, replace: Callable[[Array, Array, Manifold, PyTreeDef], Array]
    ) -> Array:
        """Return the vector, with new values in the places of each leaf of poses.

        `replace` gives them. It takes the leaf's part of x and its part of the vector, both with a
        row for each pose, and then the kind of pose.
        """
        ends = np.cumsum(self._sizes)[:-1].tolist()
        leaves = zip(
            jnp.split(vector, ends), jnp.split(x, ends), self.shapes, self.groups, strict=True
        )
        parts = []
        for part, poses, shape, group in leaves:
            if group:
                by_pose = (-1, shape[-1])
                part = replace(poses.reshape(by_pose), part.reshape(by_pose), *group).ravel()
            parts.append(part)
        return jnp.concatenate(parts)


def _pose_kind(value: PyTree) -> PoseKind | None:
    manifold = manifold_of(value)
    return (manifold, jax.tree.structure(value)) if manifold else None


def _retract_group(pose: PyTree, step: Array) -> PyTree:
    """Compose a pose with the exponential of a step, and mend any drift off its group."""
    return (pose @ type(pose).exp(step)).normalize()
