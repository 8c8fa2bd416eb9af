"""Fits with shared parameters: real spectra, screens of compounds, and careless calls."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc

import lmjax
from benchmarks.harness import measure, parameters_of, shared, use_float64
from benchmarks.printing import Row, Table, duration, factor, percent

_PERIOD = 13200.0  # between the pulses of the fluorescence data, in ps
_STREAK_START = {"k1": 0.2, "k2": 0.07, "k3": 0.02, "k4": 1.6e-4, "zero": -83.0, "width": 1.5}


def _decay_after_pulses(t, rate, zero, width):
    """A decay under a Gaussian response, with what the earlier pulses have left."""
    delay = t - zero
    rise = erfc((rate * width**2 - delay) / (width * 2**0.5)) / 2
    latest = np.exp(-rate * delay + (rate * width) ** 2 / 2) * rise
    earlier = np.exp(-rate * (delay + _PERIOD)) + np.exp(-rate * (_PERIOD / 2 - delay))
    return latest + earlier / (1 - np.exp(-rate * _PERIOD))


def streak(t, a1, a2, a3, a4, k1, k2, k3, k4, zero, width):
    terms = zip((a1, a2, a3, a4), (k1, k2, k3, k4), strict=True)
    return sum(height * _decay_after_pulses(t, rate, zero, width) for height, rate in terms)


def _left_by_projection(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the residuals of the best linear fit of the basis's columns to each curve."""
    orthonormal, _ = np.linalg.qr(basis)
    return (y.T - orthonormal @ (orthonormal.T @ y.T)).ravel()


def fluorescence() -> Table:
    use_float64()
    data = np.load(shared("data/fields/fluorescence.npz"))
    t = data["time"]
    y = data["y"]
    names = list(_STREAK_START)

    def projected(params: np.ndarray) -> np.ndarray:
        return _left_by_projection(_decay_after_pulses(t[:, None], params[:4], *params[4:]), y)

    start = list(_STREAK_START.values())
    theirs = measure(lambda: least_squares(projected, start, x_scale="jac"), repeats=3)
    covariance = np.linalg.inv(theirs.result.jac.T @ theirs.result.jac)

    for fitter, p0 in (("lmjax", _STREAK_START), ("lmjax with no start", None)):
        ours = measure(functools.partial(lmjax.fit, streak, t, y, p0, shared=names), budget=1)
        fit = ours.result
        row = {
            "fitter": fitter,
            "cost": f"{fit.cost.sum():,.1f}",
            "time": duration(ours.warm),
            "first call": duration(ours.first),
        }
        if p0:  # which gives the rates in SciPy's order
            their_errors = np.sqrt(np.diag(covariance) * fit.reduced_chi_square[0])
            our_errors = [fit.stderr[name][0] for name in names]
            row["errors agree to"] = percent(np.max(np.abs(our_errors / their_errors - 1)))
        yield row
    yield {
        "fitter": "variable projection in SciPy",
        "cost": f"{theirs.result.cost:,.1f}",
        "time": duration(theirs.warm),
    }


def _beside_separate_fits(job: str, fit: Callable[..., lmjax.Fit], sharing: str | dict) -> Row:
    together = measure(lambda: fit(shared=sharing), budget=2)
    apart = measure(fit, budget=2)
    return {
        "job": job,
        "time": duration(together.warm),
        "over the separate fits": factor(together.warm / apart.warm),
        "succeed": percent(together.result.success.mean()),
        "first call": duration(together.first),
    }


def many_curves() -> Table:
    use_float64()
    rng = np.random.default_rng(0)

    def decay(t, height, rate, floor):
        return height * jnp.exp(-rate * t) + floor

    t = np.linspace(0, 4, 40)
    heights = rng.uniform(1, 3, (10_000, 1))
    y = rng.normal(decay(t, heights, 0.8, rng.normal(size=heights.shape)), 0.05)
    fit = functools.partial(lmjax.fit, decay, t, y, [1, 1, 0])
    yield _beside_separate_fits("10,000 decays with one rate", fit, "rate")

    def response(x, bottom, top, middle, slope):
        return bottom + (top - bottom) / (1 + jnp.exp(slope * (middle - x)))

    x = np.linspace(-3, 3, 12)
    plate = np.arange(100_000) % 300
    slopes = rng.uniform(1.5, 3, 300)[plate, None]
    y = rng.normal(response(x, 5, 100, rng.uniform(-1, 1, slopes.shape), slopes), 3)
    fit = functools.partial(lmjax.fit, response, x, y, [0, 90, 0, 2])
    job = "100,000 dose curves, with a slope for each of 300 plates"
    yield _beside_separate_fits(job, fit, {"slope": plate})


def plates(count: int = 200) -> Table:
    """Each has 11 active compounds, 3 weak ones and 2 inactive ones. In float32, with no start."""

    def response(dose, bottom, top, ec50, slope):
        return bottom + (top - bottom) / (1 + (dose / ec50) ** slope)

    rng = np.random.default_rng(0)
    doses = np.repeat(1e-5 / 3.0 ** np.arange(10), 2)
    log_ranges = np.repeat([[-8.2, -6.3], [-5.3, -4.7], [0, 0]], [11, 3, 2], axis=0)
    ec50 = 10 ** rng.uniform(*log_ranges.T, (count, 16))
    slope = rng.uniform(0.8, 1.5, ec50.shape)
    truth = {"bottom": 2e3, "top": 4e4, "ec50": ec50, "slope": slope}
    y = rng.normal(response(doses, 2e3, 4e4, ec50[..., None], slope[..., None]), 1200)

    plate = np.arange(count)[:, None]
    keywords = {"shared": {"top": plate, "bottom": plate}, "bounds": {"ec50": (0, None)}}
    timing = measure(lambda: lmjax.fit(response, doses, y, **keywords), repeats=1)
    intervals = lmjax.stats.intervals(timing.result)
    active = np.s_[:, :11]
    coverages = []
    for name, value in truth.items():
        is_covered = (intervals[name].lower <= value) & (value <= intervals[name].upper)
        coverages.append(is_covered[active].mean())
    yield {
        "time": duration(timing.warm),
        "first call": duration(timing.first),
        "active compounds that succeed": percent(timing.result.success[active].mean()),
        "their four 95% intervals cover": f"{percent(min(coverages))} to {percent(max(coverages))}",
    }


def _can_fall_further(residual: Callable, ended_at: np.ndarray) -> bool:
    """Say whether SciPy, going on in float64, lowers the cost by 0.1%."""
    tolerances = {"xtol": 1e-12, "ftol": 1e-12, "x_scale": "jac"}
    again = least_squares(residual, ended_at, max_nfev=30, **tolerances)
    return bool(again.cost < 0.999 * np.sum(residual(ended_at) ** 2) / 2)


def _three_decays(t, a, b, c, k1, k2, k3):
    return a * jnp.exp(-k1 * t) + b * jnp.exp(-k2 * t) + c * jnp.exp(-k3 * t)


def _two_peaks(t, a, b, c, k1, k2, k3):
    return a / (1 + (k3 * (t - 1 / k1)) ** 2) + b / (1 + (k3 * (t - 1 / k2)) ** 2) + c


def _careless_linear_terms(rng: np.random.Generator, number: int, dtype: str) -> str:
    """Return the verdict on eight curves that share three rates, and differ in their heights."""
    model, rates = ((_three_decays, [3, 1, 0.1]), (_two_peaks, [0.3, 0.15, 1]))[number % 2]
    unit = 10 ** rng.uniform(-6, 6)
    t = np.linspace(0, 10, 60) * unit
    rates = np.array(rates) / unit
    y = model(t, *rng.uniform(-1, 2, (3, 8, 1)), *rates)
    y = rng.normal(y, rng.choice([1e-3, 1e-2, 0.1])) * 10 ** rng.uniform(-9, 9)
    guess = rng.choice([rates * rng.lognormal(0, 1, 3), np.array([1, 1.1, 1.2]) / unit])
    start = dict(zip(("k1", "k2", "k3"), guess.tolist(), strict=True))

    fit = lmjax.fit(model, t.astype(dtype), y.astype(dtype), start, shared=list(start))
    if not fit.success[0]:
        return "failure"
    fitted_rates = np.array([fit.params[name][0] for name in start], float)

    def projected(factors: np.ndarray) -> np.ndarray:
        basis = np.asarray(model(t, *np.eye(3)[:, :, None], *factors * fitted_rates))
        return _left_by_projection(np.nan_to_num(basis.T), y / np.abs(y).max())

    return "false success" if _can_fall_further(projected, np.ones(3)) else "success"


def _sigmoid(x, bottom, top, middle, slope):
    return bottom + (top - bottom) * (1 - np.tanh(slope * (x - middle) / 2)) / 2


def _careless_doses(rng: np.random.Generator, number: int, dtype: str) -> str:
    """Return the verdict on six dose curves that share their plateaus. Two may be inactive."""
    unit = 10 ** rng.uniform(-6, 6)
    size = 10 ** rng.uniform(-9, 9)
    x = np.linspace(-3, 3, 12)
    middles = rng.uniform(-2, [[2]] * 4 + [[4], [20]])
    y = _sigmoid(x, 0.1, 1, middles, rng.uniform(1, 3, (6, 1)))
    y = rng.normal(y, rng.choice([1e-3, 1e-2, 0.1]))
    units = np.array([size, size, unit, 1 / unit])
    start = rng.choice([rng.normal([0.1, 1, 0, 2], 0.5), [0, 1, 1, 1]]) * units

    data = (unit * x).astype(dtype), (size * y).astype(dtype)
    fit = lmjax.fit(_sigmoid, *data, start.tolist(), shared=["bottom", "top"])
    succeeded = np.asarray(fit.success)
    if not succeeded.any():
        return "failure"
    fitted = parameters_of(fit) / units

    def residual(params: np.ndarray) -> np.ndarray:
        """The plateaus move, and so do the middle and the slope of each curve that succeeded."""
        of_each_curve = fitted[:, 2:].copy()
        of_each_curve[succeeded] = params[2:].reshape(-1, 2)
        return (_sigmoid(x, *params[:2], *of_each_curve.T[..., None]) - y).ravel()

    ended_at = np.append(fitted[0, :2], fitted[succeeded, 2:])
    return "false success" if _can_fall_further(residual, ended_at) else "success"


def careless(count: int = 1000) -> Table:
    """Global fits in awkward units, from poor starts."""
    use_float64()
    for name, trial in (("decays and peaks", _careless_linear_terms), ("doses", _careless_doses)):
        for dtype in ("float32", "float64"):
            rng = np.random.default_rng(0)
            verdicts = [trial(rng, number, dtype) for number in range(count)]
            row = {"curves": name, "precision": dtype}
            for verdict in ("success", "failure", "false success"):
                row[verdict] = f"{verdicts.count(verdict):,}"
            yield row


TABLES = (fluorescence, many_curves, plates, careless)
