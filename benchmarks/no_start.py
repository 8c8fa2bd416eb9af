"""Fits with no start: NIST, forty models in SI units, and the time that the search takes."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import lmjax
from benchmarks.harness import measure_in_turns, shared, workloads
from testbeds import nist, unstarted


def reaches(fit: Any, cost: Any) -> Any:
    return np.asarray(fit.success & (fit.cost <= cost * (1 + 1e-4) + 1e-20))


def on_nist() -> None:
    missed, shares = [], {}
    for name, model in nist.MODELS.items():
        own = nist.read(shared(f"data/nist/{name}.dat"))
        cost = 0.5 * np.sum((model(own.x, *own.values) - own.y) ** 2)
        missed += [name] * (
            not reaches(lmjax.fit(nist.named(model, len(own.values)), own.x, own.y), cost)
        )
        starts = own.values * np.exp(np.random.default_rng(0).normal(size=(16, len(own.values))))
        fits = (lmjax.fit(model, own.x, own.y, start, search=True) for start in starts)
        shares[name] = np.mean([reaches(fit, cost) for fit in fits])
    print(f"NIST with no start: {27 - len(missed)} of 27; missed {missed}")
    short = {name: float(share) for name, share in shares.items() if share < 1}
    print(
        f"search=True from starts scattered by a factor e: {np.mean([*shares.values()]):.1%}; "
        f"{short}"
    )


def on_models(names: Any, x64: bool) -> None:
    missed = []
    for name in names:
        model, x, y, cost = unstarted.problem(name)
        with jax.enable_x64(x64):
            missed += [name] * (not reaches(lmjax.fit(model, x, y), cost))
    print(
        f"float{32 << x64}: {len(names) - len(missed)} of {len(names)}; missed {missed}", flush=True
    )


def batch_speed() -> None:
    for name in ("t2_map", "qpcr", "spots"):
        work, plain = (getattr(workloads(), name)(xp) for xp in (jnp, np))
        calls = {
            "given": functools.partial(lmjax.fit, *work),
            "in NumPy": functools.partial(lmjax.fit, *plain),
        }
        if name != "spots":  # whose model does not name its parameters
            calls["no start"] = functools.partial(lmjax.fit, *work[:3])
        timings = measure_in_turns(calls, 3)
        given = timings.pop("given")
        for label, own in timings.items():
            share = np.mean(reaches(own.result, given.result.cost)[given.result.success])
            print(
                f"{name}, {label}: {share:.2%} at its cost, {own.warm / given.warm:.2f}x the time"
            )


def ready_made(count: int = 20_000) -> None:
    rng, x = np.random.default_rng(0), np.linspace(0, 500, 64)
    for model, typical in (
        (lmjax.models.exponential, [70, 0.006, 20]),
        (lmjax.models.gaussian, [40, 300, 12, 10]),
        (lmjax.models.damped_sine, [40, 0.004, 0.021, 2, 5]),
    ):
        truth = typical * rng.uniform(0.7, 1.3, (count, len(typical)))
        call = functools.partial(
            lmjax.fit, model, x, rng.normal(model(x, *truth.T[..., None]), 0.5)
        )
        calls = {"given": functools.partial(call, truth), "sought": call}
        given, sought = measure_in_turns(calls, 2).values()
        print(
            f"{model.__name__}: {np.mean(reaches(sought.result, given.result.cost)):.2%} at its "
            f"cost in {sought.warm * 1e3:.0f} ms (first call {sought.first:.1f} s), "
            f"{sought.warm / given.warm:.1f}x a fit from the truth"
        )


def lone_speed() -> None:
    for name in ("dose", "ringdown", "two lines"):
        model, x, y, _ = unstarted.problem(name)
        start = 1.0001 * np.array(unstarted.TUNED[name][2])
        calls = {
            "sought": functools.partial(lmjax.fit, model, x, y),
            "SciPy": functools.partial(curve_fit, model, x, y, start),
        }
        sought, peer = measure_in_turns(calls, 3).values()
        print(
            f"{name}: {sought.warm * 1e3:.1f} ms, {sought.warm / peer.warm:.0f}x curve_fit; "
            f"first {sought.first:.1f} s"
        )


jax.config.update("jax_enable_x64", True)
PARTS = {
    "nist": on_nist,
    "tuned": lambda: on_models(unstarted.TUNED, True),
    "held_out": lambda: [on_models(unstarted.HELD_OUT, x64) for x64 in (True, False)],
    "batch": batch_speed,
    "ready_made": ready_made,
    "lone": lone_speed,
}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
