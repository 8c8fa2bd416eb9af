"""`solve(errors=...)` against closed forms, SciPy and `fit`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SE3, SO3
from numpy.testing import assert_allclose
from scipy import optimize

import lmjax
from tests.curves import T, decay, noisy_decays

Y = noisy_decays(3)
START = {"height": 1.0, "rate": 1.0}


def gap(params, y):
    return decay(T, **params) - y


def test_scaled_and_absolute_errors_are_scipys():
    for errors in (True, "absolute"):
        right = optimize.curve_fit(decay, T, Y[0], [1, 1], absolute_sigma=errors == "absolute")[1]
        found = lmjax.solve(gap, START, (Y[0],), errors=errors)
        assert_allclose(found.covariance, right, 1e-5)
        assert_allclose(found.stderr["rate"], right[1, 1] ** 0.5, 1e-5)
    assert "stderr" in repr(found) and "stderr" in found._repr_html_()


def test_there_are_none_unless_they_are_asked_for():
    found = lmjax.solve(gap, START, (Y[0],))
    assert found.stderr is found.covariance is None
    with pytest.raises(ValueError, match="errors must be False, True or 'absolute'"):
        lmjax.solve(gap, START, (Y[0],), errors="relative")


TOTAL = lmjax.Constraint(lambda p: p["height"] + p["rate"], 3, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": lmjax.Loss("cauchy", 0.05)},
        {"fixed": {"height": False, "rate": True}},
        {"constraints": [TOTAL]},
        {"method": lmjax.Method(linear_solver="cg")},
        {"method": lmjax.Method(backend="xla")},
        {"derivative": lmjax.Unrolled(20)},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_batch_has_the_errors_of_fit(options):
    y = np.vstack([Y, np.nan * T])
    found = lmjax.solve_batch(gap, START, (y,), in_axes=(None, 0), errors=True, **options)
    right = lmjax.fit(decay, T, y, START, **options)
    assert found.success.tolist() == [True, True, True, False]
    assert_allclose(found.covariance, right.covariance, 1e-5, 1e-14)
    assert_allclose(found.stderr["height"], right.stderr["height"], 1e-5)


def test_what_the_residuals_do_not_determine_is_infinite():
    def residual(p):
        return (p[0] + p[1]) * T + p[2] - Y[0]

    found = lmjax.solve(residual, np.zeros(3), errors=True)
    right = np.polyfit(T, Y[0], 1, cov=True)[1]
    assert_allclose(found.stderr, [np.inf, np.inf, right[1, 1] ** 0.5], 1e-6)


@pytest.mark.slow
def test_poses_have_the_errors_of_their_tangents():
    """For six points on the axes, JᵀJ is 6 for each shift and 4 for each angle."""
    points = np.r_[np.eye(3), -np.eye(3)]
    turns, move = SO3.exp(jnp.array([[0.3, -0.2, 0.5], [0, 1, 0]])), SE3.exp(jnp.arange(6) / 9)

    def residual(p):
        turned = jax.vmap(lambda turn, true: turn @ points - true @ points)(p["turns"], turns)
        return turned, p["move"] @ points - move @ points, 2 * (p["scale"] - 3)

    start = {"turns": SO3.identity((2,)), "move": SE3.identity(), "scale": 1.0}
    found = lmjax.solve(residual, start, errors="absolute")
    assert "SE3(wxyz=" in repr(found)
    variances = [1 / 6] * 3 + [1 / 4] * 10
    assert_allclose(found.covariance, np.diag(variances), atol=1e-8)
    assert_allclose(found.stderr["turns"], np.full((2, 3), 0.5), 1e-6)
    assert_allclose(found.stderr["move"], np.sqrt(variances[:6]), 1e-6)


@pytest.mark.slow
def test_a_module_holds_its_errors_in_its_weights():
    line = eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0))
    found = lmjax.solve(lambda net: jax.vmap(net)(T[:, None])[:, 0] - Y[0], line, errors=True)
    right = np.sqrt(np.diag(np.polyfit(T, Y[0], 1, cov=True)[1]))
    layer = found.stderr.layers[0]
    assert_allclose([layer.weight.item(), layer.bias.item()], right, 1e-6)


@pytest.mark.slow
def test_a_problem_that_is_solved_as_a_sparse_one():
    size = 300
    found = lmjax.solve(lambda p: (p - 1, 3 * jnp.diff(p)), np.zeros(size), errors="absolute")
    assert "sparse" in lmjax.last_backend().reason
    steps = 3 * np.diff(np.eye(size), axis=0)
    assert_allclose(found.covariance, np.linalg.inv(np.eye(size) + steps.T @ steps), atol=1e-10)


@pytest.mark.slow
def test_errors_have_derivatives():
    def error(stretch):
        def residual(p):
            return decay(stretch * T, **p) - Y[0]

        return lmjax.solve(residual, START, errors=True).stderr["rate"]

    assert_allclose(jax.grad(error)(1.0), -error(1.0), 1e-6)  # it goes as 1 / stretch
