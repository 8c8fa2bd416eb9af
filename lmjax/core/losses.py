"""Costs other than ½Σr², as row weights on a least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import reciprocal, root
from lmjax.core.options import check_choice

Rho = Callable[[Array], Array]

_WALL_WIDTH = 1e-7  # counts: too few to move an estimate, and enough for steps to follow a curve
_WALL_ROUNDINGS = 4  # of the largest count, by which a mean that should be zero may be off


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


def _tukey(z: Array) -> Array:
    return jnp.where(z >= 1, 1 / 3, z * (1 - z + z**2 / 3))


# Each is ρ(z) of z = (r / scale)², with ρ(z) ≈ z near zero, written so as not to cancel there.
ROBUST: dict[str, Rho] = {
    "huber": _huber,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
    "tukey": _tukey,
}


@dataclass(frozen=True, eq=False)
class Loss:
    """The cost ½ Σ scale² ρ(‖r‖² / scale²), summed over points or blocks of them.

    A name or a function can be passed as `loss=` directly, and means a scale of 1.

    Attributes:
        kind: "huber", "soft_l1", "cauchy", "arctan", "tukey", "linear", or an elementwise
            function ρ(z). For `fit`, "poisson" is maximum likelihood for counts, and "rician" for
            magnitudes.
        scale: the size of weighted residual at which a point starts to count as an outlier.
            It may be traced. For `fit`, "mad" finds it from the residuals' median size.
        block: how many consecutive residuals share one norm. A complex value is two. None
            means 1, or a whole residual block in a sparse problem.
    """

    kind: str | Rho
    scale: Any = 1.0
    block: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.kind):
            check_choice("loss", self.kind, (*ROBUST, "linear", "poisson", "rician"))
        if isinstance(self.scale, str):
            check_choice("scale", self.scale, ("mad",))
        if isinstance(self.scale, int | float) and not self.scale > 0:
            raise ValueError(f"The scale of a loss must be positive, not {self.scale}.")
        if self.block is not None and not (isinstance(self.block, int) and self.block > 0):
            raise ValueError(f"block must be a positive integer, not {self.block!r}.")


class Shear(NamedTuple):
    """A unit triangular U that mixes the leading rows, where their curvature is not diagonal."""

    apply: Callable[[Array], Array]
    slope: Array  # U⁻ᵀ times theirs


class Weighted(NamedTuple):
    cost: Array
    slope: Array  # ∂cost/∂r
    weight: Array  # the root of the curvature that the steps assume
    shear: Shear | None = None

    def weigh(self, rows: Array) -> Array:
        if self.shear:
            size = len(self.shear.slope)
            rows = jnp.concatenate([self.shear.apply(rows[:size]), rows[size:]])
        return self.weight * rows

    @property
    def residual(self) -> Array:
        """The residual that gives the true gradient with the weighted Jacobian."""
        slope = self.slope
        if self.shear:
            slope = jnp.concatenate([self.shear.slope, slope[len(self.shear.slope) :]])
        return slope * reciprocal(self.weight, self.weight != 0)

    def rescaled(self, cost: Array, factor: Array) -> "Weighted":
        """For a function of the cost that has this value and this slope."""
        shear = self.shear and self.shear._replace(slope=factor * self.shear.slope)
        return Weighted(cost, factor * self.slope, jnp.sqrt(factor) * self.weight, shear)


Weighting = Callable[[Array, Array | None], Weighted]  # of rows, and whether the step is early


def squares(rows: Array, is_early: Array | None = None) -> Weighted:
    return Weighted(0.5 * jnp.sum(rows**2), rows, jnp.ones_like(rows))


def _derivatives(rho: Rho, z: Array) -> tuple[Array, Array, Array]:
    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(rho, (z,), (jnp.ones_like(z),))

    (value, first), (_, second) = jax.jvp(with_slope, (z,), (jnp.ones_like(z),))
    return value, first, second


def _block_squares(residual: Array, scale: Array, block: int) -> Array:
    each = (residual * (1 / scale)) ** 2
    return each if block == 1 else jnp.sum(each.reshape(-1, block), axis=1)


def _per_residual(values: Array, block: int) -> Array:
    return jnp.broadcast_to(values[:, None], (len(values), block)).reshape(-1)


def robust(
    rho: Rho, scale: Array, block: int, residual: Array, is_early: Array | None = None
) -> Weighted:
    z = _block_squares(residual, scale, block)
    value, first, second = _derivatives(rho, z)
    curvature = first
    if block == 1:
        # ρ' never overshoots but converges slowly. The true curvature ρ' + 2zρ'' is fast, but
        # vanishes for outliers, so it takes over only as far as inliers carry the fit.
        exact = jnp.maximum(first + 2 * z * second, 0)
        # Early on, the inliers are the points that say least, so each counts by its size.
        size = jnp.ones_like(z) if is_early is None else jnp.where(is_early, z, 1)
        total = jnp.sum(size * first)
        outlying = (1 - jnp.sum(size * exact) * reciprocal(total, total > 0)) ** 2
        caution = outlying**2 if is_early is None else jnp.where(is_early, outlying, outlying**2)
        curvature = jnp.maximum(exact, jnp.clip(caution, 1e-3, 1) * first)
    return Weighted(
        0.5 * scale**2 * jnp.sum(value),
        _per_residual(first, block) * residual,
        _per_residual(root(curvature), block),
    )


class Influence(NamedTuple):
    """Sums over the residuals, where ψ = ∂cost/∂r."""

    squares: Array  # Σψ²
    slopes: Array  # Σψ'


def influence(rho: Rho, scale: Array, block: int, residual: Array) -> Influence:
    z = _block_squares(residual, scale, block)
    _, first, second = _derivatives(rho, z)
    return Influence(scale**2 * jnp.sum(first**2 * z), jnp.sum(block * first + 2 * z * second))


def poisson(counts: Array, mean: Array, resolution: float) -> Weighted:
    """Half the deviance, with the Fisher information as curvature.

    A negative mean is NaN where something was counted. In an empty channel, whose best mean may be
    zero, it meets a steep parabola instead: steps can follow that, and rounding can cross it.
    """
    seen = counts > 0
    divisor = jnp.where(seen, counts, 1)
    ratio = jnp.where(seen, mean / divisor, 1)
    # The second term puts back what rounding the ratio lost, as log1p would.
    log_ratio = jnp.log(ratio) + jnp.where(seen, (mean - counts) / divisor - (ratio - 1), 0)
    softness = jnp.maximum(_WALL_ROUNDINGS * resolution * jnp.max(divisor), _WALL_WIDTH)
    softness, below = jax.lax.stop_gradient(softness), jnp.where(mean < 0, mean, 0)
    terms = mean - counts - counts * log_ratio + below * below * (0.5 / softness)
    divisor = jnp.where(seen | (mean > softness), mean, softness)
    information = reciprocal(divisor, divisor > 0)
    return Weighted(jnp.abs(jnp.sum(terms)), 1 + (below - counts) * information, root(information))
