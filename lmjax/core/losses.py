"""Costs other than ½Σr², each put to the loop as a weighted least-squares problem.

A step needs the slope s = ∂cost/∂r of each row, and a curvature w² that is never negative. With the
Jacobian wJ and the residual s / w, the usual equations become

    (Jᵀ diag(w²) J + λD) δ = -Jᵀs.

So the gradient is exact, and the choice of w decides only how fast the steps converge. `Weighted`
holds s and w, and `squares`, `robust` and `poisson` each work them out for one kind of cost.

In this module ρ is the function of a robust loss, and not the gain ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.core.linear.base import guarded_sqrt, reciprocal
from lmjax.core.named_types import Numbers
from lmjax.core.options import check_choice

# A robust loss ρ(z), elementwise in z = (r / scale)².
Rho = Callable[[Array], Array]

# The least share of ρ' that a robust loss keeps as its curvature.
_LEAST_CAUTION = 1e-3

# The width, in counts, of the wall that keeps a Poisson mean from going below zero. It is too small
# to move an estimate, and large enough for steps to follow a curve.
_WALL_WIDTH = 1e-7
# A mean that should be zero may be off by this many roundings of the largest count.
_WALL_ROUNDINGS = 4


def _huber(z: Array) -> Array:
    """Return z up to 1, and 2√z - 1 beyond."""
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


def _soft_l1(z: Array) -> Array:
    """Return 2 (√(1 + z) - 1)."""
    return 2 * z / (jnp.sqrt(1 + z) + 1)


def _tukey(z: Array) -> Array:
    """Return (1 - (1 - z)³) / 3 up to z = 1, and 1/3 beyond."""
    return jnp.where(z >= 1, 1 / 3, z * (1 - z + z**2 / 3))


# Each has ρ(z) ≈ z near zero, and is written so as not to cancel there.
ROBUST: dict[str, Rho] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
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
        block: how many consecutive residuals share one norm. A complex value counts as two. None
            means 1, or a whole residual block in a sparse problem.
    """

    kind: str | Rho
    scale: Numbers = 1.0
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
    """A unit triangular U that mixes the leading rows, where their curvature is Uᵀ diag(w²) U."""

    apply: Callable[[Array], Array]  # multiplies those rows by U
    slope: Array  # U⁻ᵀ times their slopes


class Weighted(NamedTuple):
    """A cost at one point, with the slope and the weight of each row."""

    cost: Array
    slope: Array  # ∂cost/∂r
    weight: Array  # the root of the curvature that the steps assume
    shear: Shear | None = None  # if that curvature is not diagonal

    def weigh(self, rows: Array) -> Array:
        """Turn a column of the Jacobian, or any change of r, into that of the weighted problem."""
        if self.shear:
            sheared = len(self.shear.slope)
            rows = jnp.concatenate([self.shear.apply(rows[:sheared]), rows[sheared:]])
        return self.weight * rows

    @property
    def residual(self) -> Array:
        """The residual that gives the true gradient with the weighted Jacobian."""
        slope = self.slope
        if self.shear:
            sheared = len(self.shear.slope)
            slope = jnp.concatenate([self.shear.slope, slope[sheared:]])
        return slope * reciprocal(self.weight, self.weight != 0)

    def rescaled(self, cost: Array, factor: Array) -> "Weighted":
        """Return the same for a function of the cost, with the value `cost` and slope `factor`."""
        shear = self.shear
        if shear:
            shear = shear._replace(slope=factor * shear.slope)
        return Weighted(
            cost=cost, slope=factor * self.slope, weight=jnp.sqrt(factor) * self.weight, shear=shear
        )


# A cost as a function of the rows, and of whether the step is one of the first from a start.
Weighting = Callable[[Array, Array | None], Weighted]


class Influence(NamedTuple):
    """The sums over the residuals that Huber's formula for the errors needs, with ψ = ∂cost/∂r."""

    squares: Array  # Σψ²
    slopes: Array  # Σψ'


def squares(rows: Array, is_early: Array | None = None) -> Weighted:
    """Weigh the rows for the plain cost ½Σr²."""
    return Weighted(0.5 * jnp.sum(rows**2), slope=rows, weight=jnp.ones_like(rows))


def robust(
    rho: Rho, scale: Array, block: int, residual: Array, is_early: Array | None = None
) -> Weighted:
    """Weigh the rows for the cost ½ Σ scale² ρ(z), with z = ‖r‖² / scale² for each block.

    The slope of a row is ρ' r. Its curvature is ρ' in a block of several rows, and that of
    `_blended_curvature` for a row alone.
    """
    z = _block_squares(residual, scale, block)
    value, first, second = _derivatives(rho, z)
    curvature = _blended_curvature(z, first, second, is_early) if block == 1 else first
    return Weighted(
        cost=0.5 * scale**2 * jnp.sum(value),
        slope=_per_residual(first, block) * residual,
        weight=_per_residual(guarded_sqrt(curvature), block),
    )


def influence(rho: Rho, scale: Array, block: int, residual: Array) -> Influence:
    """Sum ψ² and ψ' over the residuals. A block adds scale² ρ'² z and block × ρ' + 2zρ''."""
    z = _block_squares(residual, scale, block)
    _, first, second = _derivatives(rho, z)
    return Influence(
        squares=scale**2 * jnp.sum(first**2 * z), slopes=jnp.sum(block * first + 2 * z * second)
    )


def poisson(counts: Array, mean: Array, resolution: float) -> Weighted:
    """Weigh the means μ of counts n for half the deviance: Σ μ - n - n log(μ / n).

    The slope is 1 - n / μ, and the curvature is Fisher's information 1 / μ.

    A negative mean is NaN where something was counted. In an empty channel the best mean may be
    zero, as around a dim spot with no background. There a negative mean meets a wall instead: the
    steep parabola μ² / 2h. Steps can follow that, and rounding can cross it. The curvature of an
    empty channel is at most 1 / h.

    Args:
        resolution: the ε of the results. The wall's width h is 4ε times the largest count, or 1e-7
            if that is more.
    """
    has_counts = counts > 0
    safe_counts = jnp.where(has_counts, counts, 1)
    ratio = jnp.where(has_counts, mean / safe_counts, 1)
    log_ratio = jnp.log(ratio)
    # This is zero but for rounding. It puts back the digits that the ratio lost, as log1p would.
    log_ratio += jnp.where(has_counts, (mean - counts) / safe_counts - (ratio - 1), 0)

    wall_width = jnp.maximum(_WALL_ROUNDINGS * resolution * jnp.max(safe_counts), _WALL_WIDTH)
    wall_width = jax.lax.stop_gradient(wall_width)
    below_zero = jnp.where(mean < 0, mean, 0)
    terms = mean - counts - counts * log_ratio + below_zero * below_zero * (0.5 / wall_width)

    variance = jnp.where(has_counts | (mean > wall_width), mean, wall_width)
    information = reciprocal(variance, variance > 0)
    return Weighted(
        cost=jnp.abs(jnp.sum(terms)),  # a sum near zero may fall just below it
        slope=1 + (below_zero - counts) * information,
        weight=guarded_sqrt(information),
    )


def _blended_curvature(z: Array, first: Array, second: Array, is_early: Array | None) -> Array:
    """Return a curvature for each row that lies between ρ' and the true one.

    ρ', which is `first`, never overshoots but converges slowly. The true curvature
    c = max(ρ' + 2zρ'', 0) is fast, but vanishes for outliers. So it takes over only as far as
    inliers carry the fit. With the outliers' share ω = 1 - Σc / Σρ', the curvature is

        max(c, ω⁴ ρ'), with ω⁴ kept between 0.001 and 1.

    In the first steps from a start, the inliers are the points that say least, and their curvature
    alone would make the steps overshoot. So each point then counts in ω by its z, and ω² stands in
    for ω⁴. With that, Huber fits take less than half the steps.
    """
    exact = jnp.maximum(first + 2 * z * second, 0)

    importance = jnp.ones_like(z) if is_early is None else jnp.where(is_early, z, 1)
    total = jnp.sum(importance * first)
    outlier_share = 1 - jnp.sum(importance * exact) * reciprocal(total, total > 0)

    early_caution = outlier_share**2
    caution = early_caution**2
    if is_early is not None:
        caution = jnp.where(is_early, early_caution, caution)
    return jnp.maximum(exact, jnp.clip(caution, _LEAST_CAUTION, 1) * first)


def _derivatives(rho: Rho, z: Array) -> tuple[Array, Array, Array]:
    """Return ρ, ρ' and ρ'' at each z."""

    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(rho, (z,), (jnp.ones_like(z),))

    (value, first), (_, second) = jax.jvp(with_slope, (z,), (jnp.ones_like(z),))
    return value, first, second


def _block_squares(residual: Array, scale: Array, block: int) -> Array:
    """Return z = ‖r‖² / scale² for each block of rows."""
    squared = (residual * (1 / scale)) ** 2
    return squared if block == 1 else jnp.sum(squared.reshape(-1, block), axis=1)


def _per_residual(values: Array, block: int) -> Array:
    """Repeat the value of each block for each of its rows."""
    return jnp.broadcast_to(values[:, None], (len(values), block)).reshape(-1)
