"""The distribution of measurements about the model's values, in the terms that statistics need.

Everything goes through a measurement's score: the standard normal number that has the same chance
of being exceeded. A formula for Gaussian noise then holds for any noise, applied to the scores.
All of it is elementwise, and can be traced and differentiated.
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

from lmjax.core.linear.base import epsilon, root
from lmjax.fitting.noise import densities, kinds
from lmjax.solving.crossing import bisected

_LEAST_COUNT = 1e-6  # a mean below this is taken as this, so that a count there has a finite score
_FARTHEST_SCORE = 12.0  # beyond this a chance underflows in float32
_CHANNEL_REACH, _CHANNEL_NODES = 9.0, 16  # for the integral over the second channel of a magnitude


class Discrepancy(NamedTuple):
    """Each point's term of a χ², and what is to be expected of that term."""

    value: Array
    mean: Array
    variance: Array
    pull: Array  # its covariance with the point's pull on the fit, whose variance is 1


@dataclass(frozen=True)
class Distribution(abc.ABC):
    centre: Array  # the model's value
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
        """Fisher's, about the centre. Its root is how fast the scores shift as the centre moves."""

    @abc.abstractmethod
    def score(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def value_at(self, score: Array) -> Array:
        """The quantile: the measurement that has this score."""

    @abc.abstractmethod
    def discrepancy(self, y: Array) -> Discrepancy: ...

    @abc.abstractmethod
    def sample(self, key: Array, count: int) -> Array:
        """Along a new first axis."""

    def predicted(self, score: Array, doubt: Array) -> Array:
        """As `value_at`, where the centre is itself uncertain, with the variance `doubt`."""
        return self.value_at(score * jnp.sqrt(1 + doubt * self.information))

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        """The reverse, for a mean of `count` measurements. That of several is taken as normal."""
        of_several = (y - self.mean) * jnp.sqrt(count / self.variance)
        score = jnp.where(count == 1, self.score(y), of_several)
        return score / jnp.sqrt(1 + count * doubt * self.information)


class Normal(Distribution):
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

    def predicted(self, score: Array, doubt: Array) -> Array:
        """This form holds for exact data too, whose width is zero."""
        return self.centre + score * root(self.variance + doubt)

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        return (y - self.centre) / root(self.variance / count + doubt)

    def value_at(self, score: Array) -> Array:
        return self.centre + score * self.width

    def discrepancy(self, y: Array) -> Discrepancy:
        ones = jnp.ones_like(self.centre)
        return Discrepancy(self.score(y) ** 2, ones, 2 * ones, 0 * ones)

    def sample(self, key: Array, count: int) -> Array:
        scores = jax.random.normal(key, (count, *self.centre.shape), self.centre.dtype)
        return jax.vmap(self.value_at)(scores)


class Poisson(Distribution):
    """It has no use for a width.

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
        count = jnp.floor(lax.stop_gradient(y) + 0.5)
        share = y + 0.5 - count
        before = self._score_of_at_most(count - 1)
        after = self._score_of_at_most(count)
        below = (1 - share) * ndtr(before) + share * ndtr(after)
        above = (1 - share) * ndtr(-before) + share * ndtr(-after)
        # Far out the chances underflow, and the nearer of the two scores is good enough.
        far = jnp.where(before > 0, before, after)
        return jnp.where(jnp.abs(far) > _FARTHEST_SCORE - 1, far, _score_of(below, above))

    def _score_of_at_most(self, count: Array) -> Array:
        """By the formula of Peizer and Pratt (1968), which has a tail's chance to about 1%.

        The incomplete gamma function would lose all its digits in float32 at 10⁵ counts.
        """
        mean = self.mean
        middle = jnp.maximum(count, 0) + 0.5
        gap = middle + 1 / 6 + 0.02 / (middle + 0.5) - mean
        score = gap * jnp.sqrt(_deviance_ratio((middle - mean) / mean) / mean)
        of_none = _score_of(jnp.exp(-mean), -jnp.expm1(-mean))
        score = jnp.where((count == 0) & (mean < 10), of_none, score)
        return jnp.where(count < 0, -jnp.inf, score)

    def value_at(self, score: Array) -> Array:
        reach = (jnp.abs(score) + 2) * jnp.sqrt(self.mean) + score**2 + 2
        lowest = jnp.maximum(self.mean - reach, -0.5)
        return jnp.maximum(_solved(self.score, score, lowest, self.mean + reach), 0)

    def predicted_score(self, y: Array, doubt: Array, count: Array) -> Array:
        """No count is negative, and none comes from a negative mean."""
        is_impossible = (self.centre < 0) | (y < 0)
        return jnp.where(is_impossible, jnp.inf, super().predicted_score(y, doubt, count))

    def discrepancy(self, y: Array) -> Discrepancy:
        """The deviance, whose mean is far from 1 at a few counts."""
        mean = self.mean
        deviance = (y - mean) ** 2 / mean * _deviance_ratio((y - mean) / mean)
        return _tabulated(deviance, jnp.log(mean), _moments_of_deviance())

    def sample(self, key: Array, count: int) -> Array:
        means = jnp.maximum(self.centre, 0)
        return jax.random.poisson(key, means[None], (count, *means.shape)).astype(means.dtype)


class Rice(Distribution):
    """The centre is the signal, and the width is the noise of each of the two channels."""

    @property
    def _signal(self) -> Array:
        return jnp.abs(self.centre / self.width)

    @property
    def mean(self) -> Array:
        quarter = self._signal**2 / 4
        laguerre = (1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter)
        return self.width * (np.pi / 2) ** 0.5 * laguerre

    @property
    def variance(self) -> Array:
        """The exact form cancels at a strong signal, where its series takes over."""
        square = self._signal**2
        exact = 2 + square - (self.mean / self.width) ** 2
        return self.width**2 * jnp.where(square < 100, exact, 1 - 0.5 / jnp.maximum(square, 100))

    @property
    def information(self) -> Array:
        return densities.rice_information(self._signal) / self.width**2

    def score(self, y: Array) -> Array:
        """Given the noise v across the signal, the noise along it must stay within a chord."""
        length = jnp.maximum(y / self.width, epsilon(self.centre) ** 0.5)
        length, signal = (a[..., None] for a in jnp.broadcast_arrays(length, self._signal))
        nodes = (np.arange(_CHANNEL_NODES) + 0.5) * (np.pi / 2 / _CHANNEL_NODES)
        angles = jnp.broadcast_to(nodes.astype(length.dtype), (*length.shape[:-1], len(nodes)))
        reach = jnp.minimum(length, _CHANNEL_REACH)
        across = reach * jnp.sin(angles)
        chances = jnp.exp(-(across**2) / 2) * jnp.cos(angles)
        beyond = 2 * ndtr(-reach) * (length < _CHANNEL_REACH)
        chances *= (1 - 2 * ndtr(-reach)) / jnp.sum(chances, -1, keepdims=True)
        chord = jnp.sqrt((length - across) * (length + across))
        behind = ndtr(-chord - signal)
        below = jnp.sum(chances * (ndtr(chord - signal) - behind), -1)
        above = jnp.sum(chances * (ndtr(signal - chord) + behind), -1) + beyond[..., 0]
        gap = (length - signal)[..., 0]
        return jnp.where(jnp.abs(gap) > _CHANNEL_REACH - 1, gap, _score_of(below, above))

    def value_at(self, score: Array) -> Array:
        reach = (jnp.abs(score) + 2) * self.width
        signal = jnp.abs(self.centre)
        return _solved(self.score, score, jnp.maximum(signal - reach, 0), signal + reach)

    def discrepancy(self, y: Array) -> Discrepancy:
        return _tabulated(self.score(y) ** 2, self._signal, _moments_of_rice_squares())

    def sample(self, key: Array, count: int) -> Array:
        noise = jax.random.normal(key, (2, count, *self.centre.shape), self.centre.dtype)
        along, across = noise * self.width[None, None]
        return jnp.hypot(self.centre[None] + along, across)


_BY_KIND: dict[kinds.NoiseKind, type[Distribution]] = {
    kinds.GAUSSIAN: Normal,
    kinds.ROBUST: Normal,  # of the points that are no outliers
    kinds.POISSON: Poisson,
    kinds.RICIAN: Rice,
}


def distribution_of(kind: kinds.NoiseKind, centre: Array, width: Array) -> Distribution:
    return _BY_KIND[kind](centre, width)


def _score_of(below: Array, above: Array) -> Array:
    """From the chances of both tails, of which the smaller has the digits."""
    least = float(scipy.special.ndtr(-_FARTHEST_SCORE))
    size = ndtri(jnp.maximum(jnp.minimum(below, above), least))
    return jnp.where(below < above, size, -size)


def _deviance_ratio(excess: Array) -> Array:
    """Poisson's deviance over Pearson's χ², for a count of (1 + excess) times the mean."""
    is_small = jnp.abs(excess) < 0.05
    safe = jnp.where(is_small, 1, excess)
    exact = 2 * ((1 + safe) * jnp.log1p(jnp.where(safe > -1, safe, 0)) - safe) / safe**2
    series = 1 - excess * (1 / 3 - excess * (1 / 6 - excess / 10))
    return jnp.where(is_small, series, exact)


def _solved(rising: Callable[[Array], Array], target: Array, low: Array, high: Array) -> Array:
    """Where an elementwise function reaches a target, by bisection."""
    first, second, _ = jnp.broadcast_arrays(low, high, target)
    found = lax.stop_gradient(bisected(lambda y: rising(y) < target, first, second)[1])
    # Bisection has no derivative. That of a step of Newton's method is the right one.
    value, slope = jax.jvp(rising, (found,), (jnp.ones_like(found),))
    miss = target - value
    slope = lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
    found += jnp.where(jnp.isfinite(miss), miss - lax.stop_gradient(miss), 0) / slope
    return jnp.where(jnp.isnan(low + target), jnp.nan, found)


class _Moments(NamedTuple):
    """Of a term of χ², at each of some places. Beyond the last they are those of a Gaussian's."""

    places: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(
        cls, places: np.ndarray, chances: np.ndarray, terms: np.ndarray, pulls: np.ndarray
    ) -> "_Moments":
        """The other arrays have a row for each place, and a column for each outcome."""
        chances = chances / chances.sum(1, keepdims=True)
        mean = np.sum(chances * terms, 1)
        centred = terms - mean[:, None]
        pull = np.sum(chances * centred * pulls, 1) / np.sqrt(np.sum(chances * pulls**2, 1))
        return cls(places, mean, np.sum(chances * centred**2, 1), pull)


def _tabulated(value: Array, place: Array, moments: _Moments) -> Discrepancy:
    def looked_up(table: np.ndarray, beyond: float) -> Array:
        places, values = (own.astype(place.dtype) for own in (moments.places, table))
        return jnp.interp(place, places, values, right=beyond)

    return Discrepancy(
        value,
        looked_up(moments.mean, 1),
        looked_up(moments.variance, 2),
        looked_up(moments.pull, 0),
    )


@functools.cache
def _moments_of_deviance() -> _Moments:
    """By the logarithm of the mean."""
    places = np.linspace(np.log(_LEAST_COUNT), np.log(1000), 800)
    means, counts = np.exp(places)[:, None], np.arange(1300)[None, :]
    deviances = 2 * (scipy.special.xlogy(counts, counts / means) - counts + means)
    return _Moments.of(places, scipy.stats.poisson.pmf(counts, means), deviances, counts - means)


@functools.cache
def _moments_of_rice_squares() -> _Moments:
    """By the signal, in widths. A score is exactly normal, so only the pull needs the table."""
    places = np.linspace(0.01, 8, 80)
    signals, scores = places[:, None], np.linspace(-6, 6, 121)[None, :]
    lengths = scipy.stats.rice.ppf(scipy.special.ndtr(scores), signals)
    ratios = scipy.special.i1e(lengths * signals) / scipy.special.i0e(lengths * signals)
    chances = np.broadcast_to(np.exp(-(scores**2) / 2), lengths.shape)
    return _Moments.of(places, chances, scores**2 + 0 * signals, lengths * ratios - signals)
