"""The special functions that JAX lacks, in the kernel, beside SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from lmjax.tracing.numpy_calls import call_traced
from lmjax.tracing.special_functions import SLOPES, lambert_w
from tests.kernel.running import by_kernel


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
