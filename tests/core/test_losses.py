import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmjax
from lmjax import Loss, Method, Status
from lmjax.core.losses import ROBUST, robust
from tests.curves import T, errors, line, status, values

Y = np.array([-0.3, -0.1, 0.1, 0.3, 20])
PLAIN = Method(linear_solver="qr")


@pytest.mark.parametrize(("scale", "start", "mean"), [(1, 3, 0.25), (1, 0.1, 0.25), (100, 3, 4)])
def test_huber_by_point(scale, start, mean):
    solution = lmjax.solve(lambda m: m - Y, start, loss=Loss("huber", scale))
    assert solution.success
    assert_allclose(solution.params, mean, rtol=1e-7)
    assert_allclose(solution.cost, 19.475 if scale == 1 else 160.1)


def test_huber_by_block_and_its_derivative_in_the_scale():
    def centre(scale):
        loss, points = Loss("huber", scale, block=2), np.stack([Y, Y], axis=1)
        return lmjax.solve(lambda m: m - points, np.full(2, 3.0), loss=loss, method=PLAIN).params

    assert_allclose(jax.jvp(centre, (1.0,), (1.0,)), 0.1767767, rtol=1e-6)


@pytest.mark.parametrize("name", ROBUST)
def test_costs_and_slopes_match_their_definitions(name):
    r, scale = np.array([0, 0.3, -1.9, 2.1, -30]), 2.0
    weighted = jax.jit(lambda r: robust(ROBUST[name], scale, 1, r))(r)
    if name == "tukey":
        cost = np.sum(scale**2 / 6 * (1 - np.maximum(1 - (r / scale) ** 2, 0) ** 3))
    else:
        cost = least_squares(lambda x: r + 0 * x, 0.0, loss=name, f_scale=scale).cost
    assert_allclose(weighted.cost, cost)
    slope = jax.jit(jax.grad(lambda r: robust(ROBUST[name], scale, 1, r).cost))(r)
    assert_allclose(weighted.residual * weighted.weight, slope, atol=1e-15)


def test_the_callers_own_loss_and_robust_errors_that_match_the_scatter():
    y = 1 + 2 * T + 0.1 * np.random.default_rng(0).standard_t(2, (4000, 21))
    loss = Loss(lambda z: 2 * (jnp.sqrt(1 + z) - 1), 0.15)
    fits = lmjax.fit(line, T, y, [0, 1], loss=loss, method=PLAIN)
    peer = least_squares(
        lambda p: line(T, *p) - y[0], [0, 1], loss="soft_l1", f_scale=0.15, ftol=1e-15, xtol=1e-15
    )
    assert fits.success.all()
    assert_allclose(values(fits)[0], peer.x, rtol=1e-6)
    assert_allclose(np.sqrt(np.mean(errors(fits) ** 2, axis=0)), values(fits).std(axis=0), rtol=0.1)


def spot(x, height, cx, cy, width, floor):
    return height * jnp.exp(-((x[0] - cx) ** 2 + (x[1] - cy) ** 2) / (2 * width**2)) + floor


def test_poisson_spots_reach_the_cramer_rao_bound():
    x, truth = np.mgrid[:7, :7].astype(float), np.array([100, 3.2, 2.9, 1.1, 2.0])
    mean = np.asarray(spot(x, *truth))
    slopes = np.asarray(jax.jacfwd(lambda p: spot(x, *p))(truth)).reshape(49, 5)
    bound = np.sqrt(np.diag(np.linalg.inv(slopes.T @ (slopes / mean.reshape(49, 1)))))
    counts = np.random.default_rng(0).poisson(mean, (10_000, 7, 7))
    fits = lmjax.fit(spot, x, counts, [80, 3, 3, 1.3, 3], loss="poisson")
    assert fits.success.all() and (counts == 0).any()
    assert_allclose(values(fits).std(axis=0), bound, rtol=0.05)
    assert_allclose(np.median(errors(fits), axis=0), bound, rtol=0.05)


def test_poisson_has_the_closed_form_and_refuses_negative_counts():
    def run(counts):
        mask = np.array([1, 1, 1, 0], bool)
        return lmjax.fit(lambda x, rate: rate * x, T[1:5], counts, [1], loss="poisson", mask=mask)

    fit = jax.jit(run)(np.array([0.0, 3, 9, -1]))
    assert_allclose([fit.params["rate"], fit.stderr["rate"]], [10, 12**0.5 / 1.2], rtol=1e-7)
    assert status(jax.jit(run)(np.array([0.0, -3, 9, 1]))) == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="negative values"):
        run(np.array([np.nan, -3, 9, 1]))
    with pytest.raises(ValueError, match="lmjax.fit"):
        lmjax.solve(lambda p: p, 1.0, loss="poisson")
    with pytest.raises(ValueError, match="Did you mean 'huber'"):
        lmjax.solve(lambda p: p, 1.0, loss="hubber")


@pytest.mark.parametrize("loss", ["cauchy", jnp.log1p])
def test_a_hard_robust_fit_in_float32(loss):
    years = np.arange(1990, 2021, dtype=np.float32)
    y = 0.25 * (years - 2000) ** 2 + 100 * (years == 2005)
    with jax.enable_x64(False):
        fit = lmjax.fit(lambda x, a, b, c: a * x**2 + b * x + c, years, y, [1, 1, 1], loss=loss)
    assert fit.success
    assert_allclose(fit.params["a"], 0.25, rtol=1e-3)
