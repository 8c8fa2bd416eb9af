"""Other shapes than a batch of small fits: one small fit, long curves and many parameters."""

import functools
import itertools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import lmjax
from benchmarks import curves, peers
from benchmarks.curves import TwinWorkloads
from benchmarks.harness import Call, measure_in_turns, parameters_of, time_once, use_float64
from benchmarks.printing import Row, Table, duration, factor, percent


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_in_place(t, height, rate, floor):
    """A trace cannot vouch for `+=` on an array, so lmjax checks this model at every call."""
    y = height * np.exp(-rate * t)
    y += floor
    return y


def small_fit() -> Table:
    """One warm fit of 3 parameters to 50 points, until its cost is a Python float."""
    t = np.linspace(0, 4, 50)
    readings = np.random.default_rng(0).normal(decay(t, 2, 0.7, 0.3), 0.02, (50, len(t)))
    start = [1.0, 1.0, 0.0]

    def by_lmjax(make_model: Call, options: dict[str, Any]) -> None:
        for y in readings:
            float(lmjax.fit(make_model(), t, y, **options).cost)

    def by_scipy(options: dict[str, Any]) -> None:
        options = options.copy()
        used = options.pop("mask", ...)
        for y in readings:
            curve_fit(decay, t[used], y[used], **options)

    def row(name: str, make_model: Call = lambda: decay, **options: Any) -> Row:
        options = {"p0": start} | options
        calls = {
            "lmjax": functools.partial(by_lmjax, make_model, options),
            "SciPy": functools.partial(by_scipy, options),
        }
        cells = {"call": name}
        for precision in ("float32", "float64"):
            with jax.enable_x64(precision == "float64"):
                ours, theirs = measure_in_turns(calls, rounds=2).values()
            cells[precision] = duration(ours.warm / len(readings))
            cells[f"over `curve_fit`, {precision}"] = factor(theirs.warm / ours.warm)
        return cells | {"first call": duration(ours.first)}

    yield row("floats as the start")
    yield row("an array as the start", p0=np.array(start))
    yield row("`sigma`", sigma=np.full(len(t), 0.02))
    yield row("a mask", mask=np.arange(len(t)) % 7 != 3)
    yield row("bounds", bounds=([0, 0, -1], [9, 9, 1]))
    yield row("a new lambda at each call", lambda: lambda t, a, k, c: a * jnp.exp(-k * t) + c)
    yield row("a model that is checked at each call", lambda: decay_in_place)


def many_lengths() -> Table:
    """Lone curves of different lengths, which share a kernel from the second on."""

    def fit(length: int) -> lmjax.Fit:
        t = np.linspace(0, 4, length)
        y = np.exp(-t) + 0.01 * np.cos(99 * t)
        return lmjax.fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, [2, 2])

    first, _ = time_once(lambda: fit(20))
    others, _ = time_once(lambda: [fit(length) for length in range(25, 170, 5)])
    yield {"the first curve": duration(first), "29 more, of other lengths": duration(others)}


_KNOTS = np.linspace(-3, 8, 300)
_TABLE = np.exp(-((_KNOTS - 2) ** 2) / 0.8) + 0.5 * np.exp(-((_KNOTS - 3.5) ** 2) / 0.3)
_SAMPLED_VALUES = 20_000  # parameters × points, of the fits that SciPy takes


def long_decay(xp: ModuleType, t, height, rate, floor):
    return height * xp.exp(-rate * t) + floor


def stretched_table(xp: ModuleType, x, height, shift, stretch):
    return height * xp.interp(stretch * x - shift, _KNOTS, _TABLE)


def _beside_curve_fit(name: str, twins: TwinWorkloads) -> Row:
    work = twins.in_jax
    count, points = work.y.shape
    parameters = work.start.shape[1]
    rows = np.arange(min(count, 1 + _SAMPLED_VALUES // points // parameters))
    if count == 1:
        work = work._replace(y=work.y[0], start=work.start[0])
    calls = {
        "lmjax": lambda: lmjax.fit(*work),
        "SciPy": lambda: peers.scipy_loop(twins.in_numpy, rows),
    }
    ours, theirs = measure_in_turns(calls, rounds=2).values()
    params = parameters_of(ours.result).reshape(count, -1)[rows]
    return {
        "model": name,
        "fits": f"{count:,}",
        "points": f"{points:,}",
        "parameters": str(parameters),
        "time": duration(ours.warm),
        "over `curve_fit`": factor(theirs.warm / len(rows) * count / ours.warm),
        "at its cost": percent(peers.share_as_good(twins.in_numpy, rows, params, theirs.result)),
        "first call": duration(ours.first),
    }


def long_and_wide() -> Table:
    use_float64()
    for fits, points in ((1, 100_000), (1, 2_000_000), (3, 100_000)):
        work = curves.simulate(long_decay, np.linspace(0, 5, points), fits, [2, 0.7, 0.3], 0.2)
        yield _beside_curve_fit("a decay", work)
    for fits, points, parameters in ((1, 2000, 30), (64, 1000, 90), (16, 2000, 255)):
        work = curves.spectra(parameters, np.linspace(0, 5, points), fits)
        yield _beside_curve_fit("peaks", work)
    work = curves.simulate(stretched_table, np.linspace(0, 5, 64), 4096, [1, 0.01, 1], 0.1)
    yield _beside_curve_fit("a stretched table", work)


def _peaks_both_ways(count: int, batch: tuple[int, ...]) -> dict[str, Call]:
    def with_vectors(x, heights, centres, widths):
        return jnp.sum(heights * jnp.exp(-(((x[:, None] - centres) / widths) ** 2)), axis=1)

    def with_scalars(x, *params):
        peaks = zip(params[:count], params[count:-count], params[-count:], strict=True)
        return sum(height * jnp.exp(-(((x - at) / width) ** 2)) for height, at, width in peaks)

    x = np.linspace(0, count, 2000)
    truth = np.stack([np.ones(count), np.arange(count) + 0.5, np.full(count, 0.2)])
    y = np.random.default_rng(0).normal(with_vectors(x, *truth), 0.02, (*batch, len(x)))
    start = truth + 0.03
    return {
        "arrays": functools.partial(lmjax.fit, with_vectors, x, y, list(map(lmjax.Vector, start))),
        "scalars": functools.partial(lmjax.fit, with_scalars, x, y, list(start.ravel())),
    }


def _network_both_ways(widths: tuple[int, ...]) -> dict[str, Call]:
    """A student that starts near its teacher, so that both spellings take the same few steps."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (1000, widths[0]))
    shapes = itertools.pairwise(widths)
    teacher = [rng.normal(0, 1.5 / rows**0.5, (rows, columns)) for rows, columns in shapes]

    def with_arrays(layers):
        values = inputs
        for weights in layers:
            values = jnp.tanh(values @ weights)
        return values

    def with_scalars(layers):
        values = list(inputs.T)
        for weights in layers:
            columns = zip(*weights, strict=True)
            values = [jnp.tanh(sum(map(jnp.multiply, values, column))) for column in columns]
        return jnp.stack(values, axis=1)

    y = with_arrays(teacher)
    arrays = [rng.normal(weights, 0.003) for weights in teacher]
    scalars = [weights.tolist() for weights in arrays]
    stopping = lmjax.Stopping(cost_target=1e-8)
    return {
        "arrays": lambda: lmjax.solve(lambda p: with_arrays(p) - y, arrays, stopping=stopping),
        "scalars": lambda: lmjax.solve(lambda p: with_scalars(p) - y, scalars, stopping=stopping),
    }


def spellings() -> Table:
    """Each problem with arrays of parameters, and with their scalars."""
    use_float64()
    problems = {
        "1 fit of 10 peaks": _peaks_both_ways(10, ()),
        "64 fits of 30 peaks": _peaks_both_ways(30, (64,)),
        "16 fits of 85 peaks": _peaks_both_ways(85, (16,)),
        "a 6-12-1 network": _network_both_ways((6, 12, 1)),
        "a 6-8-8-1 network": _network_both_ways((6, 8, 8, 1)),
    }
    for name, calls in problems.items():
        arrays, scalars = measure_in_turns(calls, rounds=2).values()
        assert np.allclose(arrays.result.cost, scalars.result.cost, rtol=1e-6, atol=1e-8)
        yield {
            "problem": name,
            "as arrays": duration(arrays.warm),
            "as scalars": duration(scalars.warm),
            "first call, arrays": duration(arrays.first),
            "first call, scalars": duration(scalars.first),
        }


TABLES = (small_fit, many_lengths, long_and_wide, spellings)
