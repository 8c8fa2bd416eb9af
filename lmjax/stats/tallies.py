"""The few figures by which fits are compared, brought to a common footing.

A `Tally` holds a fit's cost, its rank and its degrees of freedom, which is all that an information
criterion or an F test needs. `tallies_of` makes the tallies of several fits comparable: it sums a
batch that stands beside a global or a pooled fit, and it turns a sum of squares into a log
likelihood where another fit has one. `are_alike` then checks that the fits had the same points.

A *family* is a set of curves that shared parameters link, and that are therefore one fit. A
*pooled* fit takes the points of a whole batch as one curve.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray
from lmjax.core.status import Status
from lmjax.fitting.noise import kinds
from lmjax.fitting.result import Fit, Mark
from lmjax.stats.spread import allowance_of, has_fitted_noise, variance_per_cost
from lmjax.tracing.jax_modes import is_traced

# A `Fit`, an `Analysis` or a `Population`. The last two cannot be imported from here.
FitHolder = Any

# Two checksums within this relative difference are of the same points. They may be sums in float32,
# taken in different orders.
_CHECKSUM_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Tally:
    """The figures of each fit of a batch, or of a whole batch that counts as one fit.

    A curve of a global fit has its share of its family's figures, so that they all add up.
    """

    shape: tuple[int, ...]  # of the batch that it came from
    known_noise: bool
    has_constants: bool  # whether the cost is minus a whole log likelihood, constants included
    is_poisson: bool
    cost: Array
    squares: Array  # the variance of the noise, in the units of the cost, times the dof
    rank: Array
    dof: Array
    checksum: Array  # of the points, their weights and the loss; NaN if that is not known
    has_fitted_noise: Array
    success: Array  # whether the cost is final
    is_run: Array  # false for a curve that was skipped

    @classmethod
    def of(cls, fit: Fit) -> "Tally":
        """Return the figures of each curve of a fit."""
        is_run = fit.status != Status.SKIPPED.value
        # A global fit from an earlier release has no family sizes. It gives the figures of the
        # whole, as one family does.
        curve_count = jnp.sum(is_run) if fit.shared else 1
        if fit._family_size is not None:
            curve_count = jnp.maximum(fit._family_size, 1)
        rank = fit.rank.astype(fit.cost.dtype) / curve_count
        dof = fit.dof.astype(fit.cost.dtype) / curve_count

        resting_count = _count_at_zero(fit, curve_count)
        rank += resting_count
        dof -= resting_count

        squares = 2 * fit.cost
        if fit._robust_variance is not None:
            squares = variance_per_cost(fit) * allowance_of(fit).inflation * dof

        if fit._fingerprint is None:
            checksum = jnp.nan * fit.cost
        else:
            checksum = fit._fingerprint[..., Mark.POINTS.value]

        return cls(
            shape=fit.cost.shape,
            known_noise=fit.known_noise,
            has_constants=fit._of_noise is not None,  # only a whole likelihood has that field
            is_poisson=fit._noise == kinds.POISSON,
            cost=fit.cost,
            squares=squares,
            rank=rank,
            dof=dof,
            checksum=checksum,
            has_fitted_noise=has_fitted_noise(fit),
            success=has_final_cost(fit),
            is_run=is_run,
        )

    @property
    def is_likelihood(self) -> bool:
        return self.has_constants or self.is_poisson

    @property
    def points(self) -> Array:
        return self.dof + self.rank

    @property
    def variance(self) -> Array:
        return self.squares / self.dof

    @property
    def deviance(self) -> Array:
        """Return -2 log likelihood, up to a constant; NaN after a failure.

        That is 2 cost if the noise is known, and else N log(2 cost / N) for N points.
        """
        deviance = 2 * self.cost
        if not self.known_noise:
            deviance = self.points * jnp.log(deviance / self.points)
        return jnp.where(self.success, deviance, jnp.nan)

    def summed(self, weights: Array | float = 1) -> "Tally":
        """Return the whole batch as one fit. `weights` multiply the costs of its curves."""

        def total(values: Array) -> Array:
            return jnp.sum(values, where=self.is_run)

        return replace(
            self,
            cost=total(weights * self.cost),
            squares=total(weights * self.squares),
            rank=jnp.round(total(self.rank)),
            dof=jnp.round(total(self.dof)),
            checksum=total(self.checksum),
            has_fitted_noise=jnp.any(self.has_fitted_noise, where=self.is_run),
            success=jnp.all(self.success, where=self.is_run),
            is_run=jnp.any(self.is_run),
        )

    def as_likelihood(self) -> "Tally":
        """Return the figures as if a noise that was estimated had been one more parameter.

        For N points its most likely variance is v = 2 cost / N, at which minus the log likelihood
        is N (log(2π v) + 1) / 2.
        """
        if self.known_noise:
            return self
        return replace(
            self,
            known_noise=True,
            has_constants=True,
            cost=self.points / 2 * (jnp.log(4 * jnp.pi * self.cost / self.points) + 1),
            rank=self.rank + 1,
            dof=self.dof - 1,
            has_fitted_noise=jnp.ones_like(self.success),
        )


def tallies_of(results: Mapping[str, FitHolder]) -> dict[str, Tally]:
    """Return a tally for each result, all on one footing."""
    fits = {name: fit_in(result) for name, result in results.items()}
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError(
            "fits must be a dict {name: Fit}, of results of lmjax.fit or lmjax.Analysis."
        )
    _check_same_loss_scale([fit.loss_scale for fit in fits.values() if fit.loss_scale is not None])
    tallies = {name: Tally.of(fit) for name, fit in fits.items()}

    # Beside a pooled fit or a global one, a batch counts as one fit.
    has_one_shape = len({tally.shape for tally in tallies.values()}) == 1
    if not has_one_shape or any(fit.shared for fit in fits.values()):
        weights = _weights_of_families(list(fits.values())) if has_one_shape else 1
        tallies = {name: tally.summed(weights) for name, tally in tallies.items()}

    if any(tally.has_constants for tally in tallies.values()):
        tallies = {name: tally.as_likelihood() for name, tally in tallies.items()}
    return tallies


def are_alike(tallies: Mapping[str, Tally]) -> Array:
    """Return where all the fits had the same points, weights and loss.

    It raises if they are known to differ. Under `jit` that cannot be known, and the caller makes
    the comparison NaN instead.
    """
    all_alike = jnp.array(True)
    for (name, first), (other_name, second) in itertools.combinations(tallies.items(), 2):
        # The counts are floats, so they are equal if they round to the same whole number.
        is_alike = jnp.abs(first.points - second.points) < 0.5
        checksum_gap = jnp.abs(first.checksum - second.checksum)
        # The test is negated so that a checksum of NaN, which is not known, passes.
        is_alike &= ~(checksum_gap > _CHECKSUM_TOLERANCE * jnp.abs(second.checksum))
        if first.shape == second.shape:  # a failure is then no sign of other data
            is_alike |= ~(first.success & second.success)
        is_alike &= first.known_noise == second.known_noise
        is_alike &= first.has_constants == second.has_constants
        is_alike &= first.is_poisson == second.is_poisson

        if not is_traced(is_alike) and not np.all(is_alike):
            raise ValueError(
                f"fits[{name!r}] and fits[{other_name!r}] differ in their points, errors or loss, "
                "so their costs cannot be compared. Fit both with the same y, mask and keywords."
            )
        all_alike &= is_alike
    return all_alike


def fit_in(result: FitHolder) -> FitHolder:
    """Return the fit of an `Analysis`, the one that stands for a `Population`, or the argument."""
    fit = getattr(result, "fit", result)
    return getattr(result, "_overall", fit)


def has_final_cost(fit: Fit) -> Array:
    """Return, for each curve, whether its cost is fit to be compared.

    It is after a success. It is also for a curve of a global fit that has failed alone, which
    shows by the shared parameters' having errors.
    """
    if not (fit.shared and fit._errors):
        return fit.success
    shared_errors = fit.stderr[fit.shared[0]].reshape(*fit.cost.shape, -1)
    is_run = fit.status != Status.SKIPPED.value
    return fit.success | (is_run & ~jnp.isnan(shared_errors[..., 0]))


def _count_at_zero(fit: Fit, curve_count: Array | int) -> Array:
    """Return each curve's share of the parameters that rest at zero with an infinite error.

    Such a parameter enters the model by its square. It was free, but it adds nothing to the rank.
    """
    count = jnp.zeros_like(fit.cost)
    if fit._errors:
        for name, error in fit.stderr.items():
            rests = jnp.reshape(jnp.isinf(error) & (fit.params[name] == 0), (*fit.cost.shape, -1))
            sharers = curve_count if name in fit.shared else 1
            count += jnp.sum(rests, axis=-1) / sharers
    return count.astype(fit.cost.dtype)


def _check_same_loss_scale(scales: list[AnyArray]) -> None:
    """Raise if robust losses found different scales. A checksum cannot tell small ones apart."""
    if any(map(is_traced, scales)) or len(set(map(np.shape, scales))) != 1:
        return
    # Scales within 0.1% of each other count as the same.
    if not all(np.allclose(scale, scales[0], 1e-3, atol=0, equal_nan=True) for scale in scales):
        raise ValueError(
            "These fits differ in their points, errors or loss: each found a scale of its own. "
            "Fit the others with lmjax.Loss(kind, scale=largest.loss_scale)."
        )


def _weights_of_families(fits: list[Fit]) -> Array | float:
    """Return weights that give the same noise to groups of curves that no fit links.

    Without them, the noisiest group would decide the comparison. Each curve takes the variance v
    of the noise from its largest family among the fits. Its weight is G / v, where G is the
    geometric mean of v over the points. The weights' logarithms therefore sum to zero over the
    points, which keeps the likelihood's constant.
    """
    if any(fit.known_noise for fit in fits):
        return 1

    family_points = jnp.stack([fit.dof + fit.rank for fit in fits])
    variances = jnp.stack([fit.reduced_chi_square for fit in fits])
    largest = jnp.argmax(family_points, axis=0)  # of families of one size, the first fit's serves
    variance = jnp.take_along_axis(variances, largest[None], axis=0)[0]

    is_usable = variance > 0
    log_variance = jnp.log(jnp.where(is_usable, variance, 1))
    points = jnp.where(is_usable, Tally.of(fits[0]).points, 0)
    mean_log_variance = jnp.sum(points * log_variance) / jnp.maximum(jnp.sum(points), 1)
    return jnp.where(is_usable, jnp.exp(mean_log_variance - log_variance), 1)
