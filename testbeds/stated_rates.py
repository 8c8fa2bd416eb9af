"""How often each statistic holds the truth, by simulation under each kind of noise.

The curve is a decay. In a global fit, three curves share its rate, and the first of them is judged.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import lmjax

RATE, LAST_TIME, PLACES, UNKNOWN_AT = 0.7, 3.5, np.array([0.5, 3.0]), 1.0
LENGTHS = {"short": 8, "long": 64}
SIGNALS = {"strong": 50, "weak": 5}  # the first point, in widths of its noise
FAMILY, SAMPLES, LIMIT, STUDENT_DOF = 3, 200, 0.12, 4
_BLOCK, _READINGS = 250, 20
# The shares that count as holding.
RANGES = {"coverage": (0.925, 0.975), "test": (0.03, 0.075), "outliers": (0, 0.025)}


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


class Noise(NamedTuple):
    """`draw(rng, means)` gives data, and `clean` the same with no outliers."""

    height: float
    draw: Callable[..., np.ndarray]
    keywords: dict[str, Any]
    starts: dict[str, float] = {}
    new_sigma: float | None = None
    clean: Callable[..., np.ndarray] | None = None
    highest: float = 10  # times the height, for its bound


def _normal(width):
    return lambda rng, means: rng.normal(means, width(means) if callable(width) else width)


def _known(signal, t):
    return Noise(1, _normal(1 / signal), {"sigma": 1 / signal, "absolute_sigma": True})


def _unknown(signal, t):
    return Noise(1, _normal(1 / signal), {})


def _correlated(signal, t):
    places = np.arange(len(t))
    covariance = 0.5 ** np.abs(places[:, None] - places) / signal**2

    def draw(rng, means):
        if np.shape(means)[-1] != len(t):  # a new point is independent of the old
            return rng.normal(means, 1 / signal)
        return means + rng.multivariate_normal(0 * t, covariance, np.shape(means)[:-1])

    keywords = {"data_covariance": covariance, "absolute_sigma": True}
    return Noise(1, draw, keywords, new_sigma=1 / signal)


def _poisson(signal, t):
    return Noise(signal**2, lambda rng, means: 1.0 * rng.poisson(means), {"loss": "poisson"})


def _rician(signal, t):
    def draw(rng, means):
        return np.hypot(rng.normal(means, 1 / signal), rng.normal(0 * means, 1 / signal))

    return Noise(1, draw, {"loss": "rician", "sigma": 1 / signal})


def _relative(mean, share):
    return share * mean


def _sigma_function(signal, t):
    draw = _normal(lambda means: means / signal)
    return Noise(1, draw, {"sigma": _relative}, {"share": 1 / signal})


def _floor_and_share(mean, floor, share):
    return jnp.hypot(floor, share * mean)


def _two_terms(signal, t):
    terms = {"floor": 0.3 / signal, "share": 1 / signal}
    draw = _normal(lambda means: np.hypot(terms["floor"], terms["share"] * means))
    return Noise(1, draw, {"sigma": _floor_and_share}, terms)


def _of_trials(y, mean, trials):
    return stats.binom.logpmf(y, trials, mean)


def _binomial(signal, t):
    trials = signal**2
    keywords = {"loss": lmjax.Likelihood(_of_trials), "given": {"trials": trials}}
    return Noise(0.5, lambda rng, means: 1.0 * rng.binomial(trials, means), keywords, highest=1.99)


def _above_a_limit(y, mean, width):
    below = stats.norm.logcdf(LIMIT, mean, width)
    return jnp.where(y <= LIMIT, below, stats.norm.logpdf(y, mean, width))


def _censored(signal, t):
    def draw(rng, means):
        return np.maximum(rng.normal(means, 1 / signal), LIMIT)

    return Noise(1, draw, {"loss": lmjax.Likelihood(_above_a_limit)}, {"width": 1 / signal})


def _heavy_tailed(y, mean, width):
    return stats.t.logpdf(y, STUDENT_DOF, mean, width)


def _student(signal, t):
    def draw(rng, means):
        return means + rng.standard_t(STUDENT_DOF, np.shape(means)) / signal

    return Noise(1, draw, {"loss": lmjax.Likelihood(_heavy_tailed)}, {"width": 1 / signal})


def _robust(signal, t):
    def draw(rng, means):
        widths = np.where(rng.random(np.shape(means)) < 0.05, 6, 1)
        return rng.normal(means, widths / signal)

    return Noise(1, draw, {"loss": lmjax.Loss("cauchy", scale="mad")}, clean=_normal(1 / signal))


NOISES = {
    "Gaussian, known": _known,
    "Gaussian, unknown": _unknown,
    "correlated": _correlated,
    "Poisson": _poisson,
    "Rician": _rician,
    "sigma function": _sigma_function,
    "sigma function of two terms": _two_terms,
    "binomial": _binomial,
    "censored": _censored,
    "Student's": _student,
    "robust": _robust,
}


class Setting(NamedTuple):
    noise: str
    scope: str = "alone"
    length: str = "short"
    signal: str = "strong"


SETTINGS = list(
    itertools.starmap(Setting, itertools.product(NOISES, ("alone", "global"), LENGTHS, SIGNALS))
)


class Trial:
    """A block of simulated fits. Each statistic gives flags, or NaN where it has no answer.

    The flags have a row for each fit, and a column for each quantity that is judged apart.
    """

    def __init__(self, setting, count, rng, phase):
        self.phase = phase  # where it lies among the blocks, from 0 to 1
        self.t = np.linspace(0, LAST_TIME, LENGTHS[setting.length])
        self.noise = NOISES[setting.noise](SIGNALS[setting.signal], self.t)
        self.rng, self.is_global = rng, setting.scope == "global"
        self.shape = count, FAMILY if self.is_global else 1
        self.truth = {"height": self.noise.height, "rate": RATE}
        self.y = self.noise.draw(rng, self._means(self.t, self.shape))
        self.analysis = self._analysis(self.y)

    def intervals(self):
        return self._hold_the_parameters(self.analysis.intervals())

    def profiles(self):
        return self._hold_the_parameters(self.analysis.profile_intervals())

    def derived_profiles(self):
        """Of the curve's value at the last of the places."""
        table = self.analysis.table("profile", {"late": _at_the_last_place})
        ends = (table[f"late_{end}"].to_numpy().reshape(self.shape) for end in ("lower", "upper"))
        return _holds(lmjax.stats.Interval(*ends), self._means(PLACES[-1:]))[:, None]

    def bootstrap(self):
        seed = int(self.rng.integers(2**31))
        found = self.analysis.bootstrap(samples=SAMPLES, seed=seed)
        return self._hold_the_parameters(found.intervals)

    def posteriors(self):
        found = self.analysis.posterior(seed=int(self.rng.integers(2**31)), keep_draws=False)
        return np.where(found.converged, self._hold_the_parameters(found.intervals), np.nan)

    def confidence_band(self):
        return _holds(self.analysis.confidence_band(PLACES), self._means(PLACES))

    def prediction_band(self):
        band = self.analysis.prediction_band(PLACES, sigma=self.noise.new_sigma)
        return _holds(band, self._new(self._means(PLACES, self.shape[:1])))

    def invert(self):
        """The curves share some readings, one from each of as many equally likely ranges."""
        many = np.sort(self._new(self._means([UNKNOWN_AT], (100 * _READINGS,))).ravel())
        readings = many[int(100 * self.phase) :: 100]
        found = self.analysis.invert(readings, sigma=self.noise.new_sigma)
        return _holds(found, UNKNOWN_AT).reshape(-1, 1)

    def outliers(self):
        analysis = self.analysis
        if self.noise.clean:
            analysis = self._analysis(self._new(self._means(self.t, self.shape)))
        flags = np.asarray(analysis.outliers())[:, 0].any(-1, keepdims=True)
        return np.where(analysis.fit.success[:, :1], flags, np.nan)

    def p_values(self):
        return _rejects(self.analysis.table(None).p_value.to_numpy().reshape(self.shape)[:, 0])

    def f_test(self):
        """Alone, of the true rate against a free one. Else of a shared rate against three."""
        fit, changes = self.analysis.fit, {"shared": ()}
        if fit.loss_scale is not None:
            changes["loss"] = lmjax.Loss("cauchy", scale=fit.loss_scale)
        if self.is_global:
            pair = fit, self._analysis(self.y, **changes).fit
        else:
            pair = self._analysis(self.y, fixed={"rate": RATE}, **changes).fit, fit
        return _rejects(np.ravel(jax.vmap(lmjax.stats.f_test)(*pair).p_value))

    def _analysis(self, y, **changes):
        noise = self.noise
        bounds = {"height": (0, noise.highest * noise.height), "rate": (-0.1, 10 * RATE)}
        bounds |= {name: (0, 30 * start) for name, start in noise.starts.items()}
        shared = {"rate": np.arange(len(y))[:, None]} if self.is_global else ()
        keywords = noise.keywords | {"bounds": bounds, "shared": shared} | changes
        starts = {name: 0.8 * value for name, value in (self.truth | noise.starts).items()}
        return lmjax.Analysis(decay, self.t, y, starts, **keywords)

    def _means(self, t, batch=()):
        return self.noise.height * np.exp(-RATE * np.asarray(t)) * np.ones((*batch, 1))

    def _new(self, means):
        return (self.noise.clean or self.noise.draw)(self.rng, means)

    def _hold_the_parameters(self, intervals):
        return np.column_stack([_holds(intervals[n], value) for n, value in self.truth.items()])


def _at_the_last_place(height, rate):
    return decay(PLACES[-1], height, rate)


def _holds(interval, truth):
    lower, upper = (np.asarray(end)[:, 0] for end in (interval.lower, interval.upper))
    return np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower <= truth) & (truth <= upper))


def _rejects(p_values):
    return np.where(np.isnan(p_values), np.nan, p_values < 0.05)[:, None]


STATISTICS = {
    "intervals": "coverage",
    "profiles": "coverage",
    "derived_profiles": "coverage",
    "bootstrap": "coverage",
    "confidence_band": "coverage",
    "prediction_band": "coverage",
    "invert": "coverage",
    "outliers": "outliers",
    "p_values": "test",
    "f_test": "test",
    "posteriors": "coverage",
}


class Rate(NamedTuple):
    share: float  # of the answers, for the quantity that is furthest from the stated rate
    answered: float
    holds: bool


def rates(setting, statistics=tuple(STATISTICS), count=2000):
    """A `Rate` by statistic; or None where lmjax refuses it by name, or always gives NaN."""
    rng = np.random.default_rng(SETTINGS.index(setting))
    flags = {name: [] for name in statistics}
    for first in range(0, count, _BLOCK):
        trial = Trial(setting, _BLOCK, rng, (first + _BLOCK / 2) / count)
        for name, found in flags.items():
            try:
                found.append(getattr(trial, name)())
            except ValueError as error:
                if "cannot be combined with" not in str(error):
                    raise
    return {name: _rate(STATISTICS[name], found) for name, found in flags.items()}


def _rate(kind, blocks):
    if not blocks or np.isnan(flags := np.concatenate(blocks)).all():
        return None
    shares, (low, high) = np.nanmean(flags, axis=0), RANGES[kind]
    share = float(shares[np.argmax(np.abs(shares - (low + high) / 2))])
    return Rate(share, float(np.mean(~np.isnan(flags))), low <= share <= high)
