"""Other noise than Gaussian: magnitudes, counts, fitted levels, and correlations."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import lmjax
from benchmarks.harness import measure, measure_in_turns, parameters_of, shared, use_float64
from benchmarks.printing import Table, duration, factor, percent


def rician(count: int = 100_000) -> Table:
    def echo(t, height, t2):
        return height * jnp.exp(-t / t2)

    rng = np.random.default_rng(0)
    t = np.linspace(10, 160, 16)
    for height in (5, 20):
        real = rng.normal(height * np.exp(-t / 50), 1, (count, len(t)))
        y = np.hypot(real, rng.normal(0, 1, real.shape))
        fit = functools.partial(lmjax.fit, echo, t, y, (height, 40), sigma=1.0)
        calls = {"plain": fit, "Rician": functools.partial(fit, loss="rician")}
        for precision in ("float32", "float64"):
            with jax.enable_x64(precision == "float64"):
                plain, magnitudes = measure_in_turns(calls, rounds=2).values()
            yield {
                "signal": f"{height} σ",
                "precision": precision,
                "median T2, least squares": f"{np.median(plain.result.params['t2']):.1f}",
                "median T2, Rician": f"{np.median(magnitudes.result.params['t2']):.1f}",
                "time, over least squares": factor(magnitudes.warm / plain.warm),
                "first call": duration(magnitudes.first),
            }


def spot(x, photons, row, column, width, floor):
    distance = ((x[0] - row) ** 2 + (x[1] - column) ** 2) / width**2
    return photons * np.exp(-distance / 2) / (2 * np.pi * width**2) + floor


def decay(t, photons, life, floor):
    return photons / life * np.exp(-t / life) + floor


def _least_cost_by_scipy(model: Callable, x: np.ndarray, y: np.ndarray, start: list) -> float:
    def half_deviance(params: np.ndarray) -> float:
        return special.kl_div(y, model(x, *params)).sum()

    with warnings.catch_warnings(action="ignore"):
        return optimize.minimize(half_deviance, start, bounds=[(1e-12, None)] * len(start)).fun


def counts(fits: int = 10_000, checked: int = 300) -> Table:
    """Poisson fits with few photons and no background."""
    pixels = np.mgrid[:7, :7].reshape(2, -1).astype(float)
    for model, x, shape in ((spot, pixels, [3.1, 2.8, 1.1]), (decay, np.arange(64.0), [8])):
        for photons in (20, 100, 1000):
            mean = model(x, photons, *shape, 0)
            y = np.random.default_rng(photons).poisson(mean, (fits, len(mean)))
            start = [0.9 * photons, *(1.1 * np.array(shape)), 0.1]
            best = np.array([_least_cost_by_scipy(model, x, row, start) for row in y[:checked]])
            row = {"model": model.__name__, "photons": f"{photons:,}"}
            for precision in ("float32", "float64"):
                with jax.enable_x64(precision == "float64"):
                    fit = jax.device_get(lmjax.fit(model, x, y, start, loss="poisson"))
                is_as_good = fit.success[:checked] & (fit.cost[:checked] <= best * (1 + 1e-5))
                row[f"succeed, {precision}"] = percent(fit.success.mean(), 2)
                row[f"at SciPy's cost, {precision}"] = percent(is_as_good.mean())
            yield row


def stat5(times, decay, out_hetero, out_homo, in_hetero, in_homo, phos):
    """The model of Boehm et al. (2014): three dimers, in the cytoplasm and in the nucleus.

    Each dimer's step is exponential, since their import into the nucleus is stiff.
    """
    steps = 400  # between two readings
    volume_ratio = 0.45 / 1.4
    rates_in = jnp.stack([in_homo, in_hetero, in_homo])
    rates_out = jnp.stack([out_homo, out_hetero, out_homo])

    def monomers(dimers, nuclear):
        aa, ab, bb = dimers + volume_ratio * nuclear
        return 207.6 * 0.693 - 2 * aa - ab, 207.6 * 0.307 - 2 * bb - ab

    def advance(state, midway_state, t, length):
        dimers, nuclear = state
        a, b = monomers(*midway_state)
        made = 1.25e-7 * phos * jnp.exp(-decay * t) * jnp.stack([a * a, a * b, b * b])
        gained = (made - rates_in * dimers) * -jnp.expm1(-rates_in * length) / rates_in
        imported = (made * length - gained) / volume_ratio
        exported_share = -jnp.expm1(-rates_out * length)
        still_inside = imported * exported_share / (rates_out * length)
        return dimers + gained, nuclear * (1 - exported_share) + still_inside

    def to_next_reading(state, ends):
        begin, end = ends
        length = (end - begin) / steps

        def step(state, number):
            t = begin + number * length
            midway_state = advance(state, state, t + length / 4, length / 2)
            return advance(state, midway_state, t + length / 2, length), None

        state, _ = jax.lax.scan(step, state, jnp.arange(steps))
        return state, state

    _, states = jax.lax.scan(to_next_reading, (jnp.zeros(3), jnp.zeros(3)), (times[:-1], times[1:]))
    dimers, nuclear = (jnp.concatenate([jnp.zeros((1, 3)), later]).T for later in states)
    aa, ab, bb = dimers
    a, b = monomers(dimers, nuclear)
    share_a = 0.107
    share_b = 1 - share_a
    all_a = ab + share_a * a + 2 * share_a * aa
    all_b = ab + share_b * b + 2 * share_b * bb
    phosphorylated = (all_a - share_a * a) / all_a, (all_b - share_b * b) / all_b
    return 100 * jnp.stack([*phosphorylated, all_a / (all_a + all_b)])


def fitted_levels() -> Table:
    """An ODE with a level of noise for each of three observables, bounds and no start."""
    use_float64()
    times, *y = np.loadtxt(shared("data/fields/boehm_2014.csv"), delimiter=",", skiprows=1).T

    def noise(mean, of_a, of_b, of_ratio):
        return jnp.stack([of_a, of_b, of_ratio])[:, None]

    timing = measure(
        lambda: lmjax.fit(stat5, times, np.array(y), sigma=noise, bounds=(1e-5, 1e5)), repeats=1
    )
    assert timing.result.success
    yield {
        "cost": f"{timing.result.cost:.3f}",
        "the published cost": "138.222",
        "time": duration(timing.warm),
        "first call": duration(timing.first),
    }


def correlated() -> Table:
    """Correlated data and correlated priors, beside lsqfit."""
    import gvar
    import lsqfit

    use_float64()

    def correlator(t, a, e, b, f):
        return a * np.exp(-e * t) + b * np.exp(-f * t)

    t = np.arange(1.0, 13)
    mean = correlator(t, 0.5, 0.3, 0.4, 0.9)
    covariance = 1e-4 * np.outer(mean, mean) * 0.8 ** np.abs(t - t[:, None])
    y = np.random.default_rng(0).multivariate_normal(mean, covariance)
    widths = [0.3, 0.1, 0.3, 0.3]
    prior = [0.4, 0.35, 0.5, 1.0], np.outer(widths, widths) * (0.3 + 0.7 * np.eye(4))

    theirs = lsqfit.nonlinear_fit(
        (t, gvar.gvar(y, covariance)), lambda t, p: correlator(t, *p), gvar.gvar(*prior), tol=1e-14
    )
    priors = {("a", "e", "b", "f"): prior}
    ours = lmjax.Analysis(
        correlator, t, y, data_covariance=covariance, absolute_sigma=True, priors=priors
    )
    errors = np.array(list(ours.fit.stderr.values()))
    yield {
        "values agree to": f"{np.abs(parameters_of(ours.fit) / theirs.pmean - 1).max():.0e}",
        "errors agree to": f"{np.abs(errors / theirs.psdev - 1).max():.0e}",
        "log evidence": f"{ours.log_evidence:.8f}",
        "lsqfit's": f"{theirs.logGBF:.8f}",
    }


TABLES = (rician, counts, fitted_levels, correlated)
