"""Fits of models that use SciPy's splines, distributions and special functions."""

import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special, stats
from scipy.special import xlogy

import lmjax

KNOTS = np.array([0, 0.7, 1.5, 2.1, 3.4, 4])


def cubic(y, **options):
    return interpolate.CubicSpline(KNOTS, y, **options)


T = np.linspace(0, 6, 40)


def noisy(curve):
    return np.random.default_rng(0).normal(curve, 0.01)


def test_a_method_of_a_spline_that_is_not_traced_goes_to_the_host_by_name():
    def model(t, a, b):
        return t * cubic([a, b, 1, 0, 1, 2]).c[2, 1] + a

    with pytest.warns(lmjax.PerformanceWarning, match=r"CubicSpline\.c is not traced"):
        fit = lmjax.fit(model, T, model(T, 2, 3), [1, 1])
    assert_allclose(list(fit.params.values()), [2, 3], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cdf", [stats.gamma.cdf, jax.scipy.stats.gamma.cdf])
@pytest.mark.parametrize("x64", [False, True])
def test_a_fitted_shape_of_the_incomplete_gamma_function_has_a_gradient(cdf, x64):
    y = noisy(stats.gamma.cdf(T, 3, scale=0.6))

    def by_scipy(y):
        model = lambda t, a, s: stats.gamma.cdf(t, a, scale=s)  # noqa: E731
        return optimize.curve_fit(model, T, y, [3, 0.6], xtol=1e-14, ftol=1e-14)[0][0]

    def shape(y):
        return lmjax.fit(lambda t, a, s: cdf(t, a, scale=s), T, y, [2.5, 0.7]).params["a"]

    with jax.enable_x64(x64):
        found, slopes = jax.jit(jax.value_and_grad(shape))(y)
    step = 1e-3 * np.eye(len(y))[9]
    assert_allclose(found, by_scipy(y), 1e-5)
    assert_allclose(slopes[9], (by_scipy(y + step) - by_scipy(y - step)) / 2e-3, 2e-3)


def test_another_thread_sees_scipy_unchanged():
    seen, original = [], special.xlogy

    def look():
        seen.append(special.xlogy is original and pickle.loads(pickle.dumps(original)) is original)
        seen.append(isinstance(xlogy, np.ufunc) and xlogy.outer([1], [1.0]).shape == (1, 1))
        seen.append(stats.norm.cdf(0) == 0.5 and interpolate.splev.__name__ == "splev")

    def model(t, a, b):
        other = threading.Thread(target=look)
        other.start()
        other.join()
        return special.xlogy(a, jnp.exp(b * t) + 1) + xlogy(0, jnp.exp(t))

    fit = lmjax.fit(model, T, 2 * np.log1p(np.exp(0.5 * T)), [1, 1])
    assert lmjax.last_backend().name == "kernel" and all(seen)
    assert_allclose(list(fit.params.values()), [2, 0.5])
    assert type(special) is type(np) and xlogy is original


def test_a_limit_that_float32_rounds_censors_the_same_points():
    def censored(y, mean, noise):
        below, above = stats.norm.logcdf(0.3, mean, noise), stats.norm.logpdf(y, mean, noise)
        return np.where(y <= 0.3, below, above)

    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    y = np.maximum(np.random.default_rng(0).normal(decay(T, 5, 0.9), 0.1), 0.3)
    cost = lambda p: -censored(y, decay(T, *p[:2]), p[2]).sum()  # noqa: E731
    wanted = optimize.minimize(cost, [5, 0.9, 0.1], method="Nelder-Mead").x
    with jax.enable_x64(False):
        fit = lmjax.fit(decay, T, y, [4, 1, 0.2], loss=lmjax.Likelihood(censored))
    assert_allclose(np.abs(list(fit.params.values())), wanted, 1e-3)


def step(t, a, b):
    return np.where(t <= 0.3, a, 0) + b * t


TENTHS = np.arange(21) * 0.1  # whose 0.3 and 0.7 are a little more than that
ROUNDED = [
    step,
    lambda t, a, b: a * (t > 0.7) + b * t,
    lambda t, a, b: a * jnp.where(t > 0.7, 1, 0) + b * t,
    lambda t, a, b: a * (t % 0.3) + b,
    lambda t, a, b: a * stats.expon.pdf(t + 0.2, 0.5 + 1e-12, b),
    lambda t, a, b: a * special.ndtri(1 - 10 ** (-4.5 * t - 1)) + b,
]


@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=[pytest.mark.slow] * (m is not step)) for m in ROUNDED]
)
def test_what_float32_would_decide_otherwise_is_decided_by_the_data(model):
    y = np.asarray(model(TENTHS, 2.0, 1.0))
    with jax.enable_x64(False):
        lmjax.fit(model, TENTHS + 0.01, y, [1, 1.5])  # where nothing is near a limit
        fit = lmjax.fit(model, TENTHS, y, [1, 1.5])
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(list(fit.params.values()), [2, 1], 1e-4)


def test_with_an_x_for_each_curve_that_takes_the_host_and_says_why():
    t = np.tile(TENTHS, (2, 1))
    with jax.enable_x64(False), pytest.warns(lmjax.PerformanceWarning, match="rounded to float32"):
        fit = lmjax.fit(step, t, step(t, 2.0, 1.0), [1, 1.5], x_per_fit=True)
    assert_allclose(np.transpose(list(fit.params.values())), [[2, 1]] * 2, 1e-5)


normal_density = stats.norm.pdf


def test_a_method_under_another_name_is_traced():
    fit = lmjax.fit(lambda t, m, s: normal_density(t, m, s), T, stats.norm.pdf(T, 3, 1), [2.5, 1.3])
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(list(fit.params.values()), [3, 1])
