"""Models that are programs: ODEs by diffrax, and Python functions that cannot be traced."""

import functools
import math
import warnings
from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import lmjax
from benchmarks import peers
from benchmarks.harness import (
    Workload,
    measure,
    measure_in_turns,
    parameters_of,
    time_once,
    use_float64,
)
from benchmarks.printing import Row, Table, duration, factor, percent, rounded

_RTOL = 1e-8
_ATOL = 1e-10
_TYPICAL = np.array([1.5, 0.08, 0.5])  # the rates of absorption and elimination, and the volume


def _change(t, amounts, rates, xp=jnp):
    """A drug passes from the gut into the blood, and leaves that."""
    absorbed = rates[0] * amounts[0]
    return xp.array([-absorbed, absorbed - rates[1] * amounts[1]])


def by_diffrax(t, ka, ke, volume, **options):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_change),
        diffrax.Tsit5(),
        0.0,
        t[-1],
        None,
        jnp.array([4.0, 0.0]),
        (ka, ke),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(_RTOL, _ATOL),
        **options,
    )
    return solution.ys[:, 1] / volume


def by_solve_ivp(t, ka, ke, volume):
    solution = integrate.solve_ivp(
        _change, (0, t[-1]), [4, 0], "LSODA", t, args=((ka, ke), np), rtol=_RTOL, atol=_ATOL
    )
    return solution.y[1] / volume


def closed_form(t, ka, ke, volume):
    return 4 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def subjects(model: Callable) -> Workload:
    """Draw 1,000 curves of 11 points."""
    rng = np.random.default_rng(0)
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    start = np.tile(_TYPICAL, (1000, 1))
    truth = start * rng.lognormal(0, 0.25, start.shape)
    return Workload(model, t, rng.normal(closed_form(t, *truth.T[..., None]), 0.3), start)


def odes() -> Table:
    use_float64()
    exact = subjects(closed_form)
    best = peers.scipy_loop(exact, np.arange(len(exact.y)))
    work = subjects(by_diffrax)
    ours = measure(lambda: parameters_of(lmjax.fit(*work)), repeats=5)

    def row(fitter: str, seconds: float, params: np.ndarray) -> Row:
        rows = np.arange(len(params))
        rate = len(params) / seconds
        return {
            "fitter": fitter,
            "fits a second": rounded(rate),
            "lmjax is as fast by": factor(len(exact.y) / ours.warm / rate),
            "at the closed form's cost": percent(
                peers.share_as_good(exact, rows, params, best[rows])
            ),
        }

    yield row("lmjax", ours.warm, ours.result) | {"first call": duration(ours.first)}
    forward = functools.partial(by_diffrax, adjoint=diffrax.ForwardMode(), throw=False)
    seconds, params = time_once(peers.optimistix(subjects(forward)))
    yield row("optimistix", seconds, params)
    seconds, params = time_once(lambda: peers.scipy_loop(subjects(by_solve_ivp), np.arange(50)))
    yield row("SciPy with `solve_ivp`", seconds, params)


def save_times() -> Table:
    use_float64()
    rng = np.random.default_rng(0)
    for count in (100, 1000, 10_000):
        t = np.linspace(0, 24, count)
        y = rng.normal(closed_form(t, *_TYPICAL), 0.3, (64, count))
        timing = measure(functools.partial(lmjax.fit, by_diffrax, t, y, _TYPICAL))
        assert timing.result.success.all()
        yield {
            "points on each curve": f"{count:,}",
            "time for 64 fits": duration(timing.warm),
            "first call": duration(timing.first),
        }


def guarded(t, height, rate):
    return height * np.exp(-rate * t) if rate > 0 else np.full_like(t, 1e9)


def by_points(t, height, rate, floor):
    return np.array([height * math.exp(-rate * time) + floor for time in t])


def kummer(t, height, rate):
    return height * special.hyp1f1(0.5, 1.5, -rate * t**2)


def epidemic(t, infection, recovery):
    def change(shares, _):
        susceptible, infected = shares
        new_cases = infection * susceptible * infected
        return [-new_cases, new_cases - recovery * infected]

    return integrate.odeint(change, [0.95, 0.05], t)[:, 1]


def _on_the_host(name: str, model: Callable, truth: list, start: list, count: int) -> Row:
    t = np.linspace(0.1, 5, 30)
    y = np.random.default_rng(0).normal(model(t, *truth), 0.02, (count, len(t)))
    work = Workload(model, t, y, np.tile(start, (count, 1)))
    rows = np.arange(count)
    calls = {"lmjax": lambda: lmjax.fit(*work), "SciPy": lambda: peers.scipy_loop(work, rows)}
    ours, theirs = measure_in_turns(calls, rounds=3).values()
    assert ours.result.success.all() and lmjax.last_backend().name == "host"
    share = peers.share_as_good(work, rows, parameters_of(ours.result), theirs.result)
    return {
        "model": name,
        "time for a fit": duration(ours.warm / count),
        "over a SciPy loop": factor(theirs.warm / ours.warm),
        "at its cost": percent(share),
        "first call": duration(ours.first),
    }


def untraced() -> Table:
    use_float64()
    warnings.simplefilter("ignore", lmjax.PerformanceWarning)
    yield _on_the_host("a branch on a parameter", guarded, [2, 0.7], [1.0, 1.0], 1000)
    yield _on_the_host("a loop over `math.exp`", by_points, [2, 0.7, 0.3], [1.0, 1.0, 0.0], 1000)
    yield _on_the_host("`scipy.special.hyp1f1`", kummer, [2, 3], [1.0, 1.0], 500)
    yield _on_the_host("`odeint`", epidemic, [2.5, 0.6], [2.0, 0.4], 100)


TABLES = (odes, save_times, untraced)
