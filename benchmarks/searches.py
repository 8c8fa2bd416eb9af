"""Fits with no start or a poor one: whether the search finds the minimum, and in what time."""

import functools
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from scipy.optimize import least_squares

import lmjax
from benchmarks.harness import Call, measure_in_turns, shared, use_float64, workload
from benchmarks.printing import Row, Table, duration, factor, percent
from testbeds import nist, unstarted


def _reaches(fit: lmjax.Fit, cost: float | np.ndarray) -> np.ndarray:
    return np.asarray(fit.success & (fit.cost <= cost * (1 + 1e-4) + 1e-20))


def _count_row(problems: str, outcomes: list[bool]) -> Row:
    return {"problems": problems, "reach the best cost": f"{sum(outcomes)} of {len(outcomes)}"}


def _on_nist() -> Table:
    with_no_start = []
    from_scattered_starts = []
    for name, model in nist.MODELS.items():
        problem = nist.read(shared(f"data/nist/{name}.dat"))
        size = len(problem.values)
        cost = 0.5 * np.sum((model(problem.x, *problem.values) - problem.y) ** 2)
        fit = lmjax.fit(nist.named(model, size), problem.x, problem.y)
        with_no_start.append(bool(_reaches(fit, cost)))
        for factors in np.random.default_rng(0).lognormal(size=(16, size)):
            fit = lmjax.fit(model, problem.x, problem.y, problem.values * factors, search=True)
            from_scattered_starts.append(bool(_reaches(fit, cost)))
    yield _count_row("NIST, with no start", with_no_start)
    yield _count_row("NIST with `search=True`, from scattered starts", from_scattered_starts)


def _on_models_in_si_units(label: str, names: dict) -> Row:
    outcomes = []
    for name in names:
        model, x, y, cost = unstarted.problem(name)
        outcomes.append(bool(_reaches(lmjax.fit(model, x, y), cost)))
    return _count_row(label, outcomes)


def no_start() -> Table:
    with jax.enable_x64(True):
        yield from _on_nist()
        yield _on_models_in_si_units("models that the search was tuned on", unstarted.TUNED)
        yield _on_models_in_si_units("models that it was not tuned on", unstarted.HELD_OUT)
    yield _on_models_in_si_units("the same in float32", unstarted.HELD_OUT)


def _search_beside_start(job: str, without_start: Call, with_start: Call) -> Row:
    calls = {"without": without_start, "with": with_start}
    searched, given = measure_in_turns(calls, rounds=2).values()
    is_as_good = _reaches(searched.result, given.result.cost)[np.asarray(given.result.success)]
    return {
        "job": job,
        "time": duration(searched.warm),
        "over a fit with a good start": factor(searched.warm / given.warm),
        "at its cost": percent(np.mean(is_as_good)),
        "first call": duration(searched.first),
    }


def speed() -> Table:
    use_float64()
    for name in ("t2_map", "qpcr"):
        work = workload(name, jnp)
        fit = functools.partial(lmjax.fit, work.model, work.x, work.y)
        yield _search_beside_start(name, fit, functools.partial(fit, work.start))

    rng = np.random.default_rng(0)
    x = np.linspace(0, 500, 64)
    for model, typical in (
        (lmjax.models.exponential, [70, 0.006, 20]),
        (lmjax.models.gaussian, [40, 300, 12, 10]),
        (lmjax.models.damped_sine, [40, 0.004, 0.021, 2, 5]),
    ):
        truth = typical * rng.uniform(0.7, 1.3, (20_000, len(typical)))
        y = rng.normal(model(x, *truth.T[..., None]), 0.5)
        fit = functools.partial(lmjax.fit, model, x, y)
        job = f"20,000 of `models.{model.__name__}`"
        yield _search_beside_start(job, fit, functools.partial(fit, truth))

    for job, name in (
        ("one dose curve", "dose"),
        ("one ring-down", "ringdown"),
        ("one pair of spectral lines", "two lines"),
    ):
        model, x, y, _ = unstarted.problem(name)
        *_, truth = unstarted.TUNED[name]
        fit = functools.partial(lmjax.fit, model, x, y)
        yield _search_beside_start(job, fit, functools.partial(fit, 1.0001 * np.array(truth)))


def _back_to_back(x, area, rise, fall, centre, width):
    def side(rate, distance):
        exponential = jnp.exp(rate / 2 * (rate * width**2 + 2 * distance))
        return exponential * erfc((rate * width**2 + distance) / jnp.sqrt(2 * width**2))

    sides = side(rise, x - centre) + side(fall, centre - x)
    return area * rise * fall / (2 * (rise + fall)) * sides


_MANTID_FUNCTIONS = {  # with their parameters in the files' order
    "FlatBackground": lambda x, level: level,
    "LinearBackground": lambda x, level, slope: level + slope * x,
    "Gaussian": lambda x, height, at, width: height * jnp.exp(-(((x - at) / width) ** 2) / 2),
    "ExpDecayOsc": lambda x, height, rate, frequency, phase: (
        height * jnp.exp(-rate * x) * jnp.cos(2 * np.pi * frequency * x + phase)
    ),
    "BackToBackExponential": _back_to_back,
}


def _read_mantid_model(text: str) -> tuple[Callable, list[float]]:
    """Return the sum that a text such as "name=Gaussian,Height=1,...;name=..." states."""
    terms = []
    start = []
    for term in text.split(";"):
        function, *values = re.findall(r"=([^,]+)", term)
        terms.append((_MANTID_FUNCTIONS[function], slice(len(start), len(start) + len(values))))
        start += map(float, values)

    def model(x, *params):
        return sum(function(x, *params[places]) for function, places in terms)

    return model, start


def _who_reaches_the_best(text: str, x, y, sigma) -> dict[str, bool] | None:
    """Return None for a problem whose start is not finite."""
    model, start = _read_mantid_model(text)
    residual = jax.jit(lambda params: (model(x, *params) - y) / sigma)
    if not np.isfinite(residual(np.array(start))).all():
        return None
    jacobian = jax.jit(jax.jacfwd(residual))
    minpack = least_squares(residual, start, jacobian, method="lm", x_scale="jac")
    fit = lmjax.fit(model, x, y, start, sigma=sigma)
    best = 1.001 * min(minpack.cost, fit.cost)
    outcomes = {"MINPACK": minpack.cost < best, "lmjax": bool(fit.success and fit.cost < best)}
    if not outcomes["lmjax"]:
        fit = lmjax.fit(model, x, y, start, sigma=sigma, search=True)
    return outcomes | {"lmjax with `search=True`": bool(fit.success and fit.cost < best)}


def neutrons() -> Table:
    """FitBenchmarking's neutron and muon problems, from their own starts."""
    use_float64()
    file = np.load(shared("data/fields/fitbenchmarking.npz"))
    problems = []
    for name in [key.removesuffix("/data") for key in file.files if key.endswith("/data")]:
        outcomes = _who_reaches_the_best(str(file[f"{name}/function"]), *file[f"{name}/data"].T)
        if outcomes:
            problems.append(outcomes)
    for fitter in problems[0]:
        count = sum(outcomes[fitter] for outcomes in problems)
        yield {"fitter": fitter, "reach the best cost": f"{count} of {len(problems)}"}


TABLES = (no_start, speed, neutrons)
