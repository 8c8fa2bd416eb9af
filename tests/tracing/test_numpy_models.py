import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, special

import lmjax
from lmjax.tracing.numpy_calls import call_traced
from lmjax.tracing.special_functions import SLOPES, lambert_w
from tests.kernel.running import by_kernel

X = np.linspace(0.5, 4, 15)


def in_pieces(x, a, b):
    y = np.zeros_like(x)
    y[x < 2] = a * x[x < 2]
    y[x >= 2] = b
    y *= 2
    return y


MODELS = {
    "special": lambda x, a, b: a * special.erf(x / b) + special.gammaln(a + x),
    "pieces": in_pieces,
    "arrays": lambda x, a, b: np.polyval([a, b, 1], np.asarray(x)) + np.array([a, b]).sum(),
    "functions": lambda x, a, b: np.where(x > 2, np.cumsum(np.exp(-a * x)), np.hypot(x, b)),
}


@pytest.mark.parametrize(
    "name", [n if n == "pieces" else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_a_numpy_model_runs_in_the_kernel(name):
    fit = lmjax.fit(MODELS[name], X, MODELS[name](X, 1.3, 0.7), [1, 1])
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(list(fit.params.values()), [1.3, 0.7], 1e-10)


def branches(x, a):
    return np.exp(x) if a > 1 else a * x


def through_a_view(x, a):
    y = a * np.exp(x)
    y[:5][...] = 0
    return y


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (branches, r"(?s)if a > 1.*np\.where"),
        (lambda x, a: math.exp(a) * x, r"(?s)math\.exp.*plain number"),
        (lambda x, a: special.airy(a * x)[0], "JAX has no airy"),
        (lambda x, a: special.jv(a, x), "one plain number as any order"),
        (lambda x, a: ndimage.gaussian_filter1d(a * x, 2), r"(?s)gaussian_filter1d.*jax.numpy"),
        (through_a_view, "differs from the function itself"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_the_kernel_with_its_line(model, message):
    with pytest.raises(TypeError, match=message):
        lmjax.fit(model, X, X, [2.0], method=lmjax.Method(backend="kernel"))


def call_of(name):
    order = [1.5] * (name in ("jv", "yv", "iv", "kv", "ive", "kve"))
    return lambda x: getattr(special, name)(*order, x).real


@pytest.mark.parametrize("name", [*SLOPES, "lambertw"])
def test_scipys_own_functions_have_their_values_and_slopes(name):
    x, function = np.array([0.02, 0.3, 0.9, 7.0][: 4 - ("ellip" in name)]), call_of(name)
    if name in ("j0", "j1", "ellipe", "ellipk", "lambertw"):
        x = np.r_[x, 0, -0.2]
    both = jax.value_and_grad(lambda own: call_traced(function, own))
    differences = (function(x + 1e-6) - function(x - 1e-6)) / 2e-6
    for value, slope in by_kernel(both, x), jax.jit(jax.vmap(both))(x):
        assert_allclose(value, function(x), 1e-13)
        assert_allclose(slope, differences, 1e-6, 1e-9)


def test_lambert_w_over_its_whole_range():
    x = np.r_[np.geomspace(1e-300, 1e300, 601), -np.geomspace(1e-300, 0.367, 300), -0.3678]
    assert_allclose(by_kernel(lambert_w, x)[0], special.lambertw(x).real, 1e-13)


@pytest.mark.slow
def test_an_airy_pattern_in_float32_with_no_start():
    def airy(x, height, scale):
        return height * (2 * special.j1(scale * x) / (scale * x)) ** 2

    with jax.enable_x64(False):
        fit = lmjax.fit(airy, X * 1e-6, airy(X * 1e-6, 900, 2e6))
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(list(fit.params.values()), [900, 2e6], 1e-4)
