"""The distribution of measurements about the model's values, in the terms that statistics need.

Everything goes through a measurement's *score*: the standard normal number that has the same chance
of being exceeded. A formula for Gaussian noise then holds for any noise, applied to the scores.

`distribution_of` gives the `Distribution` for a kind of noise. All its methods are elementwise, and
can be traced and differentiated.
"""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax import Array, lax
from jax.scipy.special import i0e, i1e, ndtr, ndtri

from lmjax.core.linear.base import epsilon, guarded_sqrt
from lmjax.fitting.noise import densities, kinds
from lmjax.solving.crossing import bisected

# A mean count below this is taken as this, so that a count there has a finite score.
_LEAST_COUNT = 1e-6
# Beyond this score, the chance of a tail underflows in float32.
_FARTHEST_SCORE = 12.0
# A magnitude has noise in two *channels*, along its signal and across it. The integral over the
# second reaches this many widths from zero, and has `_CHANNEL_NODES` nodes.
_CHANNEL_REACH = 9.0
_CHANNEL_NODES = 16
# From this squared signal-to-noise ratio on, the variance of a magnitude comes from a series.
_STRONG_SIGNAL = 100


class Discrepancy(NamedTuple):
    """Each point's term of a χ², and what is to be expected of that term.

    Attributes:
        value: the term itself.
        mean: its expectation.
        variance: its variance.
        pull: its covariance with the point's pull on the fit. That pull is the slope of the point's
            log likelihood in the centre, scaled to a variance of 1.
    """

    value: Array
    mean: Array
    variance: Array
    pull: Array


class _Moments(NamedTuple):
    """A table of what a `Discrepancy` expects of a term, at each of some rising `places`."""

    places: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    pull: np.ndarray


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """The distribution of a measurement at each point.

    Attributes:
        centre: the model's value, which need not be the mean of the measurement.
        width: the scale of the noise.
    """

    centre: Array
    width: Array

    @property
    @abc.abstractmethod
    def mean(self) -> Array: ...

    @property
    @abc.abstractmethod
    def variance(self) -> Array: ...

    @property
    @abc.abstractmethod
    def information(self) -> Array:
        """Fisher's information about the centre. Its root is how fast scores shift with that."""

    @abc.abstractmethod
    def score(self, y: Array) -> Array:
        """Return the standard normal number that is as likely to be exceeded as y is."""

    @abc.abstractmethod
    def value_at(self, score: Array) -> Array:
        """Return the quantile, which is the measurement that has this score."""

    @abc.abstractmethod
    def discrepancy(self, y: Array) -> Discrepancy:
        """Return the terms of a χ² for these measurements."""

    @abc.abstractmethod
    def sample(self, key: Array, count: int) -> Array:
        """Draw `count` measurements at each point, along a new first axis."""

    def predicted(self, score: Array, doubt: Array) -> Array:
        """Return the quantile where the centre is itself uncertain, with the variance `doubt`."""
        return self.value_at(score * jnp.sqrt(1 + doubt * self.information))

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        """Reverse `predicted`, for a y that is the mean of `count` measurements.

        The mean of several is taken to be normal.
        """
        normal_score = (y - self.mean) * jnp.sqrt(count / self.variance)
        score = jnp.where(count == 1, self.score(y), normal_score)
        return score / jnp.sqrt(1 + count * doubt * self.information)


class Normal(Distribution):
    """Gaussian noise, whose mean is the centre and whose standard deviation is the width."""

    @property
    def mean(self) -> Array:
        return self.centre

    @property
    def variance(self) -> Array:
        return self.width**2

    @property
    def information(self) -> Array:
        return 1 / self.width**2

    def score(self, y: Array) -> Array:
        return (y - self.centre) / self.width

    def value_at(self, score: Array) -> Array:
        return self.centre + score * self.width

    def discrepancy(self, y: Array) -> Discrepancy:
        ones = jnp.ones_like(self.centre)
        return Discrepancy(value=self.score(y) ** 2, mean=ones, variance=2 * ones, pull=0 * ones)

    def sample(self, key: Array, count: int) -> Array:
        scores = jax.random.normal(key, (count, *self.centre.shape), self.centre.dtype)
        return jax.vmap(self.value_at)(scores)

    # These two forms hold for exact data too, whose width is zero.

    def predicted(self, score: Array, doubt: Array) -> Array:
        return self.centre + score * guarded_sqrt(self.variance + doubt)

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        return (y - self.centre) / guarded_sqrt(self.variance / count + doubt)


class Poisson(Distribution):
    """The noise of counts, which has no use for a width.

    For scores, each count's chance is spread evenly from half a count below it to half above. A
    whole count then has the score of its mid-p value, and a 95% band holds 95% on average.
    """

    @property
    def mean(self) -> Array:
        return jnp.maximum(self.centre, _LEAST_COUNT)

    @property
    def variance(self) -> Array:
        return self.mean

    @property
    def information(self) -> Array:
        return 1 / self.mean

    def score(self, y: Array) -> Array:
        """Interpolate the chance of each tail between the two edges of the nearest whole count."""
        count = jnp.floor(lax.stop_gradient(y) + 0.5)
        share = y + 0.5 - count
        lower_edge = self._score_of_at_most(count - 1)
        upper_edge = self._score_of_at_most(count)
        below = (1 - share) * ndtr(lower_edge) + share * ndtr(upper_edge)
        above = (1 - share) * ndtr(-lower_edge) + share * ndtr(-upper_edge)

        # Far out the chances underflow, and the score of the nearer edge is good enough.
        nearer_edge = jnp.where(lower_edge > 0, lower_edge, upper_edge)
        is_far = jnp.abs(nearer_edge) > _FARTHEST_SCORE - 1
        return jnp.where(is_far, nearer_edge, _score_from_tails(below, above))

    def _score_of_at_most(self, count: Array) -> Array:
        """Return the score whose lower tail has the chance of at most this count.

        The formula is that of Peizer and Pratt (1968), which has a tail's chance to about 1%. The
        incomplete gamma function would lose all its digits in float32 at 10⁵ counts. No count at
        all has the chance exp(-mean), and that is used in its place for a mean below 10.
        """
        mean = self.mean
        edge = jnp.maximum(count, 0) + 0.5
        gap = edge + 1 / 6 + 0.02 / (edge + 0.5) - mean
        score = gap * jnp.sqrt(_deviance_ratio((edge - mean) / mean) / mean)

        score_of_zero = _score_from_tails(jnp.exp(-mean), -jnp.expm1(-mean))
        score = jnp.where((count == 0) & (mean < 10), score_of_zero, score)
        return jnp.where(count < 0, -jnp.inf, score)

    def value_at(self, score: Array) -> Array:
        """Search for the quantile within `reach` of the mean. It is never negative."""
        # The first term brackets a normal quantile, and the rest allows for the skew of few counts.
        reach = (jnp.abs(score) + 2) * jnp.sqrt(self.mean) + score**2 + 2
        lowest = jnp.maximum(self.mean - reach, -0.5)
        return jnp.maximum(_invert_rising(self.score, score, lowest, self.mean + reach), 0)

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        # No count is negative, and none comes from a negative mean.
        is_impossible = (self.centre < 0) | (y < 0)
        return jnp.where(is_impossible, jnp.inf, super().predicted_score(y, doubt, count))

    def discrepancy(self, y: Array) -> Discrepancy:
        """Return the terms of the deviance, whose mean is far from 1 at a few counts."""
        mean = self.mean
        deviance = (y - mean) ** 2 / mean * _deviance_ratio((y - mean) / mean)
        return _with_moments(deviance, jnp.log(mean), _moments_of_deviance())

    def sample(self, key: Array, count: int) -> Array:
        means = jnp.maximum(self.centre, 0)
        return jax.random.poisson(key, means[None], (count, *means.shape)).astype(means.dtype)


class Rice(Distribution):
    """The magnitude of a signal that has Gaussian noise in each of two channels.

    The centre is the signal, and the width is the standard deviation of each channel.
    """

    @property
    def _signal(self) -> Array:
        """The signal-to-noise ratio s."""
        return jnp.abs(self.centre / self.width)

    @property
    def mean(self) -> Array:
        """The mean is width √(π/2) L(-s² / 2), where L is the Laguerre function of order ½."""
        argument = self._signal**2 / 4
        laguerre = (1 + 2 * argument) * i0e(argument) + 2 * argument * i1e(argument)
        return self.width * (np.pi / 2) ** 0.5 * laguerre

    @property
    def variance(self) -> Array:
        """The exact form cancels at a strong signal, where the series 1 - 1 / 2s² takes over."""
        square = self._signal**2
        exact = 2 + square - (self.mean / self.width) ** 2
        series = 1 - 0.5 / jnp.maximum(square, _STRONG_SIGNAL)
        return self.width**2 * jnp.where(square < _STRONG_SIGNAL, exact, series)

    @property
    def information(self) -> Array:
        return densities.rice_information(self._signal) / self.width**2

    def score(self, y: Array) -> Array:
        """Integrate the chance of each tail over the noise that lies across the signal.

        In units of the width, a magnitude is below y if the noisy signal lies in the circle of that
        radius. Given the noise across the signal, what lies along it must stay within a chord of
        the circle, and the chance of that is a difference of two normal tails.
        """
        radius = jnp.maximum(y / self.width, epsilon(self.centre) ** 0.5)
        radius, signal = jnp.broadcast_arrays(radius, self._signal)
        radius = radius[..., None]
        signal = signal[..., None]

        # The noise across is reach × sin(angle), and the last axis has the midpoints of equal steps
        # in that angle, from 0 to π/2.
        nodes = (np.arange(_CHANNEL_NODES) + 0.5) * (np.pi / 2 / _CHANNEL_NODES)
        angles = jnp.broadcast_to(nodes.astype(radius.dtype), (*radius.shape[:-1], len(nodes)))
        reach = jnp.minimum(radius, _CHANNEL_REACH)
        across = reach * jnp.sin(angles)
        chances = jnp.exp(-(across**2) / 2) * jnp.cos(angles)
        # The noise across may miss the circle altogether, if the circle is within reach.
        misses_circle = 2 * ndtr(-reach) * (radius < _CHANNEL_REACH)
        chances *= (1 - 2 * ndtr(-reach)) / jnp.sum(chances, -1, keepdims=True)

        half_chord = jnp.sqrt((radius - across) * (radius + across))
        behind = ndtr(-half_chord - signal)
        below = jnp.sum(chances * (ndtr(half_chord - signal) - behind), -1)
        above = jnp.sum(chances * (ndtr(signal - half_chord) + behind), -1) + misses_circle[..., 0]

        # Far out, the distance from the signal stands in for the score.
        gap = (radius - signal)[..., 0]
        return jnp.where(jnp.abs(gap) > _CHANNEL_REACH - 1, gap, _score_from_tails(below, above))

    def value_at(self, score: Array) -> Array:
        """Search for the quantile within `reach` of the signal."""
        reach = (jnp.abs(score) + 2) * self.width
        signal = jnp.abs(self.centre)
        return _invert_rising(self.score, score, jnp.maximum(signal - reach, 0), signal + reach)

    def discrepancy(self, y: Array) -> Discrepancy:
        return _with_moments(self.score(y) ** 2, self._signal, _moments_of_rice_squares())

    def sample(self, key: Array, count: int) -> Array:
        noise = jax.random.normal(key, (2, count, *self.centre.shape), self.centre.dtype)
        along, across = noise * self.width[None, None]
        return jnp.hypot(self.centre[None] + along, across)


_BY_KIND: dict[kinds.NoiseKind, type[Distribution]] = {
    kinds.GAUSSIAN: Normal,
    kinds.ROBUST: Normal,  # for the points that are not outliers
    kinds.POISSON: Poisson,
    kinds.RICIAN: Rice,
}


def distribution_of(kind: kinds.NoiseKind, centre: Array, width: Array) -> Distribution:
    """Return the distribution for a kind of noise. The caller's `Likelihood` has none."""
    return _BY_KIND[kind](centre, width)


def _score_from_tails(below: Array, above: Array) -> Array:
    """Return the score whose tails have these chances. It uses the smaller, which is more exact."""
    least_chance = float(scipy.special.ndtr(-_FARTHEST_SCORE))
    lower_score = ndtri(jnp.maximum(jnp.minimum(below, above), least_chance))
    return jnp.where(below < above, lower_score, -lower_score)


def _deviance_ratio(excess: Array) -> Array:
    """Return Poisson's deviance over Pearson's χ², for a count of (1 + excess) times the mean.

    With t for the excess, that is 2((1 + t) log(1 + t) - t) / t². This cancels at a small t, where
    its series takes over.
    """
    is_small = jnp.abs(excess) < 0.05
    safe = jnp.where(is_small, 1, excess)
    exact = 2 * ((1 + safe) * jnp.log1p(jnp.where(safe > -1, safe, 0)) - safe) / safe**2
    series = 1 - excess * (1 / 3 - excess * (1 / 6 - excess / 10))
    return jnp.where(is_small, series, exact)


def _invert_rising(
    rising: Callable[[Array], Array], target: Array, low: Array, high: Array
) -> Array:
    """Return where a rising elementwise function reaches a target, between low and high."""
    lower_end, upper_end, _ = jnp.broadcast_arrays(low, high, target)
    _, crossing = bisected(lambda y: rising(y) < target, lower_end, upper_end)
    crossing = lax.stop_gradient(crossing)

    # Bisection has no derivative. That of a step of Newton's method is the right one, so such a
    # step is added, less its value.
    value, slope = jax.jvp(rising, (crossing,), (jnp.ones_like(crossing),))
    miss = target - value
    slope = lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
    crossing += jnp.where(jnp.isfinite(miss), miss - lax.stop_gradient(miss), 0) / slope
    return jnp.where(jnp.isnan(low + target), jnp.nan, crossing)


def _with_moments(value: Array, place: Array, moments: _Moments) -> Discrepancy:
    """Return terms of χ² with their moments, which are interpolated at these places of a table.

    Beyond the end of the table, the moments are those under Gaussian noise.
    """

    def look_up(column: np.ndarray, beyond: float) -> Array:
        places = moments.places.astype(place.dtype)
        return jnp.interp(place, places, column.astype(place.dtype), right=beyond)

    return Discrepancy(
        value=value,
        mean=look_up(moments.mean, 1),
        variance=look_up(moments.variance, 2),
        pull=look_up(moments.pull, 0),
    )


@functools.cache
def _moments_of_deviance() -> _Moments:
    """Tabulate the moments of a count's deviance by the logarithm of its mean, up to 1,000."""
    log_means = np.linspace(np.log(_LEAST_COUNT), np.log(1000), 800)
    means = np.exp(log_means)[:, None]
    counts = np.arange(1300)[None, :]  # over nine standard deviations beyond the largest mean
    deviances = 2 * (scipy.special.xlogy(counts, counts / means) - counts + means)
    chances = scipy.stats.poisson.pmf(counts, means)
    return _tabulate_moments(log_means, chances, terms=deviances, pulls=counts - means)


@functools.cache
def _moments_of_rice_squares() -> _Moments:
    """Tabulate the moments of a magnitude's squared score by the signal, up to 8 widths.

    A score is exactly normal, so only the pull needs the table.
    """
    places = np.linspace(0.01, 8, 80)
    signals = places[:, None]
    scores = np.linspace(-6, 6, 121)[None, :]
    magnitudes = scipy.stats.rice.ppf(scipy.special.ndtr(scores), signals)
    chances = np.broadcast_to(np.exp(-(scores**2) / 2), magnitudes.shape)

    arguments = magnitudes * signals
    bessel_ratios = scipy.special.i1e(arguments) / scipy.special.i0e(arguments)
    pulls = magnitudes * bessel_ratios - signals
    return _tabulate_moments(places, chances, terms=scores**2 + 0 * signals, pulls=pulls)


def _tabulate_moments(
    places: np.ndarray, chances: np.ndarray, terms: np.ndarray, pulls: np.ndarray
) -> _Moments:
    """Return the moments of a term of χ², as sums over the outcomes of a measurement.

    The last three arrays have a row for each place, and a column for each outcome. The chances and
    the pulls may have any scale.
    """
    chances = chances / chances.sum(1, keepdims=True)
    mean = np.sum(chances * terms, 1)
    centred = terms - mean[:, None]
    pull = np.sum(chances * centred * pulls, 1) / np.sqrt(np.sum(chances * pulls**2, 1))
    return _Moments(places=places, mean=mean, variance=np.sum(chances * centred**2, 1), pull=pull)
