import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from testbeds import unstarted

X = np.linspace(0, 10, 60)
NOISE = 0.02 * np.random.default_rng(0).normal(size=(40, 60))


def wave(x, height, rate, phase):
    return height * jnp.sin(rate * x + phase)


def peak(x, height, centre, width):
    return height * jnp.exp(-(((x - centre) / width) ** 2))


def values(fit):
    return np.array(list(fit.params.values()))


@pytest.mark.parametrize(
    "name",
    ["dose", *(pytest.param(n, marks=pytest.mark.slow) for n in list(unstarted.HELD_OUT)[::4])],
)
def test_a_model_in_si_units_needs_no_start(name):
    model, x, y, cost = unstarted.problem(name)
    fit = lmjax.fit(model, x, y)
    assert fit.success and fit.cost <= cost


@pytest.mark.slow
def test_the_search_leaves_a_local_minimum_for_the_frequency_below_its_aliases():
    y = wave(X, 2, 7.3, 0.4) + NOISE[0]
    assert lmjax.fit(wave, X, y, [1, 1, 0]).cost > 10
    fit = lmjax.fit(wave, X, y, [1, 1, 0], search=True)
    assert_allclose(values(fit), [2, 7.3, 0.4], atol=0.02)
    assert not fit.ambiguous


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("angle", "phase"),
    [
        (lambda turns, phase: 2 * np.pi * turns + phase, 1),
        (lambda turns, phase: 2 * np.pi * turns - np.deg2rad(phase), 140),
        (lambda turns, phase: 2 * np.pi * (phase + turns), -0.3),
    ],
    ids=["radians", "degrees", "turns"],
)
def test_a_wave_has_a_positive_height_and_the_nearest_phase_in_float32(angle, phase):
    def ringing(t, height, frequency, lifetime, phase):
        return height * np.exp(-t / lifetime) * np.cos(angle(frequency * t, phase))

    t, truth = 2e-7 * X, np.array([0.02, 4.7e6, 8e-7, phase])
    with jax.enable_x64(False):
        fits = lmjax.fit(ringing, t, ringing(t, *truth) + 0.005 * NOISE)
    assert_allclose(values(fits).T / truth, 1, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "exponent",
    [lambda t, decay, rate: -decay * t + 1j * rate * t, lambda t, d, r: (-d + 1j * r) * t],
    ids=["terms", "factored"],
)
def test_a_complex_wave_is_seen_behind_its_decay(exponent):
    def echo(t, height, decay, rate):
        return height * np.exp(exponent(t, decay, rate))

    fits = lmjax.fit(echo, X, echo(X, 3, 0.2, -11) + NOISE)
    assert_allclose(values(fits).T - [3, 0.2, -11], 0, atol=0.03)


@pytest.mark.slow
def test_each_of_two_waves_is_mirrored_alone_and_a_phase_keeps_its_bounds():
    def beats(x, a, rate_a, phase_a, b, rate_b, phase_b):
        return wave(x, a, rate_a, phase_a) + wave(x, b, rate_b, phase_b)

    y = beats(X, 2, 3.1, 5, 1, 7.3, 0.4) + NOISE
    fits = lmjax.fit(beats, X, y, bounds=dict.fromkeys(["phase_a", "phase_b"], (0, 2 * np.pi)))
    found = np.sort(values(fits).T.reshape(-1, 2, 3), axis=1)
    assert_allclose(found - [[1, 3.1, 0.4], [2, 7.3, 5]], 0, atol=0.05)


@pytest.mark.slow
def test_each_fit_of_a_batch_is_sought_under_bounds_masks_and_jit():
    centres = np.linspace(1, 9, 40)
    y = np.array(peak(X, 3, centres[:, None], 0.4) + NOISE)
    y[:, 7] = 50

    def centre(y):
        fit = lmjax.fit(peak, X, y, mask=np.arange(60) != 7, bounds={"height": (0, 10)})
        return fit.params["centre"], fit.params["width"]

    found = centre(y)
    assert_allclose(found, [centres, 0.4 + 0 * centres], atol=0.02)
    assert_allclose(jax.jit(centre)(y), found, 1e-6)


@pytest.mark.slow
def test_derivatives_pass_the_search_by():
    y = peak(X, 3, 6, 0.4) + NOISE[0]
    sought, given = (
        jax.grad(lambda y, p0=p0: lmjax.fit(peak, X, y, p0).params["centre"])(y)
        for p0 in (None, [3, 6, 0.4])
    )
    assert_allclose(sought, given, atol=1e-7)


@pytest.mark.slow
def test_a_rival_minimum_and_a_hopeless_search_are_reported():
    twins = lmjax.fit(peak, X, peak(X, 3, 2.5, 0.4) + peak(X, 3, 7.5, 0.4))
    assert twins.success and twins.ambiguous and "Another minimum" in twins.message
    hopeless = lmjax.fit(peak, X, X * np.nan)
    assert not hopeless.success and "a start or bounds" in hopeless.message


def test_a_model_of_any_number_of_parameters_needs_starts():
    with pytest.raises(ValueError, match=r"takes \*p, so only p0 can tell"):
        lmjax.fit(lambda x, *p: p[0] * x, X, X)


def test_a_start_of_none_is_left_out():
    fit = lmjax.fit(lambda x, a, b: a + b * x, X, 2 + 3 * X, [1, None])
    assert fit.ambiguous is not None
    assert_allclose(values(fit), [2, 3])


def test_defaults_and_an_earlier_fit_are_starts():
    def started(x, height=2.0, centre=6.2, width=0.5):
        return peak(x, height, centre, width)

    y = peak(X, 3, 6, 0.4) + NOISE[0]
    fit = lmjax.fit(started, X, y)
    assert fit.ambiguous is None and fit.steps > 2
    assert lmjax.fit(started, X, y, fit).steps <= 1
    assert "search=True" in lmjax.fit(started, X, y, [1, 600, 0.1]).message
