"""The densities and distributions behind the kinds of noise, beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from lmjax.fitting.noise import densities
from lmjax.fitting.noise.distributions import Poisson, Rice


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-8)])
def test_rices_density_and_its_slope(dtype, tolerance):
    mean = np.logspace(-2, 2.5, 40)
    y = np.abs(mean + np.resize([-1.5, 0.3, 2], 40))
    cost, slope, _ = densities._rice(jnp.asarray(y, dtype), jnp.asarray(mean, dtype))
    up, here, down = (-stats.rice.logpdf(y, mean + h) + np.log(y) for h in (1e-5, 0, -1e-5))
    assert_allclose([cost, slope], [here, (up - down) / 2e-5], tolerance, 3 * tolerance)


@pytest.mark.parametrize("ratio", [0.3, 1.0, 2.5, 8.0])
def test_rices_information_is_the_variance_of_its_slope(ratio):
    def term(y):
        up, down = stats.rice.logpdf(y, ratio + np.array([1e-5, -1e-5]))
        return ((up - down) / 2e-5) ** 2 * stats.rice.pdf(y, ratio)

    one = jnp.ones(1)
    found = densities.rician(one, one > 0, one, ratio * one, for_errors=True).weight ** 2
    assert_allclose(found, integrate.quad(term, 0, ratio + 10)[0], 1e-3)


SCORES = np.array([-3, -1.96, 0, 1.96, 4])[:, None]


def test_the_scores_and_moments_of_a_magnitude():
    signals = np.array([0, 0.5, 2, 8, 40])
    ours, theirs = Rice(jnp.array(3 * signals), jnp.full(5, 3.0)), stats.rice(signals, scale=3)
    quantiles = theirs.ppf(stats.norm.cdf(SCORES))
    assert_allclose(jax.vmap(ours.score)(quantiles), SCORES + 0 * signals, atol=1e-3)
    assert_allclose(jax.vmap(ours.value_at)(SCORES + 0 * signals), quantiles, atol=3e-3)
    assert_allclose([ours.mean[:4], ours.variance[:4]], stats.rice.stats(signals[:4], 0, 3), 1e-6)


def test_a_count_has_the_score_of_its_mid_p_value():
    means = np.array([0.3, 2, 30, 1e6])
    counts = stats.poisson.ppf(stats.norm.cdf(SCORES), means)
    middle = stats.poisson.cdf(counts, means) - stats.poisson.pmf(counts, means) / 2
    found = jax.vmap(Poisson(jnp.array(means), jnp.ones(4)).score)(counts)
    assert_allclose(found, stats.norm.ppf(middle), atol=0.02)
