import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import lmjax
from lmjax.scipy import PerformanceWarning, curve_fit, least_squares
from tests.compiles import count_compiles
from tests.curves import T, decay, gaussian, noisy_decays

Y = noisy_decays(1)[0]


@pytest.mark.parametrize("function", [curve_fit, least_squares, lmjax.scipy.leastsq])
def test_the_signatures_are_scipys(function):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (function, getattr(scipy.optimize, function.__name__))
    )
    assert ours == theirs


@pytest.mark.slow
def test_jax_and_numpy_models_run_in_float64_whatever_the_flag(recwarn):
    def with_numpy(t, height, rate):
        return height * np.exp(-rate * t)

    def with_math(t, height, rate):
        return height * np.array([math.exp(-rate * own) for own in t])

    expected = scipy.optimize.curve_fit(with_numpy, T, Y, xtol=1e-15, ftol=1e-15)
    jax.config.update("jax_enable_x64", False)
    try:
        results = [curve_fit(model, T, Y) for model in (decay, with_numpy, with_math, with_math)]
        assert jnp.ones(1).dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", True)
    assert [w.category for w in recwarn] == [PerformanceWarning]
    for best, covariance in results:
        assert type(best) is np.ndarray and best.dtype == np.float64
        assert_allclose(best, expected[0], rtol=1e-8)
        assert_allclose(covariance, expected[1], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::lmjax.scipy.PerformanceWarning")
@pytest.mark.slow
def test_an_exception_in_the_model_arrives_as_itself():
    def fragile(t, height, rate):
        if rate != 1:
            raise KeyError("out of the table")
        return height * np.exp(-t)

    with pytest.raises(KeyError, match="out of the table"):
        curve_fit(fragile, T, Y)


def test_a_plateau_raises_where_scipy_returns_the_start():
    with pytest.raises(RuntimeError, match="plateau"):
        curve_fit(gaussian, T, Y, [1, 600, 0.5])


@pytest.mark.slow
def test_a_start_with_no_derivative_and_a_callback():
    costs = []

    def watch(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(costs) == 2:
            raise StopIteration

    def residual(p):
        return jnp.stack([jnp.linalg.norm(p) - 5, p[0] - 3])

    result = least_squares(residual, [0.0, 0.0], callback=watch)
    assert (result.status, result.success, result.cost) == (-2, False, costs[1]) and costs[
        1
    ] < costs[0]


def test_a_column_vector_is_refused_and_pandas_is_taken():
    with pytest.raises(ValueError, match="shape"):
        curve_fit(decay, T, Y[:, None])
    expected, table = curve_fit(decay, T, Y)[0], pd.DataFrame({"t": T, "y": Y}, index=T + 5)
    assert_allclose(curve_fit(decay, table.t, table.y)[0], expected)
    assert_allclose(curve_fit(lambda x, a, k: decay(x["t"], a, k), table, table.y)[0], expected)


@pytest.mark.filterwarnings("ignore::lmjax.scipy.PerformanceWarning")
def test_a_trace_that_is_not_the_function_is_not_used():
    def branching(t, a, b):
        return a + b * t if np.isscalar(b) else a + b * t**2

    assert_allclose(curve_fit(branching, T, 1 + 2 * T)[0], [1, 2])


def test_the_callers_arrays_stay_usable_in_float32():
    t = T.copy()
    with jax.enable_x64(False):
        least_squares(lambda p: decay(t, *p) - Y, [1, 1])
        assert jax.jit(lambda p: decay(t, *p))(jnp.ones(2)).dtype == np.float32


def test_new_args_compile_nothing():
    def gap(p, target, power):
        return p**power - target

    least_squares(gap, [1.0], args=(2.0,), kwargs={"power": 2})
    with count_compiles() as compiles:
        assert_allclose(least_squares(gap, [1.0], args=(8.0,), kwargs={"power": 3}).x, 2)
    assert not compiles


@pytest.mark.slow
def test_the_callers_step_sizes_get_over_noise():
    def rounded(t, height, rate):
        return jnp.round(decay(t, height, rate), 4)

    y = decay(T, 2, 0.7)
    assert_allclose(curve_fit(rounded, T, y, epsfcn=1e-4)[0], [2, 0.7], rtol=1e-3)
    found = least_squares(lambda p: rounded(T, *p) - y, [1, 1], diff_step=1e-2)
    assert found.success
    assert_allclose(found.x, [2, 0.7], rtol=1e-3)


def test_leastsq_matches_scipys():
    def residual(p, y):
        return decay(T, *p) - y

    ours = lmjax.scipy.leastsq(residual, [1, 1], Y, full_output=True)
    theirs = scipy.optimize.leastsq(residual, [1, 1], Y, full_output=True)
    assert ours[4] in (1, 2, 3, 4) and ours[2].keys() == theirs[2].keys()
    assert_allclose(np.append(*ours[:2]), np.append(*theirs[:2]), rtol=1e-4)


@pytest.mark.parametrize("tolerances", [{"ftol": 1e-3, "xtol": 0}, {"ftol": 0, "xtol": 1e-3}])
def test_curve_fit_names_its_stop_as_minpack_does(tolerances):
    *_, ours = curve_fit(decay, T, Y, [1, 1], full_output=True, **tolerances)
    *_, theirs = scipy.optimize.curve_fit(decay, T, Y, [1, 1], full_output=True, **tolerances)
    assert ours == theirs


TIMES = np.linspace(0, 4, 20)
DECAYED = np.random.default_rng(0).normal(2 * np.exp(-0.7 * TIMES), 0.01)


def fading(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize(
    "options",
    [
        {"epsfcn": 0.1},
        {"epsfcn": 4.0},
        {"method": "trf", "diff_step": 0.05},
        {"ftol": 1e-16, "xtol": 1e-16},
        {"ftol": 0, "xtol": 0, "gtol": 0},
        {"method": "trf", "max_nfev": np.inf},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_extreme_options_leave_the_answer_as_it_is(options):
    wanted, covariance = scipy.optimize.curve_fit(fading, TIMES, DECAYED, [1, 1])
    found = lmjax.scipy.curve_fit(fading, TIMES, DECAYED, [1, 1], **options)[0]
    assert_allclose((found - wanted) / np.sqrt(np.diag(covariance)), 0, atol=0.02)


def test_a_long_step_sees_past_the_stairs_of_a_rounded_function():
    def stairs(t, height, rate):
        return fading(t, np.round(height, 2), np.round(rate, 2))

    found = lmjax.scipy.curve_fit(stairs, TIMES, DECAYED, [1, 1], epsfcn=0.01)[0]
    assert_allclose(found, [2, 0.7], atol=0.02)


@pytest.mark.parametrize("epsfcn", [1e-4, 1e-3, 1e-2])
def test_a_noisy_function_ends_near_its_minimum(epsfcn):
    def jittery(t, height, rate):
        seed = np.array([height, rate]).view(np.uint32)
        jitter = np.random.default_rng(seed).normal(0, 1e-3, len(t))
        return np.array([height * math.exp(-rate * own) for own in t]) + jitter

    wanted, covariance = scipy.optimize.curve_fit(fading, TIMES, DECAYED, [1, 1])
    found = lmjax.scipy.curve_fit(jittery, TIMES, DECAYED, [1, 1], epsfcn=epsfcn)[0]
    assert_allclose((found - wanted) / np.sqrt(np.diag(covariance)), 0, atol=1)
