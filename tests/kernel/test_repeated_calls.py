"""A call that is repeated, or that differs only in its length, gives what a first call gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import lmjax
from lmjax.fitting.lowering import templates
from lmjax.kernel.compiled import COMPILE_EVENT

T = np.linspace(0, 4, 20)
RNG = np.random.default_rng(0)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def noisy(t):
    return RNG.normal(2 * np.exp(-0.7 * t), 0.05)


def in_full(model, t, y, p0, **options):
    """As a batch of one, which takes neither way."""
    return jax.tree.map(lambda leaf: leaf[0], lmjax.fit(model, t, y[None], p0, **options))


def check(fit, other):
    assert fit.success and fit.dof == other.dof
    assert_allclose(
        [*fit.params.values(), *fit.stderr.values()],
        [*other.params.values(), *other.stderr.values()],
        1e-6,
    )


def test_new_values_of_every_option_are_used_and_checked(monkeypatch):
    def arguments():
        return {
            "model": lambda t, height, rate: decay(t, height, rate),
            "t": T + RNG.uniform(),
            "y": noisy(T),
            "p0": RNG.uniform(0.5, 1, 2),
            "sigma": RNG.uniform(1, 2, 20),
            "mask": RNG.random(20) < 0.8,
            "bounds": {"rate": (None, RNG.uniform(0.3, 0.6))},
        }

    def fit(model, t, y, p0, **options):
        return lmjax.fit(model, t, y, p0, **options)

    calls = [arguments() for _ in range(5)]
    fits = [fit(**call) for call in calls[:2]]
    with monkeypatch.context() as patch:
        patch.setattr(templates, "template_of", None)
        fits += [fit(**call) for call in calls[2:]]
    for found, call in zip(fits, calls, strict=True):
        check(found, in_full(**call))
    with pytest.raises(ValueError, match="sigma must be positive"):
        fit(**arguments() | {"sigma": -np.ones(20)})
    with pytest.raises(ValueError, match="crossed"):
        fit(**arguments() | {"bounds": {"rate": (None, np.nan)}})


@pytest.mark.slow
def test_a_gap_that_appears_later_is_omitted_and_a_new_closure_is_read():
    for step in range(5):
        y, floor = noisy(T), 0.5 * (step == 4)
        y[3] = np.nan if step == 3 else y[3]

        def model(t, height, rate):
            return decay(t, height, rate) + floor  # noqa: B023

        check(*(call(model, T, y, [1, 1], nan_policy="omit") for call in (lmjax.fit, in_full)))


@pytest.mark.slow
def test_a_model_that_needs_the_values_of_x_sees_new_ones():
    def model(t, slope):
        return slope * np.array([float(own) for own in t])

    for scale in (1, 1, 1, 2):
        assert_allclose(lmjax.fit(model, scale * T, 6 * T, [1]).params["slope"], 6 / scale)


def test_many_lengths_share_a_kernel():
    def model(t, height, rate):
        return height * jnp.exp(-rate * t)

    compiled, times = [], [np.linspace(0, 4, n) for n in (21, 23, 9, 200, 9, 9, 9)]
    listener = lambda name, *_, **__: compiled.append(name)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        curves = [(t, noisy(t)) for t in times]
        fits = [lmjax.fit(model, t, y, [2, 1], sigma=1 + t) for t, y in curves]
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert compiled.count(COMPILE_EVENT) <= 2
    for fit, (t, y) in zip(fits[2:], curves[2:], strict=True):
        best, covariance = curve_fit(model, t, y, [2, 1], 1 + t)
        assert fit.dof == len(t) - 2
        assert_allclose(list(fit.params.values()), best, 1e-5)
        assert_allclose(fit.covariance, covariance, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [lambda t: t - t.mean(), lambda t: t / len(t)])
def test_a_model_that_sees_the_whole_curve_is_not_padded(shape):
    def model(t, slope):
        return slope * shape(t)

    for length in (5, 7, 9):
        assert_allclose(lmjax.fit(model, T[:length], 3 * shape(T[:length]), [1]).params["slope"], 3)
