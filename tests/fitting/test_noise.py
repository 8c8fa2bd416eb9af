"""Likelihoods, robust scales and correlated priors, against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmjax
from tests.curves import T, decay, errors, line, values

RNG = np.random.default_rng(0)
LINE = RNG.normal(1 + 2 * T, 0.3)
DESIGN = np.column_stack([T**0, T])


def level(mean, noise):
    return noise


def most_likely(log_density, start):
    """And the errors, from the observed curvature by differences."""

    def cost(p):
        return -np.sum(log_density(*p))

    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 9999}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    steps = 1e-4 * np.diag(best.x)
    hessian = [
        [
            sum(j * k * cost(best.x + j * a + k * b) for j in (1, -1) for k in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    return best.x, best.fun, np.sqrt(np.diag(np.linalg.inv(hessian)))


def test_a_fitted_level_of_noise_has_its_closed_form():
    analysis = lmjax.Analysis(line, T, LINE, [1, 1, 1], sigma=level)
    best, (squares,) = np.linalg.lstsq(DESIGN, LINE)[:2]
    noise = np.sqrt(squares / len(T))
    spreads = noise * np.sqrt([*np.diag(np.linalg.inv(DESIGN.T @ DESIGN)), 0.5 / len(T)])
    fit = pickle.loads(pickle.dumps(analysis.fit))
    assert_allclose([values(fit), errors(fit)], [[*best, noise], spreads], 1e-6)
    expected = stats.norm.logpdf(LINE, DESIGN @ best, noise).sum()
    plain = lmjax.Analysis(line, T, LINE, [1, 1])
    assert_allclose([analysis.log_likelihood, -fit.cost, plain.log_likelihood], expected, 1e-9)


def test_a_rician_batch_has_no_bias_in_float32():
    y = np.hypot(*RNG.normal([[decay(T, 8, 0.8)], [0 * T]], 1, (2, 2000, len(T))))
    with jax.enable_x64(False):
        fits = lmjax.fit(decay, T, y, [5, 1], sigma=1.0, loss="rician")
        assert lmjax.last_backend().name == "kernel"
    rates = np.asarray(fits.params["rate"])[fits.success]
    assert len(rates) > 1990 and abs(np.median(rates) - 0.8) < 0.02


@pytest.mark.slow
def test_censored_points():
    y = np.maximum(RNG.normal(decay(T, 3, 0.9), 0.2), 0.4)

    def censored(y, mean, noise, xp=jax.scipy.stats):
        below, above = xp.norm.logcdf(0.4, mean, noise), xp.norm.logpdf(y, mean, noise)
        return jnp.where(y <= 0.4, below, above)

    loss = lmjax.Likelihood(lambda y, mean, noise: censored(y, mean, noise))
    fit = lmjax.fit(decay, T, y, loss=loss)
    best, cost, spreads = most_likely(
        lambda a, k, noise: np.asarray(censored(y, a * np.exp(-k * T), noise, stats)), [3, 1, 0.2]
    )
    assert_allclose([*values(fit), fit.cost], [*best, cost], 1e-6)
    assert_allclose(errors(fit), spreads, 1e-4)


@pytest.mark.slow
def test_profiles_and_comparisons_use_the_likelihood():
    analysis = lmjax.Analysis(line, T, LINE, [1, 1, 1], sigma=level)
    best, ends = float(analysis.fit.params["noise"]), analysis.profile_intervals()["noise"]
    count, dof = len(T), len(T) - 2
    for end in ends[:2]:
        deviance = len(T) * (2 * np.log(end / best) + (best / end) ** 2 - 1)
        assert_allclose(deviance, count * np.log1p(stats.f.ppf(0.95, 1, dof) / dof), 1e-3)
    through_zero = lmjax.Analysis(line, T, LINE, [0, 1, 1], sigma=level, fixed={"a": 0})
    gain = analysis.log_likelihood - through_zero.log_likelihood
    chance = stats.f.sf(dof * np.expm1(2 * gain / count), 1, dof)
    assert_allclose(lmjax.stats.f_test(through_zero, analysis).p_value, chance)
    drawn = analysis.bootstrap(samples=2000).intervals["b"]
    assert_allclose(np.diff(drawn), np.diff(analysis.intervals()["b"]), 0.1)


def test_bad_noise_is_named_or_fails_its_own_fit():
    with pytest.raises(ValueError, match="'b'"):
        lmjax.fit(line, T, LINE, sigma=lambda mean, b: b)
    with pytest.raises(ValueError, match="Rician loss needs sigma"):
        lmjax.fit(line, T, LINE, [1, 1], loss="rician")
    with pytest.raises(ValueError, match="a real number for each point"):
        lmjax.fit(line, T, LINE, [1, 1], loss=lmjax.Likelihood(lambda y, m: jnp.sum(y - m)))
    starts = {"a": 1, "b": 1, "noise": np.array([1.0, -1, 0])}
    fits = lmjax.fit(line, T, np.tile(LINE, (3, 1)), starts, sigma=level)
    assert fits.success.tolist() == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("transformation", [lambda f: f, jax.jit])
def test_a_scale_from_the_residuals(transformation):
    y = 100 * LINE + np.where(np.arange(len(T)) % 7 == 3, 900, 0)
    loss = lmjax.Loss("huber", scale="mad")
    fit = transformation(lambda y: lmjax.fit(line, T, y, [1, 1], loss=loss))(y)
    scale = 1.345 * np.median(np.abs(y - DESIGN @ values(fit))) / stats.norm.ppf(0.75)
    peer = optimize.least_squares(lambda p: DESIGN @ p - y, [1, 1], loss="huber", f_scale=scale)
    assert_allclose([*values(fit), fit.loss_scale], [*peer.x, scale], 1e-3)


def test_a_default_scale_far_from_the_residuals_warns():
    with pytest.warns(UserWarning, match="default scale of 1"):
        lmjax.fit(line, T, 100 * LINE, [1, 1], loss="huber")


def test_correlated_priors_and_the_evidence_of_a_linear_model():
    means, prior = np.array([0.5, 2.5]), np.array([[1, -0.3], [-0.3, 0.2]])
    noise = 0.09 * 0.5 ** np.abs(T - T[:, None])
    known = {"data_covariance": noise, "absolute_sigma": True}
    analysis = lmjax.Analysis(line, T, LINE, [1, 1], priors={("a", "b"): (means, prior)}, **known)
    marginal = noise + DESIGN @ prior @ DESIGN.T
    gain = prior @ DESIGN.T @ np.linalg.inv(marginal)
    assert_allclose(values(analysis.fit), means + gain @ (LINE - DESIGN @ means), 1e-7)
    assert_allclose(analysis.fit.covariance, prior - gain @ DESIGN @ prior, 1e-7)
    expected = stats.multivariate_normal.logpdf(LINE, DESIGN @ means, marginal)
    assert_allclose(analysis.log_evidence, expected, 1e-9)
    with pytest.raises(ValueError, match=r"\['b'\] have none"):
        _ = lmjax.Analysis(line, T, LINE, [1, 1], priors={"a": (0, 1)}, **known).log_evidence


@pytest.mark.slow
def test_the_evidence_of_a_global_fit_counts_a_shared_prior_once():
    y, priors = np.stack([LINE, LINE[::-1] + 4 * T]), {"a": (1, 9), "b": (2, 0.5)}
    analysis = lmjax.Analysis(
        line, T, y, [1, 1], sigma=0.3, absolute_sigma=True, priors=priors, shared="b"
    )
    design = np.column_stack([np.kron(np.eye(2), T[:, None] ** 0), np.tile(T, 2)])
    marginal = 0.09 * np.eye(y.size) + design @ np.diag([81, 81, 0.25]) @ design.T
    expected = stats.multivariate_normal.logpdf(y.ravel(), design @ [1, 1, 2], marginal)
    assert_allclose(analysis.log_evidence, expected, 1e-8)


def test_priors_count_as_points_where_there_are_too_few():
    priors = {"a": (1, 1), "b": (2, 1)}
    fit = lmjax.fit(line, [1.0], [6.0], [1, 1], sigma=1.0, absolute_sigma=True, priors=priors)
    assert fit.success and fit.dof == 1
    assert_allclose([*values(fit), fit.reduced_chi_square], [2, 3, 3], 1e-7)
