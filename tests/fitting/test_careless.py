"""Ordinary, careless input: each fit is right, or says that it is not."""

import collections
import datetime
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import lmjax
from lmjax import Method, Status, sparse, stats
from testbeds.careless import CURVES, judge, sweep
from tests.curves import T, decay, errors, gaussian, line, status, values

Y = 2 * np.exp(-0.7 * T)
pytestmark = pytest.mark.filterwarnings("ignore::lmjax.PrecisionWarning")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def wobble(count):
    return np.random.default_rng(1).normal(size=count)


def parabola(x, a, b, c):
    return a + b * x + c * x * x


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_sweep_of_everyday_curves(dtype):
    with jax.enable_x64(dtype == "float64"):
        verdicts = collections.Counter(
            (trial.kind, judge(trial, found, success, dtype))
            for name in CURVES
            for _, trial, found, success in sweep(name, dtype, 90)
        )
    assert sum(n for (_, verdict), n in verdicts.items() if verdict == "false success") <= 2
    assert verdicts["near", "right"] == 360 and verdicts["amplitude of 1", "right"] >= 358
    assert verdicts["ones", "right"] >= 250


@pytest.mark.parametrize(("origin", "dtype"), [(2010, "float32"), (1.66e6, "float64")])
def test_a_parabola_far_from_the_origin(origin, dtype):
    u = np.arange(-10.0, 11)
    y = 50 + 2 * u + 0.3 * u**2 + wobble(21)
    best, covariance = np.polyfit(u, y, 2, cov=True)
    arguments = parabola, (origin + u).astype(dtype), y.astype(dtype), [1, 1, 1]
    fit = lmjax.fit(*arguments)
    assert_allclose(
        [fit.params["c"], fit.stderr["c"]], [best[0], covariance[0, 0] ** 0.5], rtol=2e-3
    )
    assert not lmjax.fit(*arguments, method=Method(linear_solver="cholesky")).success


def test_a_cubic_that_float32_cannot_hold(float32):
    u = np.arange(-10.0, 11)
    fit = lmjax.fit(lambda x, a, b, c, d: parabola(x, a, b, c) + d * x**3, 2e4 + u, u**3, [1] * 4)
    assert status(fit) == Status.PRECISION_LIMIT and "Centre x" in fit.message


def test_a_peak_outside_the_window_is_a_plateau_and_the_data_is_not_blamed():
    def model(x, height, centre, width, floor):
        return gaussian(x, height, centre, width) + floor

    x = np.linspace(4995, 5020, 120)
    y = 300 + 2 * (x - 5000)
    y -= np.polyval(np.polyfit(x, y, 1), x) - 300 - np.resize([1, -1, -1, 1], 120)
    fit = lmjax.fit(model, x, y, [1e4, 4959, 0.8, 0], fixed=["height", "centre"])
    assert status(fit) == Status.FLAT_JACOBIAN
    found = stats.diagnose(fit, model, x, y, fixed=["height", "centre"])
    assert "plateau" in repr(found) and "data cannot" not in repr(found) and not found.undetermined


def test_a_plateau_among_many_parameters_is_left():
    def residual(p):
        return jnp.concatenate([jnp.exp(-p[:-1]) - 0.5, p[-1:] - 1, p[-1:] - 2])

    solution = lmjax.solve(residual, jnp.full(101, 900.0))
    assert solution.success
    assert_allclose(solution.params, [*[np.log(2)] * 100, 1.5], rtol=1e-6)


def test_a_plateau_in_a_sparse_problem_is_left():
    group = sparse.Residuals(
        lambda rate, y: jnp.exp(-rate) - y,
        [("rate", [0, 0, 1, 1])],
        (np.array([0.4, 0.6, 0.2, 0.3]),),
    )
    solution = sparse.solve(sparse.Problem({"rate": np.array([1.0, 900, 5])}, group))
    assert solution.success
    assert_allclose(solution.params["rate"], [np.log(2), np.log(4), 5], rtol=1e-2)


@pytest.mark.parametrize("size", [1e-19, 1e-9, 1e15])
def test_an_amplitude_of_one_on_data_of_any_size(size, float32):
    x = np.linspace(1, 2, 100)
    y = np.asarray(gaussian(x, 1.2, 1.4, 0.11), float) + 0.1 * wobble(100)
    best, covariance = curve_fit(
        lambda x, a, m, s: a * np.exp(-0.5 * ((x - m) / s) ** 2), x, y, [1, 1.4, 0.1]
    )
    fit = lmjax.fit(gaussian, x, size * y, [1, 1.5, 0.2])
    assert_allclose(values(fit) / [size, 1, 1], best, rtol=1e-3)
    assert_allclose(errors(fit) / [size, 1, 1], np.diag(covariance) ** 0.5, rtol=1e-2)
    assert np.isnan(fit.covariance[0, 0]) == (size == 1e-19)


def test_numbers_that_float32_cannot_hold_are_named(float32):
    with pytest.raises(ValueError, match="y has values of size 2e-42"):
        lmjax.fit(decay, T, 1e-42 * Y, [1, 1])
    with pytest.raises(ValueError, match="constant that is outside the range of float32"):
        lmjax.fit(lambda t, a, k: decay(t, a, k) + 1e-50 * t * 1e25 * 1e25, T, Y, [1, 1])
    assert lmjax.fit(lambda t, a, k: decay(t, a, k + 1e-300), T, Y, [1, 1]).success
    assert status(lmjax.fit(decay, T, 1e22 * (Y + wobble(21)), [1, 1])) == Status.PRECISION_LIMIT


def test_exact_data_with_a_parameter_that_is_zero():
    x, slopes = np.arange(100.0), np.arange(1, 41)
    fit = lmjax.fit(line, x, slopes[:, None] * x, [1, 1])
    assert fit.success.all() and fit.steps.max() <= 50
    assert_allclose(values(fit), np.c_[0 * slopes, slopes], atol=1e-11)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda x, a, k, m: a / (1 + jnp.exp(-k * (x - m))), [5, 15, 60]),
        (lambda x, a, tau, beta: a * jnp.exp(-((x / tau) ** beta)), [5, 30, 0.6]),
        (lambda x, a, k, c: a * (k + jnp.sqrt(k * x)) + c * x, [2, 3, 0.1]),
    ],
)
def test_a_derivative_that_is_nan_only_by_zero_times_infinity(model, truth):
    x = np.append(np.linspace(0, 100, 40), np.linspace(59.5, 60.5, 11))
    fit = lmjax.fit(model, x, model(x, *truth), np.multiply(truth, [0.9, 0.9, 0.999]))
    assert fit.success
    assert_allclose(values(fit), truth, rtol=1e-7)


def test_minima_on_the_kinks_of_a_template():
    rng, x, grid = np.random.default_rng(3), np.linspace(-5, 5, 64), np.linspace(-9, 9, 96)
    template = rng.normal(np.exp(-(grid**2) / 2), 0.003)
    y = rng.normal(np.interp(x - rng.uniform(-0.7, 0.7, (300, 1)), grid, template), 0.05)
    fit = lmjax.fit(lambda x, a, s: a * jnp.interp(x - s, grid, template), x, y, [1, 0.01])
    assert fit.success.all() and np.isfinite(errors(fit)).all()
    for nudge in (-1e-6, 1e-6):
        curves = np.interp(x - values(fit)[:, 1:] + nudge, grid, template)
        cost = 0.5 * (np.sum(y**2, 1) - np.sum(curves * y, 1) ** 2 / np.sum(curves**2, 1))
        assert np.min(cost / fit.cost) >= 1 - 1e-9


def test_a_kink_across_the_axes_is_followed_to_its_lowest_point():
    solution = lmjax.solve(
        lambda p: (1 + 3 * jnp.abs(p[0] - p[1]), p[0] - 1, p[1] - 2), [5.0, -3.0]
    )
    assert solution.success
    assert_allclose(solution.params, [1.5, 1.5], rtol=1e-4)


def test_the_large_residuals_of_brown_and_dennis():
    t = np.arange(1, 21) / 5

    def residual(p):
        return (p[0] + t * p[1] - np.exp(t)) ** 2 + (p[2] + p[3] * np.sin(t) - np.cos(t)) ** 2

    solution = lmjax.solve(residual, np.array([25.0, 5, -5, -1]))
    assert solution.success
    assert_allclose(2 * solution.cost, 85822.2, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_roots_where_the_jacobian_is_singular(dtype):
    def powell(p):
        return (
            p[0] + 10 * p[1],
            5**0.5 * (p[2] - p[3]),
            (p[1] - 2 * p[2]) ** 2,
            10**0.5 * (p[0] - p[3]) ** 2,
        )

    for residual, start, root in (
        (powell, [3, -1, 0, 1], 0),
        (lambda p: p * p - 2.2 * p + 1.1 * 1.1, [3], 1.1),
        (lambda p: 1 - jnp.cos(p), [1], 0),
    ):
        solution = lmjax.solve(residual, np.array(start, dtype))
        assert solution.success
        assert_allclose(solution.params, root, atol=3 * np.finfo(dtype).eps ** 0.5)


def test_integers_do_not_wrap_and_can_be_indices(float32):
    days, group = np.arange(90), np.arange(90, dtype=np.uint8) % 2

    def model(x, a, b, c):
        trend = b * (x[0] - x[0][0]) / 864e5
        return jnp.array([0, a])[x[1]] + trend + c * x[2] ** 3 / 1e9 * (x[1] - 1)

    x = 1_700_000_000_000 + 86_400_000 * days, group, 2000 + days
    y = 5 * group + 0.2 * days + 3e-9 * (2000 + days) ** 3 * (group - 1.0)
    assert_allclose(values(lmjax.fit(model, x, y, [1, 1, 1])), [5, 0.2, 3], rtol=1e-3)
    solution = lmjax.solve(
        lambda p, year, big: p * year**3 - big, 1.0, (np.array([2000]), 16 * 10**9)
    )
    assert_allclose(solution.params, 2, rtol=1e-6)


DATES = pd.date_range("2013-01-01", periods=21, tz="UTC")


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (pd.Series(DATES), "dates"),
        (DATES.tz_localize(None).to_numpy(), "dates"),
        ([datetime.date(2013, 1, day + 1) for day in range(21)], "dates"),
        (DATES - DATES[0], "time differences"),
        (pd.Series(["a"] * 21, dtype=object), "not str"),
        (map(float, T), "not map"),
        ([[1, 2], [3]], "a list of x and a list of y"),
    ],
)
def test_an_error_names_its_real_cause(x, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        lmjax.fit(decay, x, Y, [1, 1])


def test_a_table_as_x_by_column_or_as_a_matrix():
    def model(x, height, rate):
        return decay(x["t"], height * x.dose, rate)

    table = pd.DataFrame({"t": T, "dose": 2, "well": "A1", "unused": np.nan})
    fit = lmjax.fit(model, table, Y, [2, 1], nan_policy="omit")
    assert_allclose(values(fit), [1, 0.7])
    assert_allclose(stats.confidence_band(fit, model, table).value, Y)
    plain = lmjax.fit(lambda x, a, k: decay(x[:, 0], a, k), table[["t", "dose"]], Y, [1, 1])
    assert_allclose(values(plain), [2, 0.7])
    with pytest.raises(KeyError, match="no column 'time'"):
        lmjax.fit(lambda x, a: a * x["time"], table, Y, [1])


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_nans(True),
        jax.disable_jit,
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.transfer_guard("disallow"),
    ],
)
def test_jaxs_debugging_settings(setting):
    t, y = jnp.asarray(T), jnp.stack([Y, Y * np.nan])
    first = y[0]
    with setting():
        results = lmjax.fit(decay, t, y, [1, 30]), lmjax.fit(decay, t, first, [1, 30], history=True)
    assert results[0].success.tolist() == [True, False]
    assert_allclose([values(results[0])[0], values(results[1])], [[2, 0.7]] * 2)


@pytest.mark.slow
def test_a_call_from_a_thread_that_outlives_the_main_one():
    script = """
import threading, numpy as np, lmjax
def late():
    threading.main_thread().join()
    x = np.arange(9.0)
    print(lmjax.fit(lambda x, a, k: a * x**k, x, np.tile(2 * x, (50_000, 1)), [1, 2]).success.sum())
threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "50000\n"


def test_a_decay_that_flees_to_its_last_point_is_a_runaway():
    x, y = np.linspace(0, 4, 20), np.r_[np.linspace(2, 0, 18), -0.05, 0.15]
    fit = lmjax.fit(lambda x, a, k: a * jnp.exp(-k * x), x, y, [1e-15, -8])
    assert fit.status == Status.RUNAWAY and fit.steps < 200


def test_a_loose_step_tolerance_on_exact_data_is_no_stall():
    x, options = np.linspace(0, 4, 20), {"method": lmjax.Method(linear_solver="qr")}
    options["stopping"] = lmjax.Stopping(step_tol=1e-6)
    rates = np.linspace(0.3, 1.5, 200)
    y = 2 * np.exp(-rates[:, None] * x)
    fit = lmjax.fit(lambda x, a, k: a * jnp.exp(-k * x), x, y, [1, 1], **options)
    assert fit.success.all()
    assert_allclose(fit.params["k"], rates, rtol=1e-5)
