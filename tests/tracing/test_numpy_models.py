import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, special

import lmjax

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


@pytest.mark.slow
def test_an_airy_pattern_in_float32_with_no_start():
    def airy(x, height, scale):
        return height * (2 * special.j1(scale * x) / (scale * x)) ** 2

    with jax.enable_x64(False):
        fit = lmjax.fit(airy, X * 1e-6, airy(X * 1e-6, 900, 2e6))
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(list(fit.params.values()), [900, 2e6], 1e-4)
