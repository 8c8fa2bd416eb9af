import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import lmjax
from lmjax import Method, Status
from tests.curves import T, decay, errors, line, noisy_decays, status, values

Y = noisy_decays(1)[0]
START = {"rate": 1, "height": 1}


def by_scipy(model, *arguments, **options):
    return curve_fit(model, *arguments, xtol=1e-14, ftol=1e-14, **options)


def test_agrees_with_scipy_in_the_order_of_the_signature():
    fit = lmjax.fit(decay, T, Y, START)
    best, covariance = by_scipy(decay, T, Y)
    assert fit.names == tuple(fit.params) == ("height", "rate")
    assert_allclose(values(fit), best, rtol=1e-7)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert_allclose(fit.reduced_chi_square, np.sum((decay(T, *best) - Y) ** 2) / 19)


@pytest.mark.parametrize(
    "convert", [list, jnp.asarray, pd.Series, lambda a: pd.Series(a, dtype="Float64")]
)
def test_containers(convert):
    assert_allclose(
        values(lmjax.fit(decay, convert(T), convert(Y), [1, 1])),
        values(lmjax.fit(decay, T, Y, START)),
    )


def test_prints_and_pickles():
    fit = pickle.loads(pickle.dumps(lmjax.fit(decay, T, Y, START)))
    heading, _, _, height, rate = str(fit).splitlines()
    assert "Converged" in heading
    assert height.split()[:2] == ["height", f"{fit.params['height']:.7g}"]
    assert rate.split()[2] == f"{fit.stderr['rate']:.4g}"
    assert "Fit(" in repr(jax.eval_shape(lambda: fit))


def test_fixed_parameters_keep_their_value_and_have_no_error():
    fit = lmjax.fit(decay, T, Y, START, fixed={"rate": 0.8})
    best, covariance = by_scipy(lambda t, height: decay(t, height, 0.8), T, Y)
    assert_allclose(values(fit), [best[0], 0.8])
    assert_allclose(errors(fit), [np.sqrt(covariance[0, 0]), 0], rtol=1e-6)
    assert fit.dof == 20
    assert lmjax.fit(decay, T, Y, START, fixed="rate").params["rate"] == 1


def test_a_full_covariance_with_a_gap():
    covariance = 0.01 * 0.6 ** np.abs(np.subtract.outer(np.arange(21), np.arange(21)))
    keep = np.arange(21) != 4
    y = np.where(keep, Y, np.nan)
    fit = lmjax.fit(decay, T, y, START, data_covariance=covariance, mask=keep)
    best, expected = by_scipy(decay, T[keep], Y[keep], sigma=covariance[keep][:, keep])
    assert_allclose(values(fit), best, rtol=1e-6)
    assert_allclose(fit.covariance, expected, rtol=1e-5)


def test_complex_data_counts_both_parts():
    def impedance(omega, resistance, tau):
        return resistance / (1 + 1j * omega * tau)

    def stacked(omega, *params):
        return np.concatenate([f(impedance(omega, *params)) for f in (np.real, np.imag)])

    noise = np.random.default_rng(0).normal(0, 0.02, (2, 21))
    z = impedance(T, 2.0, 0.7) + noise[0] + 1j * noise[1]
    fit = lmjax.fit(impedance, T, z, [1, 1])
    best, covariance = by_scipy(stacked, T, np.concatenate([z.real, z.imag]), [1, 1])
    assert fit.dof == 40
    assert_allclose(values(fit), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


def test_a_jacobian_by_name_is_weighted_like_the_model():
    def jacobian(t, height, rate):
        return {"height": decay(t, 1, rate), "rate": -t * decay(t, height, rate)}

    method = Method(jacobian=jacobian, linear_solver="cholesky")
    fit = lmjax.fit(decay, T, Y, START, sigma=1 + T, method=method)
    best, covariance = by_scipy(decay, T, Y, sigma=1 + T)
    assert_allclose(values(fit), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


def test_what_only_run_time_knows_becomes_a_status():
    @jax.jit
    def run(sigma, upper):
        bounds = {"rate": (0, upper)}
        return lmjax.fit(decay, T, Y, START, sigma=sigma, bounds=bounds, errors=False)

    assert run(1.0, 5.0).success
    assert status(run(-1.0, 5.0)) == status(run(1.0, -5.0)) == Status.INVALID_INPUT


def test_a_runaway_is_named():
    """From an odd start it slows down until it is called a stall, so many starts are tried."""
    starts = np.r_[[[1, 1]], np.random.default_rng(0).uniform(0.7, 1.3, (59, 2))]
    y = np.tile(T + 0.1 * T**2, (60, 1))
    fit = lmjax.fit(lambda t, top, rate: top * (1 - jnp.exp(-rate * t)), T, y, starts)
    assert not fit.success.any() and np.isnan(errors(fit)).all()
    assert np.mean(fit.status == Status.RUNAWAY) >= 0.95 and "Bound or fix" in fit.message


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"y": Y[:20]}, ValueError, r"returns shape \(21,\).*y has shape \(20,\)"),
        ({"y": Y[:, None]}, ValueError, "must end with the model's shape"),
        ({"x": [], "y": []}, ValueError, "y is empty"),
        ({"y": [[1, 2], [3]]}, ValueError, "y is a list of 2 curves, so x must be"),
        ({"y": ["a"] * 21}, TypeError, "y must hold numbers"),
        ({"p0": {"height": 1, "rat": 1}}, ValueError, "Did you mean 'rate'"),
        ({"p0": {"height": 1}, "fixed": "rate"}, ValueError, "'rate' is fixed.* missing a start"),
        ({"p0": [1, 1, 1]}, ValueError, "p0 has 3 starts"),
        ({"p0": [[1, 2], 1]}, ValueError, r"p0\['height'\] has shape \(2,\)"),
        ({"bounds": {"rate": (2, 1)}}, ValueError, "bounds for 'rate' are crossed"),
        ({"bounds": {"speed": (0, 1)}}, ValueError, "bounds: 'speed'"),
        ({"bounds": {"rate": 1}}, ValueError, "must be a pair"),
        ({"fixed": ["speed"]}, ValueError, "fixed: 'speed'"),
        ({"sigma": np.arange(21.0)}, ValueError, r"sigma must be positive.*\(0,\)"),
        ({"sigma": np.eye(21)}, ValueError, "data_covariance"),
        ({"data_covariance": -np.eye(21)}, ValueError, "positive definite"),
        ({"mask": np.ones(5, bool)}, ValueError, r"mask has shape \(5,\)"),
        ({"mask": T}, ValueError, "Pass weights as sigma"),
        ({"x_per_fit": True}, ValueError, "batch axes of y"),
        ({"model": lambda t, height, rate: 1j * t}, TypeError, "complex but y is real"),
        ({"method": "lm"}, TypeError, "lmjax.Method"),
        ({"bound": None}, TypeError, "bound"),
    ],
)
def test_bad_input_names_its_cause(changes, error, message):
    with pytest.raises(error, match=message):
        lmjax.fit(**{"model": decay, "x": T, "y": Y, "p0": START} | changes)


def test_two_points_leave_the_noise_unknown():
    fit = lmjax.fit(line, [0, 1], [1, 3], [0, 0])
    assert fit.success and fit.dof == 0 and np.isinf(errors(fit)).all()
    assert_allclose(values(fit), [1, 2])
