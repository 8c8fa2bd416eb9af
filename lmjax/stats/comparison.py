"""Choosing among models of the same data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaincc

from lmjax.core.options import check_choice
from lmjax.fitting.result import Fit
from lmjax.stats.tallies import Tally, are_alike, fit_in, tallies_of
from lmjax.tracing.jax_modes import is_traced, with_own_settings

_MANY = 1e5  # degrees of freedom, beyond which F is χ² and its own formula loses digits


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
    other and with an unweighted one. Beside a global fit, or beside a pooled fit of the same
    points, a batch counts as one fit. Groups keep their own levels of noise only if none of the
    fits links or pools them.

    Args:
        fits: a `Fit`, an `Analysis` or a `Population` by the name of each model.
        criterion: "aicc", "aic" or "bic".
    """
    check_choice("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("fits must be a dict {name: Fit}.")
    tallies = tallies_of(fits)
    values = jnp.stack([_CRITERIA[criterion](tally) for tally in tallies.values()])
    values = jnp.where(are_alike(tallies), values, jnp.nan)
    if len(shapes := {tally.shape for tally in tallies.values()}) == 1:
        values = jnp.stack([jnp.broadcast_to(own, *shapes) for own in values])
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
    """With the batch's axes, or with none where that counts as one fit. NaN if either failed.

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

    Where a likelihood has no fitted noise, it is the likelihood-ratio test, with an infinite second
    dof. Two fits with a robust loss need the same scale.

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
    tallies = tallies_of({"smaller": smaller, "larger": larger})
    small, large = tallies.values()
    is_good = are_alike(tallies) & small.success & large.success
    extra = large.rank - small.rank
    if not is_traced(extra) and np.any(is_good) and not np.any(is_good & (extra > 0)):
        raise ValueError("larger must have more free parameters than smaller. Are they exchanged?")
    fall = 2 * jnp.maximum(small.cost - large.cost, 0)
    if not large.is_likelihood:
        return _tested(fall / large.variance, extra, large.dof, is_good)
    # With a fitted noise, the fall is the points times the logarithm of a ratio of two χ².
    left = jnp.where(large.has_fitted_noise, large.dof + 1, jnp.inf)
    fall = jnp.where(large.has_fitted_noise, (large.dof + 1) * jnp.expm1(fall / large.points), fall)
    return _tested(fall, extra, left, is_good)


@jax.jit
def _tested(fall: Array, extra: Array, left: Array, is_good: Array) -> FTest:
    """`fall` is that of χ², in units of the estimated noise."""
    of_f = betainc(left / 2, extra / 2, left / (left + fall))
    chance = jnp.where(left < _MANY, of_f, gammaincc(extra / 2, fall / 2))
    is_defined = is_good & (extra > 0)
    statistic, chance = (jnp.where(is_defined, a, jnp.nan) for a in (fall / extra, chance))
    return FTest(statistic, chance, (extra, left))


@with_own_settings
def aic(fit: Fit) -> Array:
    """Akaike's criterion, up to a constant that models of the same data share.

    A global fit has one value, which each of its curves repeats.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    fit = fit_in(fit)
    return jnp.broadcast_to(_aic(_alone(fit)), fit.cost.shape)


@with_own_settings
def bic(fit: Fit) -> Array:
    """The Bayesian criterion, up to a constant that models of the same data share.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    fit = fit_in(fit)
    return jnp.broadcast_to(_bic(_alone(fit)), fit.cost.shape)


def _alone(fit: Fit) -> Tally:
    return Tally.of(fit).as_one() if fit.shared else Tally.of(fit)


def _aic(tally: Tally) -> Array:
    return tally.deviance + 2 * tally.rank


def _bic(tally: Tally) -> Array:
    return tally.deviance + tally.rank * jnp.log(tally.points)


def _aicc(tally: Tally) -> Array:
    """Noise that is estimated counts as a parameter. With too few points this is infinite."""
    count = tally.rank + (not tally.known_noise)
    spare = tally.points - count - 1
    penalty = jnp.where(spare > 0, 2 * count * (count + 1) / jnp.maximum(spare, 1), jnp.inf)
    return _aic(tally) + penalty


_CRITERIA = {"aicc": _aicc, "aic": _aic, "bic": _bic}
