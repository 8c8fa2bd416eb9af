"""Errors in x against odrpack, and constraints against SLSQP."""

import functools
import resource
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

import lmjax
from benchmarks.harness import measure
from testbeds import errors_in_x, hock_schittkowski

COUNT, LOOPED = 50_000, 100


def against_a_loop(label: str, ours: Any, peer: Any) -> None:
    batch, loop = measure(ours), measure(lambda: [peer(k) for k in range(LOOPED)])
    rate = COUNT / batch.warm
    gap = np.abs(np.transpose([*batch.result.params.values()])[:LOOPED] / loop.result - 1).max()
    print(
        f"{label}: {rate:,.0f} fits/s, "
        f"{loop.warm / LOOPED * rate:.0f}x the loop; first call {batch.first:.1f} "
        f"s; values within {gap:.0e}; {np.mean(batch.result.success):.2%} succeed",
        flush=True,
    )


def errors_in_x() -> None:
    model, x, y, truth = errors_in_x.draw("decay", batch=(COUNT,))
    start = [1.2 * value for value in truth]
    against_a_loop(
        "x_sigma against odrpack",
        functools.partial(lmjax.fit, model, x, y, start, x_per_fit=True, **errors_in_x.NOISE),
        lambda k: errors_in_x.by_odrpack(model, x[k], y[k], start, **errors_in_x.NOISE)[0],
    )


def long_curves() -> None:
    for points in (10_000, 100_000):
        call = functools.partial(lmjax.fit, *errors_in_x.draw("decay", points), **errors_in_x.NOISE)
        warm, peak = measure(call).warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"x_sigma, {points:,} points: {warm * 1e3:.1f} ms; process peak {peak >> 10} MiB")


def constrained_batch() -> None:
    t = np.linspace(0, 3, 30)

    def shares(t: Any, u: Any, v: Any, k: Any) -> Any:
        return u * np.exp(-k * t) + v * np.exp(-6 * t)

    def by_slsqp(row: int) -> Any:
        def cost(p: Any) -> Any:
            slow, r = np.exp(-p[2] * t), shares(t, *p) - y[row]
            return r @ r / 2, np.array([slow, np.exp(-6 * t), -p[0] * t * slow]) @ r

        rule = {"type": "eq", "fun": lambda p: p[0] + p[1] - 1, "jac": lambda p: [1, 1, 0]}
        return minimize(cost, start, jac=True, method="SLSQP", constraints=rule, tol=1e-12).x

    y = np.random.default_rng(0).normal(shares(t, 0.4, 0.6, 1), 0.01, (COUNT, len(t)))
    start, rules = [0.5, 0.4, 1.5], [lmjax.Constraint(lambda p: p["u"] + p["v"], 1, 1)]
    ours = functools.partial(lmjax.fit, shares, t, y, start, constraints=rules)
    against_a_loop("a constraint against SLSQP", ours, by_slsqp)


def published_optima() -> None:
    missed: dict[str, list[int]] = {"lmjax": [], "SLSQP": []}
    for number, case in hock_schittkowski.CASES.items():
        kinds = ("eq", case.zeros), ("ineq", case.positives)
        peer = minimize(
            lambda x, case=case: sum(r**2 for r in case.residual(*x)),
            case.start,
            method="SLSQP",
            jac="3-point",
            bounds=case.bounds and Bounds(*case.bounds),
            constraints=[{"type": kind, "fun": lambda x, f=f: f(*x)} for kind, f in kinds if f],
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        found = case.solve()
        missed["lmjax"] += [number] * (not (found.success and case.is_solved_by(found.params)))
        missed["SLSQP"] += [number] * (not case.is_solved_by(peer.x))
    print(f"Of {len(hock_schittkowski.CASES)} problems of Hock and Schittkowski, missed: {missed}")


jax.config.update("jax_enable_x64", True)
for part in (long_curves, errors_in_x, constrained_batch, published_optima):
    part()
