"""Data reach the model as the caller gave them, and a call leaves nothing behind."""

import gc
import tracemalloc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmjax

T = np.linspace(0, 4, 20)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def centred(t, height, rate):
    return decay(t - t.mean(), height, rate)


def two_wells():
    y = np.r_[2 * np.exp(-0.3 * T), 2 * np.exp(-0.9 * T)]
    return pd.DataFrame({"well": np.repeat(["A", "B"], 20), "t": np.tile(T, 2), "y": y})


def test_tables_in_every_guise_give_the_same_fit():
    table = two_wells()
    shuffled = table.sample(frac=1, random_state=0)
    for model, x, y, data in [
        (decay, "t", shuffled.y, table),
        (decay, "t", "y", table.to_xarray()),
        (lambda x, a, rate: decay(x["t"], a, rate), shuffled[["t"]], "y", table),
        (lambda x, a, rate: decay(x["t"], a, rate), ["t"], "y", table),
    ]:
        assert_allclose(
            lmjax.fit(model, x, y, [1, 1], data=data, by="well").params["rate"], [0.3, 0.9]
        )


@pytest.mark.slow
def test_sort_x_settles_the_order_of_a_sweep():
    def charge(t, gain):
        return gain * jnp.cumsum(t)

    sweep = np.r_[T[:10], T[:10][::-1]]
    table = pd.DataFrame({"g": 0, "t": sweep, "y": 2 * np.cumsum(sweep)})

    def fit(table, **options):
        return lmjax.fit(charge, "t", "y", [1], data=table, by="g", **options)

    rising = pd.DataFrame({"g": 0, "t": T, "y": 2 * np.cumsum(T)})
    with pytest.warns(UserWarning, match="sort_x"):
        assert_allclose(fit(rising[::-1]).params["gain"], 2)
    with warnings.catch_warnings(action="error"):
        for found in (fit(table, sort_x=False), fit(rising[::-1], sort_x=True), fit(rising)):
            assert_allclose(found.params["gain"], 2)
    with pytest.raises(ValueError, match="sort_x cannot be combined with arrays"):
        lmjax.fit(charge, T, T, [1], sort_x=True)


@pytest.mark.slow
def test_a_missing_x_never_reaches_its_neighbours():
    x, y = np.tile(T, (2, 2, 1)), np.zeros((2, 2, 20))
    x[0, 1, 5] = x[1, 0, :3] = np.nan
    rates = np.array([[0.3, 0.5], [0.7, 0.9]])
    for place in np.ndindex(2, 2):
        kept = ~np.isnan(x[place])
        y[place][kept] = centred(x[place][kept], 2, rates[place])

    def fit(x):
        return lmjax.fit(centred, x, y, [1, rates + 0.1], x_per_fit=True, nan_policy="omit")

    assert_allclose(fit(x).params["height"], np.full((2, 2), 2))
    assert_allclose(fit(x).params["rate"], rates)
    assert (jax.jit(fit)(x).status == lmjax.Status.INVALID_INPUT).tolist() == [[0, 1], [1, 0]]
    assert_allclose(
        lmjax.fit(centred, x[0, 1], y[0, 1], [1, 1], nan_policy="omit").params["height"], 2
    )
    with pytest.raises(ValueError, match="cannot be combined with a missing x"):
        lmjax.fit(centred, x[0, 1], y[0, 1], [1, 1], nan_policy="omit", data_covariance=np.eye(20))


def test_a_spread_in_decibels_is_a_difference():
    import pint

    quantity, y = pint.UnitRegistry().Quantity, 20 + 2 * T
    sigma = quantity(np.full(20, 0.1), "dB")
    fit = lmjax.fit(
        lambda t, a, b: a * t + b, T, quantity(y, "dBm"), [1, 1], sigma=sigma, absolute_sigma=True
    )
    assert_allclose(fit.stderr["a"], 0.1 / np.sqrt(20 * T.var()))


@pytest.mark.slow
def test_a_covariance_with_a_mask_for_each_fit_is_factored_as_it_is_needed():
    t, rng = np.linspace(0, 4, 100), np.random.default_rng(0)
    covariance = 1e-4 * 0.5 ** np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    y, mask = rng.normal(2 * np.exp(-0.7 * t), 0.01, (2000, 100)), rng.random((2000, 100)) < 0.9
    lmjax.fit(decay, t, y[:2], [1, 1], mask=mask[:2], data_covariance=covariance)
    tracemalloc.start()
    fits = lmjax.fit(decay, t, y, [1, 1], mask=mask, data_covariance=covariance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 100 * 100 * 8 / 4
    kept = mask[-1]
    alone = lmjax.fit(
        decay, t[kept], y[-1, kept], [1, 1], data_covariance=covariance[kept][:, kept]
    )
    assert_allclose(fits.stderr["rate"][-1], alone.stderr["rate"], 1e-6)


def test_a_model_is_not_kept_alive():
    class Scan:
        def __init__(self):
            self.background = jnp.zeros(20)

        def model(self, t, height, rate):
            return decay(t, height, rate) + self.background

    scan = Scan()
    for _ in range(3):
        assert lmjax.fit(scan.model, T, 2 * np.exp(-0.7 * T), [1, 1]).success
    held, scan = weakref.ref(scan), None
    gc.collect()
    assert held() is None


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"p0": [1, 1], "shared": "rate"}])
def test_the_search_and_global_fits_keep_to_xla_if_asked(options):
    def text(backend):
        method = lmjax.Method(backend=backend)
        fit = jax.jit(lambda y: lmjax.fit(decay, T, y, method=method, **options).cost)
        return fit.lower(np.ones((3, 20))).as_text()

    assert "lmjax_kernel" not in text("xla") and "lmjax_kernel" in text("auto")


@pytest.mark.slow
def test_the_search_shows_its_progress(capsys):
    lmjax.fit(
        decay, T, np.tile(2 * np.exp(-0.7 * T), (3, 1)), batching=lmjax.Batching(progress=True)
    )
    assert capsys.readouterr().err.count("\n") == 2  # a bar for the search, and one for the fits
