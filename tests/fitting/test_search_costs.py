"""The search ranks by the whole cost, and says what it cannot tell apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import models, strategies

pytestmark = pytest.mark.slow
T = np.linspace(0.2, 12, 20)


def intermediate(t, a, k1, k2):
    """Exchanging the rates, with a new `a`, gives the same curve."""
    return a * k1 / (k2 - k1) * (jnp.exp(-k1 * t) - jnp.exp(-k2 * t))


def noisy(curve, noise=0.01):
    return np.random.default_rng(0).normal(curve, noise)


@pytest.mark.parametrize(
    "known",
    [
        {"priors": {"a": (5, 1)}, "sigma": 0.01, "absolute_sigma": True},
        {"priors": {"a": (5, 1)}},
        {"constraints": lmjax.Constraint(lambda p: p["k2"] - p["k1"], 0)},
        {"shared": "k1"},
    ],
    ids=" ".join,
)
def test_what_is_known_chooses_between_equal_minima(known):
    y = noisy(intermediate(T, 5, 0.25, np.linspace(1, 2, 8)[:, None]))
    assert_allclose(lmjax.fit(intermediate, T, y, **known).params["a"], 5, 0.2)  # or else about 1


def test_errors_in_x_can_turn_a_line_past_the_vertical():
    x, y = np.array([-0.6, 1.7, -2, 0.8]), np.array([1.6, -1.1, -2.6, -7.1])
    sx, sy = np.array([0.8, 0.3, 3.4, 1.3]), np.array([0.3, 1.1, 0.1, 1.6])
    slopes = np.linspace(-10, 10, 20001)[:, None]
    costs = np.sum((slopes * x - y) ** 2 / (sy**2 + (slopes * sx) ** 2), axis=1)
    fit = lmjax.fit(lambda x, b: b * x, x, y, sigma=sy, x_sigma=sx)
    assert_allclose(fit.params["b"], slopes[np.argmin(costs), 0], 1e-3)


def test_exchanged_rates_are_ambiguous():
    def symmetric(t, a, k1, k2):
        return intermediate(t, a * k2, k1, k2)

    assert lmjax.fit(symmetric, T, noisy(symmetric(T, 5, 0.25, 1.5))).ambiguous


def test_an_angle_that_is_subtracted_from_x_comes_back_within_a_turn():
    def orbit(angle, size, eccentricity, tilt):
        return size / (1 + eccentricity * jnp.cos(angle - tilt))

    with jax.enable_x64(False):
        fit = lmjax.fit(orbit, T / 2, noisy(orbit(T / 2, 2, 0.5, 1.2)))
    assert_allclose(list(fit.params.values()), [2, 0.5, 1.2], 0.02)


def test_a_break_that_leaves_the_data_is_no_success():
    def bent(x, knot, level, left, right):
        return level + jnp.where(x < knot, left, right) * (x - knot)

    x = np.linspace(1950, 2020, 21)
    assert not lmjax.fit(bent, x, noisy(bent(x, 1980, 14, 0.002, 0.02)), [1, 1, 1, 1]).success


@pytest.mark.parametrize(
    "known",
    [
        {"priors": {"rate1": (0.2, 0.05)}},
        {"constraints": lmjax.Constraint(lambda p: p["rate2"] - p["rate1"], 0)},
        {"bounds": {"rate1": (0, 0.5)}},
        {"shared": "rate1"},
    ],
    ids=lambda known: next(iter(known)),
)
def test_a_ready_made_curve_is_sought_on_the_whole_cost(known):
    t, fast = np.linspace(0, 10, 60), np.array([1.0, 2, 3, 4])
    y = noisy(models.double_exponential(t, 1, 0.2, 3, fast[:, None], 0.1))
    fit = lmjax.fit(models.double_exponential, t, y, sigma=0.01, absolute_sigma=True, **known)
    assert fit.success.all()
    assert_allclose(fit.params["rate2"], fast, 0.05)


def test_the_terms_of_a_sum_are_found_in_turn_among_padding():
    model = sum(models.gaussian.named(f"p{k}_") for k in range(3)) + models.polynomial(0)
    x = np.tile(np.linspace(1000, 1014, 150), (2, 1))
    y = noisy(model(x, 2, 1003, 0.4, 3, 1007, 0.6, 1.5, 1011, 0.3, 1))
    x[1, 140:] = 0
    fit = lmjax.fit(model, x, y, mask=x > 0, x_per_fit=True)
    centres = np.sort([fit.params[f"p{k}_center"] for k in range(3)], 0)
    assert_allclose(centres.T, [[1003, 1007, 1011]] * 2, atol=0.01)


def test_a_value_for_each_fit_is_held_in_float32_while_the_rest_is_sought():
    held, y = np.array([5.0, 7]), intermediate(T, np.array([[5.0], [7]]), 0.25, 1.5)
    with jax.enable_x64(False):
        fit = lmjax.fit(intermediate, T, np.asarray(y), fixed={"a": held})
    assert_allclose(fit.params["k2"], 1.5, 1e-4)


def test_a_range_of_many_decades_is_spread_over_all_of_them():
    found = strategies.multistart(lambda k: jnp.exp(-k * T) - np.exp(-0.3 * T), (1e-6, 1e12))
    assert_allclose(found.best.params, 0.3)
    roots = strategies.multistart(lambda k: jnp.log(k / 2) * jnp.log(k / 900), (1e-3, 1e9)).minima
    assert_allclose(sorted(root.params for root in roots), [2, 900])
