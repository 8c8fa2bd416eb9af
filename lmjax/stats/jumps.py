"""Where a chain may jump to, wherever it is: near one of the modes, or anywhere in the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lmjax.core.bounds import Box
from lmjax.linear.base import diagonal_of, matmul

_WIDTH = 1.7  # squared, of the local jumps' Student distribution with two degrees of freedom
_PEAK = 1 / (2 * _WIDTH**0.5)  # of that distribution's density
_OPEN_REACH = 30.0  # standard errors, on a side that has no bound
_TO_A_BOUND = 0.25  # of the far jumps of a coordinate, for each bound


class Local(NamedTuple):
    """Heavy-tailed distributions that follow the posterior, one for each chain."""

    centres: Array
    roots: Array
    inverse_roots: Array

    @classmethod
    def of(cls, centres: Array, covariances: Array) -> "Local":
        def factored(covariance: Array) -> tuple[Array, Array]:
            root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
            return root, solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

        return cls(centres, *lax.map(factored, covariances))

    def drawn(self, number: Array, uniforms: Array, free: Array) -> Array:
        signed = 2 * uniforms - 1
        heavy = free * signed * lax.rsqrt((1 - signed**2) / _WIDTH)
        return one_of(self.centres, number) + matmul(one_of(self.roots, number), heavy)

    def densities(self, point: Array, free: Array) -> Array:
        def density(centre: Array, inverse_root: Array) -> Array:
            scores = matmul(inverse_root, point - centre)
            peak = jnp.prod(jnp.where(free > 0, _PEAK * diagonal_of(inverse_root), 1))
            return peak * lax.rsqrt(jnp.prod(1 + scores**2 / _WIDTH)) ** 3

        return jnp.stack(list(map(density, self.centres, self.inverse_roots)))


class Far(NamedTuple):
    """Each coordinate alone, which is in standard errors from the best point.

    A ridge of low density can hold much of a posterior, as where a decay is over before the first
    point and so may have any height. No walk from the mode finds that in time. Such ridges lie at
    any distance or close to a bound, so a coordinate is drawn evenly in the logarithm of its
    distance, or else with a density that rises as the root of its nearness to a bound falls.
    """

    box: Box  # finite
    angles: Box  # the inverse hyperbolic sines of that
    shares: Box  # of the draws that crowd toward each side

    @classmethod
    def of(cls, box: Box) -> "Far":
        reaches = -_OPEN_REACH, _OPEN_REACH
        finite = Box(
            *(jnp.where(jnp.isinf(a), far, a) for a, far in zip(box, reaches, strict=True))
        )
        shares = (jnp.where(jnp.isfinite(end) & (jnp.abs(end) > 1), _TO_A_BOUND, 0) for end in box)
        shares = (share.astype(box.lower.dtype) for share in shares)
        return cls(finite, Box(*map(jnp.arcsinh, finite)), Box(*shares))

    def drawn(self, uniforms: Array, free: Array) -> Array:
        (lower, upper), (low_share, high_share) = self.box, self.shares
        between = (uniforms - low_share) / (1 - low_share - high_share)
        growth = jnp.exp(self.angles.lower + between * (self.angles.upper - self.angles.lower))
        point = (growth - 1 / growth) / 2
        point = jnp.where(uniforms < low_share, lower * (1 - (uniforms / _TO_A_BOUND) ** 2), point)
        near_upper = upper * (1 - ((1 - uniforms) / _TO_A_BOUND) ** 2)
        return free * jnp.where(1 - uniforms < high_share, near_upper, point)

    def density(self, point: Array, free: Array) -> Array:
        (lower, upper), (low_share, high_share) = self.box, self.shares
        spread = (1 - low_share - high_share) / (self.angles.upper - self.angles.lower)
        end, share = jnp.where(point < 0, lower, upper), jnp.where(point < 0, low_share, high_share)
        crowded = share / 2 * lax.rsqrt(jnp.maximum(end * (end - point), np.finfo("f").eps))
        each = spread * lax.rsqrt(1 + point**2) + crowded
        each = jnp.where((point >= lower) & (point <= upper), each, 0)
        return jnp.prod(jnp.where(free > 0, each, 1))


def one_of(rows: Array, number: Array) -> Array:
    """By selects, which run across the kernel's lanes."""
    found = rows[0]
    for place in range(1, len(rows)):
        found = jnp.where(number == place, rows[place], found)
    return found
