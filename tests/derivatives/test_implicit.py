import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import lmjax
from lmjax import Method, Unrolled
from tests.curves import T, decay, noisy_decays

PLAIN = Method(linear_solver="qr")


def large_residual(p, q):
    return p - 4, p**2 - q


@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_full_hessian_is_used(mode, closed_over):
    def run(q, start):
        if closed_over:
            return lmjax.solve(lambda p: large_residual(p, q), start, method=PLAIN)
        return lmjax.solve(large_residual, start, (q,), method=PLAIN)

    def derivatives(q, start):
        return {
            "p": run(q, start).params,
            "dp": mode(lambda *a: run(*a).params, (0, 1))(q, start),
            "d2p": mode(mode(lambda q: run(q, start).params))(q),
            "dcost": mode(lambda q: run(q, start).cost)(q),
        }

    found = jax.jit(derivatives)(-0.5, 2.0)
    assert_allclose([found["p"], *found["dp"]], [1, 1 / 4, 0], rtol=1e-7)
    assert_allclose([found["d2p"], found["dcost"]], [1 / 32, -1.5], rtol=1e-6)


def test_bounds_fixed_values_and_the_gauss_newton_choice():
    def p(q, upper, start, fixed, derivative="implicit"):
        options = {"bounds": (None, upper), "fixed": fixed, "derivative": derivative}
        return lmjax.solve(large_residual, start, (q,), method=PLAIN, **options).params

    slopes = jax.jit(jax.grad(p, (0, 1, 2)), static_argnums=4)
    assert_allclose(slopes(-0.5, 0.8, 2.0, False), [0, 1, 0])
    assert_allclose(slopes(-0.5, 9.0, 2.0, True), [0, 0, 1])
    assert_allclose(slopes(-0.5, 9.0, 2.0, False, "gauss_newton"), [0.4, 0, 0], rtol=1e-7)


@pytest.mark.slow
def test_check_grads_to_second_order_with_large_residuals():
    @jax.jit
    def run(y, sigma, upper):
        bounds = {"rate": (None, upper)}
        fit = lmjax.fit(decay, T[:8], y, [1, 0.1], sigma=sigma, bounds=bounds, method=PLAIN)
        return jnp.stack([*fit.params.values(), fit.cost, fit.stderr["height"]])

    y, sigma = noisy_decays(1, noise=0.7)[0, :8], 1 + T[:8]
    assert run(y, sigma, 0.2)[1] == 0.2 < run(y, sigma, 9.0)[1]
    for upper in (0.2, 9.0):
        check_grads(run, (y, sigma, upper), order=2, modes=("fwd", "rev"), eps=1e-3, rtol=1e-4)


@pytest.mark.slow
def test_a_failed_fit_spoils_no_shared_derivative():
    y = np.stack([decay(T, 2, 0.7), decay(T, 5, 0.2), T * np.nan, decay(T, 2, 0.7)])
    upper = np.array([np.inf, np.inf, np.inf, 0.5])

    def fit(s, y, upper):
        def model(t, height, rate):
            return s * decay(t, height, rate)

        return lmjax.fit(model, T, y, [1, 0.3], bounds={"rate": (None, upper)}, method=PLAIN)

    def batched(s):
        return jnp.sum(fit(s, y, upper).params["height"])

    def vmapped(s):
        return jnp.sum(jax.vmap(fit, (None, 0, 0))(s, y, upper).params["height"])

    for slope in (jax.grad(batched), jax.jacfwd(batched), jax.jit(jax.grad(vmapped))):
        assert_allclose(slope(1.0), -8.713790, rtol=1e-6)
    assert_allclose(jax.jit(jax.grad(jax.grad(batched)))(1.0), 2 * 8.713790, rtol=1e-6)


@pytest.mark.parametrize("size", [2, 20])
def test_rank_loss_gives_the_derivative_of_least_norm(size):
    def solution(total):
        return lmjax.solve(lambda p: jnp.sum(p) - total, np.zeros(size), method=PLAIN).params

    assert_allclose(jax.jit(jax.jacrev(solution))(3.0), 1 / size)


@pytest.mark.slow
def test_a_reverse_only_model():
    t, y = T[:6], noisy_decays(1)[0, :6]

    def by_ode(t, height, rate):
        return odeint(lambda level, _, k: -k * level, height, t, rate, rtol=1e-12, atol=1e-12)

    def rate(y, model):
        return lmjax.fit(model, t, y, [1, 1], method=PLAIN, errors=False).params["rate"]

    found, expected = (jax.jit(jax.grad(rate), static_argnums=1)(y, m) for m in (by_ode, decay))
    assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="jacobian='reverse'"):
        lmjax.fit(by_ode, t, y, [1, 1], method=Method(jacobian="forward"))


@pytest.mark.slow
def test_unrolled_steps_follow_the_start_and_the_damping():
    @jax.jit
    def end(start, damping):
        derivative = Unrolled(2, damping)
        return lmjax.solve(lambda p: p - 3, start, derivative=derivative).params

    # Each step leaves λ / (1 + λ) of the error.
    start, damping = 1.0, jnp.array([1.0, 3.0])
    assert_allclose(end(start, damping), 3 - 2 * 0.5 * 0.75)
    by_start, by_damping = jax.grad(end, (0, 1))(start, damping)
    assert_allclose([by_start, *by_damping], [0.375, -2 * 0.75 / 4, -2 * 0.5 / 16])


@pytest.mark.slow
def test_unrolled_batches_survive_nan_trials_and_failed_fits():
    def total(target):
        starts, derivative = np.array([5.0, 0.03, -1.0]), Unrolled(30)
        solutions = lmjax.solve_batch(lambda k: jnp.log(k * target), starts, derivative=derivative)
        return jnp.sum(solutions.params), solutions.success

    slope, success = jax.jit(jax.grad(total, has_aux=True))(50.0)
    assert success.tolist() == [True, True, False]
    assert_allclose(slope, -2 / 50**2, rtol=1e-6)


@pytest.mark.slow
def test_unrolled_steps_run_in_the_kernel_and_equal_xlas():
    t = np.linspace(0, 4, 20)
    y = np.random.default_rng(0).normal(2 * np.exp(-0.8 * t), 0.05, (9, 20))

    def slopes(backend):
        def loss(start, damping):
            options = {"derivative": Unrolled(3, damping), "method": Method(backend=backend)}
            fit = lmjax.fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, start, **options)
            return jnp.sum(fit.params["k"] ** 2 + fit.stderr["a"])

        found = jax.grad(loss, (0, 1))(jnp.ones((9, 2)), jnp.array([1.0, 0.3, 0.1]))
        assert lmjax.last_backend().name == backend
        return found

    for ours, theirs in zip(slopes("kernel"), slopes("xla"), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", ["implicit", Unrolled(12)])
def test_a_zero_dose_has_the_gradient_of_a_tiny_one(derivative):
    def half(y, control):
        doses = np.array([control, 0.1, 0.3, 1, 3, 10])
        fit = lmjax.fit(
            lambda x, top, k, n: top / (1 + (x / k) ** n),
            doses,
            y,
            [9, 1, 0.8],
            derivative=derivative,
        )
        return fit.params["k"]

    y = np.array([10.1, 8.3, 7.1, 5.2, 3.4, 1.9])
    at_zero, nearby = (jax.grad(half)(y, control) for control in (0.0, 1e-30))
    assert np.all(nearby != 0)
    assert_allclose(at_zero, nearby, 1e-6)


@pytest.mark.slow
def test_single_steps_take_a_zero_dose():
    doses = np.array([0, 0.3, 1, 3])
    state = lmjax.init(lambda p: 1 / (1 + (doses / p) ** 0.8) - 1 / (1 + doses**0.8), 2.0)
    while not state.done:
        state = lmjax.step(state)
    assert_allclose(state.params, 1, 1e-6)
