import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from lmjax.scipy import PerformanceWarning, curve_fit, least_squares
from tests.curves import T, decay, gaussian, noisy_decays

Y = noisy_decays(1)[0]


@pytest.mark.parametrize("function", [curve_fit, least_squares])
def test_the_signatures_are_scipys(function):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (function, getattr(scipy.optimize, function.__name__))
    )
    assert ours == theirs


def test_jax_and_numpy_models_run_in_float64_whatever_the_flag(recwarn):
    def with_numpy(t, height, rate):
        return height * np.exp(-rate * t)

    expected = scipy.optimize.curve_fit(with_numpy, T, Y, xtol=1e-15, ftol=1e-15)
    jax.config.update("jax_enable_x64", False)
    try:
        results = [curve_fit(model, T, Y) for model in (decay, with_numpy, with_numpy)]
        assert jnp.ones(1).dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", True)
    assert [w.category for w in recwarn] == [PerformanceWarning]
    for best, covariance in results:
        assert type(best) is np.ndarray and best.dtype == np.float64
        assert_allclose(best, expected[0], rtol=1e-8)
        assert_allclose(covariance, expected[1], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::lmjax.scipy.PerformanceWarning")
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
