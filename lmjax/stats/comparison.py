"""Choosing among models of the same data, by an information criterion or an F test.

Everything here works on `tallies`, which reduce each fit to its cost, its rank and its degrees of
freedom, and which check that the fits had the same points.
"""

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

# Beyond this many degrees of freedom in its denominator, the F distribution is that of a scaled χ²,
# and its exact formula loses digits.
_CHI_SQUARE_DOF = 1e5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Comparison:
    """A ranking of models by an information criterion.

    The dicts are by the name of each model, and the arrays have the batch's axes. A failed fit has
    NaN, and a weight of zero.

    Attributes:
        names: the names of the models, in the order given.
        values: the criterion, up to a constant that the models share.
        differences: how far each value lies above the lowest.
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
        """The best model's name, or None; for a batch, an array. Under `jit`, use `index`."""
        choices = np.array([*self.names, None], object)  # an index of -1 picks None
        return choices[np.asarray(self.index)]


class FTest(NamedTuple):
    """The result of `f_test`, which is NaN where either fit failed.

    The arrays have the batch's axes, or none where the batch counts as one fit.

    Attributes:
        statistic: the fall in χ² for each further parameter, over the variance of the noise.
        p_value: the chance of so large a fall, if the smaller model is right.
        dof: the degrees of freedom of the numerator and of the denominator.
    """

    statistic: Array
    p_value: Array
    dof: tuple[Array, Array]


@with_own_settings
def compare(fits: Mapping[str, Fit], criterion: str = "aicc") -> Comparison:
    """Rank fits of the same points by an information criterion.

    `aic` and `bic` give two of the formulas. The third corrects AIC for a small number of points
    N. Here K is the rank, plus one if the noise was estimated from the residuals::

        AICc = AIC + 2K (K + 1) / (N - K - 1)

    The fits need the same weights and loss, except that fits by likelihood can be compared with
    each other and with an unweighted one. Beside a global fit, or beside a pooled fit of the same
    points, a batch counts as one fit. Groups keep separate levels of noise only if none of the
    fits links or pools them.

    Args:
        fits: a `Fit`, an `Analysis` or a `Population` by the name of each model.
        criterion: "aicc", "aic" or "bic".
    """
    check_choice("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("fits must be a dict {name: Fit}.")

    # Each array has a first axis that runs over the models.
    tallies = tallies_of(fits)
    values = jnp.stack([_CRITERIA[criterion](tally) for tally in tallies.values()])
    # Fits of different points raise, or under `jit`, where that cannot be seen, give NaN.
    values = jnp.where(are_alike(tallies), values, jnp.nan)
    batch_shapes = {tally.shape for tally in tallies.values()}
    if len(batch_shapes) == 1:  # each curve repeats the value of a batch that counted as one fit
        values = jnp.stack([jnp.broadcast_to(value, *batch_shapes) for value in values])

    is_ranked = values < jnp.inf
    ranked = jnp.where(is_ranked, values, jnp.inf)
    lowest = jnp.min(ranked, axis=0, keepdims=True)
    # Exact fits have the value -∞. They tie, where a subtraction would give NaN.
    differences = jnp.where(is_ranked & (values == lowest), 0, values - lowest)
    odds = jnp.where(is_ranked, jnp.exp(-differences / 2), 0)
    # The best model has odds of 1, so the sum is below that only where no model is ranked.
    weights = odds / jnp.maximum(jnp.sum(odds, axis=0, keepdims=True), 1)
    index = jnp.where(jnp.any(is_ranked, axis=0), jnp.argmin(ranked, axis=0), -1)

    def by_name(rows: Array) -> dict[str, Array]:
        return dict(zip(fits, rows, strict=True))

    return Comparison(
        names=tuple(fits),
        values=by_name(values),
        differences=by_name(differences),
        weights=by_name(weights),
        index=index,
    )


@with_own_settings
def f_test(smaller: Fit, larger: Fit) -> FTest:
    """Test whether a model's further parameters lower the cost by more than chance would.

    Let Δ be twice the fall of the cost, and q the number of further parameters. Let s² be the
    variance of the noise as the larger fit estimates it, with ν degrees of freedom. Then::

        F = Δ / (q s²)

    For a likelihood of N points with a fitted noise, ν is one more than the larger fit's `dof`,
    and F = ν (exp(Δ / N) - 1) / q. Where a likelihood has no fitted noise, this is the
    likelihood-ratio test: F = Δ / q, and ν is infinite. Two fits with a robust loss need the same
    scale.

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
    is_valid = are_alike(tallies) & small.success & large.success
    extra_rank = large.rank - small.rank
    if not is_traced(extra_rank) and np.any(is_valid) and not np.any(is_valid & (extra_rank > 0)):
        raise ValueError("larger must have more free parameters than smaller. Are they exchanged?")

    fall = 2 * jnp.maximum(small.cost - large.cost, 0)
    if not large.is_likelihood:
        return _test_fall(fall / large.variance, extra_rank, large.dof, is_valid)

    # With a fitted noise, the fall is the points times the logarithm of a ratio of two χ².
    noise_dof = jnp.where(large.has_fitted_noise, large.dof + 1, jnp.inf)
    fall = jnp.where(large.has_fitted_noise, (large.dof + 1) * jnp.expm1(fall / large.points), fall)
    return _test_fall(fall, extra_rank, noise_dof, is_valid)


@with_own_settings
def aic(fit: Fit) -> Array:
    """Return Akaike's criterion, up to a constant that models of the same data share.

    For a rank of k, it is::

        AIC = D + 2k

    The deviance D is twice the cost if the noise is known, and else N log(2 cost / N) for N
    points. A global fit has one value, which each of its curves repeats.

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    fit = fit_in(fit)
    return jnp.broadcast_to(_aic(_tally_alone(fit)), fit.cost.shape)


@with_own_settings
def bic(fit: Fit) -> Array:
    """Return the Bayesian criterion, up to a constant that models of the same data share.

    For N points and a rank of k, and with the deviance D as in `aic`, it is::

        BIC = D + k log N

    Args:
        fit: a `Fit`, of one curve or a batch.
    """
    fit = fit_in(fit)
    return jnp.broadcast_to(_bic(_tally_alone(fit)), fit.cost.shape)


@jax.jit
def _test_fall(fall: Array, extra_rank: Array, noise_dof: Array, is_valid: Array) -> FTest:
    """Return the F test of a fall in χ², which is in units of the estimated noise."""
    # The tail of F is an incomplete beta function, and that of χ² an incomplete gamma function.
    f_tail = betainc(noise_dof / 2, extra_rank / 2, noise_dof / (noise_dof + fall))
    p_value = jnp.where(noise_dof < _CHI_SQUARE_DOF, f_tail, gammaincc(extra_rank / 2, fall / 2))
    is_defined = is_valid & (extra_rank > 0)
    return FTest(
        statistic=jnp.where(is_defined, fall / extra_rank, jnp.nan),
        p_value=jnp.where(is_defined, p_value, jnp.nan),
        dof=(extra_rank, noise_dof),
    )


def _tally_alone(fit: Fit) -> Tally:
    """Return the tally of a fit that stands beside no other. A global fit counts as one."""
    tally = Tally.of(fit)
    return tally.summed() if fit.shared else tally


def _aic(tally: Tally) -> Array:
    return tally.deviance + 2 * tally.rank


def _bic(tally: Tally) -> Array:
    return tally.deviance + tally.rank * jnp.log(tally.points)


def _aicc(tally: Tally) -> Array:
    """Return AIC with its correction for few points, which is infinite if there are too few."""
    noise_parameters = 0 if tally.known_noise else 1
    count = tally.rank + noise_parameters
    spare = tally.points - count - 1
    penalty = jnp.where(spare > 0, 2 * count * (count + 1) / jnp.maximum(spare, 1), jnp.inf)
    return _aic(tally) + penalty


_CRITERIA = {"aicc": _aicc, "aic": _aic, "bic": _bic}
