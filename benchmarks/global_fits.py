"""Global fits: real spectra beside SciPy's variable projection, screens, and careless calls."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc

import lmjax
from benchmarks.harness import measure, shared

PERIOD = 13200.0  # between the pulses of the fluorescence data, in ps
START = {"k1": 0.2, "k2": 0.07, "k3": 0.02, "k4": 1.6e-4, "zero": -83.0, "width": 1.5}
TIGHT = {"xtol": 1e-12, "ftol": 1e-12, "x_scale": "jac"}


def decay_after_pulses(t, rate, zero, width):
    u = t - zero
    earlier = np.exp(-rate * (u + PERIOD)) + np.exp(-rate * (PERIOD / 2 - u))
    rise = erfc((rate * width**2 - u) / (width * 2**0.5)) / 2
    latest = np.exp(-rate * u + (rate * width) ** 2 / 2) * rise
    return latest + earlier / (1 - np.exp(-rate * PERIOD))


def streak(t, a1, a2, a3, a4, k1, k2, k3, k4, zero, width):
    pairs = zip((a1, a2, a3, a4), (k1, k2, k3, k4), strict=True)
    return sum(a * decay_after_pulses(t, k, zero, width) for a, k in pairs)


def left_over(basis, y):
    basis = np.linalg.qr(basis)[0]
    return (y.T - basis @ (basis.T @ y.T)).ravel()


def fluorescence():
    data = np.load(shared("data/fields/fluorescence.npz"))
    t, y = data["time"], data["y"]

    def projected(p):
        return left_over(decay_after_pulses(t[:, None], p[:4], *p[4:]), y)

    peer = measure(lambda: least_squares(projected, list(START.values()), x_scale="jac"), 3)
    ours = measure(lambda: lmjax.fit(streak, t, y, START, shared=list(START)))
    fit, found = ours.result, peer.result
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * fit.reduced_chi_square[0])
    gap = np.max(np.abs([fit.stderr[name][0] for name in START] / errors - 1))
    print(
        f"fluorescence: {ours.warm * 1e3:.1f} ms (first call {ours.first:.1f} s), SciPy "
        f"{peer.warm / ours.warm:.1f}x as long; costs {fit.cost.sum():.1f} and {found.cost:.1f}; "
        f"errors within {gap:.1e}",
        flush=True,
    )
    bare = measure(lambda: lmjax.fit(streak, t, y, shared=list(START)), 1)
    cost = bare.result.cost.sum()
    print(f"  with no start: {bare.warm:.1f} s (first call {bare.first:.1f} s), cost {cost:.1f}")


def screen(count=100_000, plates=300):
    def response(x, bottom, top, middle, slope):
        return bottom + (top - bottom) / (1 + jnp.exp(slope * (middle - x)))

    rng, x, plate = np.random.default_rng(0), np.linspace(-3, 3, 12), np.arange(count) % plates
    slopes = rng.uniform(1.5, 3, plates)[plate, None]
    y = rng.normal(response(x, 5, 100, rng.uniform(-1, 1, (count, 1)), slopes), 3)
    free, linked = (
        measure(lambda more=more: lmjax.fit(response, x, y, [0, 90, 0, 2], **more), 5)
        for more in ({}, {"shared": {"slope": plate}})
    )
    print(
        f"screen: {linked.warm:.3f} s (first call {linked.first:.1f} s), "
        f"{linked.warm / free.warm:.1f}x the independent fits; "
        f"{linked.result.success.mean():.2%} converged"
    )


def plates(count=200):
    """Each has 11 active compounds, 3 weak ones and 2 inactive ones. In float32, with no start."""

    def response(dose, bottom, top, ec50, slope):
        return bottom + (top - bottom) / (1 + (dose / ec50) ** slope)

    rng, doses = np.random.default_rng(0), np.repeat(1e-5 / 3.0 ** np.arange(10), 2)
    ranges = np.repeat([[-8.2, -6.3], [-5.3, -4.7], [0, 0]], [11, 3, 2], axis=0)
    ec50 = 10 ** rng.uniform(*ranges.T, (count, 16))
    truth = {"bottom": 2e3, "top": 4e4, "ec50": ec50, "slope": rng.uniform(0.8, 1.5, ec50.shape)}
    y = rng.normal(response(doses, 2e3, 4e4, ec50[..., None], truth["slope"][..., None]), 1200)
    plate = np.arange(count)[:, None]
    call = {"shared": {"top": plate, "bottom": plate}, "bounds": {"ec50": (0, None)}}
    with jax.enable_x64(False):
        found = measure(lambda: lmjax.fit(response, doses, y, **call), 1)
        intervals = lmjax.stats.intervals(found.result)
    success = np.asarray(found.result.success)
    covers = {
        name: ((intervals[name].lower <= value) & (value <= intervals[name].upper))[:, :11].mean()
        for name, value in truth.items()
    }
    print(
        f"plates: {found.warm:.1f} s (first call {found.first:.1f} s); "
        f"{success[:, :11].mean():.2%} of the active compounds succeed, "
        f"and {success[:, 14:].mean():.0%} of the inactive; "
        + ", ".join(f"{name} is covered in {share:.1%}" for name, share in covers.items())
    )


def careless_doses(count=1000):
    """With parameters of their own that are not linear. SciPy, in float64, goes on from each."""

    def response(x, bottom, top, middle, slope):
        return bottom + (top - bottom) * (1 - jnp.tanh(slope * (x - middle) / 2)) / 2

    for dtype in ("float32", "float64"):
        rng, successes, false = np.random.default_rng(0), 0, 0
        for _ in range(count):
            unit, size = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-9, 9)
            x, middles = np.linspace(-3, 3, 12), rng.uniform(-2, [[2]] * 4 + [[4], [20]])
            y = np.asarray(response(x, 0.1, 1, middles, rng.uniform(1, 3, (6, 1))))
            y = rng.normal(y, rng.choice([1e-3, 1e-2, 0.1]))
            units = np.array([size, size, unit, 1 / unit])
            start = rng.choice([rng.normal([0.1, 1, 0, 2], 0.5), [0, 1, 1, 1]]) * units
            data = (unit * x).astype(dtype), (size * y).astype(dtype)
            fit = lmjax.fit(response, *data, start.tolist(), shared=["bottom", "top"])
            ended = np.stack(list(fit.params.values()), 1) / units
            if (success := np.asarray(fit.success)).any():
                successes += 1
                false += falls_further(x, y, ended, success)
        print(f"careless doses, {dtype}: of {count} fits {successes} succeed, {false} falsely")


def falls_further(x, y, ended, is_free):
    """By 0.1%, as the shared values move, and the own values of the curves that have succeeded."""

    def residual(p):
        own = ended[:, 2:].copy()
        own[is_free] = p[2:].reshape(-1, 2)
        middle, slope = own.T[..., None]
        return (p[0] + (p[1] - p[0]) * (1 - np.tanh(slope * (x - middle) / 2)) / 2 - y).ravel()

    start = np.append(ended[0, :2], ended[is_free, 2:])
    found = least_squares(residual, start, max_nfev=30, **TIGHT)
    return bool(found.cost < 0.999 * np.sum(residual(start) ** 2) / 2)


def careless(count=1000):
    """A success is false if SciPy's projection, in float64, finds 0.1% less cost from there."""

    def decays(t, a, b, c, k1, k2, k3):
        return a * jnp.exp(-k1 * t) + b * jnp.exp(-k2 * t) + c * jnp.exp(-k3 * t)

    def peaks(t, a, b, c, k1, k2, k3):
        return a / (1 + (k3 * (t - 1 / k1)) ** 2) + b / (1 + (k3 * (t - 1 / k2)) ** 2) + c

    for dtype in ("float32", "float64"):
        rng, tally, begun = np.random.default_rng(0), np.zeros(3, int), time.perf_counter()
        for number in range(count):
            model, unit = (decays, peaks)[number % 2], 10 ** rng.uniform(-6, 6)
            t, rates = np.linspace(0, 10, 60) * unit, np.array([[3, 1, 0.1], [0.3, 0.15, 1]])
            rates = rates[number % 2] / unit
            y = model(t, *rng.uniform(-1, 2, (3, 8, 1)), *rates)
            y = rng.normal(y, rng.choice([1e-3, 1e-2, 0.1])) * 10 ** rng.uniform(-9, 9)
            guess = rng.choice([rates * rng.lognormal(0, 1, 3), np.array([1, 1.1, 1.2]) / unit])
            start = dict(zip(("k1", "k2", "k3"), guess.tolist(), strict=True))
            fit = lmjax.fit(model, t.astype(dtype), y.astype(dtype), start, shared=list(start))
            ended = np.array([fit.params[name][0] for name in start], float)

            def projected(p, model=model, t=t, y=y, ended=ended):
                basis = np.asarray(model(t, *np.eye(3)[:, :, None], *p * ended))
                return left_over(np.nan_to_num(basis.T), y / np.abs(y).max())

            is_false = bool(fit.success[0]) and (
                least_squares(projected, np.ones(3), max_nfev=30, **TIGHT).cost
                < 0.999 * np.sum(projected(np.ones(3)) ** 2) / 2
            )
            tally += [1, bool(fit.success[0]), is_false]
        print(
            f"careless, {dtype}: of {tally[0]} fits {tally[1]} succeed, {tally[2]} falsely "
            f"({time.perf_counter() - begun:.0f} s)"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("fluorescence", "screen", "plates", "careless", "careless_doses"):
        globals()[name]()
