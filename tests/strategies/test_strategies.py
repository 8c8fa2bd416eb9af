import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import brentq

import lmjax
from lmjax import strategies
from lmjax.strategies import Crossing
from tests.curves import T, errors, values

PLAIN = {"method": lmjax.Method(linear_solver="cholesky")}


def test_multistart_finds_the_root_and_the_spurious_minimum():
    def freudenstein_roth(p):
        x, y = p["x"], p["y"]
        return x - 13 + ((5 - y) * y - 2) * y, x - 29 + ((y + 1) * y - 14) * y

    found = strategies.multistart(
        freudenstein_roth, ({"x": 0, "y": -4}, {"x": 20, "y": 6}), **PLAIN
    )
    root, spurious = found.minima
    assert found.best.cost == root.cost < 1e-20
    assert_allclose([root.params["x"], root.params["y"]], [5, 4])
    assert_allclose([2 * spurious.cost, spurious.params["y"]], [48.9842, -0.8968], rtol=1e-4)


def test_multistart_for_each_curve_of_a_batch():
    def wave(t, height, omega):
        return height * jnp.sin(omega * t)

    omegas = np.array([[2.0, 7.5], [11.0, 4.2]])
    y = 2 * np.sin(omegas[..., None] * T)
    found = strategies.multistart_fit(
        wave, T, y, {"height": 1, "omega": (1, 12)}, starts=32, **PLAIN
    )
    assert_allclose(found.best.params["omega"], omegas)
    assert found.is_distinct.shape == (2, 2, 32) and (found.is_distinct.sum(-1) > 1).all()


def two_decays(t, a, fast, b, slow):
    return a * jnp.exp(-fast * t) + b * jnp.exp(-slow * t)


@pytest.mark.slow
def test_variable_projection_gives_the_full_fit_without_linear_starts():
    y = np.random.default_rng(0).normal(two_decays(T, 3e6, 4, -1e6, 0.5), 1e3)
    options = {"sigma": 1 + T, "method": lmjax.Method(linear_solver="qr")}
    found = strategies.separable_fit(
        two_decays, T, y, {"fast": 9, "slow": 1}, ["a", "b"], **options
    )
    expected = lmjax.fit(two_decays, T, y, [3e6, 4, -1e6, 0.5], **options)
    assert found.success and found.steps < 15
    assert_allclose([values(found), errors(found)], [values(expected), errors(expected)], rtol=1e-6)
    with pytest.raises(ValueError, match="not linear in"):
        strategies.separable_fit(two_decays, T, y, {"b": 1, "slow": 1}, ["a", "fast"])


GRID = np.linspace(0, 1, 30)
BLUR = np.exp(-(((GRID[:, None] - GRID[::2]) / 0.15) ** 2))
DIFFERENCE = np.diff(np.eye(15), axis=0)
DATA = np.random.default_rng(0).normal(BLUR @ np.sin(5 * GRID[::2]), 0.05)
PRIOR = {"operator": DIFFERENCE, **PLAIN}


def residual(p, sigma):
    return (BLUR @ p - DATA) / sigma


def tikhonov(beta):
    normal = BLUR.T @ BLUR / 0.05**2 + beta * DIFFERENCE.T @ DIFFERENCE
    return np.linalg.solve(normal, BLUR.T @ DATA / 0.05**2)


@pytest.mark.slow
def test_the_discrepancy_principle_against_the_closed_form():
    beta = brentq(lambda b: np.sum(residual(tikhonov(b), 0.05) ** 2) - 30, 1e-3, 1e6)

    def invert(sigma):
        return strategies.discrepancy(residual, np.zeros(15), (sigma,), **PRIOR)

    for found in (invert(0.05), jax.jit(invert)(0.05)):
        assert found.success
        assert_allclose([found.beta, found.misfit], [beta, 30], rtol=1e-2)
        assert_allclose(found.params, tikhonov(found.beta), atol=1e-7)
    loose = lmjax.Stopping(cost_tol=1e-3)
    found = strategies.discrepancy(residual, np.zeros(15), (0.05,), stopping=loose, **PRIOR)
    assert found.success and abs(found.misfit - 30) < 1
    for sigma, status in ((1e-3, Crossing.STAYS_ABOVE), (50.0, Crossing.STAYS_BELOW)):
        found = invert(sigma)
        assert found.status == status and not found.success and np.isnan(found.beta)
        assert "No β reaches" in found.message


@pytest.mark.slow
def test_a_point_with_no_roughness_does_not_move_the_corner():
    gains = np.logspace(0, -4, 12)
    y = gains + 1e-2 * np.cos(2.0 * np.arange(12))

    def beta_at_the_corner(betas):
        curve = strategies.l_curve(lambda p: gains * p - y, np.zeros(12), betas=betas)
        return curve.points.beta[curve.corner]

    betas = np.logspace(1, -9, 11)
    assert beta_at_the_corner(np.append(betas, 1e300)) == beta_at_the_corner(betas)


@pytest.mark.slow
def test_the_l_curve_trades_misfit_for_roughness():
    betas = np.geomspace(1e-6, 1e5, 23)
    points, corner = strategies.l_curve(residual, np.zeros(15), (0.05,), betas=betas, **PRIOR)
    assert (np.diff(points.misfit) < 0).all() and (np.diff(points.roughness) > 0).all()
    assert_allclose(points.params[5], tikhonov(betas[-6]), atol=1e-7)
    assert np.abs(points.params[corner] - np.sin(5 * GRID[::2])).max() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_matrix])
def test_a_large_operator_that_is_mostly_zeros_is_solved_sparsely(form):
    y, difference = np.sin(np.arange(400.0)), np.diff(np.eye(400), axis=0)
    found = strategies.regularized(lambda p: p - y, 0 * y, beta=9.0, operator=form(difference))
    assert "sparse Jacobian" in lmjax.last_backend().reason
    right = np.linalg.solve(np.eye(400) + 9 * difference.T @ difference, y)
    assert_allclose(found.params, right, atol=1e-8)
