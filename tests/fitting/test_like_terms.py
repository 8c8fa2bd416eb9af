"""With no start, like terms come in ascending order, however the model spells them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax

T = np.linspace(0, 10, 60)
slow = pytest.mark.slow


def decays(t, a1, k1, a2, k2):
    return a1 * np.exp(-k1 * t) + np.exp(-t * k2) * a2


def shares(t, k1, k2, share):
    return share * np.exp(-k1 * t) + (1 - share) * np.exp(-k2 * t)


def scaled_shares(t, height, share, k1, k2):
    return height * shares(t, k1, k2, share)


def stretched(t, a1, power1, time1, a2, power2, time2):
    return a1 / (1 + (t / time1) ** power1) + a2 / (1 + (t / time2) ** power2)


def peaks(t, h1, w1, c1, h2, w2, c2, floor):
    return floor + h1 * np.exp(-(((t - c1) / w1) ** 2)) + h2 * np.exp(-(((t - c2) / w2) ** 2))


def stacked(t, a1, k1, a2, k2):
    return jnp.array([a1, a2]) @ jnp.exp(-jnp.array([k1, k2])[:, None] * t[None, :])


def noisy(model, truth, count=20):
    return np.random.default_rng(0).normal(model(T, *truth), 0.002, (count, len(T)))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (decays, [0.6, 0.3, 2.5, 2.2]),
        pytest.param(shares, [0.3, 2.2, 0.4], marks=slow),
        pytest.param(scaled_shares, [2, 0.4, 0.3, 2.2], marks=slow),
        pytest.param(peaks, [1, 1.2, 3, 2, 0.5, 7, 0.2], marks=slow),
        pytest.param(stacked, [0.6, 0.3, 2.5, 2.2], marks=slow),
    ],
)
def test_every_fit_of_a_batch_has_one_order(model, truth):
    fit = lmjax.fit(model, T, noisy(model, truth))
    assert_allclose(np.stack(list(fit.params.values()), 1), np.tile(truth, (20, 1)), rtol=0.05)


@slow
def test_an_exponent_does_not_decide_the_order():
    doses = np.geomspace(1e-3, 1e4, 60)
    y = np.random.default_rng(0).normal(stretched(doses, 1, 1.2, 0.1, 2, 0.9, 100), 0.003, (20, 60))
    fit = lmjax.fit(stretched, doses, y)
    assert_allclose(fit.params["time1"], 0.1, rtol=0.05)
    assert_allclose(fit.params["time2"], 100, rtol=0.05)


@slow
def test_a_bound_overrules_the_order():
    fit = lmjax.fit(decays, T, noisy(decays, [2.5, 2.2, 0.6, 0.3]), bounds={"k1": (1, None)})
    assert_allclose(fit.params["k1"], 2.2, rtol=0.05)


@slow
def test_shared_terms_have_that_order_and_the_search_reports_itself():
    y = noisy(decays, [2.5, 2.2, 0.6, 0.3], 5)
    fit = lmjax.fit(decays, T, y, shared=["k1", "k2"])
    assert_allclose([fit.params["k1"][0], fit.params["k2"][0]], [0.3, 2.2], rtol=0.01)
    assert not fit.ambiguous.any() and fit.steps.max() > 100


@slow
def test_terms_that_are_shared_differently_keep_their_places():
    y = decays(T, 2, 2.2, 1, np.linspace(0.1, 0.4, 5)[:, None])
    assert_allclose(lmjax.fit(decays, T, y, shared="k1").params["k1"], 2.2, rtol=1e-6)


@slow
def test_two_minima_of_a_shared_parameter_are_ambiguous():
    def turning(t, height, place):
        return height * np.exp(-((place - 1) * (place - 4)) * t / 10)

    y = np.random.default_rng(0).normal(turning(T, np.arange(1, 9)[:, None], 5), 0.01)
    fit = lmjax.fit(turning, T, y, {"height": 1, "place": 5.2}, shared="place", search=True)
    other = lmjax.fit(turning, T, y, {"height": 1, "place": 0.2}, shared="place", search=True)
    assert fit.ambiguous.all() or other.ambiguous.all()


@slow
@pytest.mark.parametrize("has_second", [np.arange(6) % 2, np.arange(6) == 2], ids=["half", "one"])
def test_a_global_search_finds_a_term_that_few_curves_have(has_second):
    first = 1 - has_second[:, None] if has_second.sum() > 1 else 1
    means = peaks(T, first, 1, 3, has_second[:, None], 0.5, 7, 0)
    for seed in range(5):
        y = np.random.default_rng(seed).normal(means, 0.01)
        fit = lmjax.fit(peaks, T, y, shared=["c1", "c2", "w1", "w2"])
        assert_allclose([fit.params["c1"][0], fit.params["c2"][0]], [3, 7], atol=0.02)
        assert len(np.unique(fit.steps)) == 1
