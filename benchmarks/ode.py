"""1,000 fits of a two-compartment ODE with diffrax, beside optimistix and SciPy's solve_ivp."""

import collections
import functools
import time
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import lmjax
from benchmarks import peers
from benchmarks.harness import measure

jax.config.update("jax_enable_x64", True)
RTOL, ATOL = 1e-8, 1e-10
Workload = collections.namedtuple("Workload", "model x y start")


def slope(t: Any, amounts: Any, rates: Any, xp: Any = jnp) -> Any:
    absorbed = rates[0] * amounts[0]
    return xp.array([-absorbed, absorbed - rates[1] * amounts[1]])


def by_diffrax(t: Any, ka: Any, ke: Any, volume: Any, **options: Any) -> Any:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        0.0,
        t[-1],
        None,
        jnp.array([4.0, 0.0]),
        (ka, ke),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(RTOL, ATOL),
        **options,
    )
    return solution.ys[:, 1] / volume


def by_scipy(t: Any, ka: Any, ke: Any, volume: Any) -> Any:
    found = solve_ivp(
        slope, (0, t[-1]), [4, 0], "LSODA", t, args=((ka, ke), np), rtol=RTOL, atol=ATOL
    )
    return found.y[1] / volume


def closed(t: Any, ka: Any, ke: Any, volume: Any) -> Any:
    return 4 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


rng, t = np.random.default_rng(0), np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
start = np.tile([1.5, 0.08, 0.5], (1000, 1))
y = rng.normal(closed(t, *(start * rng.lognormal(0, 0.25, start.shape)).T[..., None]), 0.3)


def by_lmjax(model: Any) -> Any:
    return np.stack(list(lmjax.fit(model, t, y, start).params.values()), 1)


def main() -> None:
    exact, rows = Workload(closed, t, y, start), np.arange(1000)
    reference = peers.scipy_loop(exact, rows)
    begun = time.perf_counter()
    found = peers.scipy_loop(Workload(by_scipy, t, y, start), rows[:50])
    rate = 50 / (time.perf_counter() - begun)
    share = peers.share_as_good(exact, rows[:50], found, reference[:50])
    print(f"SciPy with solve_ivp: {rate:.1f} fits/s, {share:.1%} at the closed form's cost")
    forward = functools.partial(by_diffrax, adjoint=diffrax.ForwardMode(), throw=False)
    for name, call in {
        "lmjax": functools.partial(by_lmjax, by_diffrax),
        "optimistix, ForwardMode": peers.optimistix(Workload(forward, t, y, start)),
    }.items():
        timing = measure(call, 5)
        share, own = peers.share_as_good(exact, rows, timing.result, reference), 1000 / timing.warm
        print(
            f"{name}: {own:,.0f} fits/s, {own / rate:.0f}x; first {timing.first:.1f} s; {share:.1%}"
        )


def many_save_times() -> None:
    for count in (100, 1000, 10_000):
        times = np.linspace(0, 24, count)
        levels = rng.normal(closed(times, *start[0]), 0.3, (64, count))
        first, warm, fit = measure(
            functools.partial(lmjax.fit, by_diffrax, times, levels, start[0])
        )
        print(
            f"64 fits with {count:,} save times: {warm * 1e3:.1f} ms (first call {first:.1f} s); "
            f"{fit.success.mean():.0%} converged"
        )


if __name__ == "__main__":
    main()
    many_save_times()
