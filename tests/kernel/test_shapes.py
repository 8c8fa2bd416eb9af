"""Long lone fits, many parameters and tables: the schedules and rewrites that they get."""

import ctypes
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import lmjax
from lmjax.kernel import callees, compiled, machine
from lmjax.tracing.graph import Graph, primitives_in
from tests.kernel.running import assert_agrees_with_jax, by_kernel


@pytest.mark.parametrize("has_threads", [False, True])
@pytest.mark.parametrize("points", [96, 101, 5003])
def test_points_in_the_lanes(points, has_threads, monkeypatch):
    monkeypatch.setattr(callees, "WORK_OF_A_THREAD", 1 if has_threads else 2**62)

    def function(a, b):
        table = jnp.stack([jnp.cos(k * a) for k in range(10)])
        pairs = jnp.stack([a, b], 1) * 2
        picked = b[(a * 9).astype(int) % points]
        return table @ table.T, pairs, (a * b[::-1]).sum(), a.max(), jnp.any(a > 3), picked, a > b

    rows = np.random.default_rng(0).normal(size=(2, 2, points))
    assert_agrees_with_jax(function, *rows, itemsize=None, atol=1e-10)


def test_the_number_of_threads_changes_no_bit_and_no_cached_kernel(monkeypatch, cache_folder):
    a, found = np.random.default_rng(0).normal(size=(1, 1_000_003)), []
    closed = jax.make_jaxpr(lambda a: jnp.sum(jnp.exp(a) * jnp.cbrt(a)))(a[0])
    for cores in (1, 2, 40):
        monkeypatch.setattr(machine, "core_count", lambda cores=cores: cores)
        monkeypatch.setattr(compiled, "_LIVE", {})  # as in a new process
        kernel = compiled.Kernel.of(closed, [True], itemsize=None)
        assert ctypes.c_int64.from_address(kernel.code.variable(machine.CORES)).value == cores
        worker, total = compiled.Worker(kernel), np.empty(1)
        worker.bind([a, total], 1)
        worker.run()
        found.append(total[0])
    assert found[0] == found[1] == found[2] and len(list(cache_folder.iterdir())) == 1
    assert_allclose(found[1], np.sum(np.exp(a) * np.cbrt(a)), 1e-12)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_computed_place_is_the_one_that_a_search_finds(side, dtype):
    rng, even = np.random.default_rng(0), np.linspace(-1, 2, 31)
    tables = [even, even + rng.uniform(-0.02, 0.02, 31), even**3, even[::-1], even.round(), even]
    tables = np.array([*tables, even + 3e5, np.where(even < 2, even, np.nan)], dtype)
    tables[5, 9] = tables[5, 10]
    ends = np.broadcast_to([np.nan, np.inf, -np.inf, 0.0, -0.0, 1e30], (len(tables), 6))
    beside = [np.nextafter(tables + (tables == 0), toward) for toward in (-np.inf, np.inf)]
    queries = np.hstack([tables, *beside, ends, rng.normal(size=tables.shape)]).astype(dtype)
    search = functools.partial(jnp.searchsorted, side=side)
    closed = jax.make_jaxpr(search)(tables[0], queries[0])
    graph = Graph(closed.jaxpr, closed.out_avals[0])
    assert "round" in set(primitives_in(graph.faster))
    (found,) = by_kernel(functools.partial(graph, ()), tables, queries)
    assert_array_equal(found, jax.vmap(search)(tables, queries))


def peaks(x, *p):
    return sum(p[k] / (1 + ((x - p[k + 1]) / p[k + 2]) ** 2) for k in range(0, len(p), 3))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "points", "batch"), [(30, 601, ()), (4, 2051, (2,))])
def test_many_parameters_and_long_curves_agree_with_scipy(count, points, batch):
    x, truth = np.linspace(0, count, points), np.ravel([[1, k + 0.5, 0.2] for k in range(count)])
    y = np.random.default_rng(0).normal(peaks(x, *truth), 0.02)
    fit = lmjax.fit(peaks, x, np.broadcast_to(y, (*batch, points)), list(truth + 0.02))
    assert lmjax.last_backend().name == "kernel"
    best, covariance = curve_fit(peaks, x, y, truth, ftol=1e-14, xtol=1e-14)
    for found, wanted in ((fit.params, best), (fit.stderr, np.diag(covariance) ** 0.5)):
        assert_allclose([np.ravel(a)[-1] for a in found.values()], wanted, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [2, 3])
def test_a_measured_template_runs_in_the_kernel(axes):
    template = np.exp(-np.sum((np.indices((21,) * axes) - 10.0) ** 2, 0) / 30)

    def spot(x, height, shift, lift):
        places = [3 * (own - shift - k * lift) + 4 for k, own in enumerate(x)]
        return height * map_coordinates(template, places, 1)

    x = np.indices((5,) * axes, float)
    fit = lmjax.fit(spot, x, np.stack([spot(x, 2.0, 0.2, 0.03)] * 3), [1, 0.1, 0.01])
    assert lmjax.last_backend().name == "kernel"
    assert_allclose([a[0] for a in fit.params.values()], [2, 0.2, 0.03])
