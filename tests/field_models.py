"""Sixty ordinary models, written as their fields write them, each with its x and its truth."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import integrate, interpolate, linalg, ndimage, optimize, signal, special, stats
from scipy.signal import fftconvolve


class Model(NamedTuple):
    function: Any
    x: Any
    truth: list[float]
    runs_in: str = "kernel"


T, GRID = np.linspace(0.1, 5, 40), np.linspace(-4, 9, 60)
BUMP = np.exp(-((GRID - 2) ** 2))
RESPONSE = np.exp(-(np.linspace(-2, 2, 9) ** 2))
TEMPLATE = interpolate.CubicSpline(GRID, BUMP)
TABLE = interpolate.interp1d(GRID, BUMP, bounds_error=False, fill_value=0.0)
CUBIC = interpolate.interp1d(GRID, BUMP, kind="cubic")
SMOOTH = interpolate.UnivariateSpline(GRID, BUMP, s=0)
MONOTONE = interpolate.PchipInterpolator(GRID, np.tanh(GRID - 2))
TCK = interpolate.splrep(GRID, BUMP)
DOSES = pd.DataFrame({"time": T, "dose": 1.0 + np.arange(40) % 3})


def bateman(t, absorption, elimination, volume):
    return (
        absorption
        / volume
        / (absorption - elimination)
        * (np.exp(-elimination * t) - np.exp(-absorption * t))
    )


def randles(f, series, transfer, capacity):
    return np.abs(series + 1 / (1 / transfer + 2j * np.pi * f * capacity))


def add_line(y, x, height, centre):
    y += height / (1 + (x - centre) ** 2)


def lines(x, slope, height, centre):
    y = slope * x
    add_line(y, x, height, centre)
    return y


def van_genuchten(h, alpha, n):
    content = np.ones_like(h)
    content[h > 1] = (1 + (alpha * h[h > 1]) ** n) ** (1 / n - 1)
    return content


def euler(t, rate, top):
    level, seen = 1.0, []
    for _ in t:
        level = level + 0.1 * rate * level * (1 - level / top)
        seen.append(level)
    return np.array(seen)


def reservoir(rain, keep, gain):
    flow = np.zeros(len(rain))
    for k in range(1, len(rain)):
        flow[k] = keep * flow[k - 1] + gain * rain[k]
    return flow


def sir(t, infection, recovery):
    def change(u, _):
        return [-infection * u[0] * u[1], infection * u[0] * u[1] - recovery * u[1]]

    return integrate.odeint(change, [0.95, 0.05], t)[:, 1]


def chain(t, first, second):
    def change(_, u):
        return [-first * u[0], first * u[0] - second * u[1]]

    return integrate.solve_ivp(change, (0, t[-1]), [1, 0], t_eval=t, rtol=1e-9, atol=1e-11).y[1]


def debye(temperature, scale, theta):
    def capacity(own):
        area = integrate.quad(lambda u: u**4 * math.exp(-u) / math.expm1(-u) ** 2, 0, theta / own)
        return scale * (own / theta) ** 3 * area[0]

    return [capacity(own) for own in temperature]


def diode(volts, saturation, resistance):
    def current(v):
        return optimize.brentq(lambda i: saturation * np.expm1(v - i * resistance) - i, 0, 500)

    return np.array([current(v) for v in volts])


def lag(t, start, rate):
    return np.array([0.0 if own < start else 1 - math.exp(-rate * (own - start) ** 2) for own in t])


def detectors(x, height, width):
    y = height * np.exp(-((x / width) ** 2))
    second = y[20:]
    second *= 1.5
    return y


def guarded(t, height, rate):
    if rate < 0:
        return np.full_like(t, 1e9)
    return height * np.exp(-rate * t)


def compartments(t, out, back):
    rates = np.array([[-out - 0.2, back], [out, -back]])
    return [linalg.expm(rates * own)[0, 0] for own in t]


MODELS = {
    "Bateman": Model(bateman, T, [2.0, 0.4, 1.5]),
    "Arrhenius": Model(lambda t, a, e: a * np.exp(-e / (t + 1)), T, [3, 2]),
    "Hill": Model(lambda c, top, half, n: top * c**n / (half**n + c**n), T, [2, 1.5, 2]),
    "Planck": Model(lambda f, a, t: a * f**3 / np.expm1(f / t), T, [2, 0.8]),
    "Gompertz": Model(lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), T, [3, 4, 1]),
    "Sersic": Model(
        lambda r, a, s, n: a * np.exp(-(2 * n - 1 / 3) * (r / s) ** (1 / n)), T, [9, 3, 1.5]
    ),
    "Randles": Model(randles, T, [0.5, 3, 0.1]),
    "Voigt": Model(lambda x, a, s, g: a * special.voigt_profile(x - 2, s, g), T, [2, 0.4, 0.3]),
    "Faddeeva": Model(lambda x, a, g: a * np.real(special.wofz(x - 2 + 1j * g)), T, [2, 0.3]),
    "diffusion": Model(lambda x, a, d: a * special.erfc(x / np.sqrt(4 * d)), T, [2, 1.5]),
    "Airy disc": Model(lambda r, a, k: a * (2 * special.j1(k * r) / (k * r)) ** 2, T, [2, 1.5]),
    "Theis": Model(lambda t, a, s: a * special.exp1(s / t), T, [2, 0.3]),
    "jax.numpy and Bessel": Model(
        lambda t, a, k: a * jnp.exp(-k * t) * special.j0(jnp.sqrt(k) * t), T, [2, 0.5]
    ),
    "lines in place": Model(lines, T, [0.3, 2, 2.5]),
    "van Genuchten": Model(van_genuchten, T, [0.5, 2.2]),
    "piecewise": Model(
        lambda x, k, a: np.piecewise(x, [x < k], [lambda x: a * x, lambda x: a * k]), T, [2.2, 1.5]
    ),
    "Euler steps": Model(euler, T, [1.5, 8]),
    "normal": Model(lambda x, a, m, s: a * stats.norm.pdf(x, m, s), T, [2, 2.5, 0.7]),
    "probit": Model(lambda x, m, s: stats.norm.cdf(x, loc=m, scale=s), T, [2.5, 0.7]),
    "frozen normal": Model(lambda x, m, s: stats.norm(m, s).sf(x), T, [2.5, 0.7]),
    "lognormal": Model(lambda x, s, m: stats.lognorm.pdf(x, s, scale=m), T, [0.5, 2]),
    "gamma": Model(lambda x, a, s: stats.gamma.pdf(x, a, scale=s), T, [3, 0.6]),
    "Weibull": Model(lambda x, c, s: stats.weibull_min.cdf(x, c, scale=s), T, [1.8, 2.1]),
    "skew normal": Model(lambda x, a, m, s: stats.skewnorm.pdf(x, a, m, s), T, [3, 1.5, 1.2]),
    "tailing peak": Model(lambda x, k, m, s: stats.exponnorm.pdf(x, k, m, s), T, [2, 1.5, 0.4]),
    "beta": Model(lambda x, a, b: stats.beta.pdf(x, a, b), T / 5.1, [2.5, 4]),
    "Student": Model(lambda x, n, s: stats.t.pdf(x, n, scale=s), T, [3, 1.2]),
    "Gumbel": Model(lambda x, m, s: stats.gumbel_r.cdf(x, m, s), T, [2, 0.8]),
    "Poisson": Model(lambda k, a, m: a * stats.poisson.pmf(k, m), np.arange(15.0), [9, 4.2]),
    "template": Model(lambda x, a, shift: a * TEMPLATE(x - shift), T, [2, 0.3]),
    "table": Model(lambda x, a, stretch: a * TABLE(stretch * x), T, [2, 0.8]),
    "cubic table": Model(lambda x, a, shift: a * CUBIC(x - shift), T, [2, 0.3]),
    "smoothing spline": Model(lambda x, a, shift: a * SMOOTH(x - shift), T, [2, 0.3]),
    "monotone spline": Model(lambda x, a, shift: a * MONOTONE(x - shift), T, [2, 0.3]),
    "splev": Model(lambda x, a, shift: a * interpolate.splev(x - shift, TCK), T, [2, 0.3]),
    "spline of the parameters": Model(
        lambda x, a, b, c: interpolate.CubicSpline([0, 2, 4, 5], [a, b, c, 0])(x), T, [1, 2, 1.5]
    ),
    "reconvolution": Model(
        lambda t, a, k: signal.convolve(a * np.exp(-k * t), RESPONSE, "same"), T, [2, 0.7]
    ),
    "fftconvolve": Model(
        lambda t, a, k: fftconvolve(a * np.exp(-k * t), RESPONSE)[: len(t)], T, [2, 0.7]
    ),
    "poly1d": Model(lambda x, a, b, c: np.poly1d([a, b, c])(x), T, [0.5, -2, 1]),
    "vectorize": Model(np.vectorize(lambda x, a, k: a * np.tanh(k * x)), T, [2, 0.7]),
    "DataFrame": Model(lambda x, a, k: a * x["dose"] * np.exp(-k * x["time"]), DOSES, [2, 0.7]),
    "Legendre": Model(lambda x, a, b: np.polynomial.legendre.legval(x / 5, [1, a, b]), T, [2, 0.7]),
    "twelve parameters": Model(
        lambda x, *p: sum(h * np.cos(k * x) for k, h in enumerate(p)), T, [*range(1, 13)]
    ),
    "SIR": Model(sir, T, [2.5, 0.6], "host"),
    "solve_ivp": Model(chain, T, [1.5, 0.5], "host"),
    "Debye": Model(debye, T[::4], [9, 6], "host"),
    "diode": Model(diode, T[::4], [0.1, 0.5], "host"),
    "reservoir": Model(reservoir, np.abs(np.sin(3 * T)), [0.7, 1.5], "host"),
    "lag": Model(lag, T, [1.2, 0.8], "host"),
    "detectors": Model(detectors, T, [2, 3], "host"),
    "guard": Model(guarded, T, [2, 0.7], "host"),
    "matrix exponential": Model(compartments, T[::4], [1.2, 0.5], "host"),
    "Kummer": Model(lambda x, a, k: a * special.hyp1f1(0.5, 1.5, -k * x**2), T, [2, 3], "host"),
    "Gauss": Model(lambda x, a, k: a * special.hyp2f1(1, 0.5, 2.5, -k * x), T, [2, 1.5], "host"),
    "Airy function": Model(lambda x, a, k: a * special.airy(-k * x)[0], T, [2, 1.1], "host"),
    "blur": Model(
        lambda x, a, s: ndimage.gaussian_filter1d(a * (x > 2.0), s, truncate=8), T, [2, 3], "host"
    ),
    "filter": Model(
        lambda x, a, k: signal.lfilter([a], [1, -k], x), np.sin(3 * T), [2, 0.7], "host"
    ),
    "vectorized branch": Model(
        np.vectorize(lambda x, a, k: a * x * x if x < k else a * k * k), T, [2, 2.6], "host"
    ),
    "beta's distribution": Model(
        lambda x, a, b: stats.beta.cdf(x, a, b), T / 5.1, [2.5, 4], "host"
    ),
    "noncentral": Model(lambda x, n, c: stats.ncx2.pdf(3 * x, n, c), T, [3, 2], "host"),
}
