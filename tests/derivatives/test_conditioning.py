"""Gradients by the data against mpmath, from easy fits to the hardest that succeed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from testbeds import nist
from tests.derivatives import exact

POINTS = 32


def cubic(x, a, b, c, d, exp=jnp.exp):
    return ((a * x + b) * x + c) * x + d


def growth(x, height, rate, floor, exp=jnp.exp):
    return height * exp(rate * x) + floor


def two_decays(x, first, fast, second, slow, exp=jnp.exp):
    return first * exp(-fast * x) + second * exp(-slow * x)


def far_from_zero(hardness):
    """The cubic's condition number grows as the cube of the offset."""
    offset = hardness ** (1 / 3) - 1
    curve = np.polynomial.Polynomial([1, -0.5, 0.7, 0.4])(np.polynomial.Polynomial([-offset, 1]))
    return offset + np.linspace(-1, 1, POINTS), curve.coef[::-1]


def nearly_straight(hardness):
    return np.linspace(-1, 1, POINTS) * 3 / hardness**0.5, np.array([2.0, 1.0, 0.5])


def nearly_equal(hardness):
    return np.linspace(0, 5, POINTS), np.array([1.0, 1 + 8 / hardness ** (1 / 3), 1.5, 1.0])


FAMILIES = {cubic: far_from_zero, growth: nearly_straight, two_decays: nearly_equal}


def problems(model, dtype, count, seed=0):
    """Condition numbers up to 1 / ε. Half have no noise, and half as much as leaves a minimum."""
    rng = np.random.default_rng(seed)
    for hardness in np.geomspace(1, 1 / np.finfo(dtype).eps, count):
        x, truth = FAMILIES[model](hardness)
        noise = rng.choice([np.finfo(dtype).eps, 0.3 if model is cubic else 0.03 / hardness])
        yield x, rng.normal(model(x, *truth, exp=np.exp), noise), truth


def errors_of(model, dtype, count, backend="auto", seed=0):
    """For each success of full rank: the error of its gradients, and its condition number."""
    x, y, starts = (
        np.array(a, dtype) for a in zip(*problems(model, dtype, count, seed), strict=True)
    )

    def values(y):
        fit = lmjax.fit(
            lambda x, *p: model(x, *p),
            x,
            y,
            starts,
            x_per_fit=True,
            method=lmjax.Method(backend=backend),
        )
        table = jnp.stack(list(fit.params.values()), -1)
        return table.sum(0), (table, fit.success & (fit.rank == table.shape[1]))

    with jax.enable_x64(dtype == np.float64):
        slopes, (found, success) = jax.device_get(jax.jacrev(values, has_aux=True)(jnp.asarray(y)))
    for k in np.flatnonzero(success):
        right = exact.derivative(lambda *a: model(*a, exp=exact.exp), x[k], y[k], found[k])
        if right:
            yield exact.error(slopes[:, k], right.slopes), right.condition


def test_a_hard_float32_fit_has_right_gradients():
    errors, conditions = np.transpose(list(errors_of(two_decays, np.float32, 4)))
    assert conditions.max() > 1e5
    assert errors.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "models"), [("auto", FAMILIES), ("xla", [growth])])
def test_gradients_are_right_or_rarely_nan(backend, models):
    found = {
        dtype: np.vstack([list(errors_of(model, dtype, 30, backend)) for model in models]).T
        for dtype in (np.float32, np.float64)
    }
    assert found[np.float32][1].max() > 5e6
    assert found[np.float64][1].max() > 5e13
    errors, conditions = np.hstack(list(found.values()))
    assert len(errors) > 50 * len(models)
    assert np.nanmax(errors) < 0.01
    # Fits succeed up to 2e14, but in the last decade the rounding of J alone nears 1%.
    is_within_reach = conditions < 1e13
    assert np.mean(np.isnan(errors[is_within_reach])) <= 0.02
    assert not np.isnan(errors[conditions < 1e11]).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_gradients_have_four_digits(name, shared_data, monkeypatch):
    model, problem = nist.MODELS[name], nist.read(shared_data / "nist" / f"{name}.dat")

    def values(y):
        return jnp.stack(list(lmjax.fit(model, problem.x, y, problem.starts[1]).params.values()))

    found = jax.jacrev(values)(problem.y)
    for function in ("arctan", "cos", "exp", "sin"):
        monkeypatch.setattr(nist, function, getattr(exact, function))
    right = exact.derivative(model, problem.x, problem.y, problem.values)
    assert exact.error(found, right.slopes) < 1e-4


YEARS = np.linspace(2000, 2020, 21)
LEVELS = np.sin((YEARS - 2010) / 6) + 0.02 * np.cos(YEARS**2)
CENTRED = np.vander(YEARS - 2010, 4)


@pytest.mark.slow
def test_higher_derivatives_and_those_of_errors_in_a_hard_fit():
    """Stretching x about its centre divides the cubic term, and its error, by the cube."""

    def leading(stretch):
        fit = lmjax.fit(cubic_in_x, 2010 + stretch * (YEARS - 2010), LEVELS, [0.0] * 4)
        return jnp.stack([fit.params["a"], fit.stderr["a"]])

    value = leading(1.0)
    assert_allclose(jax.jacrev(leading)(1.0), -3 * value, 1e-4)
    assert_allclose(jax.hessian(lambda stretch: leading(stretch)[0])(1.0), 12 * value[0], 1e-4)


def cubic_in_x(x, a, b, c, d):
    return cubic(x, a, b, c, d)


@pytest.mark.slow
def test_a_hard_fit_under_a_constraint():
    through = lmjax.Constraint(lambda p: cubic(2010.0, **p), 0, 0)

    def leading(y):
        return lmjax.fit(cubic_in_x, YEARS, y, [0.0] * 4, constraints=[through]).params["a"]

    right = np.linalg.pinv(CENTRED[:, :3])[:1]
    assert exact.error(jax.grad(leading)(LEVELS)[None], right) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["global", "sparse"])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 2), (np.float64, 12)])
def test_hard_problems_with_structure(kind, dtype, offset):
    """Two curves with a common cubic term, at condition numbers of some hundreds and 100,000."""
    x = (offset + np.linspace(-1, 1, 12)).astype(dtype)
    y = np.random.default_rng(0).normal(np.sin(x - offset), 0.05, (2, 12)).astype(dtype)

    def of_global_fit(y):
        return lmjax.fit(cubic_in_x, x, y, np.zeros(4, dtype), shared="a").params["a"][0]

    def of_sparse_problem(y):
        variables = {"a": np.zeros(1, dtype), "own": np.zeros((2, 3), dtype)}
        curves = lmjax.sparse.Residuals(
            lambda a, own, y: cubic(x, a, *own) - y, [("a", [0, 0]), ("own", [0, 1])], (y,)
        )
        variables = {name: lmjax.sparse.Variables(start) for name, start in variables.items()}
        return lmjax.sparse.solve(lmjax.sparse.Problem(variables, [curves])).params["a"][0]

    with jax.enable_x64(dtype == np.float64):
        found = jax.grad(of_global_fit if kind == "global" else of_sparse_problem)(y)
    right = np.linalg.pinv(np.vander(x.astype(float) - offset, 4))[0] / 2
    assert exact.error(found, np.stack([right, right])) < 2e-3


def test_a_minimum_where_the_jacobian_vanishes():
    """Its curvature is all in the residual's second derivative."""

    def place(centre):
        def residual(p):
            return 1 + (p[0] - centre) ** 2 + (p[1] - p[0]) ** 2

        return lmjax.solve(residual, np.array([3.0, 1.0])).params

    assert_allclose(jax.jacfwd(place)(2.0), [1, 1], 1e-5)


@pytest.mark.slow
def test_a_lost_derivative_is_nan_and_can_be_left_out():
    x = np.stack([far_from_zero(hardness)[0] for hardness in (1.0, 3e12)])
    y = np.sin(x - x.mean(1, keepdims=True))

    def total(scale, weights):
        fit = lmjax.fit(cubic_in_x, x, scale * y, [0.0] * 4, x_per_fit=True)
        return jnp.sum(weights * fit.params["a"]), fit

    slope, fit = jax.grad(total, has_aux=True)(1.0, np.array([1.0, 0]))
    assert fit.success.all() and (fit.rank == 4).all()
    assert_allclose(slope, fit.params["a"][0], 1e-8)
    assert np.isnan(jax.grad(total, has_aux=True)(1.0, np.ones(2))[0])


FAR = (1000 + np.arange(25)).astype(np.float32)
BOWL = (
    np.random.default_rng(1).normal(0.03 * (FAR - 1010) ** 2 + 5, 0.3, (8, 25)).astype(np.float32)
)


def quadratic(x, a, b, c):
    return a + b * x + c * x * x


@pytest.mark.slow
def test_an_active_bound_holds_in_a_hard_fit():
    """Rounding such a fit to float32 turns the cost's slope around half of the time."""

    def slopes(limits):
        fit = lmjax.fit(quadratic, FAR, BOWL, [0, 0, 0], bounds={"c": (None, limits)})
        return fit.params["b"].sum()

    with jax.enable_x64(False):
        found = jax.grad(slopes)(np.linspace(0.015, 0.025, 8, dtype=np.float32))
    assert_allclose(found, -2 * FAR.mean(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"loss": "cauchy"}, {"sigma": lambda mean, share: share * mean}]
)
def test_a_hard_fit_with_a_loss_has_the_gradient_of_the_centred_one(options):
    def curvatures(y, x):
        start = np.polyfit(x, BOWL[0], 2)[::-1].tolist() + [0.05] * ("sigma" in options)
        return lmjax.fit(quadratic, x, y, start, **options).params["c"].sum()

    right = jax.grad(curvatures)(BOWL.astype(float), FAR.astype(float) - 1010)
    with jax.enable_x64(False):
        assert exact.error(jax.grad(curvatures)(BOWL, FAR), right) < 2e-3
