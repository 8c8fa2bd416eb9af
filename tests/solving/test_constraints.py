import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import lmjax
from lmjax import Constraint, Status
from testbeds.hock_schittkowski import CASES

OTHER_MINIMA = (16, 20)  # their starts lead to local minima on a bound


def nearest(target, constraints, start=(1.0, 1.0), **options):
    return lmjax.solve(
        lambda p, target: p - target,
        jnp.array(start),
        (target,),
        constraints=constraints,
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [n for n in CASES if n not in OTHER_MINIMA])
def test_hock_and_schittkowski(number):
    found = CASES[number].solve()
    assert found.success and CASES[number].is_solved_by(found.params)
    assert_allclose(2 * found.cost, CASES[number].optimum, 1e-6, 1e-6)


@pytest.mark.slow
def test_a_stall_while_the_last_digits_of_a_constraint_are_mended_is_no_failure():
    """In problem 27, one variable is held by nothing but the curvature of the constraint."""
    for start in np.random.default_rng(0).normal(2, 1e-3, (30, 3)):
        found = CASES[27]._replace(start=start).solve()
        assert found.success
        assert_allclose(found.params, [-1, 1, 0], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_units_of_a_constraint_and_a_start_with_no_slope_do_not_matter(unit):
    unit = np.array(unit, float)
    found = nearest(
        np.array([30.0, 40]), [Constraint(lambda p: unit * (p @ p), unit, unit)], (0.0, 0.0)
    )
    assert found.success
    assert_allclose(found.params, [0.6, 0.8], 1e-7)


@pytest.mark.slow
def test_a_batch_in_float32_has_its_own_limits_and_verdicts():
    limits = np.array([1, 100, -1], np.float32)
    with jax.enable_x64(False):
        found = lmjax.solve_batch(
            lambda p, target: p - target,
            jnp.ones((3, 2)),
            (jnp.tile(jnp.array([3.0, 4]), (3, 1)),),
            constraints=[Constraint(lambda p: np.sum(np.square(p)), None, limits)],
        )
    assert lmjax.last_backend().name == "kernel"
    assert list(found.success) == [True, True, False] and found.status[2] == Status.INFEASIBLE
    assert_allclose(found.params[:2], [[0.6, 0.8], [3, 4]], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_contradictions_are_infeasible(backend):
    method, target = lmjax.Method(backend=backend), np.array([3.0, 4])
    rules = [Constraint(lambda p: p[0] + p[1], 2), Constraint(lambda p: 1e6 * p.sum(), None, 1e6)]
    assert nearest(target, rules, method=method).status == Status.INFEASIBLE
    assert nearest(target, rules[:1], bounds=(0, 0.5), method=method).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("radius", [1.0, 2.5, 9.0])
def test_derivatives_with_a_constraint_a_bound_or_neither_active(radius):
    @jax.jit
    def solved(v):
        rule = Constraint(lambda p: p[0] ** 2 + v[3] * p[1] ** 2, None, v[2] ** 2)
        bounds = None, jnp.array([v[4], np.inf])
        found = nearest(v[:2], [rule], bounds=bounds)
        return jnp.append(found.params, found.cost)

    here = np.array([3, 4, radius, 1.5, 1.2 if radius < 9 else 5])
    slopes = [(solved(here + h) - solved(here - h)) / 2e-3 for h in 1e-3 * np.eye(5)]
    assert_allclose(jax.jacrev(solved)(here), np.transpose(slopes), atol=3e-5)


@pytest.mark.slow
def test_many_inequalities_come_and_go():
    y = np.random.default_rng(0).normal(np.linspace(0, 1, 12), 0.3, (200, 12))
    found = lmjax.solve_batch(
        lambda p, y: p - y, 0 * y, (y,), constraints=[Constraint(jnp.diff, 0)]
    )
    assert found.success.all()
    assert_allclose(found.params, [isotonic_regression(row).x for row in y], atol=1e-8)


@pytest.mark.parametrize("cost_tol", [1e-12, 1e-6])
def test_a_loose_tolerance_still_meets_the_constraint(cost_tol):
    rules, stopping = [Constraint(lambda p: p @ p, None, 1)], lmjax.Stopping(cost_tol=cost_tol)
    found = nearest(np.array([3.0, 4]), rules, stopping=stopping)
    assert found.success and abs(found.params @ found.params - 1) < 1e-8


def test_bad_constraints_are_named():
    target = np.ones(2)
    with pytest.raises(ValueError, match="constraints"):
        Constraint(jnp.sum, 2, 1)
    with pytest.raises(ValueError, match="constraints needs a lower"):
        Constraint(jnp.sum)
    with pytest.raises(TypeError, match="constraints must be a list"):
        nearest(target, [jnp.sum])
    with pytest.raises(TypeError, match=r"constraints\[0\] must return real"):
        nearest(target, [Constraint(lambda p: p[0] > 1, 0)])
    with pytest.raises(ValueError, match=r"limit of constraints\[0\]"):
        nearest(target, [Constraint(jnp.sum, np.zeros(3))])
    with pytest.raises(ValueError, match=r"constraints cannot .* unrolled"):
        nearest(target, [Constraint(jnp.sum, 0)], derivative=lmjax.Unrolled(3))
