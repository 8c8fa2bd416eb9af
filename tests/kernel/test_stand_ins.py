"""What stands in for a function of SciPy's during a trace equals that function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, signal, sparse, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from lmjax.tracing import numpy_arrays, special_functions
from lmjax.tracing.graph import Graph
from lmjax.tracing.numpy_calls import STAND_INS, call_traced


def traced(function, *arguments):
    """As a solve would run it, with every argument traced; or None if it would go to the host."""
    try:
        closed, output = jax.make_jaxpr(
            lambda *own: jnp.asarray(call_traced(function, *own)), return_shape=True
        )(*arguments)
    except Exception:
        return None
    graph = Graph(closed.jaxpr, output)
    return lambda *own: graph(closed.consts, *own)


def slope_along(function, arguments, direction):
    return jax.jvp(function, tuple(arguments), tuple(direction))[1]


def compare(function, arguments, rng, label, moving=None):
    """Values everywhere, and slopes along a random direction wherever SciPy's two sides agree.

    `moving` has the places of the arguments that the direction changes, if not of all.
    """
    arguments = [np.asarray(argument, float) for argument in arguments]
    ours = traced(function, *arguments)
    if ours is None:
        return False
    direction = [
        rng.uniform(0.5, 1, argument.shape) * (moving is None or place in moving)
        for place, argument in enumerate(arguments)
    ]

    def moved(step):
        return function(*(a + step * d for a, d in zip(arguments, direction, strict=True)))

    def our_slope(*own):
        return slope_along(ours, own, direction)

    with np.errstate(all="ignore"):
        value = moved(0)
        right, left = ((moved(step) - value) / step for step in (1e-6, -1e-6))
        central = (right + left) / 2
        coarser = (moved(1e-5) - moved(-1e-5)) / 2e-5
        disagreement = np.abs(right - left) + np.abs(central - coarser)
        is_smooth = np.isfinite(disagreement) & (disagreement <= 1e-3 * np.abs(central))
    found, slope = map(np.asarray, jax.jvp(ours, tuple(arguments), tuple(direction)))
    is_finite = np.isfinite(value)
    assert_allclose(found[is_finite], value[is_finite], 1e-8, 1e-13, err_msg=label)
    assert not np.isfinite(found[~is_finite]).any(), label
    # A solve takes differences where a slope is 0 × ∞. That must be rare, and a number be right.
    is_lost = is_smooth & np.isnan(slope)
    assert np.mean(is_lost) < 0.25, label
    is_smooth &= ~is_lost
    assert_allclose(slope[is_smooth], central[is_smooth], 1e-4, 1e-7, err_msg=label)
    # The careful stage takes second derivatives, which must exist.
    jax.eval_shape(lambda *own: slope_along(our_slope, own, direction), *arguments)
    return True


COMMON = """beta binom cauchy chi2 expon exponnorm fisk gamma gumbel_r invgauss logistic lognorm
    nbinom norm poisson rayleigh skewnorm t uniform weibull_min""".split()  # noqa: SIM905
DISTRIBUTIONS = [(name, shapes) for name, shapes in distcont + distdiscrete if type(name) is str]
DISTRIBUTIONS += [
    *((name, (shape,)) for name in ("gamma", "weibull_min", "fisk") for shape in (0.6, 1.0)),
    ("beta", (1.0, 1.0)),
    ("chi2", (2.0,)),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "shapes"), DISTRIBUTIONS, ids=[name for name, _ in DISTRIBUTIONS])
def test_a_distribution_equals_scipys_or_goes_to_the_host(name, shapes):
    distribution = getattr(stats, name)
    rng = np.random.default_rng(0)
    if isinstance(distribution, stats.rv_discrete):  # whole numbers have no slopes
        methods, parameters = ["pmf"], shapes
        directions = [[1 + k for k, shape in enumerate(shapes) if np.any(np.mod(shape, 1))]]
    else:  # loc stays, so that a point at zero stays on an end that is there
        methods, parameters = ["pdf", "cdf", "sf"], (*shapes, 0.0, 2.0)
        directions = [[0], [*range(1, len(shapes) + 1), len(parameters)]]

    @functools.cache
    def points():
        frozen = distribution(*parameters)
        inside = frozen.ppf(rng.uniform([0.01, 0.3, 0.9], [0.1, 0.7, 0.99]))
        low, high = np.where(np.isfinite(frozen.support()), frozen.support(), inside[[0, 2]])
        return np.r_[0, low - 1, low, inside, inside[1] + 0.5, high, high + 1]

    for method in [*methods, *(f"log{method}" for method in methods)]:

        def function(x, *rest, method=method):
            return getattr(distribution, method)(x, *rest)

        is_traced = traced(function, np.zeros(9), *map(np.float64, parameters))
        assert is_traced or name not in COMMON or method != methods[0]
        for moving in directions if is_traced else ():
            compare(function, [points(), *parameters], rng, f"{method} by {moving}", moving)


ORDERS = {name: (1.5,) for name in ("jv", "yv", "iv", "kv", "ive", "kve")}
ORDERS |= {"yn": (2,), "kn": (2,), "betainc": (2.0, 3.5), "zeta": (2.5,)}
SPECIAL = {*numpy_arrays._AS_IN_SCIPY, *numpy_arrays._SPECIAL, *special_functions.SLOPES}
SPECIAL = sorted({name.lstrip("_") for name in SPECIAL | {*special_functions.SYNONYMS}})


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECIAL)
def test_a_special_function_equals_scipys(name):
    rng, fixed = np.random.default_rng(0), ORDERS.get(name, ())
    count = getattr(getattr(special, name), "nin", 2) - len(fixed)
    values = np.r_[-2.5, -1, -0.3, 0, rng.uniform(0.1, 0.9), 1, 2, rng.uniform(3, 20)]
    if name in ("beta", "betaln"):  # where poles cancel, the trace is NaN and the host takes over
        values = values[(values != -1) & (values != -2.5)]
    arguments = [grid.ravel() for grid in np.meshgrid(*[values] * count)]

    def function(*own):
        found = getattr(special, name)(*fixed, *own)
        return found[0] + 2 * found[1] if isinstance(found, tuple) else found

    assert compare(function, arguments, rng, name)


KNOTS = np.array([0, 0.7, 1.5, 2.1, 3.4, 4])
VALUES = np.array([1, 2.5, 0.3, -1, 0.4, 2])
MATRIX = sparse.csr_array(np.eye(6)[::-1] + np.eye(6, k=1))


def cubic(y, **options):
    return interpolate.CubicSpline(KNOTS, y, **options)


def bspline(y):
    return interpolate.make_interp_spline(KNOTS, y)


# By stand-in: functions of some x and of the values at the knots.
USES = {
    "CubicSpline.__init__": [
        lambda x, y: cubic(y)(x),
        lambda x, y: cubic(y, bc_type="natural", extrapolate=False)(x, 1),
        lambda x, y: cubic(y).derivative()(x),
        lambda x, y: cubic(y).antiderivative(2).derivative()(x),
        lambda x, y: x * cubic(y).integrate(0.5, 3),
        lambda x, y: x * cubic(y).integrate(0.5, y[1]),
    ],
    "make_interp_spline": [
        lambda x, y: bspline(y)(x),
        lambda x, y: bspline(y).derivative(2)(x),
        lambda x, y: bspline(y).antiderivative()(x),
    ],
    "interp1d.__init__": [
        lambda x, y: interpolate.interp1d(KNOTS, y, fill_value="extrapolate")(x),
        lambda x, y: interpolate.interp1d(KNOTS, y, "cubic", bounds_error=False)(x),
    ],
    "interp1d.__call__": [
        lambda x, y: interpolate.interp1d(KNOTS, VALUES, fill_value=(7, 8), bounds_error=False)(x)
    ],
    "PPoly.__call__": [
        lambda x, y: interpolate.PchipInterpolator(KNOTS, VALUES)(x),
        lambda x, y: interpolate.Akima1DInterpolator(KNOTS, VALUES)(x),
        lambda x, y: cubic(np.r_[VALUES[:-1], 1], bc_type="periodic")(x),
    ],
    "BSpline.__call__": [lambda x, y: bspline(VALUES)(x, 1)],
    "UnivariateSpline.__call__": [
        lambda x, y, ext=ext: interpolate.UnivariateSpline(KNOTS, VALUES, s=0.5, ext=ext)(x)
        for ext in (0, 1, 3)
    ]
    + [lambda x, y: interpolate.UnivariateSpline(KNOTS, VALUES, s=0)(x, ext="const")],
    "splev": [
        lambda x, y: interpolate.splev(x, interpolate.splrep(KNOTS, VALUES), 1, 3),
        lambda x, y: interpolate.splev(x, bspline(y)),
    ],
    **{
        name: [
            lambda x, y, name=name, mode=mode: getattr(signal, name)(x, y, mode)
            for mode in ("full", "same", "valid")
        ]
        for name in ("convolve", "fftconvolve", "oaconvolve")
    },
    "csr_array.__matmul__": [lambda x, y: MATRIX @ y],
    "csr_array.dot": [lambda x, y: MATRIX.dot(y)],
    "csr_array.__rmatmul__": [lambda x, y: y @ MATRIX],
    "poly1d.__init__": [lambda x, y: np.poly1d(y)(x), lambda x, y: np.poly1d(y[:2], True)(x)],
    "vectorize.__call__": [lambda x, y: np.vectorize(lambda a, b: a * b**2)(x, y[0])],
}
LISTS = [
    lambda x, y: np.concatenate([[0], y]),
    lambda x, y: np.concatenate(([0.5, y[0]], y, [1, 2])),
    lambda x, y: np.concatenate([[y[0]], [1, y[2]]]),
    lambda x, y: np.hstack([0, [1, 2], y]),
    lambda x, y: np.vstack([[1, 2, 3], y[:3]]),
    lambda x, y: np.stack([(1, 2), y[:2]], axis=1),
    lambda x, y: np.column_stack([[1, 2], y[:2]]),
    lambda x, y: np.append(y, [0, 1]),
    lambda x, y: np.diff(y, prepend=[0]),
    lambda x, y: np.convolve(y, [1, 2, 1], "same"),
    lambda x, y: np.interp(x, [0, 1, 3], y[:3]),
    lambda x, y: np.dot((1, 2), y[:2]) * x,
    lambda x, y: y[:2] * [1, 2] + (3, 4),
]


def test_every_stand_in_has_a_use_here():
    assert {name for module, name in STAND_INS if module != "scipy.stats"} == set(USES)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*USES, "lists"])
def test_a_stand_in_equals_its_original(name):
    rng = np.random.default_rng(0)
    x = np.r_[-1, 0, KNOTS[2], rng.uniform(0, 4, 4), 4, 5]
    for number, function in enumerate(USES.get(name, LISTS)):
        assert compare(function, [x, VALUES], rng, f"{name} {number}"), number


def step(t, a, b):
    return np.where(t <= 0.3, a, 0) + b * t
