"""Constraints in sparse problems and on poses, against the dense solver and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SE2
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import lmjax
from lmjax.sparse import Problem, Residuals, Variables

pytestmark = pytest.mark.slow
INDEX = np.arange(40)
Y = np.random.default_rng(0).normal(INDEX / 10, 0.4)


def rising(y, least=0.0):
    groups = [
        Residuals(lambda h, y: h - y, [("h", INDEX)], (y,)),
        Residuals(lambda a, b: b - a, [("h", INDEX[:-1]), ("h", INDEX[1:])], within=(least, None)),
    ]
    return Problem({"h": Variables(0 * y)}, groups)


@pytest.mark.parametrize(("solver", "is_wide"), [("auto", True), ("cg", True), ("auto", False)])
def test_isotonic_regression_with_its_derivative_and_errors(solver, is_wide):
    exact, method = isotonic_regression(Y), lmjax.Method(linear_solver=solver)
    sizes = np.repeat(np.diff(exact.blocks), np.diff(exact.blocks))
    tolerance = 1e-6 if is_wide else 3e-3

    def total(y):
        found = lmjax.sparse.solve(rising(y), method=method)
        return jnp.sum(found.params["h"] ** 2) / 2, found

    with jax.enable_x64(is_wide):
        slope, found = jax.grad(total, has_aux=True)(Y)
        variances = lmjax.sparse.covariance(rising(Y), found, "h", INDEX, method=method)
    assert found.success
    assert_allclose([found.params["h"], slope], [exact.x] * 2, atol=tolerance)
    assert_allclose(variances.ravel(), 1 / sizes, 10 * tolerance)


def test_contradictory_limits():
    problem = rising(Y, 1.0)
    ends = Residuals(lambda a, b: b - a, [("h", [0]), ("h", [39])], within=(None, 5))
    found = lmjax.sparse.solve(Problem(problem.variables, [*problem.residuals, ends]))
    assert found.status == lmjax.Status.INFEASIBLE
    with pytest.raises(ValueError, match="within"):
        lmjax.sparse.solve(rising(Y, np.zeros(3)))


TARGETS = SE2.from_xy_theta(*np.array([[3.0, 4, 0.5], [-2, 0, -1]]).T)


def gap(pose, target):
    return jnp.append(pose.translation() - target[2:], pose.rotation().as_radians() - target[1])


def as_a_sparse_problem(radius, targets):
    groups = [
        Residuals(gap, [("poses", [0, 1])], (targets,)),
        Residuals(
            lambda p: jnp.sum(p.translation() ** 2), [("poses", [0, 1])], within=(None, radius**2)
        ),
    ]
    found = lmjax.sparse.solve(Problem({"poses": SE2.identity((2,))}, groups))
    return found.params["poses"], found.success


def as_a_dense_problem(radius, targets):
    near = lmjax.Constraint(lambda p: jnp.sum(p.translation() ** 2, -1), None, radius**2)
    found = lmjax.solve(jax.vmap(gap), SE2.identity((2,)), (targets,), constraints=[near])
    return found.params, found.success


@pytest.mark.parametrize("solve", [as_a_sparse_problem, as_a_dense_problem])
def test_poses_that_must_stay_within_a_circle(solve):
    def places(radius, targets):
        poses, success = solve(radius, targets)
        return poses.translation(), success

    def closed(radius, targets):
        lengths = jnp.linalg.norm(targets[:, 2:], axis=1, keepdims=True)
        return targets[:, 2:] * jnp.minimum(radius / lengths, 1)

    at, change = (2.5, TARGETS.parameters()), (1.0, np.arange(8.0).reshape(2, 4))
    *found, success = jax.jvp(places, at, change, has_aux=True)
    assert success
    assert_allclose(found, jax.jvp(closed, at, change), atol=1e-6)
