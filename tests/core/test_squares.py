"""Parameters that enter by their square, where zero is a minimum and where it is a saddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import lmjax
from tests.curves import T, decay


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_square_is_a_bounded_parameter(unit):
    """Half of these lines would take a slope below zero. All start at zero, or far from it."""
    y = np.random.default_rng(0).normal(1, 0.1, (40, len(T)))
    starts = {"floor": 1, "root": unit * (np.arange(40) % 2)}
    fit = lmjax.fit(lambda t, floor, root: floor + root**2 * t, T / unit**2, y, starts)
    design = np.column_stack([T**0, T])
    right = [optimize.lsq_linear(design, own, ([-9, 0], np.inf), "bvls").x for own in y]
    assert fit.success.all() and np.isfinite(fit.stderr["floor"]).all()
    found = np.column_stack([fit.params["floor"], (fit.params["root"] / unit) ** 2])
    assert_allclose(found, right, atol=1e-6)


@pytest.mark.slow
def test_a_noise_term_that_is_idle_or_not():
    def widths(mean, floor, share):
        return jnp.hypot(floor, share * mean)

    def density(y, mean, floor, share):
        return jax.scipy.stats.norm.logpdf(y, mean, widths(mean, floor, share))

    truth = np.asarray(decay(T, 10, 0.6))
    y = np.random.default_rng(0).normal(truth, np.hypot(0.05, 0.08 * truth), (100, len(T)))
    call, limits = (decay, T, y, [8, 1, 1, 1]), {"bounds": (0, np.inf)}
    with jax.enable_x64(False):
        fits = [
            lmjax.fit(*call, sigma=widths),
            lmjax.fit(*call, loss=lmjax.Likelihood(density), **limits),
        ]
    for fit in fits:
        assert fit.success.all() and np.isfinite(fit.stderr["rate"]).all()
        # In the variances there is no saddle, so this goes on from any.
        starts = np.column_stack(list(fit.params.values())).astype(float) ** [1, 1, 2, 2]
        again = lmjax.fit(
            decay, T, y, starts, sigma=lambda mean, a, b: jnp.sqrt(a + b * mean**2), **limits
        )
        assert 20 < np.sum(again.params["a"] == 0) < 80
        assert_allclose(fit.cost, again.cost, atol=1e-3)


@pytest.mark.parametrize("sigma", [0, 1e-6, 0.05, 0.11, 3])
def test_voigts_profile_down_to_a_lorentzian(sigma):
    x = np.linspace(-20, 20, 81)
    value, slope = jax.jvp(lambda s: lmjax.models.voigt(x, 1, 0, s, 1.0), (1.0 * sigma,), (1.0,))
    assert_allclose(value, special.voigt_profile(x, sigma, 1), 1e-11)
    # By the equation of heat, the slope in sigma is sigma times the curvature in x.
    below, above = (special.voigt_profile(x + step, sigma, 1) for step in (-1e-3, 1e-3))
    assert_allclose(slope, sigma * (below - 2 * value + above) / 1e-6, 1e-4, 1e-7 * sigma)


@pytest.mark.slow
def test_a_voigt_line_that_is_a_gaussian():
    """Its Lorentzian width enters by its size, so zero is a kink."""
    x = np.linspace(-10, 10, 60)
    y = np.random.default_rng(0).normal(special.voigt_profile(x, 1, 0), 0.01, (100, 60))
    with jax.enable_x64(False):
        free = lmjax.fit(lmjax.models.voigt, x, y, [1, 0, 1, 0.1])
    bounded = lmjax.fit(lmjax.models.voigt, x, y, [1, 0, 1, 0.1], bounds={"gamma": (0, None)})
    assert free.success.all()
    assert_allclose(free.cost, bounded.cost, 1e-3)


@pytest.mark.parametrize(("start", "offset", "right"), [(2.0, 5, 0), (0.0, 5, 0), (0.0, -4, 2)])
def test_a_square_that_is_the_only_parameter(start, offset, right):
    found = lmjax.solve(lambda p: p**2 + offset, start)
    assert found.success
    assert_allclose(abs(found.params), right, atol=1e-7)
