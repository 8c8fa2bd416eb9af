"""What is known beside y: errors in x against odrpack, and constraints against SLSQP."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

import lmjax
from benchmarks.harness import Call, PeakMemory, measure, parameters_of, use_float64
from benchmarks.printing import Row, Table, duration, factor, gigabytes, percent, rounded
from testbeds import errors_in_x, hock_schittkowski

_FITS = 50_000
_LOOPED = 100


def _beside_a_loop(job: str, fit: Call, peer: str, fit_row: Callable[[int], np.ndarray]) -> Row:
    ours = measure(fit, budget=2)
    theirs = measure(lambda: [fit_row(row) for row in range(_LOOPED)], budget=2)
    rate = _FITS / ours.warm
    gap = np.abs(parameters_of(ours.result)[:_LOOPED] / theirs.result - 1).max()
    return {
        "job": job,
        "fits a second": rounded(rate),
        "peer": peer,
        "over a loop of it": factor(rate * theirs.warm / _LOOPED),
        "values agree to": f"{gap:.0e}",
        "succeed": percent(np.mean(ours.result.success)),
        "first call": duration(ours.first),
    }


def _with_errors_in_x() -> Row:
    model, x, y, truth = errors_in_x.draw("decay", batch=(_FITS,))
    start = [1.2 * value for value in truth]

    def by_odrpack(row: int) -> np.ndarray:
        values, _ = errors_in_x.by_odrpack(model, x[row], y[row], start, **errors_in_x.NOISE)
        return values

    fit = functools.partial(lmjax.fit, model, x, y, start, x_per_fit=True, **errors_in_x.NOISE)
    return _beside_a_loop("`x_sigma`", fit, "odrpack", by_odrpack)


def _with_an_equality() -> Row:
    def mixture(t, slow_share, fast_share, rate):
        return slow_share * np.exp(-rate * t) + fast_share * np.exp(-6 * t)

    t = np.linspace(0, 3, 30)
    y = np.random.default_rng(0).normal(mixture(t, 0.4, 0.6, 1), 0.01, (_FITS, len(t)))
    start = [0.5, 0.4, 1.5]

    def by_slsqp(row: int) -> np.ndarray:
        def cost_and_gradient(params: np.ndarray) -> tuple[float, np.ndarray]:
            slow_share, _, rate = params
            slow = np.exp(-rate * t)
            residual = mixture(t, *params) - y[row]
            columns = np.array([slow, np.exp(-6 * t), -slow_share * t * slow])
            return residual @ residual / 2, columns @ residual

        rule = {"type": "eq", "fun": lambda p: p[0] + p[1] - 1, "jac": lambda p: [1, 1, 0]}
        options = {"jac": True, "method": "SLSQP", "constraints": rule, "tol": 1e-12}
        return minimize(cost_and_gradient, start, **options).x

    whole = lmjax.Constraint(lambda p: p["slow_share"] + p["fast_share"], 1, 1)
    fit = functools.partial(lmjax.fit, mixture, t, y, start, constraints=[whole])
    return _beside_a_loop("an equality", fit, "SLSQP with exact gradients", by_slsqp)


def batches() -> Table:
    use_float64()
    yield _with_errors_in_x()
    yield _with_an_equality()


def long_curves() -> Table:
    """One curve with errors in x."""
    use_float64()
    for points in (10_000, 100_000):
        fit = functools.partial(lmjax.fit, *errors_in_x.draw("decay", points), **errors_in_x.NOISE)
        with PeakMemory() as memory:
            timing = measure(fit)
        yield {
            "points": f"{points:,}",
            "time": duration(timing.warm),
            "memory, with the compiler's": gigabytes(memory.gigabytes),
            "first call": duration(timing.first),
        }


def _by_slsqp(case: hock_schittkowski.Case) -> np.ndarray:
    rules = []
    if case.zeros:
        rules.append({"type": "eq", "fun": lambda x: case.zeros(*x)})
    if case.positives:
        rules.append({"type": "ineq", "fun": lambda x: case.positives(*x)})
    return minimize(
        lambda x: sum(residual**2 for residual in case.residual(*x)),
        case.start,
        method="SLSQP",
        jac="3-point",
        bounds=case.bounds and Bounds(*case.bounds),
        constraints=rules,
        options={"ftol": 1e-12, "maxiter": 1000},
    ).x


def published_optima() -> Table:
    """The least-squares problems of Hock and Schittkowski."""
    use_float64()
    cases = hock_schittkowski.CASES
    missed: dict[str, list[str]] = {"lmjax": [], "SLSQP": []}
    for number, case in cases.items():
        solution = case.solve()
        if not (solution.success and case.is_solved_by(solution.params)):
            missed["lmjax"].append(str(number))
        if not case.is_solved_by(_by_slsqp(case)):
            missed["SLSQP"].append(str(number))
    for solver, numbers in missed.items():
        yield {
            "solver": solver,
            "reach the published optimum": f"{len(cases) - len(numbers)} of {len(cases)}",
            "the problems that end elsewhere": ", ".join(numbers),
        }


TABLES = (batches, long_curves, published_optima)
