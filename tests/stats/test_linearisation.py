"""What follows from a fit is as right as the fit: when ill conditioned, and after a change."""

import copy
import pickle
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import stats
from tests.curves import T, noisy_decays

X = np.linspace(0, 1, 40).astype(np.float32)
Y = np.random.default_rng(0).normal(np.cos(3 * X), 0.01).astype(np.float32)
DESIGN = np.vander(X.astype(float), 7)


def sextic(x, a, b, c, d, e, f, g):
    return jnp.polyval(jnp.stack([a, b, c, d, e, f, g]), x)


@pytest.fixture(scope="module")
def hard():
    """Its condition number is 13,000, whose square float32 cannot hold."""
    known = {"sigma": 0.01, "absolute_sigma": True, "bounds": (-1e4, 1e4)}
    with jax.enable_x64(False):
        return lmjax.Analysis(sextic, X, Y, [0.0] * 7, **known)


@pytest.fixture
def in_float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
def test_a_band_keeps_the_digits_of_the_fit(hard, in_float32):
    leverages = np.sum(np.linalg.qr(DESIGN)[0] ** 2, axis=1)
    assert_allclose(hard.confidence_band(X).stderr, 0.01 * leverages**0.5, 2e-3)
    with pytest.warns(UserWarning, match="strongly correlated"):
        bare = stats.confidence_band(hard.fit, sextic, X).stderr
    is_given = ~np.isnan(bare)
    assert is_given[0] and not is_given[-1]
    assert_allclose(bare[is_given], 0.01 * leverages[is_given] ** 0.5, 0.01)


@pytest.mark.slow
def test_other_statistics_of_a_hard_fit(hard, in_float32):
    row = 0.5 ** np.arange(6, -1, -1)
    error = 0.01 * np.linalg.norm(row @ np.linalg.pinv(DESIGN))
    table = hard.table(derived={"middle": lambda **p: sextic(0.5, **p)})
    assert_allclose(table.middle_stderr, error, 2e-3)
    slope = np.polyval(np.polyder(np.polyfit(X, Y, 6)), 0.5)
    reading = hard.invert(hard.predict(0.5), within=(0.1, 0.9), sigma=0.0)
    assert_allclose(reading.stderr, error / abs(slope), 5e-3)

    values = np.linalg.svd(DESIGN / np.linalg.norm(DESIGN, axis=0), compute_uv=False)
    diagnosis = hard.diagnose()
    assert_allclose(diagnosis.singular_values, values, 1e-5)
    assert diagnosis.convergence_rate < 1e-4  # the model is linear

    volume = -np.linalg.slogdet(DESIGN.T @ DESIGN / 0.01**2 / (2 * np.pi))[1] / 2
    assert_allclose(hard.log_evidence, hard.log_likelihood + volume - 7 * np.log(2e4), atol=0.01)


@pytest.mark.slow
def test_an_outlier_at_the_end_of_a_hard_fit(in_float32):
    y = Y + np.float32(0.15) * (X == 1)
    flags = lmjax.Analysis(sextic, X, y, [0.0] * 7).outliers()
    assert np.flatnonzero(flags).tolist() == [39]


def traced(t, rate):
    return jnp.exp(-rate * t)


def on_host(t, rate):
    return np.array([np.exp(-float(rate) * float(time)) for time in np.ravel(t)])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [traced, on_host])
def test_an_analysis_keeps_the_closure_that_it_fitted(shape):
    def scaled(height):
        return dose * height

    def width(mean, noise):
        return dose * noise

    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmjax.PerformanceWarning)
        for dose in (1.0, 5.0):
            y = dose * (2 * np.exp(-T) + 0.01 * np.cos(9 * T))
            model = lambda t, height, rate: scaled(height) * shape(t, rate)  # noqa: E731
            found.append(lmjax.Analysis(model, T, y, [1, 1, 0.01], sigma=width))
    small, large = (analysis.prediction_band(np.zeros(1)) for analysis in found)
    assert_allclose(small.value, 2, 0.01)
    assert_allclose(5 * small.stderr, large.stderr, 1e-3)
    assert_allclose(found[0].invert(1.0).value, np.log(2), 0.01)


@pytest.mark.parametrize("shape", [traced, pytest.param(on_host, marks=pytest.mark.slow)])
def test_an_analysis_says_when_its_model_has_changed(shape):
    settings = types.SimpleNamespace(gain=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmjax.PerformanceWarning)
        analysis = lmjax.Analysis(
            lambda t, height, rate: settings.gain * height * shape(t, rate),
            T,
            noisy_decays(2),
            [1, 1],
        )
    before = analysis.predict(T)
    settings.gain = 1.01
    with pytest.raises(ValueError, match="no longer gives the curve that was fitted"):
        analysis.predict(T)
    if shape is on_host:
        with pytest.raises(ValueError, match="no longer gives the curve that was fitted"):
            analysis.outliers()
    settings.gain = 1.0
    assert_allclose(analysis.predict(T), before)


@pytest.mark.slow
def test_every_route_gives_nan_for_a_parameter_that_a_model_lacks():
    models = {"line": lambda t, c, b: c + b * t, "decay": lambda t, c, k: c * jnp.exp(-k * t)}
    y = {key: model(T, 2, 0.7) + 0.01 * np.cos(9 * T) for key, model in models.items()}
    analysis = lmjax.Analysis(models, T, y, {"c": 1, "b": 1, "k": 1})
    many = lmjax.strategies.multistart_fit(models, T, y, dict.fromkeys("cbk", (0, 5)), starts=4)
    apart = lmjax.strategies.separable_fit(models, T, y, {"k": 1.0}, linear=["c", "b"])
    for values in (
        many.best.params["k"],
        many.runs.params["k"][:, 0],
        apart.params["k"],
        analysis.profile_intervals()["k"].upper,
        analysis.bootstrap(samples=20).stderr["k"],
    ):
        assert np.isnan(values).tolist() == [True, False]


@pytest.mark.slow
def test_a_change_beyond_the_data_or_in_one_curve_is_noticed():
    late, floors = {"step": 0.0}, np.zeros(8)

    def model(x, height, rate):
        t, curve = x
        return height * traced(t, rate) + jnp.asarray(floors)[curve] + (t > 5) * late["step"]

    x = np.tile(T, (8, 1)), np.arange(8)[:, None]
    analysis = lmjax.Analysis(model, x, noisy_decays(8), [1, 1], x_per_fit=True)
    for holder, key in ((late, "step"), (floors, 5)):
        holder[key] = 1.0
        with pytest.raises(ValueError, match="no longer gives"):
            analysis.predict((T, np.array([5])))
        holder[key] = 0.0


@pytest.mark.slow
def test_ties_and_the_terms_of_a_sum_are_kept_too():
    found = []
    for gain in (1.0, 5.0):

        def term(t, a, k):
            return gain * a * traced(t, k)  # noqa: B023

        model = lmjax.models.polynomial(0) + term
        tie = {model.names[0]: lambda p: gain * p["a"] / 10}  # noqa: B023
        found.append(
            lmjax.Analysis(model, T, gain * (2 * np.exp(-T) + 0.2), {"a": 1, "k": 2}, fixed=tie)
        )
    assert_allclose(found[0].predict(np.zeros(1)), 2.2, 1e-6)


@pytest.mark.slow
def test_an_analysis_keeps_its_precision_and_can_be_copied(hard):
    assert hard.predict(X).dtype == np.float32
    assert copy.deepcopy(hard).fit is hard.fit
    with pytest.raises(TypeError, match="Store its fit"):
        pickle.dumps(hard)


@pytest.mark.slow
def test_inverting_a_curve_whose_terms_cancel(in_float32):
    x = 1000 + np.arange(21.0)
    y = 0.01 * (x - 995) ** 2 + 0.02 * np.cos(x**2)
    analysis = lmjax.Analysis(lambda x, a, b, c: a + b * x + c * x * x, x, y, [0, 0, 0])
    assert_allclose(analysis.invert(np.array([1.0, 4.0])).value, [1005, 1015], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        lambda t, k: jnp.logaddexp(0, k * t - 3),
        lambda t, k: jax.scipy.stats.gamma.pdf(t, k),
        lambda t, k: jax.scipy.stats.beta.pdf(t / 4, k, 3),
    ],
)
def test_functions_with_their_own_rules_and_a_scalar_argument(shape):
    def model(t, height, k):
        return height * shape(t, k)

    y = model(T, 2, 2.5) + 0.01 * np.cos(9 * T)
    analysis = lmjax.Analysis(model, T, y, [2, 2.4])
    band = analysis.confidence_band(T)
    # The leverages add up to the number of parameters.
    assert_allclose(np.sum(band.stderr**2) / analysis.fit.reduced_chi_square, 2, 1e-6)
    assert not analysis.outliers().any()
