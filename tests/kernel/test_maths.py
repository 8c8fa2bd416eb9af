"""Each function against mpmath, over its whole range, and against NumPy at special values."""

import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_array_equal

from tests.kernel.running import by_kernel

NAMES = (
    "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc"
)
IN_NUMPY = {"erf": scipy.special.erf, "erfc": scipy.special.erfc}
FUNCTIONS = {
    name: (getattr(lax, name), getattr(mpmath, name), IN_NUMPY.get(name) or getattr(np, name))
    for name in NAMES.split()
} | {
    "cbrt": (lax.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), np.cbrt),
    "exp2": (lax.exp2, lambda x: 2**x, np.exp2),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mpmath.sqrt(x), lambda x: 1 / np.sqrt(x)),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mpmath.exp(-x)), scipy.special.expit),
    "lgamma": (
        lax.lgamma,
        lambda x: mpmath.loggamma(x).real,
        lambda x: scipy.special.gammaln(np.where(np.isinf(x), np.inf, x)),
    ),
    "pow": (lax.pow, mpmath.power, np.power),
    "atan2": (lax.atan2, mpmath.atan2, np.arctan2),
}
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5]


def whole_range(dtype, rng, count=300):
    limits, signs = np.finfo(dtype), rng.choice([-1, 1], count)
    top = np.log(float(limits.max))
    samples = [
        signs * np.exp(rng.uniform(np.log(float(limits.tiny)), top, count)),
        signs * np.exp(rng.uniform(-9, 23, count)),
        signs * (1 + rng.choice([-1, 1], count) * np.exp(rng.uniform(-15, 0, count))),
        signs * (top + rng.uniform(-2, 1, count)),
        np.pi / 2 * rng.integers(1, 6000, count),
        rng.uniform(-1, 1, count) * np.resize([1, 5, 30, top, 1.5 * top], count),
        rng.uniform(-1.2, 1.2, count),
    ]
    return np.concatenate(samples).astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_four_units_in_the_last_place(name, dtype):
    function, exact, plain = FUNCTIONS[name]
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    arguments = [whole_range(dtype, rng)]
    specials = [np.array(SPECIAL + [limits.max, -limits.max, limits.tiny], dtype)]
    with np.errstate(all="ignore"):
        if name in ("pow", "atan2"):
            second = rng.permutation(arguments[0])
            if name == "pow":  # exponents that keep the result in range, and whole ones
                second = (
                    rng.uniform(-1, 1, len(second)) * np.log(limits.max) / np.log(abs(arguments[0]))
                )
                second[::3] = second[::3].round()
            arguments.append(second.astype(dtype))
            specials = [grid.ravel() for grid in np.meshgrid(specials[0], specials[0])]
        arguments = [np.concatenate(pair) for pair in zip(arguments, specials, strict=True)]
        rough = plain(*(a.astype(float) for a in arguments)).astype(dtype)
    (found,) = by_kernel(function, *arguments, itemsize=limits.bits // 8)

    is_tiny = np.abs(rough) < 2 * limits.tiny  # subnormal results are flushed
    is_special = ~np.isfinite(rough) | np.any(
        [~np.isfinite(a) | (a == 0) for a in arguments], axis=0
    )
    assert (np.abs(found[is_tiny]) <= 2 * limits.tiny).all()
    np.testing.assert_allclose(found[is_special], rough[is_special], rtol=limits.eps)
    assert_array_equal(*(np.signbit(a[is_special & (rough == 0)]) for a in (found, rough)))
    worst = 0
    with mpmath.workprec(120):
        for k in np.flatnonzero(~is_special & ~is_tiny):
            error = abs(
                mpmath.mpf(float(found[k])) - exact(*(mpmath.mpf(float(a[k])) for a in arguments))
            )
            worst = max(worst, error / float(abs(rough[k]) - np.nextafter(abs(rough[k]), 0)))
            assert np.isfinite(found[k]) and worst <= 4, [a[k] for a in arguments]


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="a later JAX has these operations")
@pytest.mark.parametrize("name", ["sinpi", "cospi"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_angles_in_half_turns(name, dtype):
    function, x = getattr(lax, name), np.random.default_rng(0).normal(0, 9, 300).astype(dtype)
    exact = [float(getattr(mpmath, name)(float(own))) for own in x]
    np.testing.assert_allclose(by_kernel(function, x)[0], exact, 4 * np.finfo(dtype).eps)
    special = np.array([*SPECIAL, 1.5, 1e30], dtype)
    (ours,), theirs = by_kernel(function, special), np.asarray(function(special))
    assert_array_equal(ours, theirs)
    assert_array_equal(np.signbit(ours[ours == 0]), np.signbit(theirs[ours == 0]))
