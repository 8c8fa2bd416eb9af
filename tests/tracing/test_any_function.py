"""What is fitted is the function as written, in the kernel or on the host."""

import math
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.optimize import curve_fit

import lmjax
from tests.field_models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::lmjax.PerformanceWarning")
T = np.linspace(0.1, 4, 20)
Y = np.random.default_rng(0).normal(2 * np.exp(-0.7 * T), 0.02, (3, 20))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def by_points(t, height, rate):
    return np.array([height * math.exp(-rate * own) for own in t])


def check_against_scipy(model, x, y, start):
    best, covariance = curve_fit(model, x, y, start, xtol=1e-12, ftol=1e-12)
    fit, errors = lmjax.fit(model, x, y, start), np.sqrt(np.diag(covariance))
    assert fit.success
    assert_allclose((np.array(list(fit.params.values())) - best) / errors, 0, atol=1e-3)
    assert_allclose(list(fit.stderr.values()), errors, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_ordinary_model_equals_scipys_fit(name):
    model, x, truth, backend = MODELS[name]
    y = np.asarray(model(x, *map(float, truth)))
    y = np.random.default_rng(0).normal(y, 0.01 * y.std())
    check_against_scipy(model, x, y, [1.1 * value for value in truth])
    assert lmjax.last_backend().name == backend


IDIOMS = [
    "view = y[{k}:]; view *= {c}",
    "y[::2][:{k}] += {c} * a",
    "same = y; same += {c} * b * x",
    "add(y, {c} * a / (1 + x))",
    "y = y * gain[0]",
    "y = y + ({c} * a * x if isinstance(y, np.ndarray) else 0)",
    "y = y * ({c} if np.isscalar(a) else 1)",
    "try:\n        y = y * np.exp(-x / 9)\n    except Exception:\n        pass",
    "try:\n        y = y + {c} * float(b)\n    except TypeError:\n        pass",
    "np.multiply(y, {c}, out=y)",
    "y.reshape(2, -1)[1] *= {c}",
    "x *= {c}; y = y + 0.1 * b * x",
    "y = np.where(x > 2, y, {c} * y)",
]


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k > 1)) for k in range(20)]
)
def test_awkward_idioms_at_random(seed):
    draw = random.Random(seed)
    steps = [
        line.format(k=draw.randrange(3, 9), c=draw.uniform(1.1, 1.5))
        for line in draw.sample(IDIOMS, draw.randint(1, 3))
    ]
    lines = ["def model(x, a, b):", "x = x + 0", "y = a / (1 + b * x)", *steps, "return y"]
    scope = {"np": np, "gain": [1.0]}
    exec("def add(y, more):\n    y += more\n" + "\n    ".join(lines), scope)
    for scope["gain"][0] in (1.0, 1.3):
        y = np.random.default_rng(seed).normal(scope["model"](T, 2.0, 0.7), 0.01)
        check_against_scipy(scope["model"], T, y, [1.8, 0.8])


def test_the_host_warns_once_with_the_line_and_the_kernel_refuses():
    with warnings.catch_warnings(record=True, action="always") as said:
        lmjax.fit(by_points, T, Y, [1, 1])
    assert [w.category for w in said] == [lmjax.PerformanceWarning]
    assert "math.exp(-rate * own)" in str(said[0].message) and said[0].filename == __file__
    with pytest.raises(TypeError, match="cannot be traced"):
        lmjax.fit(by_points, T, Y, [1, 1], method=lmjax.Method(backend="kernel"))


TABLE = pd.DataFrame({"well": np.repeat(list("ABC"), 20), "t": np.tile(T, 3), "y": Y.ravel()})[7:-2]
CALLS = {
    "table": {"x": "t", "y": "y", "data": TABLE, "by": "well"},
    "bounds": {"bounds": {"rate": (0, 0.6)}, "sigma": 1 + T, "mask": T < 3.5},
    "loss": {"loss": lmjax.Loss("huber", 0.01), "priors": {"rate": (0.6, 0.01)}},
    "no start": {"p0": None},
    "ties": {"fixed": {"rate": lambda p: math.sqrt(p["height"]) / 2}},
    "constraints": {"constraints": [lmjax.Constraint(lambda p: math.log(p["rate"]), None, -0.4)]},
    "shared": {"shared": "rate"},
    "xla": {"method": lmjax.Method(backend="xla")},
}
TRACEABLE = {
    "ties": {"fixed": {"rate": lambda p: np.sqrt(p["height"]) / 2}},
    "constraints": {"bounds": {"rate": (None, math.exp(-0.4))}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_options_give_on_the_host_what_they_give_in_the_kernel(name):
    plain = {"x": T, "y": Y, "p0": [1, 1]}
    ours = lmjax.fit(by_points, **plain | CALLS[name])
    assert lmjax.last_backend().name == "host" and ours.success.all()
    traced = lmjax.fit(decay, **plain | TRACEABLE.get(name, CALLS[name]))
    assert_allclose(list(ours.params.values()), list(traced.params.values()), 1e-5)
    if name != "constraints":
        assert_allclose(list(ours.stderr.values()), list(traced.stderr.values()), 1e-3)


@pytest.mark.slow
def test_statistics_and_derivatives_on_the_host():
    def answers(model):
        analysis = lmjax.Analysis(model, T, Y[0], [1, 1])
        half = lmjax.stats.derived(analysis.fit, lambda rate, **_: math.log(2) / float(rate))
        rate = jax.jit(jax.grad(lambda y: lmjax.fit(model, T, y, [1, 1]).params["rate"]))
        return jax.tree.leaves([
            analysis.profile_intervals(), analysis.bootstrap(samples=20).stderr, half, rate(Y[0]),
            analysis.diagnose().singular_values, analysis.confidence_band(T[:3]),
        ])  # fmt: skip

    for ours, traced in zip(answers(by_points), answers(decay), strict=True):
        assert_allclose(ours, traced, 1e-3, 1e-6)


def test_solve_takes_any_function():
    roots = lmjax.solve_batch(
        lambda p, a: math.exp(p) - a, 1.0, (np.arange(1.0, 4),), in_axes=(None, 0)
    )
    assert_allclose(roots.params, np.log([1, 2, 3]), atol=1e-7)

    def through_a_view(p):
        gaps = p * np.ones(2)
        gaps[1:][...] -= 2
        return gaps

    assert_allclose(lmjax.solve(through_a_view, 5.0).params, 1, 1e-5)


@pytest.mark.parametrize("y", [Y[0], Y])
def test_an_exception_in_the_model_arrives_as_itself(y):
    def fragile(t, height, rate):
        if rate < 0.9:
            raise KeyError("out of the table")
        return by_points(t, height, rate)

    with pytest.raises(KeyError, match="out of the table"):
        lmjax.fit(fragile, T, y, [1, 1])
    assert lmjax.fit(by_points, T, y, [1, 1]).success.all()


def test_parameters_that_the_data_cannot_tell_apart_have_infinite_errors():
    fit = lmjax.fit(lambda t, a, b, rate: by_points(t, a * b, rate), T, Y[0], [1, 1.5, 1])
    assert fit.undetermined == ("a", "b")


@pytest.mark.slow
def test_the_check_runs_under_jit():
    model, x, truth, _ = MODELS["detectors"]
    fit = jax.jit(lambda x, y: lmjax.fit(model, x, y, [1.0, 2.0]))(x, model(x, *truth))
    assert_allclose(list(fit.params.values()), truth, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_setting_inside_a_named_loop_body_is_read_again(wrap):
    settings = {"step": 0.1}

    def advance(carry, _):
        return (carry[0] * jnp.exp(-carry[1] * settings["step"]), carry[1]), carry[0]

    model = wrap(lambda t, height, rate: jax.lax.scan(advance, (height, rate), t)[1])
    for settings["step"] in (0.1, 0.2):
        fit = lmjax.fit(model, T, 2 * np.exp(-0.14 * np.arange(20)), [1, 1])
        assert_allclose(fit.params["rate"], 0.14 / settings["step"])


@pytest.mark.slow
def test_a_setting_inside_a_vector_field_is_read_again():
    import diffrax

    settings = {"gain": 1.0}

    def field(t, u, rate):
        return -settings["gain"] * rate * u

    def model(t, height, rate):
        term, saved = diffrax.ODETerm(field), diffrax.SaveAt(ts=t)
        solver, adjoint = diffrax.Tsit5(), diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            term, solver, 0, t[-1], 0.1, height, rate, saveat=saved, adjoint=adjoint
        ).ys

    for settings["gain"] in (1.0, 2.0):
        fit = lmjax.fit(model, T, 2 * np.exp(-0.7 * T), [1, 0.5])
        assert lmjax.last_backend().name == "kernel"
        assert_allclose(fit.params["rate"], 0.7 / settings["gain"], 1e-5)


def test_models_in_another_librarys_form_are_refused_with_what_to_write():
    from astropy.modeling.models import Lorentz1D

    with pytest.raises(TypeError, match=r"lambda x, \*beta: model\(beta, x\)"):
        lmjax.fit(lambda beta, x: beta[0] * x, T, T, [1])
    with pytest.raises(TypeError, match=r"model\.evaluate"):
        lmjax.fit(Lorentz1D(), T, T, [1, 1, 1])
    peak = Lorentz1D(1.5, 2.2, 1)
    fit = lmjax.fit(lambda x, *p: peak.evaluate(x, *p), T, Lorentz1D(2, 2, 0.8)(T), peak.parameters)
    assert_allclose(list(fit.params.values()), [2, 2, 0.8])


def test_the_warning_for_curves_of_several_lengths_names_the_true_cause():
    def growth(t, rate):
        return integrate.odeint(lambda u, _: rate * u, [1.0], t)[:, 0]

    t = np.linspace(0, 2, 12)
    with pytest.warns(lmjax.PerformanceWarning, match=r"(?s)line \d+.*odeint.*Use diffrax"):
        fit = lmjax.fit(growth, [t, t[:8]], [np.exp(t), np.exp(t[:8])], [0.8])
    assert_allclose(fit.params["rate"], 1, 1e-5)
