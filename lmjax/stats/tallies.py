"""The few figures by which fits are compared, brought to a common footing."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.status import Status
from lmjax.fitting.noise import kinds
from lmjax.fitting.result import Fit, Mark
from lmjax.stats.spread import allowance_of, has_fitted_noise, variance_per_cost
from lmjax.tracing.jax_modes import is_traced

_SAME_POINTS = 2e-5  # between two fingerprints, which may be sums in float32 in another order


@dataclass(frozen=True)
class Tally:
    """A curve of a global fit has its share of its family's figures, so that they all add up."""

    shape: tuple[int, ...]  # of the batch that it came from
    known_noise: bool
    has_constants: bool  # whether the cost is a whole log likelihood
    is_counted: bool
    cost: Array
    squares: Array  # the variance of the noise, in the units of the cost, times the dof
    rank: Array
    dof: Array
    mark: Array  # of its points, or NaN if that is not known
    has_fitted_noise: Array
    success: Array
    is_run: Array

    @classmethod
    def of(cls, fit: Fit) -> "Tally":
        # The global fits of earlier formats give the figures of the whole, as one family does.
        is_run = fit.status != Status.SKIPPED.value
        curves = jnp.sum(is_run) if fit.shared else 1
        curves = curves if fit._family_size is None else jnp.maximum(fit._family_size, 1)
        rank, dof = (count.astype(fit.cost.dtype) / curves for count in (fit.rank, fit.dof))
        resting = _count_at_zero(fit, curves)
        rank, dof = rank + resting, dof - resting
        squares = 2 * fit.cost
        if fit._robust_variance is not None:
            squares = variance_per_cost(fit) * allowance_of(fit).inflation * dof
        marks = fit._fingerprint
        return cls(
            fit.cost.shape,
            fit.known_noise,
            has_constants=fit._of_noise is not None,
            is_counted=fit._noise == kinds.POISSON,
            cost=fit.cost,
            squares=squares,
            rank=rank,
            dof=dof,
            mark=jnp.nan * fit.cost if marks is None else marks[..., Mark.POINTS.value],
            has_fitted_noise=has_fitted_noise(fit),
            success=has_final_cost(fit),
            is_run=is_run,
        )

    @property
    def is_likelihood(self) -> bool:
        return self.has_constants or self.is_counted

    @property
    def points(self) -> Array:
        return self.dof + self.rank

    @property
    def variance(self) -> Array:
        return self.squares / self.dof

    @property
    def deviance(self) -> Array:
        twice = 2 * self.cost
        deviance = twice if self.known_noise else self.points * jnp.log(twice / self.points)
        return jnp.where(self.success, deviance, jnp.nan)

    def as_one(self, weights: Array | float = 1) -> "Tally":
        """The whole batch as one fit. `weights` multiply the costs of its curves."""

        def total(values: Array) -> Array:
            return jnp.sum(values, where=self.is_run)

        return replace(
            self,
            cost=total(weights * self.cost),
            squares=total(weights * self.squares),
            rank=jnp.round(total(self.rank)),
            dof=jnp.round(total(self.dof)),
            mark=total(self.mark),
            has_fitted_noise=jnp.any(self.has_fitted_noise, where=self.is_run),
            success=jnp.all(self.success, where=self.is_run),
            is_run=jnp.any(self.is_run),
        )

    def as_likelihood(self) -> "Tally":
        """A noise that was estimated is one more parameter."""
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


def has_final_cost(fit: Fit) -> Array:
    """After a success; or for a curve that has failed alone, whose shared values have errors."""
    if not (fit.shared and fit._errors):
        return fit.success
    errors = fit.stderr[fit.shared[0]].reshape(*fit.cost.shape, -1)
    return fit.success | (fit.status != Status.SKIPPED.value) & ~jnp.isnan(errors[..., 0])


def _count_at_zero(fit: Fit, curves: Array | int) -> Array:
    """Parameters that enter by their square and rest at zero were free, but add to no rank."""
    count = jnp.zeros_like(fit.cost)
    for name, error in fit.stderr.items() if fit._errors else ():
        rests = jnp.reshape(jnp.isinf(error) & (fit.params[name] == 0), (*fit.cost.shape, -1))
        count += jnp.sum(rests, axis=-1) / (curves if name in fit.shared else 1)
    return count.astype(fit.cost.dtype)


def fit_in(result: Any) -> Any:
    """That of an `Analysis`, or the one that stands for a whole `Population`."""
    return getattr(result, "_overall", getattr(result, "fit", result))


def tallies_of(results: Mapping[str, Any]) -> dict[str, Tally]:
    fits = {name: fit_in(own) for name, own in results.items()}
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError(
            "fits must be a dict {name: Fit}, of results of lmjax.fit or lmjax.Analysis."
        )
    _check_found_scales([fit for fit in fits.values() if fit.loss_scale is not None])
    tallies = {name: Tally.of(fit) for name, fit in fits.items()}
    has_one_shape = len({tally.shape for tally in tallies.values()}) == 1
    if not has_one_shape or any(fit.shared for fit in fits.values()):
        weights = _weights_of_families(list(fits.values())) if has_one_shape else 1
        tallies = {name: tally.as_one(weights) for name, tally in tallies.items()}
    if any(tally.has_constants for tally in tallies.values()):
        tallies = {name: tally.as_likelihood() for name, tally in tallies.items()}
    return tallies


def _check_found_scales(fits: list[Fit]) -> None:
    """A fingerprint cannot tell two small scales apart."""
    scales: list[Any] = [fit.loss_scale for fit in fits]
    if any(map(is_traced, scales)) or len({np.shape(own) for own in scales}) != 1:
        return
    if not all(np.allclose(own, scales[0], 1e-3, 0, equal_nan=True) for own in scales):
        raise ValueError(
            "These fits differ in their points, errors or loss: each found a scale of its own. "
            "Fit the others with lmjax.Loss(kind, scale=largest.loss_scale)."
        )


def _weights_of_families(fits: list[Fit]) -> Array | float:
    """What gives groups that no fit links the same noise, so that the noisiest does not decide.

    Each curve takes the noise of its largest family. The weights' logarithms sum to zero over the
    points, which keeps the likelihood's constant.
    """
    if any(fit.known_noise for fit in fits):
        return 1
    sizes = jnp.stack([fit.dof + fit.rank for fit in fits])
    levels = jnp.stack([fit.reduced_chi_square for fit in fits])
    # Of families of one size, the first fit's serves.
    level = jnp.take_along_axis(levels, jnp.argmax(sizes, axis=0)[None], axis=0)[0]
    is_usable = level > 0
    logs = jnp.log(jnp.where(is_usable, level, 1))
    points = jnp.where(is_usable, Tally.of(fits[0]).points, 0)
    middle = jnp.sum(points * logs) / jnp.maximum(jnp.sum(points), 1)
    return jnp.where(is_usable, jnp.exp(middle - logs), 1)


def are_alike(tallies: Mapping[str, Tally]) -> Array:
    """Raises where that can be known; under `jit`, the comparison is NaN instead."""
    result = jnp.array(True)
    for (name, ours), (other_name, theirs) in itertools.combinations(tallies.items(), 2):
        is_alike = jnp.abs(ours.points - theirs.points) < 0.5
        is_alike &= ~(jnp.abs(ours.mark - theirs.mark) > _SAME_POINTS * jnp.abs(theirs.mark))
        if ours.shape == theirs.shape:  # a failure is then no sign of other data
            is_alike |= ~(ours.success & theirs.success)
        for quality in ("known_noise", "has_constants", "is_counted"):
            is_alike &= getattr(ours, quality) == getattr(theirs, quality)
        if not is_traced(is_alike) and not np.all(is_alike):
            raise ValueError(
                f"fits[{name!r}] and fits[{other_name!r}] differ in their points, errors or loss, "
                "so their costs cannot be compared. Fit both with the same y, mask and keywords."
            )
        result &= is_alike
    return result
