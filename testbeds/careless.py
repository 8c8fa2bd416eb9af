"""Seeded fits of everyday curves in awkward units, and a judge of their verdicts."""

import functools
import warnings
import zlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit, least_squares

import lmjax

POINTS = 60


def gaussian(xp, x, a, m, s, c=0):
    return a * xp.exp(-0.5 * ((x - m) / s) ** 2) + c


# The model; its parameters for x from `o` over a width `w` and y of size `h`; those that scale
# with y; and whether x may be offset.
CURVES = {
    "line": (
        lambda xp, x, a, b: a + b * x,
        lambda o, w, h: [h * (0.3 - o / w), h / w],
        [0, 1],
        True,
    ),
    "parabola": (
        lambda xp, x, a, b, c: a + b * x + c * x * x,
        lambda o, w, h: [h * (0.3 + (o / w + 0.3) ** 2), -2 * h * (o / w + 0.3) / w, h / w**2],
        [0, 1, 2],
        True,
    ),
    "decay": (lambda xp, x, a, k: a * xp.exp(-k * x), lambda o, w, h: [h, 3 / w], [0], False),
    "cooling": (
        lambda xp, x, a, tau, c: (a - c) * xp.exp(-x / tau) + c,
        lambda o, w, h: [h, 0.3 * w, 0.2 * h],
        [0, 2],
        False,
    ),
    "two decays": (
        lambda xp, x, a, k, b, q: a * xp.exp(-k * x) + b * xp.exp(-q * x),
        lambda o, w, h: [h, 15 / w, 0.6 * h, 1.5 / w],
        [0, 2],
        False,
    ),
    "peak": (gaussian, lambda o, w, h: [h, o + 0.45 * w, 0.1 * w], [0], True),
    "peak on a floor": (
        gaussian,
        lambda o, w, h: [h, o + 0.45 * w, 0.1 * w, 0.3 * h],
        [0, 3],
        True,
    ),
    "lorentzian": (
        lambda xp, x, a, m, s, c: a / (1 + ((x - m) / s) ** 2) + c,
        lambda o, w, h: [h, o + 0.55 * w, 0.08 * w, 0.2 * h],
        [0, 3],
        True,
    ),
    "sigmoid": (
        lambda xp, x, a, m, k: a / (1 + xp.exp(-k * (x - m))),
        lambda o, w, h: [h, o + 0.5 * w, 15 / w],
        [0],
        True,
    ),
    "saturation": (lambda xp, x, v, k: v * x / (k + x), lambda o, w, h: [h, 0.2 * w], [0], False),
    "hill": (
        lambda xp, x, a, k, n: a / (1 + (x / k) ** n),
        lambda o, w, h: [h, 0.3 * w, 0.9],
        [0],
        False,
    ),
    "power law": (lambda xp, x, a, n: a * x**n, lambda o, w, h: [h / w**1.5, 1.5], [0], False),
}
KINDS = ("near", "ones", "amplitude of 1")


class Trial(NamedTuple):
    model: object
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    start: np.ndarray
    kind: str


def draw(name, dtype, rng, kind):
    curve, parameters, amplitudes, may_shift = CURVES[name]
    width, height = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12)
    farthest = 2 if dtype == "float32" else 5
    offset = width * 10 ** rng.uniform(-1, farthest) * may_shift * (rng.random() < 0.7)
    x = (offset + width * np.linspace(rng.choice([0, 0.02]), 1, POINTS)).astype(dtype).astype(float)
    truth = np.array(parameters(offset, width, height))
    y = rng.normal(curve(np, x, *truth), height * rng.choice([0, 0.01, 0.1]))
    # A position is near on the scale of the curve, not of its offset.
    sizes = np.abs(truth)
    if curve.__code__.co_varnames[3] == "m":
        sizes[1] = 0.5 * width
    start = truth + 0.05 * sizes * rng.uniform(-1, 1, len(truth))
    start[{"near": [], "ones": slice(None), "amplitude of 1": amplitudes[:1]}[kind]] = 1
    return Trial(functools.partial(curve, np), x, y.astype(dtype).astype(float), truth, start, kind)


def sweep(name, dtype, count, with_scipy=False):
    """The fitter, the trial, the parameters found, and whether it called them a success."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    trials = [draw(name, dtype, rng, KINDS[k % 3]) for k in range(count)]
    x, y, start = (np.array([getattr(t, f) for t in trials], dtype) for f in ("x", "y", "start"))
    curve = CURVES[name][0]
    fits = lmjax.fit(lambda x, *p: curve(jnp, x, *p), x, y, start, x_per_fit=True)
    found = np.stack(list(fits.params.values()), 1).astype(float)
    for trial, own, success in zip(trials, found, np.asarray(fits.success), strict=True):
        yield "lmjax", trial, own, success
        if with_scipy:
            yield "SciPy", trial, *by_scipy(trial)


def by_scipy(trial):
    with warnings.catch_warnings(action="ignore"):
        try:
            return curve_fit(trial.model, trial.x, trial.y, trial.start)[0], True
        except RuntimeError:
            return trial.start, False


def judge(trial, found, success, dtype):
    """A success above the truth's cost is false, unless it is a proper local minimum."""
    if not success:
        return "failure"
    scale = np.abs(trial.y).max()

    def residual(params):
        return (trial.model(trial.x, *params) - trial.y) / scale

    with warnings.catch_warnings(action="ignore"):
        cost = np.sum(residual(found) ** 2)
        # What rounding the true parameters to this precision can cost, up to 0.1% of the data.
        moves = [
            residual(trial.truth * (1 + own)) - residual(trial.truth)
            for own in 2 * np.finfo(dtype).eps * np.eye(len(found))
        ]
        floor = (
            min(np.sum(np.abs(moves).sum(0) ** 2), POINTS * 1e-6)
            + POINTS * (1e-6 if dtype == "float32" else 1e-8) ** 2
        )
        if cost <= 1.01 * np.sum(residual(trial.truth) ** 2) + floor:
            return "right"
        if not np.isfinite(cost):
            return "false success"
        units = np.where(found == 0, 1, np.abs(found))
        try:
            again = least_squares(
                lambda p: residual(p * units), found / units, "3-point", x_scale="jac", max_nfev=200
            )
        except ValueError:
            return "false success"
    lengths = np.linalg.norm(again.jac, axis=0)
    is_plateau = lengths.min() == 0 or np.linalg.cond(again.jac / lengths) > 1e9
    return (
        "false success" if is_plateau or 2 * again.cost < 0.99 * cost - floor else "local minimum"
    )
