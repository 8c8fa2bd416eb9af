"""One contract for every method, and each rule against its textbook form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import Method, Stopping
from lmjax.core.bounds import Box
from lmjax.core.objective import finite_differences
from lmjax.damping import Marquardt, Nielsen, Thresholds
from tests.curves import rosenbrock

START = np.array([-1.2, 1.0])


@pytest.mark.parametrize(
    "method",
    [
        Method(linear_solver="cholesky", scaling="levenberg", damping="marquardt"),
        Method(linear_solver="qr", scaling="marquardt", damping="thresholds", jacobian="reverse"),
        Method(linear_solver="svd", scaling="more", acceleration=True),
        Method(linear_solver="qr", damping="none", jacobian=jax.jacfwd(rosenbrock)),
        Method(jacobian="finite", damping=Thresholds(accept=0.1, low=0.1, grow=10)),
    ],
)
@pytest.mark.parametrize(("upper", "expected"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
def test_every_method_solves_within_bounds(method, upper, expected):
    bounds = (None, np.array([upper, np.inf]))
    solution = lmjax.solve(rosenbrock, START, bounds=bounds, method=method)
    assert solution.success
    assert_allclose(solution.params, expected, rtol=1e-7)
    stopping = Stopping(max_steps=1)
    early = lmjax.solve(rosenbrock, START, bounds=bounds, method=method, stopping=stopping)
    assert not early.success and early.cost <= 12.1


@pytest.mark.parametrize("scaling", ["levenberg", "marquardt"])
def test_the_first_step_is_the_textbook_step(scaling):
    jacobian, residual = np.array([[24.0, 10], [-1, 0]]), np.array([-4.4, 2.2])
    gram = jacobian.T @ jacobian
    scale = np.ones(2) if scaling == "levenberg" else np.diag(gram)
    damping = 0.5 * np.max(np.diag(gram) / scale)
    step = np.linalg.solve(gram + damping * np.diag(scale), -jacobian.T @ residual)
    method = Method(linear_solver="qr", scaling=scaling, tau=0.5)
    state = lmjax.init(rosenbrock, START, method=method)
    assert_allclose(state.damping, damping)
    assert_allclose(lmjax.step(state).params, START + step)


@pytest.mark.parametrize(
    ("rule", "gain", "rejections", "accept", "factor"),
    [
        (Nielsen(), 1.0, 0, True, 1 / 3),
        (Nielsen(), 0.25, 0, True, 1.125),
        (Nielsen(), -1.0, 2, False, 8),
        (Marquardt(4), 0.1, 0, True, 0.25),
        (Marquardt(4), -np.inf, 0, False, 4),
        (Thresholds(), 0.8, 0, True, 1 / 3),
        (Thresholds(), 0.5, 0, True, 1),
        (Thresholds(), 0.2, 0, False, 2),
        (Thresholds(), 0.0, 0, False, 10),
    ],
)
def test_damping_rules(rule, gain, rejections, accept, factor):
    decision = rule.decide(jnp.array(gain), jnp.array(rejections))
    assert decision.accept == accept
    assert_allclose(decision.factor, factor)


def test_finite_differences_near_zero_and_at_a_bound():
    def function(p):
        return jnp.where(p[1] < 1, jnp.nan, jnp.exp(p) + 3)

    x, box = jnp.array([1e-14, 1.0, 300.0]), Box(jnp.array([-9, 1.0, 0]), jnp.full(3, jnp.inf))
    slopes = finite_differences(function, x, function(x), box)
    assert_allclose(np.diag(slopes), np.exp(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Method(linear_solver="colesky"), "Did you mean 'cholesky'"),
        (lambda: Method(scaling="moré"), "Did you mean 'more'"),
        (lambda: Method(tau=0), "tau must be a positive"),
        (lambda: Stopping(cost_tol=-1), "cost_tol must be zero or positive"),
        (lambda: Thresholds(accept=0.5), "accept <= low"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_every_failure_says_what_to_try():
    for status in lmjax.Status:
        assert status.success or status.message.count(". ") >= 1


def test_finite_differences_of_a_narrow_peak_far_from_zero():
    def peak(centre):
        return jnp.exp(-0.5 * ((574 + np.linspace(-0.02, 0.02, 9) - centre) / 0.01) ** 2)

    x = jnp.array([574.0])
    assert_allclose(finite_differences(peak, x, peak(x), None).T, jax.jacfwd(peak)(x), atol=1e-4)


@pytest.mark.slow
def test_a_short_array_of_mixed_units_is_not_pooled_beside_a_long_one():
    def residual(p):
        size, rate = p["pair"]
        return size * jnp.exp(-rate * t + p["wiggle"]) - 0.02 * np.exp(-t / 2), p["wiggle"] / 100

    t, start = np.linspace(0, 9, 20), {"pair": np.array([0.01, 1.0]), "wiggle": np.zeros(20)}
    apart = start | {"pair": [0.01, 1.0]}
    found, right = (
        lmjax.solve(residual, p, stopping=Stopping(max_steps=3)) for p in (start, apart)
    )
    assert_allclose(found.params["pair"], right.params["pair"], rtol=1e-10)
