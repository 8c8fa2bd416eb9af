import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lmjax
from lmjax import Method, Status
from tests.curves import T, decay, errors, line, noisy_decays, values

pytestmark = pytest.mark.usefixtures("each_backend")


def fit_decays(y, upper=np.inf):
    bounds = {"rate": (None, np.broadcast_to(upper, y.shape[:-1]))}
    return lmjax.fit(decay, T, y, {"height": 1, "rate": 0.3}, bounds=bounds)


def test_fits_in_a_batch_do_not_affect_each_other():
    y = np.stack([decay(T, 2, 0.7), decay(T, 5, 0.2), T * np.nan, decay(T, 2, 0.7)])
    upper = np.array([np.inf, np.inf, np.inf, 0.5])
    fits = fit_decays(y, upper)
    assert fits.success.tolist() == [True, True, False, True]
    assert (fits.status[2], fits.steps[2]) == (Status.NONFINITE_START, 0)
    assert_allclose(values(fits), [[2, 0.7], [5, 0.2], [1, 0.3], [1.713790, 0.5]], rtol=1e-6)
    assert_allclose(values(fits), [values(fit_decays(*one)) for one in zip(y, upper, strict=True)])
    assert "3 converged (75.00%)" in str(fits) and "1  NONFINITE_START" in str(fits)


def easy_and_hard_curves(count, seed):
    y = noisy_decays(count, seed)
    y[::7] *= 1e-3
    y[::11] = np.nan
    return y


@given(st.integers(1, 700), st.integers(0, 99))
def test_results_do_not_depend_on_order_or_neighbours(count, seed):
    y, order = easy_and_hard_curves(count, seed), np.random.default_rng(seed).permutation(count)
    fits, shuffled = fit_decays(y), fit_decays(y[order])
    jax.tree.map(lambda a, b: assert_array_equal(np.asarray(a)[order], b), fits, shuffled)
    for row in order[:3]:
        alone = fit_decays(y[row])
        assert alone.success == np.asarray(fits.success)[row]
        assert_allclose(values(alone), values(fits)[row], rtol=1e-7)
        assert_allclose(errors(alone), errors(fits)[row], rtol=1e-6)


def test_a_volume_of_many_chunks_keeps_its_axes():
    y = noisy_decays(30_000).reshape(50, 200, 3, 21)
    upper = np.array([0.5, 1.0, np.inf])
    fits = fit_decays(y, upper)
    assert fits.covariance.shape == (50, 200, 3, 2, 2) and fits.success.all()
    assert_allclose(values(fits)[41, 150, 1], values(fit_decays(y[41, 150, 1], 1.0)), rtol=1e-7)
    assert (values(fits)[..., 1] <= upper).all()


def test_ragged_curves_with_their_own_x_sigma_and_start():
    rng = np.random.default_rng(0)
    x, y, sigma = rng.normal(size=(90, 20)), rng.normal(size=(90, 20)), rng.uniform(1, 2, (90, 20))
    mask = np.arange(20) < np.resize([0, 5, 20], 90)[:, None]
    x[~mask] = y[~mask] = np.nan
    fits = lmjax.fit(line, x, y, rng.normal(size=(90, 2)), sigma=sigma, mask=mask, x_per_fit=True)
    assert (fits.status[::3] == Status.INVALID_INPUT).all()
    for row in (1, 2, 88, 89):
        keep = mask[row]
        best, covariance = np.polyfit(
            x[row, keep], y[row, keep], 1, w=1 / sigma[row, keep], cov=True
        )
        assert_allclose(values(fits)[row], best[::-1], atol=1e-7)
        assert_allclose(fits.covariance[row], covariance[::-1, ::-1], rtol=1e-9)


def residual(p, t, y):
    return decay(t, p[0], p[1]) - y


def test_solve_batch_is_vmap_of_solve_eagerly_and_under_jit():
    y, starts = easy_and_hard_curves(150, 0), np.ones((150, 2))
    method = Method(linear_solver="qr", acceleration=True)

    def batch(y):
        return lmjax.solve_batch(residual, starts, (T, y.T), in_axes=(0, None, 1), method=method)

    expected = jax.vmap(lambda p, y: lmjax.solve(residual, p, (T, y), method=method))(starts, y)
    for found in (batch(y), jax.jit(batch)(y)):
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        assert_array_equal(found.success, expected.success)
        assert_allclose(found.params, expected.params, rtol=1e-7)
        assert_allclose(found.cost, expected.cost, rtol=1e-10)


@pytest.mark.slow
def test_float32_with_a_model_that_has_no_tuned_rule():
    def filtered(t, height, rate):
        def relax(level, pulse):
            return (level * jnp.exp(-rate) + pulse,) * 2

        return jax.lax.scan(relax, jnp.zeros_like(rate), height * jnp.sort(jnp.cos(t)))[1]

    t, truth = T.astype("f"), np.random.default_rng(0).uniform(0.5, 2, (40, 2)).astype("f")
    fits = lmjax.fit(filtered, t, jax.vmap(filtered, (None, 0, 0))(t, *truth.T), [1, 1])
    assert fits.success.all() and fits.cost.dtype == np.float32
    assert_allclose(values(fits), truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("in_axes", "message"),
    [(0, r"lengths are \{'params': 2, 'args\[0\]': 21"), (None, "at least one"), (2, "axis 2")],
)
def test_bad_axes(in_axes, message):
    with pytest.raises(ValueError, match=message):
        lmjax.solve_batch(residual, np.ones(2), (T, np.ones((5, 21))), in_axes=in_axes)


@pytest.mark.slow
def test_a_batch_of_large_factorisations_in_xla_ends():
    """With a batch in each call of LAPACK, JAX 0.10 would often hang here."""
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(300, 80)), rng.normal(size=(32, 80))
    found = lmjax.solve_batch(
        lambda p, y: jnp.tanh(matrix @ p / 9) - y,
        np.zeros(80),
        (np.tanh(truth @ matrix.T / 9),),
        in_axes=(None, 0),
        method=lmjax.Method(backend="xla"),
    )
    assert_allclose(found.params, truth, atol=1e-8)
