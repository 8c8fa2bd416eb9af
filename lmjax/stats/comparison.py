"""Choosing among models of the same data."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaincc

from lmjax.core.options import check_choice
from lmjax.core.status import Status
from lmjax.fitting.reporting.fingerprint import Mark
from lmjax.fitting.result import Fit
from lmjax.stats.propagation import aic, bic
from lmjax.tracing.settings import with_own_settings
from lmjax.tracing.tracers import is_traced

_SAME_POINTS = 1e-5  # between two fingerprints, one of which may be a sum in float32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Comparison:
    """By the name of each model, with the batch's axes. A failed fit has NaN, and no weight.

    Attributes:
        names: in the order given.
        values: of the criterion, up to a constant that the models share.
        differences: from the lowest.
        weights: exp(-difference / 2), scaled to sum to 1.
        index: the place of the best in `names`, or -1 where none has converged.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    values: dict[str, Array]
    differences: dict[str, Array]
    weights: dict[str, Array]
    index: Array

    @property
    def best(self) -> Any:
        """A name or None; for a batch, an array of them. Under `jit`, use `index`."""
        return np.array([*self.names, None], object)[np.asarray(self.index)]


@with_own_settings
def compare(fits: Mapping[str, Fit], criterion: str = "aicc") -> Comparison:
    """Rank fits of the same points by an information criterion.

    They need the same weights and loss, except that fits by likelihood can be compared with each
    other and with an unweighted one. Beside a global fit, a batch counts as one fit with one
    level of noise.

    Args:
        fits: a `Fit` or an `Analysis` by the name of each model.
        criterion: "aicc", "aic" or "bic".
    """
    check_choice("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("fits must be a dict {name: Fit}.")
    fits = as_comparable(fits)
    values = jnp.where(
        are_alike(fits), jnp.stack(list(map(_CRITERIA[criterion], fits.values()))), jnp.nan
    )
    is_ranked = values < jnp.inf
    ranked = jnp.where(is_ranked, values, jnp.inf)
    lowest = jnp.min(ranked, axis=0, keepdims=True)
    differences = jnp.where(is_ranked & (values == lowest), 0, values - lowest)  # exact fits tie
    odds = jnp.where(is_ranked, jnp.exp(-differences / 2), 0)
    weights = odds / jnp.maximum(jnp.sum(odds, axis=0, keepdims=True), 1)
    index = jnp.where(jnp.any(is_ranked, axis=0), jnp.argmin(ranked, axis=0), -1)

    def by_name(rows: Array) -> dict[str, Array]:
        return dict(zip(fits, rows, strict=True))

    return Comparison(tuple(fits), by_name(values), by_name(differences), by_name(weights), index)


class FTest(NamedTuple):
    """With the batch's axes, or with none beside a global fit. NaN where either fit failed.

    Attributes:
        statistic: the fall in χ² for each further parameter, over the variance of the noise.
        p_value: the chance of so large a fall, if the smaller model is right.
        dof: of the numerator and of the denominator.
    """

    statistic: Array
    p_value: Array
    dof: tuple[Array, Array]


@with_own_settings
def f_test(smaller: Fit, larger: Fit) -> FTest:
    """Whether a model's further parameters lower the cost by more than chance would.

    For counts and other likelihoods it is the likelihood-ratio test, with an infinite second dof.

    Args:
        smaller: the `Fit` or `Analysis` of a model that is a special case of the other.
        larger: that of the same points with more free parameters.

    >>> import lmjax
    >>> x, y = [1, 2, 3, 4, 5], [2.9, 5.2, 6.9, 9.1, 10.9]
    >>> line = lambda x, slope, offset: slope * x + offset
    >>> test = f_test(lmjax.fit(line, x, y, fixed={"offset": 0}), lmjax.fit(line, x, y))
    >>> round(float(test.p_value), 3)
    0.009
    """
    is_global = any(getattr(getattr(own, "fit", own), "shared", ()) for own in (smaller, larger))
    small, large = (fits := as_comparable({"smaller": smaller, "larger": larger})).values()
    is_good = are_alike(fits) & small.success & large.success
    extra, left = (own.astype(large.cost.dtype) for own in (small.dof - large.dof, large.dof))
    if not is_traced(extra) and np.any(is_good) and not np.any(is_good & (extra > 0)):
        raise ValueError("larger must have more free parameters than smaller. Are they exchanged?")
    marks = large._fingerprint
    is_counted = marks is not None and marks[..., Mark.POINTS.value] < 0
    is_ratio = is_counted | (large._of_noise is not None)
    test = _tested(small.cost, large.cost, extra, left, is_ratio, is_good)
    return jax.tree.map(jnp.max, test) if is_global else test


@jax.jit
def _tested(
    higher: Array, lower: Array, extra: Array, left: Array, is_ratio: Array, is_good: Array
) -> FTest:
    fall = jnp.maximum(higher - lower, 0)
    statistic = fall / extra / jnp.where(is_ratio, 0.5, lower / left)
    of_f = betainc(left / 2, extra / 2, lower / (lower + fall))
    both = statistic, jnp.where(is_ratio, gammaincc(extra / 2, fall), of_f)
    statistic, chance = (jnp.where(is_good & (extra > 0), own, jnp.nan) for own in both)
    return FTest(statistic, chance, (extra, jnp.where(is_ratio, jnp.inf, left)))


def as_comparable(fits: Mapping[str, Fit]) -> Mapping[str, Fit]:
    fits = {name: getattr(own, "fit", own) for name, own in fits.items()}
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError(
            "fits must be a dict {name: Fit}, of results of lmjax.fit or lmjax.Analysis."
        )
    if any(fit.shared for fit in fits.values()):
        fits = {name: _as_one(fit) for name, fit in fits.items()}
    if any(fit._of_noise is not None for fit in fits.values()):
        fits = {name: _as_likelihood(fit) for name, fit in fits.items()}
    return fits


def _as_likelihood(fit: Fit) -> Fit:
    """A noise that was estimated is one more parameter."""
    if fit.known_noise:
        return fit
    count = (fit.dof + fit.rank).astype(fit.cost.dtype)
    cost = count / 2 * (jnp.log(4 * jnp.pi * fit.cost / count) + 1)
    return replace(
        fit, cost=cost, rank=fit.rank + 1, dof=fit.dof - 1, known_noise=True, _of_noise=()
    )


def _as_one(fit: Fit) -> Fit:
    """The figures of the whole, in each curve's place."""
    is_run = fit.status != Status.SKIPPED.value

    def total(values: Array) -> Array:
        return jnp.full_like(values, jnp.sum(values, where=is_run))

    counts: Any = {} if fit.shared else {"rank": total(fit.rank), "dof": total(fit.dof)}
    success = jnp.full_like(fit.success, jnp.all(fit.success, where=is_run))
    return replace(fit, cost=total(fit.cost), success=success, shared=(), **counts)


def _aicc(fit: Fit) -> Array:
    """Noise that is estimated counts as a parameter. With too few points this is infinite."""
    count = fit.rank + (not fit.known_noise)
    spare = (fit.dof + fit.rank - count - 1).astype(fit.cost.dtype)
    return aic(fit) + jnp.where(spare > 0, 2 * count * (count + 1) / jnp.maximum(spare, 1), jnp.inf)


def are_alike(fits: Mapping[str, Fit]) -> Array:
    """Raises where that can be known; under `jit`, the comparison is NaN instead."""
    pairs, result = list(fits.items()), jnp.array(True)
    for (name, fit), (other_name, other) in itertools.combinations(pairs, 2):
        is_alike: Any = fit.cost.shape == other.cost.shape and fit.known_noise == other.known_noise
        is_alike &= (fit._of_noise is None) == (other._of_noise is None)
        if is_alike:
            is_alike = fit.dof + fit.rank == other.dof + other.rank
            if fit._fingerprint is not None and other._fingerprint is not None:
                ours, theirs = (
                    a[..., Mark.POINTS.value] for a in (fit._fingerprint, other._fingerprint)
                )
                is_alike &= ~(jnp.abs(ours - theirs) > _SAME_POINTS * jnp.abs(theirs))
            is_alike |= ~(fit.success & other.success)
        if not is_traced(is_alike) and not np.all(is_alike):
            raise ValueError(
                f"fits[{name!r}] and fits[{other_name!r}] differ in their points, errors or loss, "
                "so their costs cannot be compared. Fit both with the same y, mask and keywords."
            )
        result &= is_alike
    return result


_CRITERIA = {"aicc": _aicc, "aic": aic, "bic": bic}
