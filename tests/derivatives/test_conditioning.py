"""Gradients by the data against mpmath, from easy fits to the hardest that succeed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmjax
from tests import nist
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
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_gradients_are_right_or_rarely_nan(backend):
    found = {
        dtype: np.vstack([list(errors_of(model, dtype, 30, backend)) for model in FAMILIES]).T
        for dtype in (np.float32, np.float64)
    }
    assert found[np.float32][1].max() > 1e7
    assert found[np.float64][1].max() > 5e13
    errors, conditions = np.hstack(list(found.values()))
    assert len(errors) > 150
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
