"""Posteriors, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lmjax
from tests.curves import T, decay, line

LINE = np.random.default_rng(0).normal(1 + 2 * T, 0.3)


def test_an_unknown_noise_gives_students_t():
    y = xr.DataArray(np.tile(LINE[:8], (3, 1)), {"well": list("ABC"), "t": T[:8]})
    analysis = lmjax.Analysis(line, "t", y.where(y.well != "C"), [1, 1])
    found = analysis.posterior(4000)
    assert found.converged.tolist() == [True, True, False] and np.isnan(found.mean["b"][2])
    for name, exact in analysis.intervals().items():
        gaps = (np.array(found.intervals[name]) - exact) / analysis.fit.stderr[name]
        assert np.abs(gaps[:, :2]).max() < 0.3
    draws = found.to_xarray()
    assert draws.b.dims == ("chain", "draw", "well") and draws.b.shape == (4, 1000, 3)
    assert abs(np.corrcoef(*found.draws["b"][:2])[0, 1]) < 0.1
    assert_array_equal(analysis.posterior(4000).mean["b"], found.mean["b"])
    assert "2 of 3 posteriors converged" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_skewed_posterior_against_a_grid(is_wide):
    y = np.random.default_rng(1).normal(decay(T, 1.5, 2), 0.5)
    known = {"bounds": (0, [5, 8]), "priors": {"height": (1, 1)}, "absolute_sigma": True}
    with jax.enable_x64(is_wide):
        sample = jax.jit(
            lambda y: lmjax.Analysis(decay, T, y, [1, 1], sigma=0.5, **known).posterior(8000)
        )
        found = sample(y)
    height, rate = np.meshgrid(*((np.arange(400) + 0.5) / 400 * top for top in (5, 8)))
    means = height[..., None] * np.exp(-rate[..., None] * T)
    weights = np.exp(stats.norm.logpdf(y, means, 0.5).sum(-1)) * stats.norm.pdf(height, 1, 1)
    for name, grid in (("height", height), ("rate", rate)):
        mean = np.average(grid, weights=weights)
        spread = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert_allclose([found.mean[name], found.stderr[name]], [mean, spread], atol=0.06 * spread)
    assert found.converged


@pytest.mark.slow
def test_two_modes_get_their_shares():
    def squared(t, root):
        return (root - 3) ** 2 * t

    known = {"sigma": 0.3, "absolute_sigma": True, "priors": {"root": (3.5, 2)}}
    found = lmjax.Analysis(squared, T, 4 * T, bounds=(0, 8), **known).posterior(4000)
    odds = stats.norm.pdf(2, 0.5, 2) / stats.norm.pdf(-2, 0.5, 2)
    assert found.converged
    assert_allclose(np.mean(found.draws["root"] > 3), odds / (1 + odds), atol=0.04)


@pytest.mark.slow
def test_an_improper_posterior_has_not_converged():
    y = np.where(T == 0, 1, 0) + 0.1 * jnp.exp(-3 * T)
    known = {"sigma": 0.2, "absolute_sigma": True, "bounds": (0, np.inf)}
    analysis = lmjax.Analysis(decay, T, y, [1, 5], **known)
    assert analysis.fit.success and not analysis.posterior().converged
    assert analysis.table("posterior").rate_upper.isna().all()


def test_what_a_posterior_refuses():
    analysis = lmjax.Analysis(line, T, LINE, [1, 1], loss="huber")
    with pytest.raises(ValueError, match="no density"):
        analysis.posterior()
    with pytest.raises(ValueError, match="samples must be"):
        analysis.posterior(10)


@pytest.mark.slow
def test_modes_that_the_fit_never_saw():
    def bump(x, centre):
        return jnp.exp(-0.5 * ((x - centre) / 0.4) ** 2)

    x, known = np.linspace(1000, 1030, 121), {"sigma": 0.2, "absolute_sigma": True}
    for count in (3, 6):
        y = sum(bump(x, 1002.5 + 5 * k) for k in range(count))
        found = lmjax.Analysis(bump, x, y, [1002], bounds=(1000, 1030), **known).posterior()
        shares = np.histogram(found.draws["centre"], 1000 + 5 * np.arange(count + 1))[0] / 1000
        assert found.converged or count > 4  # there are four chains
        assert not found.converged or np.allclose(shares, 1 / count, atol=0.07)


@pytest.mark.slow
def test_a_ridge_gets_its_share():
    """A decay that is over before the first point may have any height."""
    t, known = np.linspace(1, 16, 16), {"sigma": 1.0, "absolute_sigma": True}
    y = np.random.default_rng(0).normal(decay(t, 3, 1 / 6), 1, (60, 16))
    call = lambda t, height, life: decay(t, height, 1 / life), t, y, [3, 5]
    found = lmjax.Analysis(*call, bounds=([0, 0.1], [100, 50]), **known).posterior()
    heights, lives = np.linspace(0, 100, 801), np.geomspace(0.1, 50, 200)
    shapes = np.exp(-t / lives[:, None])
    logs = (
        heights[:, None, None] * (y @ shapes.T)
        - heights[:, None, None] ** 2 * np.sum(shapes**2, 1) / 2
    )
    masses = np.exp(logs - logs.max((0, 2), keepdims=True)).sum(0) * np.gradient(lives)
    below = np.sum(masses * (lives < np.asarray(found.intervals["life"].lower)[:, None]), 1)
    assert found.converged.sum() > 40 and np.max((below / masses.sum(1))[found.converged]) < 0.1


@pytest.mark.slow
def test_a_bound_or_a_prior_parts_what_the_curve_does_not():
    def wave(t, phase):
        return jnp.sin(5 * t + phase)

    y, known = np.sin(5 * T + 3.05), {"sigma": 0.5, "absolute_sigma": True}
    found = lmjax.Analysis(wave, T, y, bounds=(-np.pi, np.pi), **known).posterior(4000)
    phases = np.linspace(-np.pi, np.pi, 2001)
    weights = np.exp(stats.norm.logpdf(y, np.sin(5 * T + phases[:, None]), 0.5).sum(1))
    share = np.average(phases < 0, weights=weights)
    assert found.converged and abs(np.mean(found.draws["phase"] < 0) - share) < 0.04

    call = lambda t, root: root**2 * t, T, T, [1]
    found = lmjax.Analysis(*call, priors={"root": (0.3, 1)}, **known).posterior(4000)
    assert_allclose(np.mean(found.draws["root"] < 0), 1 / (1 + np.exp(0.6)), atol=0.04)
